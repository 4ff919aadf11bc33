"""Files that earlier releases wrote, in tests/stored. They are never made anew."""

import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpc
from postprocess import open_run, open_sweep
from postprocess.figures import plot_run
from tests.launching import ROOT, herdsim_here


@pytest.fixture(autouse=True)
def _unpacked(_in_a_scratch_folder):
    with tarfile.open(ROOT / "tests/stored/format-1.tar.xz") as archive:
        archive.extractall(filter="data")


@pytest.mark.parametrize(
    "model", ["herd", "reaction-diffusion", "lattice-game", "swarm", "habitat"]
)
def test_a_stored_run_opens_whole_and_is_extended(model):
    with open_run(f"{model}.h5") as run, h5py.File(f"{model}.h5") as file:
        assert (run.model, run.status, run.info["format_version"]) == (model, "complete", 1)
        for name in run.fields:
            np.testing.assert_array_equal(run.to_xarray()[name], file[name])
        plot_run(run, Path("run.png"), dpi=30)
        case, first = run.case, run.frame(run.fields[0], 0)
    later = {"time.end": 2 * case["time"]["end"]} if "time" in case else {}
    assert hpc.run(hpc.load_case(case, later), f"{model}.h5", resume=True).status == "complete"
    with open_run(f"{model}.h5") as run:
        np.testing.assert_array_equal(run.frame(run.fields[0], 0), first)


def test_a_stored_sweep_opens_and_has_nothing_left_to_do():
    before = open_sweep("sweep").rows
    assert [row["settling_time"] for row in before] == [57, 57]
    fixed = ["--set", "sweep.parameters.theta=[15.3]", "--set", "sweep.parameters.mu=[2.5]"]
    herdsim_here("sweep", "herd-table", "-o", "sweep", "--resume", *fixed)
    assert open_sweep("sweep").rows == before
