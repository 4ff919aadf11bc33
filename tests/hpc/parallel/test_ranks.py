"""The same answer on any number of ranks, and no rank left waiting."""

import os
import random
import signal
import sys
import time

import h5py
import numpy as np
import psutil
import pytest

from postprocess import open_run
from tests.launching import HERDSIM, TIMEOUT, as_flags, herdsim, kill_tree, launch, started
from tests.runs import assert_same_run, info, one_quick, run, run_all, state, wait_until_time

pytestmark = pytest.mark.mpi

NOISY = {"domain.spacing": 1, "initial.noise": 0.5, "time.end": 3.33, "output.frame_every": 1}
PERIODIC, RK3 = {"domain.boundary": "periodic"}, {"time.method": "rk3"}
CASES = {
    "line": NOISY | {"domain.size": [1009], "time.end": 20},
    "ring": NOISY | PERIODIC | RK3 | {"domain.size": [311]},
    "blocks thinner than the halo": NOISY | RK3 | {"domain.size": [7], "time.end": 0.5},
    "fewer cells than ranks": NOISY | PERIODIC | RK3 | {"domain.size": [2], "time.end": 0.5},
    "plane": NOISY | {"domain.size": [151, 173], "initial.preset": "patch"},
    "torus": NOISY | PERIODIC | {"domain.size": [211, 101], "parameters.alpha": 0.7},
    "thin plane": NOISY | RK3 | {"domain.size": [5, 4], "time.end": 0.5},
    "tiny torus": NOISY | PERIODIC | RK3 | {"domain.size": [2, 2], "time.end": 0.5},
    "several slabs": NOISY | {"domain.size": [1025, 1023], "time.end": 0.02},
    "from: a file": {"initial.file": "start.npz", "domain.size": [61, 37], "time.end": 0.5},
    "settles": {
        "parameters": {"mu": 2.5, "theta": 15.3},
        "time.stop_when_settled": True,
        "domain.spacing": 1,
    },
}


@pytest.mark.parametrize("ranks", one_quick(2, 3, 4, 6))
def test_frames_are_identical_on_any_number_of_ranks(ranks):
    start = np.random.default_rng(0).random((2, 37, 61))
    np.savez_compressed("start.npz", prey=start[0], predator=np.asfortranarray(start[1]))
    other_intervals = {"output.frame_every": 0.37, "output.series_every": 0.07}
    cases = CASES | {f"{name} often": CASES[name] | other_intervals for name in ("line", "plane")}
    run_all({f"{name}.h5": keys for name, keys in cases.items()}, ranks)
    for name, keys in CASES.items():
        run(keys, f"{name} alone.h5")
        assert_same_run(f"{name}.h5", f"{name} alone.h5")
    for name in ("line", "plane"):
        with open_run(f"{name} often.h5") as often, open_run(f"{name} alone.h5") as alone:
            assert state(often).tobytes() == state(alone).tobytes()
    assert (info("line.h5")["ranks"], info("line.h5")["route"]) == (ranks, "MPI-IO")


LONG = {"domain.size": [301, 257], "initial.noise": 0.5, "time.end": 150, "output.frame_every": 2}
LONG |= {"domain.spacing": 1, "time.step": 0.01}  # As the bundled case has them.


def command(keys):
    return [*HERDSIM, "run", "herd-patterns", "-o", "run.h5", "--resume", *as_flags(keys)]


@pytest.mark.slow
def test_a_run_killed_again_and_again_equals_an_unbroken_one():
    moments, reached = random.Random(1), 0
    for ranks in (2, 1, 3):
        with started(command(LONG | {"output.checkpoint_minutes": 0}), ranks) as process:
            wait_until_time(process, "run.h5", reached + 1)
            time.sleep(moments.uniform(0, 0.1))
            kill_tree(process)
        assert info("run.h5")["status"] == "running"
        reached = info("run.h5")["time"]
        with h5py.File("run.h5") as file:
            assert file["prey"][0].any()
    launch(command(LONG), ranks=2)
    run(LONG, "unbroken.h5")
    assert_same_run("run.h5", "unbroken.h5")


@pytest.mark.parametrize("number", one_quick(signal.SIGUSR1, signal.SIGTERM, signal.SIGINT))
def test_a_signal_to_one_rank_pauses_all(number):
    keys = LONG | {"time.end": 1e5, "output.frame_every": 1e5, "output.series_every": 1e5}
    with started(command(keys), ranks=2) as process:
        wait_until_time(process, "run.h5", 1)
        ranks = [
            p for p in psutil.Process(process.pid).children(recursive=True) if not p.children()
        ]
        ranks[-1].send_signal(number)
        _, stderr = process.communicate(timeout=TIMEOUT)
    assert (process.returncode, stderr.count("paused at")) == (75, 1)
    keys["time.end"] = round(info("run.h5")["time"]) + 2
    run(keys, "run.h5", resume=True)
    run(keys, "unbroken.h5")
    assert_same_run("run.h5", "unbroken.h5")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"parameters.muu": 1}, "Did you mean parameters.mu?"),
        ({"domain.size": "[1e7,1e7]"}, "of memory"),
        (
            {"initial.file": "start.npz", "domain.size": 9},
            "nan at index [8]",
        ),  # on the last rank only
    ],
)
def test_bad_input_is_reported_once(tmp_path, keys, problem):
    np.savez("start.npz", prey=np.ones(9), predator=[*np.ones(8), np.nan])
    result = launch(command(keys), ranks=3, expect=2)
    assert result.stderr.count(problem) == result.stderr.count("error:") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["start.npz"]


@pytest.mark.slow
def test_a_wrong_flag_is_reported_once():
    assert herdsim("run", "herd-2d", "--reusme", ranks=2, expect=2).stderr.count("error:") == 1


@pytest.mark.slow
def test_a_blow_up_on_one_rank_ends_all_at_the_same_state():
    prey = np.zeros(900)
    prey[800] = 1e-9
    np.savez("start.npz", prey=prey, predator=0 * prey)
    keys = {"initial.file": "start.npz", "domain.size": 900, "parameters.theta": 250}
    alone = launch(command(keys), expect=3)
    os.rename("run.h5", "alone.h5")
    together = launch(command(keys), ranks=3, expect=3)
    assert "x = 800.5" in alone.stderr
    assert together.stderr.count(alone.stderr) == 1
    assert_same_run("run.h5", "alone.h5")


FAULTY_RANK = """
import hpc
from hpc.parallel.launch import detect_launch
from kernels.grid.stepping.fixed_stepper import FixedStepper
calls, real = iter(range(5)), FixedStepper.take
if detect_launch().rank == 1:
    FixedStepper.take = lambda *arguments: (1 / (4 - next(calls)), real(*arguments))[1]
hpc.run("herd-patterns", "run.h5")
"""


@pytest.mark.slow
def test_an_exception_on_one_rank_ends_all():
    result = launch([sys.executable, "-c", FAULTY_RANK], ranks=3, expect=None)
    assert result.returncode != 0
    assert "rank 1 failed" in result.stderr and "ZeroDivisionError" in result.stderr


TWO_GROUPS = """
from mpi4py import MPI
import hpc
group = MPI.COMM_WORLD.rank // 2
case = hpc.load_case("herd-patterns", {"time.end": 5, "seed": group, "initial.noise": 0.5})
hpc.run(case, f"group{group}.h5", MPI.COMM_WORLD.Split(group))
"""


@pytest.mark.slow
def test_run_takes_a_communicator():
    launch([sys.executable, "-c", TWO_GROUPS], ranks=3)
    for group, ranks in enumerate((2, 1)):
        keys = {"time.end": 5, "seed": group, "initial.noise": 0.5, "output.frame_every": 2}
        run(keys | {"domain.spacing": 1, "time.step": 0.01}, f"alone{group}.h5")
        assert_same_run(f"group{group}.h5", f"alone{group}.h5")
        assert info(f"group{group}.h5")["ranks"] == ranks
