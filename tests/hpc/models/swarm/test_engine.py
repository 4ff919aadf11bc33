from pathlib import Path

import numpy as np
import pytest
import xarray

from hpc import Diverged, InputError
from postprocess import open_run
from tests.launching import TIMEOUT
from tests.runs import (
    assert_same_on_ranks_and_resumed,
    assert_same_run,
    info,
    one_quick,
    run,
    run_all,
)

SWARM = {"model": "swarm"}
HUNT = SWARM | {"parameters": {"c": 2.5, "kill_radius": 0.01}, "initial.prey": 130, "time.end": 6}
MANY = HUNT | {"initial.prey": 300, "time.end": 2.5, "time.tolerance": 1e-3}
FLOCK = SWARM | {
    "parameters.kill_radius": 0.5,
    "dynamics": {"order": 2, "noise": 0.3},
    "forces": {"F": "1 - r", "alignment": 1, "propulsion": "1 - s", "range": 1, "average": False},
    "forces.G": "exp(-r)",
    "initial": {"prey": 400, "predators": 2, "speed": 2},
    "time": {"step": 0.05, "end": 3},
}
VICSEK = SWARM | {
    "parameters.kill_radius": 0.1,
    "dynamics": {"rule": "vicsek", "speed": 8, "predator_speed": 9, "noise": 1},
    "initial": {"prey": 300, "predators": 70},
    "time": {"step": 0.02, "end": 2.5},
}
CASES = {
    "small": HUNT,
    "direct": MANY | {"dynamics.hold_center": True},
    "mutual": MANY | {"initial.prey": 800, "time.end": 1.3},
    "multipole": MANY
    | {"solver.forces": "multipole", "parameters.kill_radius": 0.03, "time.end": 1.5},
    "fewer than multipoles": MANY
    | {"initial.prey": 1203, "parameters.kill_radius": 0.02, "time.end": 1.3},
    "flock in a box": FLOCK | {"domain.size": [14, 9]},
    "open flock": FLOCK | {"initial.width": 10, "dynamics.hold_center": True},
    "all pairs": FLOCK | {"domain.size": [140, 1.5], "time.end": 1.5},
    "noisy hunt": MANY
    | {"parameters.kill_radius": 0.03, "dynamics": {"noise": 0.2, "hold_center": True}}
    | {"time.end": 1.3},
    "noisy flock": FLOCK | {"domain.size": [14, 9], "time": {"end": 1.5}},
    "vicsek": VICSEK | {"domain.size": [30, 20]},
    "vicsek, all eaten": VICSEK | {"domain.size": 6},
    "from a file": SWARM | {"initial.file": "start.npz", "time.end": 2, "dynamics.order": 2},
    "all eaten": HUNT | {"initial.prey": 7, "time.end": 100},
    "inertial": HUNT | {"dynamics.order": 2, "parameters.kill_radius": 0.2, "time.step": 0.03},
    "alone": SWARM | {"initial": {"prey": 3, "predators": 0}, "time.end": 5},
}


@pytest.mark.mpi
@pytest.mark.timeout(5 * TIMEOUT)  # It may be the first to compile every kernel.
@pytest.mark.parametrize(("ranks", "then"), one_quick((2, 1), (3, 2), (5, 1)))
def test_positions_are_identical_on_any_ranks_and_across_a_resume(ranks, then):
    prey, velocities = np.random.default_rng(1).random((2, 301, 2))
    np.savez("start.npz", prey=prey, prey_velocity=velocities, predator=[[2, 2], [3, 0]])
    assert_same_on_ranks_and_resumed(CASES, ranks, then, resume_at=1.234)
    left = {name: info(f"{name}.h5")["prey_left"] for name in CASES}
    assert all(0 < left[name] < 300 for name in ("direct", "multipole", "vicsek"))
    assert left["flock in a box"] < 400 and left["fewer than multipoles"] < 1200
    assert left["vicsek, all eaten"] == 0


@pytest.mark.mpi
def test_a_divergence_is_described_alike_on_any_ranks():
    cases = {
        "met.h5": MANY | {"parameters": {"c": 9}},
        "law.h5": FLOCK | {"forces.F": "log(0.9 - r)"},
    }
    for path, keys in cases.items():
        with pytest.raises(Diverged):
            run(keys, f"alone {path}")
    run_all(cases, ranks=3)
    for path in cases:
        assert_same_run(path, f"alone {path}")


def test_output_times_do_not_alter_the_steps(simulate):
    usual = simulate(HUNT)
    other = simulate(HUNT | {"time.end": 20, "output": {"frame_every": 0.3, "series_every": 7}})
    assert usual.frame("prey").tobytes() == other.frame("prey", other.frame_at(6)).tobytes()


def test_the_verdict_survives_resumes():
    keys = SWARM | {"initial.prey": 60, "time.stop_when_settled": True}
    assert run(keys, "unbroken.h5").outcome == "ring"
    for end in (0, 27.3, 41, 150):
        run(keys | {"time.end": end}, "run.h5", resume=True)
    assert_same_run("run.h5", "unbroken.h5")


def test_auto_chooses_by_count(simulate):
    for count, path in ((1199, "direct"), (1200, "multipole")):
        keys = SWARM | {"initial": {"preset": "ring", "prey": count}, "time.end": 0.01}
        frames = {
            p: simulate(keys | {"solver": {"forces": p, "tolerance": 1e-3}}).frame("prey")
            for p in ("auto", "direct", "multipole")
        }
        assert [p for p in ("direct", "multipole") if (frames[p] == frames["auto"]).all()] == [path]


def test_series_are_what_the_frames_show_and_xarray_reads_both():
    run(HUNT, "run.h5")
    with open_run("run.h5") as opened:
        prey, (predator,) = opened.frame("prey"), opened.frame("predator")
        gone = np.isnan(prey[:, 0])
        assert sorted(opened.events["prey"]) == np.flatnonzero(gone).tolist()
        last = [values[-1] for values in opened.series.values()]
    centre = prey[~gone].mean(axis=0)
    radii, distances = (np.linalg.norm(prey[~gone] - point, axis=1) for point in (centre, predator))
    offset = np.linalg.norm(predator - centre)
    assert last == pytest.approx(
        [6, len(radii), 1, distances.min(), radii.min(), radii.max(), offset, *predator]
    )
    with xarray.open_dataset("run.h5", engine="h5netcdf") as fields:
        assert dict(fields.prey.sizes) == {"time": 7, "particle": 130, "component": 2}
    with xarray.open_dataset("run.h5", engine="h5netcdf", group="captures") as captures:
        assert captures.prey.size == gone.sum()


@pytest.mark.parametrize("p", [2, 2.5, 3, 5])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
def test_a_collision_without_a_kill_radius_ends_with_a_remedy(p, tolerance):
    keys = {"parameters": {"c": 8, "p": p}, "initial.prey": 10, "time.tolerance": tolerance}
    with pytest.raises(
        Diverged, match=r"prey \d+ and predator 0 are .* Set parameters\.kill_radius"
    ):
        run(SWARM | keys, "run.h5")
    with open_run("run.h5") as opened:
        assert opened.status == "diverged"
        assert all(np.isfinite(opened.frame(field)).all() for field in opened.fields)


def test_too_long_a_fixed_step_is_reported():
    with pytest.raises(Diverged, match=r"time\.step = 10 blew up"):
        run(SWARM | {"initial.prey": 10, "time": {"step": 10, "end": 1e4}}, "run.h5")


def test_a_fixed_step_does_not_pass_through_an_encounter_nor_fail_for_being_short():
    keys = SWARM | {"initial.prey": 50, "time.end": 1}
    with pytest.raises(Diverged, match="encounter"):
        run(keys | {"time.step": 0.01, "parameters.c": 3, "seed": 4}, "long.h5")
    assert run(keys | {"time": {"step": 5e-4, "tolerance": 1e-2}}, "short.h5").status == "complete"


def from_table(text):
    Path("start.csv").write_text(f"species,x,y\n{text}")
    return SWARM | {"initial.file": "start.csv", "time.end": 3}


def test_prey_that_start_very_close_part(simulate):
    opened = simulate(from_table("prey,0,0\nprey,1e-15,0\n"))
    exact = np.sqrt(1 - np.exp(-2 * 3))  # The gap d obeys d' = 1 / d - d.
    assert np.ptp(opened.frame("prey")[:, 0]) == pytest.approx(exact, abs=1e-5)


def test_prey_inside_the_kill_radius_at_the_start_are_caught_at_once(simulate):
    keys = from_table("prey,0,0\nprey,5,5\npredator,3,3\npredator,0,0\nprey,0.05,0\n")
    opened = simulate(keys | {"parameters.kill_radius": 0.1})
    assert np.transpose(list(opened.events.values())).tolist() == [[0, 0, 1], [0, 2, 1]]


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ("prey,1,2\nprey,0,0\nprey,1,2\n", r"prey 0 and prey 2 .* both start at \(1, 2\)"),
        ("prey,1,2\npredator,1,2\n", "prey 0 and predator 0 .* or set parameters.kill_radius"),
        ("predator,1,2\n", "has no prey"),
        ("prey,1,2\nwolf,0,0\n", 'line 3: species = "wolf"'),
        ("prey,1,nan\n", 'line 2: y = "nan"'),
    ],
)
def test_a_bad_table_is_refused(rows, problem):
    with pytest.raises(InputError, match=problem):
        run(from_table(rows), "run.h5")
    assert not Path("run.h5").exists()


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"parameters.prey_mass": 2}, "no effect without dynamics.order = 2"),
        ({"dynamics.fixed_predators": [1]}, "counts from 0"),
        ({"dynamics.fixed_predators": 1}, "true, false, or a list"),
        ({"initial.predator_positions": [0, 1]}, r"must be a point \[x, y\]"),
        ({"initial": {"predators": 2, "predator_positions": [[0, 1]]}}, "Leave the count out"),
        ({"initial.prey": 0}, "at least 1"),
        ({"initial.prey": 1e8}, "of memory"),
        ({"initial.preset": "ring", "parameters.a": 0}, "above 0"),
        ({"initial.file": "start.npz"}, r"shape \(2, 5\)"),
    ],
)
def test_a_bad_case_is_refused(monkeypatch, keys, problem):
    monkeypatch.setattr("hpc.parallel.memory._available_memory", lambda: 10**10)
    np.savez("start.npz", prey=np.ones((2, 5)), predator=[])
    with pytest.raises(InputError, match=problem):
        run(SWARM | keys, "run.h5")


@pytest.mark.parametrize(
    ("laws", "said"),
    [
        ({"G": "log(r - 9)"}, r"t = 0: at r = \S+, forces.G takes the logarithm of -"),
        ({"H": "sqrt(r - 9)"}, r"t = 0: at r = \S+, forces.H takes the root of a negative"),
        ({"F": "1 + sqrt(2 - r)", "G": 0}, r"at r = 2, forces.F takes the root of a negative"),
    ],
)
def test_a_law_that_is_undefined_is_named(laws, said):
    with pytest.raises(Diverged, match=said):
        run(SWARM | {"initial.prey": 2, "forces": laws}, "run.h5")
