"""Masks, barriers and jumps, with the grid left to herdsim."""

from math import exp, log, pi, sin, sqrt

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, k0, k1

from tests.resolved import case

LOGISTIC = "u * (1 - u)"


def masked(keys, mask):
    return keys | {"domain.mask": mask}


def along_diagonal(run, index=-1):
    """The mean and the variance of the distance along x = y."""
    distance = np.add.outer(run.coordinates("y"), run.coordinates("x")) / sqrt(2)
    mass = run.frame("u", index) * run.shares
    mean = np.average(distance, weights=mass)
    return mean, np.average((distance - mean) ** 2, weights=mass)


def test_a_narrow_start_invades_and_a_narrow_fence_stops_it(simulate):
    keys = case([100], 100, u={"reaction": LOGISTIC, "initial": "abs(x - 20) < 0.5"})
    result = simulate(masked(keys, "abs(x - 50) > 0.2"))
    assert result.totals["u"][-1] == pytest.approx(49.8, rel=1e-6)
    assert len(result.frame("u")) < 1000  # The step between the two sides is no front.


def test_a_kernel_narrower_than_a_unit_spreads_by_its_variance(simulate):
    u = {"equation": "mean(u, 10, exp(-r / 0.2)) - u", "initial": "exp(-(x - 50)^2 / 50)"}
    result = simulate(case([100], 20, u=u))
    offsets = result.coordinates("x") - 50
    first, last = (np.average(offsets**2, weights=result.frame("u", index)) for index in (0, -1))
    assert last - first == pytest.approx(1.6, rel=0.02)


@pytest.mark.slow
def test_a_pulse_in_a_diagonal_river_has_its_speed_and_its_spread(simulate):
    u = {
        "equation": "0.1 * laplace(u) - ddx(u / sqrt(2)) - ddy(u / sqrt(2))",
        "initial": "exp(-((x + y) / sqrt(2) - 20)^2 / 18)",
    }
    result = simulate(masked(case([100, 100], 60, u=u), "abs(x - y) / sqrt(2) < 3"))
    assert along_diagonal(result) == pytest.approx((80, 21), rel=0.02)


def test_rotation_leaves_a_ring_uniform(simulate):
    u = {
        "equation": "0.1 * laplace(u) + ddx((y - 25) / 20 * u) - ddy((x - 25) / 20 * u)",
        "initial": 1,
    }
    result = simulate(masked(case([50, 50], 200, u=u), "17 < hypot(x - 25, y - 25) < 23"))
    assert result.frame("u")[result.mask] == pytest.approx(1, rel=0.01)


def test_an_invasion_is_as_fast_in_a_narrow_diagonal_corridor_as_on_a_line(simulate):
    u = {"reaction": f"0.1 * {LOGISTIC}", "diffusion": 10}
    plane = case([200, 200], 120, u=u | {"initial": "x + y < 20"})
    line = case([200 * sqrt(2)], 120, u=u | {"initial": "x < 10 * sqrt(2)"})
    corridor = simulate(masked(plane, "abs(x - y - 0.25) / sqrt(2) < 1.5"))
    gained = np.diff(corridor.totals["u"])[-1] / 3
    assert gained == pytest.approx(np.diff(simulate(line).totals["u"])[-1], rel=0.02)


def test_a_thin_corridor_leads_to_the_far_patch(simulate):
    mask = "hypot(x - 8, y - 8) < 7 or hypot(x - 32, y - 32) < 6 or abs(x - y) / sqrt(2) < 0.5"
    result = simulate(
        masked(case([40, 40], 60, u={"reaction": LOGISTIC, "initial": "x + y < 15"}), mask)
    )
    assert result.frame("u")[result.mask] == pytest.approx(1, rel=1e-3)


def test_a_disc_in_deadly_land_is_just_too_small(simulate):
    """Inside it the density is J0(k r), and outside K0(q r), with q² = 50 + 0.055 - k²."""

    def misfit(k):
        q = sqrt(50.055 - k * k)
        return k * j1(10 * k) / j0(10 * k) - q * k1(10 * q) / k0(10 * q)

    u = {"reaction": "where(hypot(x - 12, y - 12) < 10, 0.055, -50) * u", "initial": 0.001}
    totals = simulate(case([24, 24], 100, u=u)).totals["u"]
    rate = log(totals[2] / totals[1]) / 50
    assert rate < 0 and 0.055 - rate == pytest.approx(brentq(misfit, 0.2, 0.24) ** 2, rel=0.02)


@pytest.mark.slow
def test_a_gyre_does_not_change_what_a_round_lake_loses_at_its_shore(simulate):
    lake = f"0.05 * laplace(u) + 0.01 * {LOGISTIC}"
    totals = []
    for equation in (lake, f"{lake} + ddx(0.1 * (y - 11) * u) - ddy(0.1 * (x - 11) * u)"):
        keys = case([22, 22], 500, {"mask": {"u": {"value": 0}}}, u={"equation": equation})
        keys["species"]["u"]["initial"] = 0.5
        totals.append(simulate(masked(keys, "hypot(x - 11, y - 11) < 10")).totals["u"][-1])
    assert totals[1] == pytest.approx(totals[0], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("as_mask", [True, False])
def test_a_gate_in_a_fence_passes_the_flow_of_a_slit(simulate, as_mask):
    """By a conformal map, a slit that is a share s of a channel's width W resists as much as a
    further length of -2 W log(sin(pi s / 2)) / pi."""
    is_open = "abs(x - 20) > 0.005 or abs(y - 10) < 1.3"
    held = {"left": {"u": {"value": 1}}, "right": {"u": {"value": 0}}}
    u = {"diffusion": 1 if as_mask else f"1 * ({is_open})", "initial": "1 - x / 40"}
    keys = case([40, 20], 2000, held, u=u)
    result = simulate(masked(keys, is_open) if as_mask else keys)
    slope = result.frame("u")[:, -1].mean() / (result.spacing / 2)
    assert slope == pytest.approx(1 / (40 - 40 * log(sin(pi * 0.13 / 2)) / pi), rel=0.02)


@pytest.mark.slow
def test_a_gate_far_narrower_than_its_field_gets_open_faces(simulate):
    u = {"diffusion": "abs(x - 100) > 0.05 or abs(y - 50) < 1", "initial": "x < 100"}
    result = simulate(case([200, 100], 100, u=u))
    assert result.frame("u")[:, result.coordinates("x") > 100].sum() * result.spacing**2 > 10


@pytest.mark.slow
def test_a_leaky_fence_at_an_angle_has_no_tip_to_resolve(simulate):
    u = {"diffusion": "where(abs(x + y / 2 - 15) < 0.2, 0.004, 20)", "initial": "x + y / 2 < 15"}
    result = simulate(case([20, 20], 300, u=u))
    # The fence's length over its thickness is 62.5, and each side has an area of 200.
    assert 2 * result.frame("u").std() == pytest.approx(exp(-300 * 0.004 * 62.5 / 100), rel=0.02)
    assert result.spacing > 0.05


def test_a_small_trap_takes_what_it_does_on_a_fine_grid(simulate):
    keys = case([400, 400], 1000, {"mask": {"u": {"value": 0}}}, u={"diffusion": 50, "initial": 1})
    keys = masked(keys, "hypot(x - 200, y - 200) > 10")
    fine = simulate(keys | {"domain.spacing": 2}).totals["u"][-1]
    assert simulate(keys).totals["u"][-1] == pytest.approx(fine, rel=0.01)


@pytest.mark.parametrize("radius", [0.5, 2])
def test_an_outfall_in_a_current_is_no_blow_up(simulate, radius):
    source = f"(hypot(x - 100, y - 50) < {radius}) / (pi * {radius}^2)"
    u = {"equation": f"laplace(u) - 0.5 * ddx(u) - 0.01 * u + {source}"}
    result = simulate(case([1000, 100], 500, None, "periodic", u=u))
    assert result.totals["u"][-1] == pytest.approx(100 * (1 - exp(-5)), rel=2e-3)
    assert result.spacing > 1


@pytest.mark.slow
def test_a_release_far_above_the_carrying_capacity_dies_back_as_a_radial_model_does(simulate):
    u = {"reaction": "u * (1 - u) * (u - 0.1)", "initial": "250 * (hypot(x, y) < 0.5)"}
    plane = simulate(case([20, 20], 1, u=u)).totals["u"][-1]
    u = {"equation": f"ddx(x * ddx(u)) / x + {u['reaction']}", "initial": "250 * (x < 0.5)"}
    line = simulate(case([20], 1, u=u) | {"domain.spacing": 0.01})
    rings = pi / 2 * line.coordinates("x") * line.spacing
    assert plane == pytest.approx(line.frame("u") @ rings, rel=0.02)


def test_nothing_passes_a_weir(simulate):
    u = {"equation": "-ddx((1 - (50 < x < 51)) * u)", "initial": "exp(-(x - 20)^2 / 20)"}
    result = simulate(case([100], 60, u=u))
    assert result.frame("u")[result.coordinates("x") > 51].sum() < 1e-12


@pytest.mark.parametrize(
    ("taxis", "start", "cue", "poor_side"),
    [
        ("2 * u / v", 1, "where(x > 10, 1, 0.1)", 2 / 101),
        ("4 * u * (1 - u)", 0.5, "x > 10", 1 / (1 + exp(2))),
    ],
)
def test_a_jump_in_a_cue_asks_for_no_finer_grid(simulate, taxis, start, cue, poor_side):
    u = {"equation": f"laplace(u) - div({taxis} * grad(v))", "initial": start}
    last = simulate(case([20], 1000, u=u, v={"diffusion": 0, "initial": cue})).frame("u")
    assert last[0] == pytest.approx(poor_side, rel=1e-3) and len(last) <= 200
