"""A case that is far too large is refused from its keys, before a cell is looked at or an array of
that size is made."""

import json
import os
import tracemalloc

import numpy as np
import pytest

import hpc
import jobs
import postprocess
from hpc import InputError
from hpc.driver.timing import Stopwatch
from hpc.models.grid.engine import GridEngine
from hpc.models.grid.landscape.grid import Grid
from hpc.parallel.communicator import Communicator
from hpc.parallel.memory import MemoryBudget
from tests.launching import herdsim, herdsim_here

FISHER = {
    "model": "reaction-diffusion",
    "species": {"u": {"reaction": "u * (1 - u)", "diffusion": 1, "initial": "x < 5"}},
    "time": {"end": 1},
}
HUGE = {"domain.size": [45000, 45000], "domain.spacing": 1}
MASKED_AND_HUGE = HUGE | {"domain.mask": "x < y"}
MASKED = MASKED_AND_HUGE | {"domain.size": [3000, 3000]}
OPEN = {"domain.size": [1e6, 1e6], "domain.mask": "x < y"}
HUGE_RADIUS = {
    "domain": {"size": [100000, 8], "spacing": 1, "boundary": "periodic"},
    "species.u.reaction": "u * (1 - mean(u, 50000))",
    "time": {"end": 0.1, "step": 0.01},
}
CONTACT = {"model": "lattice", "states": ["a", "b"], "reactions": {"a + b -> b + b": 2}}
SWARM = {"model": "swarm"}


@pytest.fixture(autouse=True)
def _on_a_host_of_16_gb(monkeypatch):
    monkeypatch.setattr("hpc.parallel.memory._available_memory", lambda: 16 * 10**9)


@pytest.fixture
def _no_scan(monkeypatch):
    values = Grid.values

    def in_a_small_grid(grid, *arguments, **options):
        assert max(grid.shape) <= 64, "a large grid was scanned"  # A stand-in has that many.
        return values(grid, *arguments, **options)

    monkeypatch.setattr(Grid, "values", in_a_small_grid)


def refusal(call):
    tracemalloc.start()
    try:
        with pytest.raises(InputError) as error:
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()
    return str(error.value)


@pytest.mark.usefixtures("_no_scan")
@pytest.mark.parametrize(
    ("case", "keys", "named"),
    [
        (FISHER, MASKED_AND_HUGE, "domain.size = [45000, 45000] at domain.spacing = 1"),
        (FISHER, HUGE | {"parameters.K": "x", "species.u.reaction": "K * u"}, "of memory"),
        (FISHER, HUGE | {"species.u.diffusion": "1 + (x < y)"}, "of memory"),
        (FISHER, HUGE | {"domain.mask": "x < y", "time.method": "rk3"}, "of memory"),
        ({"model": "herd"}, MASKED_AND_HUGE | {"parameters.mu": "x / 1e5"}, "of memory"),
        (FISHER, OPEN | {"domain.frame_spacing": 1}, "1e+12 cells of 1"),
        (FISHER, OPEN | {"species.u.noise": 0.1}, "1e+12 cells"),
        (FISHER, HUGE_RADIUS, "radius of 50000"),
        (FISHER, HUGE_RADIUS | {"domain.boundary": "no-flux"}, "radius of 50000"),
        (FISHER, HUGE_RADIUS | {"domain.sampling": "centres"}, "radius of 50000"),
        (FISHER, MASKED | {"species.u.reaction": "mean(u, 3000, exp(-r))"}, "radius of 3000"),
        (FISHER, MASKED | {"species.u.reaction": "delay(u, 1e9)", "time.step": 0.1}, "delays"),
        (FISHER, MASKED | {"species.u.reaction": "delay(u, 1)", "time.history": 10**5}, "history"),
        (FISHER, MASKED | {"output.frame_every": 1e-12}, "1e+12 frames"),
        (FISHER, {"domain.size": 9, "domain.spacing": 1, "time.end": 1e50}, "1e+49 frames"),
        (SWARM, {"output.series_every": 1e-30}, "1.5e+32 samples"),
        (SWARM, {"initial.prey": 10**8}, "100000000 prey"),
        (CONTACT, {"output.series_every": 1e-40}, "1e+43 samples"),
        (CONTACT, {"domain.size": 10**6}, "domain.size = [1000000, 1000000]"),
        ({"model": "habitat"}, {"domain.spacing": 1e-7}, "domain.spacing = 1e-07"),
    ],
)
def test_a_run_is_refused_from_its_keys(case, keys, named):
    assert named in refusal(lambda: hpc.run(hpc.load_case(case, keys), "run.h5"))
    assert not os.listdir()


def test_a_swarm_is_refused_from_the_header_of_its_start(monkeypatch):
    np.savez("start.npz", prey=np.zeros((9000, 2)), predator=[0, 1])
    monkeypatch.setattr("hpc.parallel.memory._available_memory", lambda: 10**6)
    monkeypatch.delattr("hpc.models.swarm.initial.files.read_arrays")
    case = hpc.load_case(SWARM, {"initial.file": "start.npz"})
    assert "initial.file, with 9000 prey, needs" in refusal(lambda: hpc.run(case, "run.h5"))


@pytest.mark.usefixtures("_no_scan")
@pytest.mark.parametrize("keys", [MASKED_AND_HUGE, HUGE_RADIUS])
def test_sweeps_and_studies_refuse_it_too_and_the_theory_needs_no_grid(keys):
    case = hpc.load_case(FISHER, keys)
    swept = hpc.load_case(case, {"sweep.seed": [1, 2]})
    assert "of memory" in refusal(lambda: hpc.run_sweep(swept, "out"))
    assert "of memory" in refusal(lambda: postprocess.converge(case))
    assert postprocess.analyze(case)["equilibria"]


@pytest.mark.usefixtures("_no_scan")
def test_a_grid_that_is_yet_to_be_chosen_is_not_laid_for_a_job():
    case = hpc.load_case(FISHER, OPEN | {"domain.frame_spacing": 1})
    assert "of memory" in refusal(lambda: jobs.study_scaling(case, [1], "out"))
    assert "too many to check here" in hpc.check_inputs(case)[0]


@pytest.mark.usefixtures("_no_scan")
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_command_says_so_once(ranks):
    keys = MASKED_AND_HUGE | {"domain.size": [10**7, 10**7]}
    words = "run", "herd-2d", *(f"--set={key}={json.dumps(value)}" for key, value in keys.items())
    ended = herdsim(*words, ranks=2, expect=2) if ranks > 1 else herdsim_here(*words, expect=2)
    assert ended.stderr.count("of memory") == 1


@pytest.mark.parametrize(
    ("sweep", "count"),
    [
        ({"seed": range(10**30)}, 10**30),
        ({"seed": range(5, 0, -2), "time.end": {"from": 1, "to": 2, "count": 10**6}}, 3 * 10**6),
        ({"seed": {"from": 1, "to": 10**6, "step": 1}, "time.end": [1, 2]}, 2 * 10**6),
    ],
)
def test_a_sweep_is_counted_before_its_values_are_worked_out(monkeypatch, sweep, count):
    monkeypatch.delattr("hpc.sweep.points.ranges.Range.values")
    assert f"has {count} points" in refusal(lambda: hpc.run_sweep(FISHER | {"sweep": sweep}, "out"))


@pytest.mark.slow
def test_workers_beyond_the_points_cost_nothing():
    case = hpc.load_case(FISHER, {"domain.size": 9, "domain.spacing": 1, "sweep.seed": [1]})
    assert hpc.run_sweep(case, "out", workers=10**12).statuses == {"complete": 1}


@pytest.mark.parametrize(
    ("case", "keys"),
    [
        (FISHER, {"domain.mask": "x < 400"}),
        (FISHER, {"species.u.reaction": "mean(u, 550) - delay(u, 1)", "time.step": 0.1}),
        (FISHER, {"species.u.diffusion": "1 + (x < 100.3)"}),
        ({"model": "herd"}, {"parameters.mu": "0.5 + x / 1e4", "time.step": 0.01}),
    ],
)
def test_the_draft_asks_for_no_more_than_the_run_and_not_much_less(case, keys):
    case = hpc.load_case(case, {"domain.size": [600, 8], "domain.spacing": 1} | keys)
    with MemoryBudget() as budget:
        GridEngine.foresee(case, Communicator())
        draft, budget.asked = budget.asked, 0
        GridEngine(case, Communicator(), Stopwatch())
    assert 0.8 * budget.asked <= draft <= budget.asked


def test_a_wrong_weight_is_refused_even_if_its_table_is_made_late():
    keys = {"domain.size": [2**19], "domain.spacing": 1, "domain.sampling": "centres"}
    case = hpc.load_case(FISHER, keys | {"species.u.reaction": "mean(u, 3e5, -r)"})
    with pytest.raises(InputError, match="the weight of"):
        hpc.run(case, "run.h5")
