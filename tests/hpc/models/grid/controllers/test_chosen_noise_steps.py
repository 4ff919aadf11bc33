"""Noise in a case that gives no step, against exact distributions."""

from contextlib import suppress
from itertools import count
from re import search

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from hpc import Diverged, Paused
from hpc.driver.pausing import PauseRequest
from hpc.models.grid.controllers import adaptive
from tests.runs import assert_same_on_ranks_and_resumed, assert_same_run, equations, run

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
    found = simulate(
        keys | {"domain": {"size": [2**16], "spacing": 1, "boundary": "periodic"}, "time.end": 6}
    )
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
    assert shares.max() < 1.03
    assert (shares > 0).mean() == pytest.approx(0.3, abs=4 * stats.sem(shares > 0))


@pytest.mark.parametrize("keys", [LINES, well(5, 1)])
def test_a_pause_between_a_step_and_its_kick_changes_no_bit(monkeypatch, keys):
    keys = keys | {"domain.size": [8, 3], "time.end": 2}
    run(keys, "whole.h5")
    monkeypatch.setattr(adaptive, "CELL_STAGES_PER_CALL", 10_000)
    asked = count()
    monkeypatch.setattr(PauseRequest, "made", lambda *_: next(asked) % 9 == 8)
    for _ in range(200):
        with suppress(Paused):
            run(keys, "paused.h5", resume=True)
            break
    assert next(asked) > 9
    assert_same_run("paused.h5", "whole.h5")


@slow
def test_with_a_delay_it_gets_a_fixed_step_and_its_true_variance(simulate):
    """Küchler and Mensch's formula, for u' = -u(t - 1)."""
    keys = equations(u={"equation": "-delay(u, 1)", "noise": 1, "signed": True})
    found = simulate(keys | {"domain.size": [CELLS // 4], "time.end": 20})
    assert found.info["step"] <= 0.01
    assert_variance(found.frame("u"), (1 + np.sin(1)) / (2 * np.cos(1)))


def test_a_rate_that_outruns_a_chosen_fixed_step_stops_the_run_and_names_a_step(simulate):
    equation = "-(1 + 400 * (t > 0.1)) * u - 1e-9 * delay(u, 0.1)"
    keys = equations(u={"equation": equation, "noise": 1, "signed": True})
    keys |= {"domain.size": [CELLS // 4], "time.end": 0.15}
    with pytest.raises(Diverged, match="reacts too fast") as stop:
        run(keys, "stopped.h5")
    step = float(search(r"Give time.step = (\S+)", str(stop.value))[1])
    assert_variance(simulate(keys | {"time.step": step}).frame("u"), 1 / (2 * 401))


TURNOVER = "sqrt(2 * (0.01 + 2 * (500 < G < 550)) * u)"
BREEDING = equations(G=("10", 0), u={"equation": "0", "noise": TURNOVER, "initial": 10})
BREEDING |= {"time.end": 100, "output": {"frame_every": 100, "series_every": 100}}


@slow
def test_noise_in_a_window_that_a_species_opens_has_its_whole_effect(simulate):
    found = simulate(BREEDING | {"domain.size": [10 * CELLS]}).frame("u")
    assert (found == 0).mean() == pytest.approx(np.exp(-10 / 11), abs=4 * stats.sem(found == 0))
    assert found.var() == pytest.approx(220, abs=4 * stats.sem((found - 10) ** 2))


@slow
def test_a_smooth_burst_of_noise_has_its_whole_variance(simulate):
    keys = equations(u={"equation": "0", "noise": "exp(-(t - 50)^2)", "signed": True, "initial": 1})
    found = simulate(keys | {"domain.size": [CELLS], "time.end": 100, "output": BREEDING["output"]})
    assert_variance(found.frame("u") - 1, np.sqrt(np.pi / 2))


@slow
def test_one_noisy_stock_has_its_true_spread_about_a_threshold(simulate):
    """Its density falls off exponentially on both sides, over a length of 20² / (2 × 50)."""
    keys = equations(u={"equation": "50 - 100 * (u > 1000)", "noise": 20, "initial": 1000})
    stock = simulate(keys | {"domain.size": [1], "time.end": 3000}).series["u"] - 1000
    assert np.mean(stock**2) == pytest.approx(2 * 4**2, abs=4 * stats.sem(stock**2))


@pytest.mark.mpi
@slow
def test_ranks_and_resumes_change_no_kick():
    cases = {"lines": LINES | {"domain.size": [30, 20], "species.u.initial": 3}}
    every = {"output": {"frame_every": 20, "series_every": 2}}
    cases["breeding"] = BREEDING | every | {"domain.size": [50]}
    assert_same_on_ranks_and_resumed(cases, ranks=3, then=2, resume_at=2)
