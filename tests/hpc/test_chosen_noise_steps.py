"""Noise in a case that gives no step, against exact distributions."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from tests.runs import assert_same_on_ranks_and_resumed, equations

slow = pytest.mark.slow
CELLS = 20_000
WELL = equations(u={"equation": "-where(t < T, 1, k) * u", "noise": "s", "signed": True})


def well(stiffness, after=0, noise=1, **keys):
    return WELL | {"parameters": {"k": stiffness, "T": after, "s": noise}, "domain.size": [CELLS]}


def assert_variance(values, exact):
    assert np.mean(values**2) == pytest.approx(exact, rel=4 * np.sqrt(2 / values.size))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_well_has_its_true_variance_in_any_unit_of_time(simulate, unit):
    keys = well(50 / unit, noise=unit**-0.5) | {"time.end": 0.2 * unit}
    found = simulate(keys | {"output": {"series_every": unit, "frame_every": 0.0123 * unit}})
    for index in (1, 2, -1):
        assert_variance(
            found.frame("u", index), (1 - np.exp(-100 * found.times[index] / unit)) / 100
        )


def test_the_steps_follow_a_rate_that_rises_later(simulate):
    assert_variance(simulate(well(500, after=3) | {"time.end": 3.05}).frame("u"), 1 / 1000)


@slow
def test_noise_finds_a_rate_that_the_start_does_not_have(simulate):
    keys = equations(u={"equation": "-100 * u^3", "noise": 1, "signed": True})
    found = simulate(keys | {"domain.size": [CELLS], "time.end": 2}).frame("u")
    weight, second = (quad(lambda u, n=n: u**n * np.exp(-50 * u**4), -2, 2)[0] for n in (0, 2))
    assert np.mean(found**2) == pytest.approx(second / weight, abs=4 * stats.sem(found**2))


@slow
def test_each_wave_of_a_diffusing_field_has_its_true_variance(simulate):
    keys = equations(u={"equation": "laplace(u) - u", "noise": 1, "signed": True})
    found = simulate(keys | {"domain": {"size": [2**16], "boundary": "periodic"}, "time.end": 6})
    assert np.mean(found.frame("u") ** 2) == pytest.approx(1 / (2 * np.sqrt(5)), rel=0.025)


LINES = equations(
    u={"equation": "ddx(10 * ddx(u)) + 0.1 * u", "noise": "sqrt(u)", "initial": "4 < x < 5"}
) | {"domain.size": [8, 4000], "time.end": 4}


@pytest.mark.parametrize("time", [{}, pytest.param({"time.step": 0.01}, marks=slow)])
def test_a_spreading_population_dies_out_as_often_as_feller_says(simulate, time):
    """The total on each line is his diffusion."""
    totals = simulate(LINES | time).frame("u").sum(axis=1)
    gone = np.exp(-2 * 0.1 / (1 - np.exp(-0.4)))
    assert (totals == 0).mean() == pytest.approx(gone, abs=4 * stats.sem(totals == 0))
    assert totals.mean() == pytest.approx(np.exp(0.4), abs=4 * stats.sem(totals))


@slow
def test_noise_in_proportion_is_in_itos_sense_and_empties_no_cell(simulate):
    keys = equations(u={"equation": "0.2 * u", "initial": 1, "noise": "3 * u"})
    logarithms = np.log(simulate(keys | {"domain.size": [CELLS], "time.end": 1}).frame("u"))
    assert logarithms.mean() == pytest.approx(0.2 - 4.5, abs=4 * stats.sem(logarithms))


@slow
def test_an_allele_drifts_to_fixation_as_often_as_it_is_common(simulate):
    keys = equations(p={"equation": "0", "initial": 0.3, "noise": "sqrt(p * (1 - p))"})
    shares = simulate(keys | {"domain.size": [CELLS], "time.end": 15}).frame("p")
    assert (shares > 0).mean() == pytest.approx(0.3, abs=4 * stats.sem(shares > 0))


@slow
def test_with_a_delay_it_gets_a_fixed_step_and_its_true_variance(simulate):
    """Küchler and Mensch's formula, for u' = -u(t - 1)."""
    keys = equations(u={"equation": "-delay(u, 1)", "noise": 1, "signed": True})
    found = simulate(keys | {"domain.size": [CELLS // 4], "time.end": 20})
    assert found.info["step"] <= 0.01
    assert_variance(found.frame("u"), (1 + np.sin(1)) / (2 * np.cos(1)))


@pytest.mark.mpi
@slow
def test_ranks_and_resumes_change_no_kick():
    cases = {"lines": LINES | {"domain.size": [30, 20], "species.u.initial": 3}}
    assert_same_on_ranks_and_resumed(cases, ranks=3, then=2, resume_at=2)
