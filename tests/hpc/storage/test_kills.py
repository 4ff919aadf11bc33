"""SIGKILL at seeded random moments, many during writes. `make test-kills` is the long form."""

import json
import os
import random
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpc
from postprocess import open_run, open_sweep
from tests.gis import save_tiff
from tests.lattices import epidemic, reacting
from tests.launching import TIMEOUT, kill_tree, started
from tests.runs import assert_same_run, equations, run, run_all

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

KILLS = int(os.environ.get("HERDSIM_TEST_KILLS", 20))
BUSY = {"output.checkpoint_minutes": 0, "output.frame_every": 1}
# The first three stop early and the next two have captures, so that their files are also rewritten.
CASES = {
    "herd": BUSY
    | {
        "model": "herd",
        "domain.size": [200, 150],
        "domain.spacing": 1,
        "parameters.mu": 0.2,
        "initial.noise": 0.5,
        "time.stop_when_settled": True,
    },
    "lattice": BUSY
    | {
        "model": "lattice-game",
        "domain.size": [301, 203],
        "parameters": {"alpha": 0, "beta": 0.1},
        "time.stop_when_settled": True,
    },
    "reactions": BUSY | epidemic(4, [301, 203], initial={"shares": {"I": 0.001}}),
    "swarm": BUSY
    | {
        "model": "swarm",
        "parameters": {"c": 2.5, "kill_radius": 0.01},
        "initial.prey": 300,
        "time.end": 3,
        "time.tolerance": 1e-3,
        "output.frame_every": 0.1,
    },
    "flock": BUSY
    | {
        "model": "swarm",
        "parameters.kill_radius": 0.05,
        "dynamics": {"rule": "vicsek", "speed": 0.3, "noise": 1},
        "domain.size": [40, 25],
        "initial": {"prey": 3000, "predators": 3},
        "time.end": 150,
    },
    "equation": BUSY
    | equations(
        prey={
            "equation": "laplace(prey) + prey * (1 - mean(prey, 2)) - prey * fox - ddx(1 * prey)",
            "noise": "0.02 * sqrt(prey)",
            "initial": "uniform()",
        },
        fox=("div(grad(fox) - fox * grad(prey)) + delay(prey * fox, 0.3) - mean(fox) * fox", 0.2),
    )
    | {"domain.size": [70, 50], "domain.spacing": 1, "time": {"end": 8, "step": 0.02}},
    "adaptive": BUSY
    | equations(
        prey=("laplace(prey) + prey * (1 - prey) - prey * fox / (0.3 + prey)", "uniform()"),
        fox=("laplace(fox) + delay(2 * prey * fox / (0.3 + prey), 0.5) - fox", 0.2),
    )
    | {
        "domain": {"size": [90, 70], "spacing": 1, "order": 6},
        "time": {"end": 120, "tolerance": 1e-4},
    },
    "refined": BUSY  # It starts over twice.
    | equations(u=("0.02 * laplace(u) + u * (1 - u) * (u - 0.3)", "exp(-hypot(x, y) / 9)"))
    | {"domain.size": [30, 20], "time.end": 40},
    "habitat": {"model": "habitat", "domain.spacing": 0.003},
}
ON_A_MAP = BUSY | {
    "model": "herd",
    "domain": {
        "like": "cover.tif",
        "spacing": 20,
        "mask": {"file": "cover.tif", "resample": "mode"},
    },
    "parameters": {
        "K": {"file": "cover.tif", "resample": "mean"},
        "D_prey": 400,
        "D_predator": 900,
    },
    "initial.preset": "patch",
    "time": {"end": 60, "tolerance": 1e-4},
}
BISECTION = reacting("o x", {"x + o -> x + x": "birth", "x -> o": 1}, [201, 77]) | {
    "parameters.birth": 2,
    "output.checkpoint_minutes": 0,
    "time.end": 100,
    "sweep": {
        "seed": [1, 2, 3],
        "parameters.birth": {"from": 0.5, "to": 3, "border_of": "o", "halvings": 5},
    },
}
KILLS_EACH = KILLS // (len(CASES) + 2)
RESUME = """
import hpc, json, sys
hpc.run(hpc.load_case({}, json.loads(sys.argv[1])), "run.h5", resume=True)
"""
RESUME_SWEEP = RESUME.replace("hpc.run(", "hpc.run_sweep(").replace("run.h5", "sweep")


def modified(pattern):
    times = [0]
    for path in Path().glob(pattern):
        with suppress(FileNotFoundError):
            times.append(path.stat().st_mtime_ns)
    return max(times)


def killed(script, keys, ranks, watched, chance):
    """Kills it soon after it first writes to the watched files. Says if it was still running."""
    before = modified(watched)
    with started([sys.executable, "-c", script, json.dumps(keys)], ranks) as process:
        give_up = time.monotonic() + TIMEOUT
        while modified(watched) == before and process.poll() is None:
            assert time.monotonic() < give_up
            time.sleep(0.002)
        time.sleep(chance.uniform(0, 0.15))
        assert process.poll() in (None, 0), process.communicate()
        running = process.poll() is None
        kill_tree(process)
    return running


def other_count(ranks, chance):
    return chance.choice([count for count in (1, 2, 3) if count != ranks])


@pytest.mark.parametrize("name", [*CASES, "map"])
def test_no_kill_leaves_an_unreadable_file_or_changes_a_bit(name):
    keys, chance, kills, ranks = CASES.get(name, ON_A_MAP), random.Random(name), 0, 1
    save_tiff("cover.tif", np.tri(90, 120, 60, "uint8") + np.eye(90, 120, 0, "uint8"), nodata=0)
    run(keys, "unbroken.h5")
    while kills < KILLS_EACH:
        ranks = other_count(ranks, chance)
        kills += killed(RESUME, keys, ranks, "run.h5", chance)
        with h5py.File("run.h5"), open_run("run.h5") as partial, open_run("unbroken.h5") as whole:
            assert partial.times.tolist() == whole.times[: len(partial.times)].tolist()
            # A grid that the run will drop has frames of its own, which must be readable too.
            is_last_grid = (
                partial.case["domain"] == whole.case["domain"] if name == "refined" else True
            )
            for index in range(len(partial.times)):
                ours, theirs = (each.frame(whole.fields[0], index) for each in (partial, whole))
                assert (ours.tobytes() == theirs.tobytes()) == is_last_grid
            finished = partial.status == "complete"
        if finished:
            assert_same_run("run.h5", "unbroken.h5")
            os.remove("run.h5")
    run(keys, "run.h5", resume=True)
    assert_same_run("run.h5", "unbroken.h5")


def test_no_kill_changes_a_bisection():
    def results(folder):
        sweep = open_sweep(folder)
        return [row | {"seconds": None} for row in sweep.rows], sweep.borders

    chance, kills, ranks = random.Random(1), 0, 1
    hpc.run_sweep(hpc.load_case({}, BISECTION), "unbroken")
    rows, borders = results("unbroken")
    assert len(rows) == 21 and all(border["message"] is None for border in borders)
    while kills < KILLS_EACH:
        ranks = other_count(ranks, chance)
        kills += killed(RESUME_SWEEP, BISECTION, ranks, "sweep/runs/*.h5", chance)
        done = [row for row in results("sweep")[0] if row["status"] == "complete"]
        assert all(row in rows for row in done)
        if len(done) == len(rows):
            assert results("sweep") == (rows, borders)
            shutil.rmtree("sweep")
    hpc.run_sweep(hpc.load_case({}, BISECTION), "sweep", resume=True)
    assert results("sweep") == (rows, borders)
    for row in rows:
        assert_same_run(f"sweep/{row['file']}", f"unbroken/{row['file']}")


@pytest.mark.timeout(5 * TIMEOUT)  # On two cores, waiting ranks take most of the time.
@pytest.mark.crowded
def test_every_engine_is_identical_on_sixteen_ranks():
    brief = {"output.checkpoint_minutes": 10, "output.frame_every": 1, "time.end": 2}
    cases = {name: keys | (brief if name != "habitat" else {}) for name, keys in CASES.items()}
    cases["swarm"] |= {"time.end": 0.2}
    cases["multipole"] = cases["swarm"] | {"initial.prey": 2000, "time.end": 1e-4}
    for name, keys in cases.items():
        run(keys, f"{name} alone.h5")
    run_all({f"{name}.h5": keys for name, keys in cases.items()}, ranks=16, timeout=4 * TIMEOUT)
    for name in cases:
        assert_same_run(f"{name}.h5", f"{name} alone.h5")
