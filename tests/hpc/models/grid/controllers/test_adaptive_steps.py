"""time.tolerance, against exact solutions and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpc
from postprocess import open_run
from tests.runs import assert_same_on_ranks_and_resumed, assert_same_run, info, run, state

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def typed(end, tolerance=1e-6, size=(1,), **species):
    """Each species is its reaction, its start and perhaps its diffusivity."""
    keys = {"model": "reaction-diffusion", "domain.size": list(size), "domain.spacing": 1}
    for name, table in species.items():
        keys[f"species.{name}"] = dict(
            zip(("reaction", "initial", "diffusion"), (*table, 0), strict=False)
        )
    return keys | {"time.end": end, "time.tolerance": tolerance}


def second_difference(u):
    return np.diff(np.pad(u, 1, "edge"), 2)


HERD = {
    "parameters": {"theta": 1.3, "mu": 0.3, "D": 3.5},
    "domain.size": [60],
    "time": {"end": 30, "tolerance": 1e-4},
    "output": {"frame_every": 3, "series_every": 0.7},
}


@pytest.mark.parametrize("diffusivity", [0.1, 30, 1e4])
def test_the_error_follows_the_tolerance_however_stiff_diffusion_is(simulate, diffusivity):
    def rates(_, both):
        u, v = both.reshape(2, -1)
        spread = 0.1 * second_difference(u), diffusivity * second_difference(v)
        return np.ravel([u * (1 - u) - u * v + spread[0], v * (2 * u - 0.6) + spread[1]])

    species = {
        "u": ("u * (1 - u) - u * v", "0.6 + 0.4 * cos(x / 3)", 0.1),
        "v": ("v * (2 * u - 0.6)", "0.1 + x / 50", diffusivity),
    }
    for tolerance in (1e-3, 1e-5, 1e-7):
        found = simulate(typed(6, tolerance, [20], **species) | {"output.frame_every": 0.37})
        start, times = state(found, 0).ravel(), found.times
        exact = solve_ivp(rates, (0, 6), start, "LSODA", times, rtol=1e-12, atol=1e-14).y.T
        worst = max(abs(state(found, k).ravel() - u).max() for k, u in enumerate(exact))
        assert tolerance / 1000 < worst < 10 * tolerance


def test_stiff_diffusion_costs_far_less_than_stable_euler_steps(simulate):
    found = simulate(typed(100, 1e-4, [200], u=("0", "x < 100", 50)))
    assert found.info["evaluations"] < 100 / (1 / (2 * 50)) / 4
    assert found.series["u"] == pytest.approx(0.5, rel=1e-11)


def test_stiff_reactions_take_long_steps(simulate):
    found = simulate(typed(10, 1e-5, u=("1e5 * (2 + sin(t) - u) + cos(t)", 2)))
    assert found.frame("u") == pytest.approx(2 + np.sin(10), rel=1e-4)
    assert found.info["steps"] < 10 * 1e5 / 100


def test_neither_output_nor_the_end_changes_a_step(simulate):
    plain = simulate(HERD)
    for keys in ({"output": {"frame_every": 0.125, "series_every": 11}}, {"time.end": 21}):
        other = simulate(HERD | keys)
        for index, time in enumerate(plain.times[:8]):
            assert (state(other, list(other.times).index(time)) == state(plain, index)).all()


def test_an_extended_run_is_the_one_that_went_straight_there():
    for end in (0, 0.001, 7.77, 30):
        run(HERD | {"time.end": end}, "extended.h5", resume=True)
    run(HERD, "straight.h5")
    assert_same_run("extended.h5", "straight.h5")


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_and_resumes_change_no_bit():
    line = HERD | {"domain.spacing": 1}
    plane = line | {"domain.size": [70, 45], "initial": {"preset": "patch", "noise": 0.1}}
    cases = {
        "line": line | {"domain.size": [3000], "domain.order": 4},
        "few cells": line | {"domain.size": [2], "domain.order": 6, "initial.preset": "patch"},
        "periodic": plane | {"domain.boundary": "periodic", "domain.order": 6},
        "wide": plane | {"domain.size": [1700, 40], "domain.order": 4, "parameters.D": 40},
        "masked": plane | {"domain.mask": "hypot(x - 30, y - 9) > 7", "domain.order": 4},
        "open": plane | {"edges.left.prey.value": "t > 4.2", "domain.order": 6},
        "forced": plane | {"parameters.mu": "0.5 + 0.3 * (mod(t, 2) < 0.1) + x / 1000"},
    }
    assert_same_on_ranks_and_resumed(cases, ranks=3, then=2, resume_at=9.9)


@pytest.mark.parametrize("unit", [1e-30, 1e20])
def test_each_species_is_judged_by_its_own_size(simulate, unit):
    keys = typed(8, u=("0", 1), v=("v * (1 - v / K)", "K / 100")) | {"parameters.K": unit}
    assert simulate(keys).frame("v") == pytest.approx(unit / (1 + 99 * np.exp(-8)), rel=1e-5, abs=0)


def test_a_rare_density_beside_a_common_one_grows_at_its_true_rate(simulate):
    found = simulate(typed(45, size=[2], u=("u * (1 - u)", "where(x < 1, 1, 1e-20)")))
    assert found.frame("u") == pytest.approx([1, 1 / (1 + 1e20 * np.exp(-45))], rel=1e-3)


def test_a_pulled_front_has_its_true_speed(simulate):
    tolerance = 1e-4
    keys = typed(100, tolerance, [260], u=("u * (1 - u)", "x < 5", 1))
    start = (np.arange(260) < 5) * 1.0
    exact = solve_ivp(
        lambda _, u: u * (1 - u) + second_difference(u), (0, 100), start, rtol=1e-9, atol=1e-80
    ).y[:, -1]
    assert simulate(keys).frame("u").sum() == pytest.approx(exact.sum(), rel=10 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forcing", "total"),
    [
        ("t > 61.3", 38.7),
        ("1e6 * (50 < t < 50.000001)", 1),
        ("exp(-((t - 37.1) / 1e-4)^2) * 1e4", np.sqrt(np.pi)),
        ("100 * (mod(t, 10) < 0.001)", 1),
        ("max(0, 1 - abs(t - 70) * 1000) * 1000", 1),
        ("sin(pi * t / 10)^100", 100 * 0.07958923738717877),
        ("(x < 5) * 1000 * (abs(t - 20) < 0.0005)", 1),
    ],
)
def test_no_step_passes_over_a_jump_or_a_pulse(simulate, forcing, total):
    assert simulate(typed(100, u=(forcing, 1))).frame("u") == pytest.approx(1 + total, rel=2e-5)


@pytest.mark.slow
def test_a_root_empties_a_cell_at_its_exact_time_and_for_good(simulate):
    found = simulate(typed(5, u=("u / 10 - sqrt(u)", 1)) | {"output.series_every": 0.01})
    roots = np.maximum(10 - 9 * np.exp(found.series["time"] / 20), 0)
    # In tolerances. The manual allows more where the cell is all but empty.
    errors = abs(found.series["u"] - roots**2) / 1e-6
    assert errors[roots**2 > 1e-3].max() < 10 and errors.max() < 100
    assert not found.series["u"][found.series["time"] > 20 * np.log(10 / 9) + 0.01].any()


def test_the_herd_dies_out_as_with_tiny_fixed_steps(simulate):
    keys = HERD | {"domain.spacing": 1, "time.end": 60, "time.stop_when_settled": True}
    tiny_steps = {"time": {"end": 60, "step": 1e-4}}
    adaptive, fixed = simulate(keys), simulate(keys | tiny_steps)
    assert adaptive.outcome == fixed.outcome == "EXT"
    assert adaptive.settling_time == fixed.settling_time
    assert state(adaptive, 3) == pytest.approx(state(fixed, 3), abs=2e-3)
    assert "warnings" not in adaptive.info


@pytest.mark.slow
@pytest.mark.parametrize(
    ("species", "cause", "time"),
    [
        (("u^2", 1), "u grows without bound", 1),
        (("sqrt(2 - t)", 1), "the reaction of u", 2),
        (("1 / (t - 3)^2", 1), "u", 3),
        (("0", "1 + x", "2 - t"), "the diffusivity of u is negative", 2),
    ],
)
def test_a_run_that_cannot_go_on_says_when_and_why(species, cause, time):
    with pytest.raises(hpc.Diverged, match=cause):
        run(typed(5, size=[4], u=species), "run.h5")
    with open_run("run.h5") as stopped:
        assert stopped.status == "diverged"
        assert stopped.times[-1] == pytest.approx(time, abs=0.01)
        assert np.isfinite(state(stopped)).all()


@pytest.mark.slow
def test_a_loss_where_there_is_nothing_to_lose_is_stopped():
    with pytest.raises(hpc.Diverged, match="signed"):
        run(typed(5, u=("u * (1 - u) - 0.5", 0.2)), "run.h5")


def test_a_slow_model_settles_in_its_own_time(simulate):
    keys = typed(1e12, size=[3], u=("(1 - u) / 1e7", "x")) | {"time.stop_when_settled": True}
    found = simulate(keys | {"output": {"frame_every": 1e12, "series_every": 1e11}})
    assert found.outcome == "uniform"
    assert 1e7 * np.log(1e8) < found.settling_time < 1e7 * np.log(1e12)


@pytest.mark.parametrize("key", [{"step": 0.1}, {"method": "rk3"}])
def test_a_tolerance_excludes_the_keys_of_fixed_steps(key):
    (name,) = key
    with pytest.raises(hpc.InputError, match=f"time.{name} .* time.tolerance"):
        hpc.load_case({"model": "herd", "time": {"tolerance": 1e-4} | key})
    replaced = hpc.load_case({"model": "herd", "time": key}, {"time.tolerance": 1e-4})
    assert name not in replaced.resolved()["time"]


def test_another_tolerance_cannot_resume_a_run():
    run(HERD | {"time.end": 1}, "run.h5")
    with pytest.raises(hpc.InputError, match=r"time\.tolerance"):
        run(HERD | {"time.tolerance": 1e-5}, "run.h5", resume=True)
    assert info("run.h5")["time"] == 1
