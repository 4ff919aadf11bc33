"""A case with neither a step nor a tolerance takes adaptive steps."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpc
from postprocess import open_sweep
from tests.benchmarks.accuracy import herdsim as accuracy
from tests.benchmarks.accuracy import problems, spectral
from tests.launching import herdsim_here
from tests.runs import assert_same_run, equations, info, run, state

LINE = {"domain.size": [50], "time.end": 5}
SEASONAL = """
model = "reaction-diffusion"
parameters.r = 0.1
species.u = { reaction = "u * (r + 10 * sin(2 * pi * t)) - u^2", initial = 0.01 }
domain.size = [4]
"""
MEASLES = equations(S=("-60 * S * I", 1), I=("60 * S * I - 26 * I", 1e-6))
MEASLES |= {"domain.size": [4], "time.end": 1, "output.series_every": 0.01}


def measles_by_scipy(times):
    def rates(_, both):
        return -60 * both.prod(), 60 * both.prod() - 26 * both[1]

    return solve_ivp(rates, (0, 1), [1, 1e-6], t_eval=times, rtol=1e-11, atol=1e-20).y


def test_it_has_the_default_tolerance():
    run(LINE, "open.h5")
    run(LINE | {"time.tolerance": 1e-5}, "typed.h5")
    assert_same_run("open.h5", "typed.h5")
    assert info("open.h5")["case"]["time"]["tolerance"] == 1e-5


def test_a_species_that_grows_on_average_outlives_its_winters(simulate):
    Path("case.toml").write_text(SEASONAL)
    found = simulate(hpc.load_case("case.toml", {"time.end": 200}).resolved())

    def of_logarithm(t, logarithm):
        return 0.1 + 10 * np.sin(2 * np.pi * t) - np.exp(logarithm)

    exact = solve_ivp(of_logarithm, (0, 200), [np.log(0.01)], "DOP853", rtol=1e-10, atol=1e-10)
    assert found.frame("u") == pytest.approx(np.exp(exact.y[0, -1]), rel=1e-3)
    assert found.info["regime"] == "oscillating"


@pytest.mark.slow
def test_its_border_is_where_the_mean_growth_is_zero():
    bisected = (
        'sweep.parameters.r = { from = -1, to = 1, border_of = "extinct", column = "regime" }'
    )
    Path("case.toml").write_text(SEASONAL + bisected)
    herdsim_here("sweep", "case.toml", "--summary-only")
    rows = [(row["parameters.r"], row["regime"]) for row in open_sweep("case").rows]
    assert all((regime == "extinct") == (r < 0) for r, regime in rows)
    assert max(r for r, _ in rows if r < 0) == -2 / 2**6 and (0, "transient") in rows


def test_an_epidemic_in_years_has_its_true_course(simulate):
    found = simulate(MEASLES)
    exact = measles_by_scipy(found.series["time"])
    np.testing.assert_allclose([found.series["S"], found.series["I"]], exact, rtol=1e-3)


@pytest.mark.slow
def test_a_method_alone_gets_a_fixed_step_from_the_fastest_rate(simulate):
    found = simulate(MEASLES | {"time.method": "rk3"})
    assert state(found)[:, 0] == pytest.approx(measles_by_scipy([1])[:, 0], rel=1e-3)
    assert found.info["step"] < 0.001 and "warnings" not in found.info


@pytest.mark.slow
def test_a_density_in_other_units_overshoots_no_more(simulate):
    keys = equations(
        B=("laplace(B) + 1.3 * B * (1 - B / K) - sqrt(B / K) * V", "K * (x < 50)"),
        V=("3.5 * laplace(V) + V * (sqrt(B / K) - 0.3)", "K * (45 < x < 55)"),
    ) | {"domain.size": [100], "time": {"end": 20, "step": 0.01}}
    plain, large = (state(simulate(keys | {"parameters.K": unit})) for unit in (1, 1e6))
    np.testing.assert_allclose(large / 1e6, plain, atol=1e-6)


def test_a_species_is_not_given_a_diffusivity_that_its_neighbour_suggests_it_lacks(simulate):
    """FitzHugh and Nagumo's pulse, whose recovery does not spread."""
    keys = {"model": "reaction-diffusion", "domain": {"size": [30], "spacing": 0.05}}
    keys["species.v"] = {"reaction": "v * (1 - v) * (v - 0.1) - w", "diffusion": 0.01}
    keys["species.v"] |= {"initial": "x < 1", "signed": True}
    keys["species.w"] = {"reaction": "0.005 * (v - 2 * w)", "signed": True}
    with pytest.raises(hpc.InputError, match=r"Give species\.w\.diffusion, which is 0 if"):
        simulate(keys)
    found = simulate(keys | {"species.w.diffusion": 0, "time.end": 300})
    assert found.coordinates("x")[found.frame("v").argmax()] == pytest.approx(15.9, abs=0.1)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_run_settles_at_the_same_time_in_any_unit(simulate, unit):
    def settling_time(unit):
        keys = equations(u=("(1 - u) / T", "x")) | {"parameters.T": unit, "domain.size": [3]}
        keys["output"] = {"frame_every": 1e3 * unit, "series_every": 1e3 * unit}
        return simulate(keys | {"time.end": 1e3 * unit}).settling_time

    assert settling_time(unit) == pytest.approx(unit * settling_time(1))


@pytest.mark.slow
def test_schnakenbergs_problem_is_right_with_no_step(simulate):
    """The error that is left is that of the grid."""
    problem = problems.SCHNAKENBERG
    case = accuracy.case(problem, 100, 2, None) | {"time": {"end": 1}}
    exact = spectral.resample(spectral.solve(problem, 48, 1e-3)[0], 100, periodic=False)
    assert np.linalg.norm(simulate(case).frame("u") - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.slow
def test_vegetation_at_the_limit_of_diffusion_grows_no_checkerboard(simulate):
    """Diffusion alone just allows 0.01, and the reactions then do not."""
    case = accuracy.case(problems.VEGETATION, 64, 2, None) | {"time": {"end": 200}}
    case["species"]["P"]["initial"] = "50 * (uniform() < 0.01)"
    found, fine = simulate(case), simulate(case | {"time.step": 0.002})
    assert all("meant as patches" in text for text in found.info.get("warnings", ()))
    for name in found.fields:
        assert found.frame(name) == pytest.approx(fine.frame(name), abs=0.02)


def test_a_step_that_was_typed_is_still_refused():
    with pytest.raises(hpc.InputError, match=r"diffusion limit.*Remove time\.step"):
        run(LINE | {"domain.spacing": 0.1, "time.step": 0.01}, "run.h5")
