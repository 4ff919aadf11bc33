"""Walls never change the typed equation: slopes, fluxes and what lies between, against exact
solutions."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1

import hpc
from hpc import Diverged, InputError
from tests.runs import assert_same_on_ranks_and_resumed, equations, one_quick, run

slow = pytest.mark.slow
CLOSED, LEVEL = {"flux": 0}, {"slope": 0}
STEPS = [{}, {"step": 0.01, "method": "rk3"}]


def line(length, end, spacing=1, **steps):
    return {"domain": {"size": [length], "spacing": spacing}, "time": {"end": end} | steps}


def ends(name, edge):
    return {f"edges.{side}.{name}": edge for side in ("left", "right")}


def centres(length, spacing=1):
    return np.arange(spacing / 2, length, spacing)


def signed(equation, start=0):
    return {"equation": equation, "initial": start, "signed": True}


def order_of(simulate, keys, exact, name="u", length=1, cells=32):
    """In space, from the largest errors on two grids."""
    errors = []
    for spacing in (length / cells, length / cells / 2):
        found = simulate(keys | {"domain.size": [length], "domain.spacing": spacing}).frame(name)
        errors.append(abs(found - exact(centres(length, spacing))).max())
    return np.log2(errors[0] / errors[1])


RADIAL = "laplace(u) + ddx(u) / x"


@pytest.mark.parametrize("steps", one_quick(*STEPS))
def test_diffusion_in_polar_form_spreads_as_in_a_disc(simulate, steps):
    keys = equations(u=(RADIAL, "exp(-x^2 / 100)")) | line(100, 25, **steps)
    found = simulate(keys)
    assert found.frame("u")[0] == pytest.approx(0.5, rel=1e-3)
    assert found.frame("u") @ centres(100) == pytest.approx(found.frame("u", 0) @ centres(100))
    order = order_of(simulate, keys, lambda x: np.exp(-x * x / 200) / 2, length=100, cells=50)
    assert order == pytest.approx(2, abs=0.1)


@slow
@pytest.mark.parametrize("equation", [RADIAL, "ddx(x * ddx(u)) / x"])
@pytest.mark.parametrize("edge", [{"rate": 2}, {"flux": "2 * u"}, {"slope": "-2 * u"}])
def test_a_disc_that_leaks_decays_as_its_bessel_function(simulate, equation, edge):
    """The flux through its rim is -u', with no part from the slope."""
    k = brentq(lambda k: k * j1(k) - 2 * j0(k), 0.1, 2.4)
    series = " + ".join(
        f"{(-k * k / 4) ** n / np.prod(range(1, n + 1)) ** 2} * x^{2 * n}" for n in range(9)
    )
    keys = equations(u=(equation, series)) | {"edges.right.u": edge}
    keys["time"] = {"end": 0.2, "tolerance": 1e-9}
    order = order_of(simulate, keys, lambda x: j0(k * x) * np.exp(-0.2 * k * k))
    assert order == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("equation", "level"),
    one_quick(
        ("laplace(u) - 0.1 * sin(pi * x / 50) * ddx(u)", 1),
        ("-u * ddx(u) + laplace(u)", 0.1),
        ("-u * ddx(u) + laplace(u)", 1),
    ),
)
def test_a_level_field_has_no_slope_to_move_it(simulate, equation, level):
    found = simulate(equations(u=(equation, level)) | line(10, 20, 0.1))
    assert (found.frame("u") == level).all() and "warnings" not in found.info


@slow
@pytest.mark.parametrize("steps", STEPS)
def test_a_slope_times_its_species_has_the_shocks_and_fans_of_the_flux(simulate, steps):
    keys = equations(u=signed("-u * ddx(u)", "where(x < 10, -1, x < 20)"))
    found = simulate(keys | line(30, 6, 0.05, **steps)).frame("u")
    x = centres(30, 0.05)
    exact = np.where(x < 23, np.clip((x - 10) / 6, -1, 1), 0)
    assert abs(found - exact).sum() * 0.05 < 0.1  # a jump of 1 that is two cells off
    assert found.sum() == pytest.approx(exact.sum(), abs=1e-3)


@slow
def test_growth_at_a_varying_speed_follows_its_characteristics(simulate):
    keys = equations(u=("-(1 + x) * ddx(u)", "2 + sin(2 * log(1 + x))"))
    keys |= {"edges.left.u.value": "2 - sin(2 * t)", "time": {"end": 0.5, "tolerance": 1e-8}}
    errors = []
    for spacing in (0.02, 0.01):
        found = simulate(keys | {"domain": {"size": [2], "spacing": spacing}}).frame("u")
        errors.append(abs(found - 2 - np.sin(2 * np.log(1 + centres(2, spacing)) - 1)).mean())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


@slow
@pytest.mark.parametrize("speed", ["3 * u", "9 * sin(x)", "where(x < 9, 0, 20)"])
def test_a_slope_makes_no_new_peak_or_trough_beside_weak_diffusion(simulate, speed):
    keys = equations(u=signed(f"0.2 * laplace(u) - {speed} * ddx(u)", "abs(x - 8) < 3"))
    found = simulate(keys | line(20, 1, 0.5, step=0.01) | {"output.frame_every": 0.05})
    frames = np.array([found.frame("u", index) for index in range(21)])
    assert frames.min() > -1e-15 and frames.max() < 1 + 1e-15


DRIFT = equations(u=("0.5 * laplace(u) - 1 * ddx(u)", 1)) | line(100, 200)
AGES = equations(n=("-ddx(n) - 0.02 * n", 0)) | line(80, 500) | {"edges.left.n.value": 1}
WAVE = equations(p=signed("-ddx(v)", "cos(pi * x / 50)"), v=signed("-ddx(p)")) | line(50, 100)
POND = {"domain.size": [12, 10], "domain.mask": "hypot(x - 6, y - 5) < 4.2"}
STRING = equations(u=signed("v", "sin(pi * x / 50)"), v=signed("laplace(u)"))
STRING |= line(50, 50) | ends("u", {"value": 0})


@pytest.mark.parametrize(
    ("keys", "key", "others"),
    [
        (DRIFT, "left.u", "right.u"),
        (DRIFT | {"edges.left.u": "no-flux", "edges.right.u": LEVEL}, "left.u", None),
        (DRIFT | {"species.u.equation": "-sin(t) * ddx(u)"}, "left.u", "right.u"),
        (DRIFT | {"species.u.equation": "-x * ddx(u^2)"}, "left.u", "right.u"),
        (DRIFT | {"species.u.equation": "laplace(u) + ddx(x)"}, "left.u", "right.u"),
        (DRIFT | POND, "mask.u", None),
        (DRIFT | POND | {"domain.mask": "y < 5"}, "left.u", "right.u"),
        (AGES, "right.n", None),
        (WAVE, "left.p", "right.p, left.v, right.v"),
        (WAVE | ends("p", CLOSED) | {"species.v.equation": "-ddx(p / 2)"}, "left.v", "right.v"),
        (WAVE | ends("p", CLOSED) | {"species.v.equation": "-x * ddx(p)"}, "left.v", "right.v"),
        (STRING, "left.v", "right.v"),
    ],
)
def test_what_may_mean_either_is_refused_with_both_lines(keys, key, others):
    with pytest.raises(InputError) as refusal:
        run(keys, "run.h5")
    text = str(refusal.value)
    assert f"{key} = {{ flux = 0 }}" in text and f"{key} = {{ slope = 0 }}" in text
    assert f"the same for {others}." in text if others else "the same for" not in text


@pytest.mark.parametrize(
    "keys",
    [
        {"domain.boundary": "periodic"},
        {"domain.size": [9, 9], "domain.boundary": ["periodic", "no-flux"]},
        {"species.u.equation": "laplace(u) - ddx(2 * u)"},
        {"species.u.equation": "ddx(ddx(u) + u)"},
        {"species.u.equation": "-ddx(x * u) / x"},
        {"species.u.equation": "laplace(u) - c * ddx(u)", "parameters.c": 0},
    ],
)
def test_what_has_one_meaning_is_not_asked_about(keys):
    assert not hpc.check_inputs(hpc.load_case(DRIFT, keys))


@pytest.mark.parametrize("steps", one_quick(*STEPS))
def test_a_drift_passes_a_level_edge_and_piles_up_at_a_closed_one(simulate, steps):
    keys = DRIFT | line(100, 200, **steps)
    assert simulate(keys | ends("u", LEVEL)).frame("u") == pytest.approx(1, abs=1e-12)
    piled = simulate(keys | ends("u", CLOSED)).frame("u")
    assert piled.sum() == pytest.approx(100, rel=1e-9) and piled[-3:].sum() > 90


@slow
@pytest.mark.parametrize("steps", STEPS)
def test_the_same_holds_at_a_masks_border(simulate, steps):
    keys = (
        equations(u=("0.5 * laplace(u) - ddx(u) + 0.5 * ddy(u)", 1)) | line(1, 20, **steps) | POND
    )
    level, closed = (simulate(keys | {"edges.mask.u": edge}) for edge in (LEVEL, CLOSED))
    assert level.frame("u") == pytest.approx(level.frame("u", 0), abs=1e-12)
    assert closed.totals["u"][-1] == pytest.approx(closed.totals["u"][0], rel=1e-9)
    assert closed.frame("u").max() > 5


@slow
@pytest.mark.parametrize(
    "moving", ["- ddx(u) - div(u * grad(x^2 / 9))", "- (2 - x) * ddx(u) - u * laplace(x^2 / 9)"]
)
def test_a_masks_border_is_the_same_as_a_side(simulate, moving):
    keys = equations(u=(f"laplace(u) {moving}", "1 + sin(x)")) | {"edges.left.u": LEVEL}
    keys |= line(5, 1, 0.25, step=0.01)
    alone = simulate(keys | {"edges.right.u": LEVEL})
    masked = simulate(keys | {"domain.size": [7], "domain.mask": "x < 5", "edges.mask.u": LEVEL})
    assert masked.frame("u")[:20] == pytest.approx(alone.frame("u"), rel=1e-12)


@slow
def test_a_taxis_up_a_map_passes_a_slope_at_second_order(simulate):
    """With u = exp(-x) and this cue, the flux is 2 everywhere."""
    keys = equations(u=("laplace(u) - div(u * grad(cue))", "exp(-x)"))
    keys |= {"parameters.cue.file": "cue.npy", "edges": {"left.u.slope": 1, "right.u.slope": "-u"}}
    errors = []
    for spacing in (1 / 32, 1 / 64):
        x = centres(1, spacing)
        np.save("cue.npy", 2 * np.exp(x) - x)
        found = simulate(keys | line(1, 0.2, spacing, tolerance=1e-9)).frame("u")
        errors.append(abs(found - np.exp(-x)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


@slow
def test_adaptive_steps_see_a_short_pulse_of_flux(simulate):
    keys = equations(u=("laplace(u)", 0)) | line(5, 100)
    found = simulate(keys | {"edges.left.u.flux": "-(60.2 < t < 60.3)"})
    assert found.frame("u").sum() == pytest.approx(0.1, rel=1e-3)


@slow
def test_walls_leave_the_curvature_of_a_landscape_alone(simulate):
    keys = equations(u=("0.1 * laplace(u) - u * laplace(x^2 / 2)", 1)) | line(4, 1, 0.05)
    assert simulate(keys).frame("u") == pytest.approx(np.exp(-1), rel=1e-3)


@slow
@pytest.mark.parametrize("births", [{"value": 1}, {"flux": -1}])
def test_the_oldest_leave_an_age_structure(simulate, births):
    keys = equations(n=("-ddx(n) - 0.02 * n", 0)) | line(80, 500)
    found = simulate(keys | {"edges": {"left.n": births, "right.n": LEVEL}}).frame("n")
    assert found == pytest.approx(np.exp(-0.02 * centres(80)), rel=0.011)  # half a cell's loss
    assert found.sum() == pytest.approx(50 * (1 - np.exp(-1.6)), rel=1e-3)


@slow
@pytest.mark.parametrize(
    "walls",
    [
        ends("v", {"value": 0}) | ends("p", LEVEL),
        ends("p", CLOSED) | ends("v", LEVEL),
        {"domain.size": [54], "domain.mask": "x < 50"}
        | {"edges": {"left": {"p": CLOSED, "v": LEVEL}, "mask": {"p": CLOSED, "v": LEVEL}}},
    ],
)
def test_a_standing_wave_keeps_its_amplitude(simulate, walls):
    found = simulate(WAVE | walls)
    assert found.frame("p")[:50] == pytest.approx(np.cos(np.pi * centres(50) / 50), abs=1e-3)
    assert "warnings" not in found.info


@slow
def test_a_wave_in_a_varying_medium_needs_only_its_held_velocity(simulate):
    """With the speed x, the wave is a cosine in log(x)."""
    keys = equations(p=signed("-x * ddx(v)", "cos(pi * log(x) / log(2))"), v=signed("-x * ddx(p)"))
    keys |= ends("v", {"value": 0}) | {"domain.origin": [1], "time": {"end": 1, "tolerance": 1e-8}}
    k = np.pi / np.log(2)
    order = order_of(simulate, keys, lambda x: np.cos(k * np.log(1 + x)) * np.cos(k), "p")
    assert order == pytest.approx(2, abs=0.2)


@slow
def test_a_string_is_held_through_the_equation_of_its_velocity(simulate):
    found = simulate(STRING | ends("v", {"value": 0})).frame("u")
    assert found == pytest.approx(-np.sin(np.pi * centres(50) / 50), abs=1e-3)


@pytest.mark.parametrize("order", one_quick(2, 4, 6))
def test_a_flux_and_a_slope_keep_the_order(simulate, order):
    keys = equations(u=("2 * laplace(u)", "2 + sin(3 * x + 1)")) | {"domain.order": order}
    keys["edges.left.u.flux"] = "6 * cos(3 * x + 1) * exp(-18 * t)"
    keys["edges.right.u.slope"] = "3 * cos(3 * x + 1) * exp(-18 * t)"
    keys["time"] = {"end": 0.05, "tolerance": 1e-12}
    found = order_of(simulate, keys, lambda x: 2 + np.sin(3 * x + 1) * np.exp(-0.9), cells=24)
    assert found == pytest.approx(order, abs=0.5)


@slow
@pytest.mark.parametrize("steps", STEPS)
def test_a_flux_adds_just_what_it_says_even_to_empty_land(simulate, steps):
    keys = equations(u=("div(u * grad(u)) - ddy(0.3 * u)", 0)) | line(1, 2, **steps)
    keys |= {"domain.size": [6, 5], "domain.mask": "y < 3", "edges.left.u.flux": "-y * t"}
    assert simulate(keys).frame("u").sum() == pytest.approx(4.5 * 2, rel=1e-6)


@slow
@pytest.mark.parametrize("steps", STEPS)
def test_a_flux_that_takes_what_is_not_there_is_named(simulate, steps):
    keys = equations(u=("laplace(u)", 0.1)) | line(5, 9, **steps) | {"edges.left.u.flux": 1}
    with pytest.raises(Diverged, match="equation itself takes u below zero"):
        simulate(keys)


@slow
@pytest.mark.parametrize("edge", [{"flux": "-3 * u"}, {"slope": "3 * u"}])
def test_an_inflow_that_the_grid_cannot_follow_is_stopped(simulate, edge):
    with pytest.raises(Diverged, match=r"edges\.left .*finer domain\.spacing"):
        simulate(equations(u=("laplace(u)", 1)) | line(5, 1) | {"edges.left.u": edge})


@slow
def test_a_herd_waits_for_prey_that_a_flux_brings(simulate):
    keys = {"domain.size": 20, "initial": {"prey": 0, "predator": 0}}
    keys |= {"time": {"end": 900, "step": 0.01, "stop_when_settled": True}}
    assert simulate(keys | {"edges.left.prey.flux": "-(30 < t < 31)"}).outcome == "BCC"
    assert simulate(keys | {"edges.left.prey": LEVEL}).outcome == "EXT"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"edges.left.u": {"flux": 1, "value": 0}}, "edges.left.u has both flux and value"),
        ({"edges.left.u": {"flux": 1, "slope": 0}}, "edges.left.u has both flux and slope"),
        ({"edges.mask.u": CLOSED}, "edges.mask.u .* no domain.mask"),
        (POND | {"edges.mask.w": LEVEL}, "edges.mask.w names no species"),
        ({"edges.left.u.flux": "1 / x"}, "edges.left.u.flux is inf"),
        (
            {"edges.left.u.slope": "u", "domain.order": 4},
            "order = 4 .* edges.left.u with a formula",
        ),
        ({"species.u.equation": "-x * ddx(u)", "edges.right.u.rate": "x"}, "u has none"),
    ],
)
def test_an_edge_that_cannot_be_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        run(equations(u=("laplace(u)", 1)) | keys, "run.h5")


def test_one_kind_of_edge_replaces_another_and_is_stored_alone():
    held = hpc.load_case({}, equations(u=("laplace(u)", 1)) | {"edges.left.u": {"rate": 2}})
    level = hpc.load_case(held, ["edges.left.u.slope=0"]).resolved()
    assert level["edges"]["left"] == {"u": LEVEL}
    assert hpc.load_case(level, ["edges.left.u.value=1"]).resolved()["edges"]["left"] == {
        "u": {"value": 1}
    }


@slow
@pytest.mark.mpi
def test_ranks_and_resumes_change_no_bit():
    keys = equations(
        u=("laplace(u) - 3 * ddx(u) - v * ddy(u)", "0.5 + uniform()"),
        v=("laplace(v) - v * ddx(v) + 0.1 * v * ddy(u)", "1 + (x < 3)"),
    ) | {"domain": {"size": [13, 11], "spacing": 0.5, "mask": "hypot(x - 6, y - 5) > 2"}}
    keys["edges"] = {"left.u.flux": "-1 - sin(y)^2", "right.u": LEVEL, "top.u.slope": "-u"}
    keys |= {"edges.mask.u": LEVEL, "time.end": 1, "output.frame_every": 0.25}
    cases = {"adaptive": keys, "fixed": keys | {"time.step": 0.01}}
    assert_same_on_ranks_and_resumed(cases, ranks=4, then=3, resume_at=0.5)
