"""A mask's border takes a value, a rate, a flux or a slope, like any edge."""

from math import pi

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import i0, i1, j0, j1, jn_zeros

import hpc
from postprocess import analyze
from tests.masks import Discretised, masked
from tests.runs import equations

X, Y = "(x - 1.213)", "(y - 1.271)"
DISC = f"hypot({X}, {Y}) < 1"
# The density exp(x) (2 + y), with x and y from the disc's centre, solves laplace(u) = u.
EXACT, SLOPE = f"exp({X}) * (2 + {Y})", f"exp({X}) * ((2 + {Y}) * {X} + {Y})"


def raster_disc(radius, parts=1):
    x, y = np.meshgrid(*[np.arange(2 * radius + 4) - radius - 1.3] * 2)
    keys = masked(1.0 * (np.hypot(x, y + 0.1) < radius), [len(x)] * 2, 1 / parts)
    return keys | {"domain.data_spacing": 1}


@pytest.mark.parametrize(
    "edge",
    [
        {"value": EXACT},
        {"slope": SLOPE},
        {"flux": f"-{SLOPE}"},
        {"rate": 3, "value": f"{EXACT} + {SLOPE} / 3"},
        {"rate": 300, "value": f"{EXACT} + {SLOPE} / 300"},
        {"flux": f"300 * (u - {EXACT}) - {SLOPE}"},
        {"slope": f"{SLOPE} + 0.1 * (u - {EXACT})"},
    ],
    ids=str,
)
def test_each_kind_of_edge_converges_at_second_order_on_a_disc(edge):
    errors = []
    for cells in (10, 40):
        keys = masked(DISC, [2.5, 2.5], 1 / cells, reaction="-u", diffusion=1)
        disc = Discretised(keys | {"edges.mask.u": edge})
        exact = np.exp(disc.x - 1.213) * (2 + disc.y - 1.271)
        errors.append(np.average(abs(disc.steady() - exact), weights=disc.shares))
    assert errors[0] < 0.01 and errors[0] / errors[1] > 4**1.7


@pytest.mark.parametrize("place", [7, 7.02, 7.4, 7.9])
def test_a_deadly_end_of_a_line_lies_where_the_mask_puts_it(place):
    line = Discretised(masked(f"x < {place}", [10], 0.5) | {"edges.mask.u.value": 0})
    assert line.decay_rates(1) == pytest.approx((pi / 2 / place) ** 2, rel=0.002)
    assert -line.matrix().diagonal().min() <= 8 * (1 + 1e-14)


@pytest.mark.parametrize("parts", [1, 3])
def test_a_rasters_coast_leaks_by_its_true_length(parts):
    disc = Discretised(raster_disc(15, parts) | {"edges.mask.u.flux": 1})
    assert -disc.rate(0).sum() / parts**2 == pytest.approx(30 * pi, rel=0.01)
    root = brentq(lambda k: k * j1(k) - 0.02 * 15 * j0(k), 0.1, 2.4)
    leaky = Discretised(raster_disc(15, parts) | {"edges.mask.u.rate": 0.02})
    assert leaky.decay_rates(1) == pytest.approx((root / 15) ** 2, rel=0.015)


def test_a_rectangle_in_a_raster_keeps_its_corners():
    keys = masked(np.pad(np.ones((5, 9)), 2), [13, 9]) | {"edges.mask.u.flux": 1}
    assert -Discretised(keys).rate(0).sum() == pytest.approx(28, rel=1e-12)


@pytest.mark.slow
def test_what_one_species_loses_at_the_border_another_gains(simulate):
    """u is taken up at a rate that saturates, and comes back as v."""
    keys = equations(u=("laplace(u) + 4 * (1 - u)", 1), v=("laplace(v) - 2 * v", 0))
    keys |= {"domain": {"size": [2.5, 2.5], "spacing": 1 / 12, "mask": DISC}, "time.end": 8}
    uptake = "6 * u / (1 + u)"
    run = simulate(keys | {"edges.mask": {"u": {"flux": uptake}, "v": {"flux": f"-{uptake}"}}})
    on_border = brentq(lambda u: (1 - u) * 2 * i1(2) / i0(2) - 6 * u / (1 + u), 0, 1)
    flux = 2 * pi * 6 * on_border / (1 + on_border)
    assert run.info["total"] == pytest.approx({"u": pi - flux / 4, "v": flux / 2}, rel=0.01)


@pytest.mark.parametrize(
    ("edge", "diffusivity"),
    [({"value": 2}, 0), ({"value": 2}, 0.05), ({"rate": 0.5, "value": 0}, 0.5)],
)
def test_a_current_meets_the_border_as_it_does_a_side(simulate, edge, diffusivity):
    keys = equations(u=(f"{diffusivity} * laplace(u) - ddx(u)", 1)) | {"time.end": 2}
    sides = {"domain.size": [5], "edges.left.u": edge, "edges.right.u": edge}
    within = {"domain.size": [7], "domain.mask": "1.012 < x < 6.012", "edges.mask.u": edge}
    totals = [
        simulate(keys | each | {"domain.spacing": 0.02}).info["total"] for each in (sides, within)
    ]
    assert totals[1] == pytest.approx(totals[0], rel=0.005)


def test_a_deadly_border_holds_for_a_diffusion_that_is_typed_as_a_flux(simulate):
    keys = masked("1.03 < x < 3.03", [4], 0.05, equation="laplace(u^2) + 2", initial=1)
    run = simulate(keys | {"edges.mask.u.value": 0, "time.end": 10})
    assert run.info["total"]["u"] == pytest.approx(pi / 2, rel=0.01)  # u is half a circle.


def test_the_herd_has_edges_at_a_mask_too(simulate):
    keys = {"time.end": 5, "domain.spacing": 0.05, "initial.preset": "uniform"}
    edges = {"prey": {"value": 0.1}, "predator": {"rate": 2}}
    side = simulate(keys | {"domain.size": [6], "edges.right": edges})
    border = simulate(keys | {"domain.size": [8], "domain.mask": "x < 6", "edges.mask": edges})
    closed = simulate(keys | {"domain.size": [6]})
    assert border.info["total"] == pytest.approx(side.info["total"], rel=1e-3)
    assert border.info["total"] != pytest.approx(closed.info["total"], rel=0.05)


def test_a_rate_below_zero_on_the_border_is_refused(simulate):
    keys = masked(DISC, [2.5, 2.5], 0.25, diffusion=1, initial=1) | {"time.end": 3}
    with pytest.raises(hpc.Diverged, match=r"edges\.mask\.u\.rate is negative there"):
        simulate(keys | {"edges.mask.u.rate": "1 - t"})
    with pytest.raises(hpc.InputError, match=r"edges\.mask\.u\.rate is -.* must be at least 0"):
        Discretised(masked(DISC, [2.5, 2.5], 0.1) | {"edges.mask.u.rate": "x - 1"})


def test_the_theory_finds_the_least_growth_that_fills_a_deadly_disc():
    case = {"model": "reaction-diffusion", "parameters": {"r": 1}}
    case |= {"species": {"u": {"reaction": "u * (r - u)"}}, "edges": {"mask": {"u": {"value": 0}}}}
    case |= {"domain": {"size": [2.5, 2.5], "mask": DISC}}
    (found,) = analyze(case, vary={"r": (1, 9)})["thresholds"]
    assert found["value"] == pytest.approx(jn_zeros(0, 1)[0] ** 2, rel=1e-3)
