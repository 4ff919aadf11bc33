"""A swarm's steps with noise, with a typed step and with narrow laws, against exact results."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.integrate import quad
from scipy.sparse.linalg import eigsh

from hpc import Diverged
from tests.hpc.models.swarm.laws.test_typed_laws import ALONE, SECOND, SWARM, from_arrays
from tests.runs import one_quick, run

FREE = {"F": 0, "G": 0, "H": 0}
WELL = SWARM | ALONE | {"parameters.k": 10, "dynamics.noise": 1, "forces.F": "-k * r"}
TRAP = SWARM | {
    "parameters.kill_radius": 0.1,
    "dynamics": {"noise": 1, "fixed_predators": True},
    "forces": FREE | {"range": 0.01},
    "domain.size": 2,
}
HUNT = SWARM | {"parameters": {"c": 1.5, "kill_radius": 0.01}, "initial.prey": 50, "time.end": 10}
UNDAMPED = SECOND | {"parameters.prey_friction": 0}


def variance(opened, since, field="prey"):
    frames = opened.frames_between(since)
    return np.mean([opened.frame(field, index).var(axis=0, ddof=1) for index in frames])


@pytest.mark.parametrize("step", [None, 0.1])
def test_prey_in_a_stiff_well_have_their_variance_also_between_steps(simulate, step):
    keys = {"initial.prey": 200, "time": {"end": 30, "step": step}, "output.frame_every": 0.137}
    # 200 prey, 2 axes and 200 frames that are nearly independent give an error of 0.5 %.
    assert variance(simulate(WELL | keys), 2) == pytest.approx(1 / (2 * 10), rel=0.02)


def test_noisy_steps_follow_a_rate_that_rises_later(simulate):
    """Prey drift into a well of stiffness 100, whose density is Boltzmann's."""
    keys = SWARM | {
        "dynamics": {"noise": 0.2, "fixed_predators": True},
        "forces": FREE | {"G": "-r / sqrt(r^2 + 1e-4)"},
        "initial": {"prey": 100, "predator_positions": [[1.5, 1.5]]},
        "time.end": 9,
        "output.frame_every": 0.05,
    }

    def moment(power):
        def weight(r):
            return r**power * np.exp(-np.sqrt(r * r + 1e-4) / 0.02)

        return quad(weight, 0, 1, points=[0.01])[0]

    assert variance(simulate(keys), 4) == pytest.approx(moment(3) / moment(1) / 2, rel=0.06)


def test_noisy_prey_with_inertia_spread_as_the_cube_of_time_from_the_start(simulate):
    keys = {"dynamics.noise": 2, "forces": {"F": 0, "range": 1e-4}, "initial.prey": 4000}
    opened = simulate(UNDAMPED | ALONE | keys | {"time.end": 0.3, "output.frame_every": 0.01})
    for index in (1, 7, 30):
        time, moved = opened.times[index], opened.frame("prey", index) - opened.frame("prey", 0)
        assert moved.var() == pytest.approx(4 * time**3 / 3, rel=0.05)
        assert opened.frame("prey_velocity", index).var() == pytest.approx(4 * time, rel=0.05)


def test_output_within_one_step_is_a_brownian_path(simulate):
    keys = {"dynamics.noise": 1, "forces.F": 0, "initial.prey": 300, "output.frame_every": 0.03}
    opened = simulate(SWARM | ALONE | keys | {"time": {"step": 1, "end": 0.9}})
    moves = np.diff([opened.frame("prey", index) for index in range(31)], axis=0) / np.sqrt(0.03)
    assert stats.kstest(moves.ravel(), "norm")[1] > 1e-3
    assert abs(np.mean(moves[1:] * moves[:-1])) < 4 / np.sqrt(moves.size)


def decay_rate_around_a_trap(cells):
    """The lowest eigenvalue of half the Laplacian, on a quarter of the box."""
    x = (np.arange(cells) + 0.5) / cells
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (cells, cells)).tolil()
    line[0, 0] = line[-1, -1] = 1
    is_free = (np.hypot(x, x[:, None]) > 0.1).ravel()
    matrix = sparse.kronsum(line, line).tocsr()[is_free][:, is_free] * cells**2 / 2
    return eigsh(matrix.tocsc(), 1, sigma=0)[0][0]


@pytest.mark.parametrize("step", one_quick(0.05, None, 0.5, 0.01))
def test_brownian_prey_are_caught_at_the_same_rate_whatever_the_step(simulate, step):
    keys = TRAP | {"initial.prey": 300, "time": {"end": 3, "step": step}}
    early, late = sum(simulate(keys | {"seed": seed}).series["prey"][[5, -1]] for seed in range(12))
    error = np.sqrt(1 / late - 1 / early) / 2.5
    rate = 2 * decay_rate_around_a_trap(200) - decay_rate_around_a_trap(100)
    assert np.log(early / late) / 2.5 == pytest.approx(rate, abs=3 * error)


def test_noisy_prey_that_flee_are_caught_with_the_chance_of_a_bessel_process(simulate):
    """With G = b / r, a prey at r is ever caught with the chance (R / r)^(2 b / noise²)."""
    around = np.exp(2j * np.pi * np.arange(1000) / 1000)
    keys = SWARM | from_arrays(prey=0.02 * around.view(float).reshape(-1, 2), predator=[[0, 0]])
    keys |= {"dynamics": TRAP["dynamics"], "parameters": {"b": 1, "kill_radius": 0.01}}
    keys |= {"forces": {"F": 0, "range": 1e-4}, "time.end": 0.2}
    caught = len(simulate(keys).events["time"])
    assert stats.binomtest(caught, 1000, 0.25).pvalue > 1e-3
    with pytest.raises(Diverged, match="too long"):
        run(keys | {"time.step": 0.01}, "fixed.h5")


def test_output_times_do_not_alter_a_noisy_run(simulate):
    keys = HUNT | {"dynamics.noise": 0.2, "time.end": 2}
    usual = simulate(keys)
    other = simulate(keys | {"time.end": 3, "output": {"frame_every": 0.4, "series_every": 7}})
    assert 0 < len(usual.events["time"]) < 50
    assert usual.frame("prey").tobytes() == other.frame("prey", other.frame_at(2)).tobytes()


@pytest.mark.parametrize(
    "keys",
    [
        HUNT | {"time.step": 0.05},
        WELL | {"initial.prey": 500, "time": {"end": 20, "step": 0.2}},
        WELL | {"initial.prey": 50, "time": {"end": 20, "step": 0.16}},
        WELL | {"dynamics.noise": 0, "initial.prey": 20, "time": {"end": 5, "step": 0.3}},
        # Each step is fair, but thousands of them would take away the oscillation.
        WELL | UNDAMPED | {"dynamics.noise": 0, "initial.prey": 20, "time.step": 0.4},
    ],
)
def test_a_fixed_step_that_would_ruin_the_answer_stops_the_run(keys):
    with pytest.raises(Diverged, match=r"time\.step = .* too long .* Remove time\.step"):
        run(keys, "run.h5")


def test_a_fixed_step_that_is_short_enough_runs_without_a_word(simulate):
    keys = WELL | UNDAMPED | {"dynamics.noise": 0, "initial.prey": 20, "time.step": 0.05}
    opened = simulate(keys)
    start = opened.frame("prey", 0) - opened.frame("prey", 0).mean(axis=0)
    moved = opened.frame("prey") - opened.frame("prey", 0)
    np.testing.assert_allclose(moved, start * (np.cos(150 * np.sqrt(10)) - 1), atol=1e-4)
    assert "warnings" not in opened.info


@pytest.mark.parametrize(
    "spike",
    one_quick(
        "1e5 * exp(-((r - 2.1) / 0.001)^2)",
        "where(abs(r - 2.1) < 0.001, 1e5, 0) - exp(-r)",
        "1e5 * (r > 2.1) * (r < 2.101) + 0.01 / r",
        "1e5 * exp(-1e6 * (r^2 - 4.2 * r + 4.41))",
        "1e5 * max(0, 1 - 1000 * abs(log(r / 2.1)))",
    ),
)
def test_no_step_passes_over_a_narrow_spike(simulate, spike):
    """It is a wall that is higher than the prey's energy."""
    keys = UNDAMPED | {"forces": FREE | {"G": spike}, "time.end": 2}
    for x in (-7, -5.3, -3.1):
        start = from_arrays(prey=[[x, 0]], prey_velocity=[[4, 0]], predator=[[0, 0]])
        assert simulate(keys | start).frame("prey_velocity")[0, 0] == pytest.approx(-4, rel=0.02)


def test_no_step_passes_over_a_narrow_dip_of_the_propulsion(simulate):
    keys = {"forces": {"F": 0, "propulsion": "1 - 2 * exp(-((s - 3) / 0.001)^2)"}, "time.end": 4}
    opened = simulate(SECOND | keys | from_arrays(prey=[[0, 0]], prey_velocity=[[1, 0]]))
    assert opened.series["speed"][-1] == pytest.approx(3 - 0.001 * np.sqrt(np.log(2)), abs=1e-5)


def test_a_straggler_does_not_loosen_the_tolerance(simulate):
    prey = np.random.default_rng(1).random((30, 2))
    keys = SWARM | {"forces": {"F": "1 / r - 30 * r / (1 + r^4)", "average": False}, "time.end": 1}
    near = simulate(keys | from_arrays(prey=prey) | {"time.tolerance": 1e-11}).frame("prey")
    both = simulate(keys | from_arrays(prey=[[1e7, 0], *prey])).frame("prey")
    np.testing.assert_allclose(both[1:], near, atol=1e-4)


def test_a_swarm_that_spreads_from_a_point_is_watched_ever_more_slowly(simulate):
    """With F = 1 / r, the mean square radius grows at the rate (N - 1) / N."""
    keys = {"parameters": {"a": 0, "b": 0, "c": 0}, "initial": {"prey": 20, "width": 1e-6}}
    assert simulate(SWARM | keys).frame("prey").var(axis=0).sum() == pytest.approx(142.5, rel=1e-4)


def test_a_flock_that_only_aligns_keeps_its_mean_velocity(simulate):
    keys = {"forces": {"F": 0, "alignment": "1 / (1 + r^2)^0.25"}, "time.end": 30}
    opened = simulate(UNDAMPED | ALONE | keys | {"initial.prey": 20, "initial.speed": 1})
    mean = opened.frame("prey_velocity", 0).mean(axis=0)
    np.testing.assert_allclose(opened.frame("prey_velocity"), [mean] * 20, atol=1e-6)
