"""No adaptive step passes over an event, whatever sets it off. No case here has a numerical key."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import hpc
from hpc.parallel.communicator import Communicator
from tests.runs import assert_same_on_ranks_and_resumed, equations

slow = pytest.mark.slow
FEW_CELLS = {"domain.size": [4], "domain.spacing": 1}


def emergence(rate, initial=0):
    """Degree-days G add up at 10 a day for a year, and adults emerge at a rate that they set."""
    return equations(G=("10", 0), adults=(rate, initial)) | FEW_CELLS | {"time.end": 365}


def test_a_cull_for_a_month_of_each_year_happens(simulate):
    keys = equations(u=("u + 12 * log(0.4) * (0.5 <= mod(t, 1) < 0.5 + 1/12) * u", 1))
    found = simulate(keys | FEW_CELLS | {"time.end": 20})
    assert found.frame("u") == pytest.approx((0.4 * np.e) ** 20, rel=2e-4)


BY_ZONE = equations(
    u=("0.5 * laplace(u) + 52 * log(0.7) * (date < mod(t, 1) < date + 1/52) * u", 1)
) | {
    "parameters.date": "where(10 < x < 30, 0.2, 0.7)",
    "domain.size": [100],
    "domain.spacing": 1,
    "time.end": 5,
}


def test_each_zone_is_culled_in_its_own_week(simulate):
    spread = 0.5 * np.diff(np.pad(np.eye(100), ((1, 1), (0, 0)), "edge"), 2, axis=0)
    zone, week = abs(np.arange(100) + 0.5 - 20) < 10, 1 / 52
    seasons = [(0.2, 0 * zone), (week, zone), (0.5 - week, 0 * zone), (week, ~zone)]
    year = np.eye(100)
    for length, culled in [*seasons, (0.3 - week, 0 * zone)]:
        year = expm(length * (spread + np.diag(52 * np.log(0.7) * culled))) @ year
    exact = np.linalg.matrix_power(year, 5).sum(axis=1)
    assert simulate(BY_ZONE).frame("u") == pytest.approx(exact, rel=3e-4)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("500 < G < 550", 5),
        ("exp(-((G - 1500) / 20)^2)", 2 * np.sqrt(np.pi)),
        pytest.param("tanh(G - 1500) - tanh(G - 1510)", 2, marks=slow),
        pytest.param("max(0, (G - 1500) * (1510 - G))", 100 / 6, marks=slow),
        pytest.param("1 / (1 + (G - 1500)^4)", np.pi / np.sqrt(200), marks=slow),
        pytest.param("mod(G, 1000) < 1", 0.4, marks=slow),
        pytest.param("floor(G) == 1500", 0.1, marks=slow),
        pytest.param("sin(G / 500) > 0.99999", 100 * np.arccos(0.99999), marks=slow),
        pytest.param("(1500 < mean(G) < 1510) + (1500 < delay(G, 100) < 1510)", 2, marks=slow),
        pytest.param("500 < G * (t > 5) + max(t, 20) < 511", 1, marks=slow),
        pytest.param("abs(x + 1000 - 10 * t) < 1", 0.2, marks=slow),
    ],
)
def test_a_pulse_that_a_species_or_a_place_sets_off_has_its_whole_effect(simulate, rate, total):
    assert simulate(emergence(rate)).frame("adults") == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize("initial", [1e-30, 1e-15, 1e-9, 1e3])
def test_it_does_so_whatever_there_was_before(simulate, initial):
    found = simulate(emergence("500 < G < 550", initial))
    assert found.frame("adults") == pytest.approx(initial + 5, rel=1e-4)


@slow
def test_a_faint_pulse_in_one_empty_cell_of_many_is_seen(simulate):
    keys = emergence("1e-6 * (x < 1) * (500 < G < 500.1)", "x > 1") | {"domain.size": [5000]}
    assert 0 < simulate(keys).frame("adults")[0] < 1e-4


@slow
def test_a_passing_harvest_takes_its_share_of_a_cell_however_little_that_holds(simulate):
    keys = equations(u=("-30 * u * (abs(x - mod(40 * t, 120) + 10) < 0.5)", "10^(-x / 5)"))
    found = simulate(keys | {"domain.size": [100], "time.end": 30})
    assert found.frame("u") / found.frame("u", 0) == pytest.approx(np.exp(-7.5), rel=2e-3)


@slow
def test_degree_days_that_begin_from_almost_nothing_are_no_blow_up(simulate):
    keys = equations(G=("max(2 - x / 50 - 12 * cos(t), 0)", 1e-19)) | FEW_CELLS
    found = simulate(keys | {"time": {"end": 2 * np.pi, "tolerance": 1e-8}})
    onset = np.arccos(1.99 / 12)
    assert found.frame("G")[0] == pytest.approx(3.98 * (np.pi - onset) + 24 * np.sin(onset))


@slow
def test_a_pulse_in_a_diffusivity_is_seen(simulate):
    keys = emergence("div((500 < G < 510) * grad(adults))", "x < 1") | {"domain.size": [2]}
    assert simulate(keys).frame("adults")[0] == pytest.approx((1 + np.exp(-2)) / 2, rel=1e-3)


@slow
def test_a_threshold_that_a_cycle_only_grazes_is_seen(simulate):
    keys = equations(u=("cos(t + x / 1e9)", 2), time_above=("u > 2.999", 0))
    found = simulate(keys | FEW_CELLS | {"time.end": 20 * np.pi})
    # The threshold is so near the peak that an error of 1e-5 in u changes this by 0.5 %.
    assert found.frame("time_above") == pytest.approx(20 * np.arccos(0.999), rel=0.02)


@slow
def test_a_source_that_rounding_switches_on_is_no_blow_up(simulate):
    found = simulate(equations(u=("1 + tanh(t - 50)", 0)) | FEW_CELLS | {"time.end": 60})
    assert found.frame("u") == pytest.approx(quad(lambda t: 1 + np.tanh(t - 50), 0, 60)[0], 1e-4)


@slow
def test_a_harvest_holds_a_stock_at_its_threshold_in_few_steps(simulate):
    keys = equations(u=("u * (1 - u) - 0.4 * (u > 0.5)", 0.1)) | FEW_CELLS | {"time.end": 100}
    found = simulate(keys)
    assert found.frame("u") == pytest.approx(0.5, rel=2e-3)
    assert found.info["steps"] < 100 / 0.002


@slow
def test_an_uptake_that_ends_with_its_supply_leaves_a_dead_core_in_few_steps(simulate):
    keys = equations(c=("100 * laplace(c) - 0.5 * (c > 0)", 1)) | {"edges.left.c.value": 1}
    found = simulate(keys | {"domain.size": [40], "domain.spacing": 1, "time.end": 12})
    exact = np.maximum(1 - found.coordinates("x") / 20, 0) ** 2
    assert found.frame("c") == pytest.approx(exact, abs=2e-3) and found.info["steps"] < 1e5


@pytest.mark.parametrize(
    "rate", ["u * (1 - u) - u^2 / (1 + u^2)", "sin(t) * u * (t > 3)", "1 - exp(-2 * u) - sqrt(u)"]
)
def test_a_model_without_events_has_nothing_to_watch(rate):
    scheme = hpc.load_case(equations(u=(rate, 1))).system(Communicator()).scheme
    assert scheme.switched_formulas == [(None, [])]


@pytest.mark.mpi
@slow
def test_ranks_and_resumes_change_no_event():
    assert_same_on_ranks_and_resumed({"zones": BY_ZONE}, ranks=3, then=2, resume_at=2.21)
