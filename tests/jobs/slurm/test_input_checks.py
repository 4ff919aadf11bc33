"""`submit` refuses the files that the job would refuse, in the same words."""

import time
from pathlib import Path

import numpy as np
import pytest

import hpc
import jobs
from hpc import InputError
from hpc.parallel import arrays
from tests.gis import save_tiff
from tests.lattices import epidemic
from tests.launching import herdsim_here

SHAPE = 12, 8
MAP = {"file": "m.tif"}


def grid(**keys):
    domain = {"like": save_tiff("like.tif", np.ones(SHAPE))}
    species = {"u": {"reaction": "u * (1 - u / K)", "initial": 1, "diffusion": 1} | keys}
    case = {"model": "reaction-diffusion", "domain": domain, "parameters": {"K": 1}}
    return case | {"species": species, "time": {"end": 1}}


def started_from_file(case):
    return case | {"initial": {"file": "start.npz"}}


CASES = {
    "parameter": lambda: grid() | {"parameters": {"K": MAP}},
    "start map": lambda: grid(initial=MAP),
    "herd": lambda: started_from_file({"model": "herd", "domain": {"size": [8, 12], "spacing": 1}}),
    "lattice": lambda: started_from_file(epidemic(2) | {"domain": {"size": [8, 12]}}),
    "swarm": lambda: started_from_file({"model": "swarm"}),
}


def save_inputs(name, last=1.0):
    """Only the last cell, in the last band, is at stake."""
    values = np.ones(SHAPE)
    values[-1, -1] = last
    save_tiff("m.tif", values)
    prey = values[:, -2:] * np.arange(24).reshape(-1, 2) if name == "swarm" else values
    starts = {"state": values} if name == "lattice" else {"prey": prey, "predator": prey + 1}
    np.savez("start.npz", **starts)


def submit(case, **options):
    return jobs.submit(case, "out", dry_run=True, **options)


@pytest.fixture(autouse=True)
def _several_bands(monkeypatch):
    monkeypatch.setattr(arrays, "_BAND_CELLS", 40)


@pytest.mark.parametrize("name", CASES)
def test_a_bad_cell_is_refused_as_a_run_refuses_it(name):
    save_inputs(name)
    case = CASES[name]()
    assert "#SBATCH" in submit(case)
    save_inputs(name, last=np.nan)
    with pytest.raises(InputError, match="nan") as by_run:
        hpc.run(case, "run.h5")
    with pytest.raises(InputError) as by_submit:
        submit(case)
    assert str(by_submit.value) == str(by_run.value)
    assert "#SBATCH" in submit(case, skip_inputs=True)


def test_each_map_of_a_sweep_is_read():
    save_inputs("parameter", last=np.nan)
    swept = {"seed": [1, 2], "parameters.K": [{"file": "like.tif"}, MAP]}
    with pytest.raises(InputError, match=r"at seed = 1, parameters.K = .*m.tif.*no data"):
        submit(grid() | {"sweep": swept})


def test_a_map_is_read_again_for_other_keys():
    save_inputs("parameter", last=np.nan)
    case = grid(initial=MAP) | {"sweep": {"species.u.initial.fill": [1, -1]}}
    for attempt in (submit, lambda case: hpc.run_sweep(case, "sweep")):
        with pytest.raises(InputError, match=r"at species.u.initial.fill = -1"):
            attempt(case)


def test_prey_in_one_place_are_refused():
    Path("start.csv").write_text("species,x,y\nprey,0,0\nprey,0,0\npredator,1,1\n")
    with pytest.raises(InputError, match="both start at"):
        submit({"model": "swarm", "initial": {"file": "start.csv"}})


@pytest.mark.parametrize("sweep", [{}, {"sweep": {"seed": [1, 2]}}])
def test_a_resume_of_another_case_is_refused(sweep):
    save_inputs("parameter")
    case = CASES["parameter"]() | sweep
    (hpc.run_sweep if sweep else hpc.run)(case, "out")
    assert "#SBATCH" in submit(case, resume=True, overrides={"time.end": 2})
    with pytest.raises(InputError, match=r"cannot resume: species.u.diffusion is 2"):
        submit(case, resume=True, overrides={"species.u.diffusion": 2})


def test_files_that_were_not_checked_are_mentioned(caplog):
    save_inputs("parameter", last=np.nan)
    submit(CASES["parameter"](), overrides={"species.u.initial.file": "later.tif"})
    assert "other files were not checked" in caplog.text


def test_a_map_may_ask_for_shorter_steps():
    save_inputs("parameter", last=1e9)
    case = grid(diffusion="K") | {"parameters": {"K": MAP}}
    assert "#SBATCH" in submit(case)
    with pytest.raises(InputError, match="diffusion limit"):
        submit(case, overrides={"time.step": 0.1})


def test_a_file_to_come_and_a_doubt_are_warnings():
    flags = "--set", "parameters.mu={file='k.csv'}", "--set", "domain.size=[3, 2]"
    command = "submit", "herd-2d", *flags, "--set", "domain.spacing=1", "--dry-run"
    assert "k.csv does not exist" in herdsim_here(*command).stderr
    Path("k.csv").write_text("1,2,3\n4,5,6\n")
    assert "first_row" in herdsim_here(*command).stderr


def test_a_run_that_has_begun_needs_no_start_but_no_other_one():
    save_inputs("lattice")
    hpc.run(case := CASES["lattice"](), "out")
    save_inputs("lattice", last=0)
    with pytest.raises(InputError, match="has changed since the start"):
        submit(case, resume=True)
    Path("start.npz").unlink()
    assert "#SBATCH" in submit(case, resume=True)


def test_a_long_wait_is_explained(monkeypatch, caplog):
    def wait_for_the_note(_case):
        while "skip_inputs=True" not in caplog.text:
            time.sleep(0.01)
        return ["done"]

    save_inputs("parameter")
    monkeypatch.setattr("jobs.slurm.input_checks._QUIET_SECONDS", 0)
    monkeypatch.setattr(hpc, "check_inputs", wait_for_the_note)
    submit(CASES["parameter"]())
    assert caplog.messages[-1] == "done"
