"""Currents along a mask's border, and into it."""

from math import cos, radians, sin

import numpy as np
import pytest

from tests.masks import Discretised, masked
from tests.runs import one_quick

FLOW = "0.1 * laplace(u) - ddx(c * u) - ddy(s * u)"
ALONG, ACROSS = "((x - 6.3) * c + (y - 6.1) * s)", "((y - 6.1) * c - (x - 6.3) * s)"


def river(kind, degrees, start):
    """It is three cells wide, or six with a fence along its middle."""
    c, s = cos(radians(degrees)), sin(radians(degrees))
    x, y = np.meshgrid(np.arange(70) + 0.5 - 6.3, np.arange(70) + 0.5 - 6.1)
    masks = {"cut": f"abs({ACROSS}) < 1.5", "fenced": f"1e-3 < abs({ACROSS}) < 3"}
    mask = masks.get(kind, 1.0 * (abs(y * c - x * s) < 1.5))
    keys = masked(mask, [70, 70], 0.5 if kind == "subdivided" else 1, equation=FLOW, initial=start)
    return keys | {"parameters.c": c, "parameters.s": s, "domain.data_spacing": 1}


def distances(run, degrees):
    x, y = np.meshgrid(run.coordinates("x"), run.coordinates("y"))
    return x * cos(radians(degrees)) + y * sin(radians(degrees))


def moments(run, degrees, index):
    """The total, and the mean and the variance of the distance downstream."""
    along, amounts = distances(run, degrees), run.frame("u", index) * run.shares
    mean = np.average(along, weights=amounts)
    return amounts.sum(), mean, np.average((along - mean) ** 2, weights=amounts)


@pytest.mark.parametrize("kind", ["cut", "raster", *one_quick("fenced", "subdivided")])
def test_a_river_at_any_angle_carries_at_its_speed_and_has_no_hot_cells(simulate, kind):
    for degrees in (4, 22, 45, 73):
        run = simulate(river(kind, degrees, f"exp(-({ALONG} - 10)^2 / 8)") | {"time.end": 25})
        (total, first, _), (kept, last, _) = (moments(run, degrees, index) for index in (0, -1))
        assert last - first == pytest.approx(25, rel=0.03)
        assert kept == pytest.approx(total, rel=1e-13)

        run = simulate(river(kind, degrees, "1 + 0 * x") | {"time.end": 10})
        midway = run.frame("u")[run.mask & (abs(distances(run, degrees) - 42) < 15)]
        assert midway == pytest.approx(1, abs=1e-6 if kind in ("cut", "fenced") else 0.1)


def test_a_pulse_in_a_diagonal_river_spreads_only_by_its_diffusion(simulate):
    keys = masked(
        "abs(x - y) / sqrt(2) < 3",
        [100, 100],
        equation=FLOW,
        initial="exp(-((x + y) / sqrt(2) - 20)^2 / 18)",
    )
    run = simulate(keys | {"parameters": {"c": 0.5**0.5, "s": 0.5**0.5}, "time.end": 60})
    assert moments(run, 45, -1)[1:] == pytest.approx((80, 9 + 2 * 0.1 * 60), rel=0.015)


def test_rotation_in_a_ring_keeps_a_uniform_density_uniform(simulate):
    turning = "0.1 * laplace(u) - ddx(-(y - 25) / 20 * u) - ddy((x - 25) / 20 * u)"
    keys = masked("17 < hypot(x - 25, y - 25) < 23", [50, 50], equation=turning, initial=1)
    run = simulate(keys | {"time.end": 200})
    assert run.frame("u")[run.mask] == pytest.approx(1, abs=1e-7)
    assert run.info["regime"] == "uniform"


@pytest.mark.parametrize("kind", ["cut", "raster"])
def test_a_current_into_a_coast_piles_up_as_diffusion_allows(simulate, kind):
    x, y = np.meshgrid(*[np.arange(30) + 0.5] * 2)
    mask = "hypot(x - 15, y - 15) < 12" if kind == "cut" else 1.0 * (np.hypot(x - 15, y - 15) < 12)
    keys = masked(mask, [30, 30], equation="laplace(u) - ddx(0.16 * u) - ddy(0.12 * u)", initial=1)
    run = simulate(keys | {"time.end": 600})
    exact = np.exp(0.16 * x + 0.12 * y) * run.mask
    exact *= run.info["total"]["u"] / (exact * run.shares).sum()
    error = np.average(abs(run.frame("u") - exact), weights=run.shares)
    assert error < (0.01 if kind == "cut" else 0.05)


@pytest.mark.parametrize("kind", ["cut", "raster"])
def test_a_level_density_flows_out_through_a_border_with_no_slope(kind):
    keys = river(kind, 22, 1) | {"parameters.c": 0.3, "edges.mask.u.slope": 0}
    found = Discretised(keys)
    assert abs(found.rate(1)[5:-5, 5:-5]).max() < 1e-12


@pytest.mark.parametrize("kind", ["cut", "raster"])
def test_the_longest_fixed_step_of_a_staircase_is_still_stable(simulate, kind):
    step = 1 / (0.4 + 2 * (cos(radians(22)) + sin(radians(22))))
    keys = river(kind, 22, f"abs({ALONG} - 10) < 3")
    run = simulate(keys | {"time": {"step": step, "end": 60 * step, "method": "rk3"}})
    assert run.totals["u"][-1] == pytest.approx(run.totals["u"][0], rel=1e-13)
    assert run.frame("u").max() < 1


def test_a_current_off_a_coast_takes_no_more_than_a_sliver_holds(simulate):
    """The step is nine tenths of the longest that whole cells allow."""
    species = {
        "equation": "0.01 * laplace(u) - ddx(1 * u) - ddy(0.1 * u)",
        "initial": "uniform() < 0.5",
    }
    keys = masked("hypot(x - 15.3, y - 15.1) < 12.95", [30, 30], **species)
    keys |= {"edges.mask.u.flux": 0, "time": {"step": 0.4, "end": 20, "method": "rk3"}}
    totals = simulate(keys).totals["u"]
    assert totals[-1] == pytest.approx(totals[0], rel=1e-13)


def test_a_current_that_falls_to_zero_on_a_curved_bank_is_quick_to_average(looks):
    """Its reciprocal has a pole all along the bank, on which the quadrature must not close in."""
    speed = "(1 - ((hypot(x, y) - 8) / 2)^2) / hypot(x, y)"
    equation = f"laplace(u) + ddx({speed} * y * u) - ddy({speed} * x * u)"
    Discretised(masked("abs(hypot(x, y) - 8) < 2", [11, 11], equation=equation))
    assert sum(looks) < 11**2 * 2**11
