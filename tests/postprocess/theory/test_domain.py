"""Stability and thresholds in a case's own domain, against exact values and finite differences."""

from math import pi, sqrt, tan
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import hpc
from postprocess import Unanswerable, analyze
from tests.launching import herdsim_here
from tests.postprocess.theory.test_thresholds import (
    brusselator,
    exactly,
    kinds_and_values,
    theory,
    typed,
)

RIVER = typed(u="laplace(u) - v * ddx(u) + p * u * (1 - u)") | {"parameters.v": 1}
PATCH = typed(u="laplace(u) + u * (p - u)")
DEADLY, CLOSED, FREE = {"value": 0}, {"flux": 0}, {"slope": 0}


def ends(left, right, name="u"):
    return {f"edges.left.{name}": left, f"edges.right.{name}": right}


def equilibria(keys):
    case = hpc.load_case({}, {"domain.size": [10]} | keys, to_run=False)
    return list(analyze(case)["equilibria"].values())


def only_threshold(keys, span):
    return kinds_and_values(theory(keys, span)["thresholds"])


@pytest.mark.parametrize(("speed", "length"), [(1, 10), (-2, 1000)])
def test_a_river_washes_out_what_grows_too_slowly(speed, length):
    keys = RIVER | ends(DEADLY, DEADLY) | {"parameters.v": speed, "domain.size": [length]}
    exact = speed**2 / 4 + (pi / length) ** 2
    assert only_threshold(keys, (-1, 2)) == exactly(("transcritical", exact))


def test_stability_without_a_range_allows_for_the_edges():
    empty, full = equilibria(RIVER | ends(DEADLY, DEADLY) | {"parameters.p": 0.3})
    assert empty["stability"] == "stable" and "does not meet the edges" in full["stability"]
    assert empty["fastest_mode"] == {"growth_rate": pytest.approx(0.05 - pi**2 / 100)}


def test_a_river_with_a_closed_source_has_speirs_and_gurneys_length():
    keys = RIVER | {"parameters.p": 0.5} | ends({"rate": 0}, DEADLY)
    found = analyze(hpc.load_case({}, keys), {"domain.size": (1, 20)})["thresholds"]
    assert kinds_and_values(found) == exactly(("transcritical", 2 * (pi - np.arctan(1))))


@pytest.mark.parametrize("outflow", [FREE, {"rate": "v"}, {"flux": "v * u"}])
def test_a_free_outflow_is_the_same_however_it_is_typed(outflow):
    k = brentq(lambda k: tan(10 * k) - k / (k**2 - 0.25), 0.16, 0.31, xtol=1e-14)
    found = only_threshold(RIVER | ends(CLOSED, outflow), (0.01, 2))
    assert found == exactly(("transcritical", 0.25 + k**2))


@pytest.mark.parametrize(("speed", "length"), [(3, 10), (1, 1000), (-1, 300)])
def test_a_drift_into_a_wall_loses_nothing_and_leaves_no_uniform_population(speed, length):
    keys = typed(u=f"laplace(u) - ddx({speed} * u) + u * (p - u)") | {"domain.size": [length]}
    found = theory(keys, (-1, 1))
    assert [each["value"] for each in found["thresholds"]] == [pytest.approx(0, abs=1e-8)]
    assert len(found["branches"]) == 1 and "do not meet the edges" in found["threshold_notes"][0]


def test_a_drift_that_passes_through_keeps_the_uniform_fold():
    keys = typed(u="laplace(u) - ddx(u) + u * (1 - u) - p") | ends(FREE, FREE)
    assert only_threshold(keys, (0.1, 0.4)) == exactly(("fold", 0.25))


def test_a_drift_whose_factor_varies_meets_walls_as_a_slope():
    keys = typed(u="laplace(u) - u * ddx(u) + u * (1 - u)")
    rates = [each["fastest_mode"]["growth_rate"] for each in equilibria(keys)]
    assert rates == pytest.approx([1, -1])


def test_a_leaky_edge_and_its_rate_as_what_varies():
    k = brentq(lambda k: k * tan(10 * k) - 1, 0.01, 0.157, xtol=1e-14)
    keys = PATCH | {"edges.left.u": {"rate": 1}}
    assert only_threshold(keys, (-1, 1)) == exactly(("transcritical", k**2))
    case = hpc.load_case({}, keys | {"parameters.p": k**2, "domain.size": [10]})
    found = analyze(case, {"edges.left.u.rate": (0.1, 5)})["thresholds"]
    assert kinds_and_values(found) == exactly(("transcritical", 1))


@pytest.mark.parametrize(
    ("banks", "loss"),
    [
        ({"domain.boundary": ["no-flux", "periodic"]}, 0),
        ({"edges.top.u": DEADLY}, (pi / 8) ** 2),
    ],
)
def test_a_wide_river_loses_to_its_banks_too(banks, loss):
    keys = RIVER | ends(DEADLY, DEADLY) | {"domain.size": [10, 4]} | banks
    assert only_threshold(keys, (0.1, 2)) == exactly(("transcritical", 0.25 + pi**2 / 100 + loss))


def test_a_channel_that_is_periodic_along_its_current():
    keys = RIVER | {"domain.size": [10, 4], "domain.boundary": ["periodic", "no-flux"]}
    (found,) = theory(keys | {"edges.top.u": DEADLY, "edges.bottom.u": DEADLY}, (0.1, 2))[
        "thresholds"
    ]
    assert found["mode"] == [0, 1] and found["value"] == pytest.approx(pi**2 / 16, rel=1e-8)


def test_a_predator_that_leaks_out_invades_prey_that_do_not():
    keys = typed(u="laplace(u) + u * (1 - u - v)", v="2 * laplace(v) + v * (p * u - 1)")
    (found,) = theory(keys | ends(DEADLY, DEADLY, "v"), (0.5, 2))["thresholds"]
    assert kinds_and_values([found]) == exactly(("transcritical", 1 + 2 * pi**2 / 100))
    assert found["equilibrium"] == {"u": pytest.approx(1), "v": 0}


@pytest.mark.parametrize(("edge", "loss"), [(CLOSED, 0), (DEADLY, 0.25 + pi**2 / 100)])
def test_a_conserved_total_does_not_hide_an_invasion_in_a_current(edge, loss):
    """There are two hosts to each unit of length."""
    keys = typed(s="laplace(s) + i - p * s * i", i="laplace(i) - ddx(i) + p * s * i - i")
    found = theory(keys | ends(edge, edge, "i"), (0.1, 2))
    assert kinds_and_values(found["thresholds"]) == exactly(("transcritical", (1 + loss) / 2))
    assert set(found["branches"][0]["stability"]) >= {"stable", "unstable"}


def test_a_stage_on_the_river_bed_helps_to_persist():
    """The model of Pachepsky, Lutscher, Nisbet and Lewis (2005)."""
    keys = typed(u="laplace(u) - ddx(u) + w - 2 * u", w="p * w * (1 - w) - w + 2 * u")
    loss = 0.25 + pi**2 / 100
    found = only_threshold(keys | ends(DEADLY, DEADLY), (0.01, 0.9))
    assert found == exactly(("transcritical", loss / (2 + loss)))


def test_a_delayed_birth_in_a_river():
    keys = typed(u="laplace(u) - ddx(u) + p * delay(u, 2) * exp(-delay(u, 2)) - u")
    found = only_threshold(keys | ends(DEADLY, DEADLY), (0.5, 2))
    assert found == exactly(("transcritical", 1.25 + pi**2 / 100))


def test_a_symmetric_model_has_a_pitchfork_between_held_edges():
    keys = typed(u={"equation": "laplace(u) + p * u - u^3", "signed": True})
    found = only_threshold(keys | ends(DEADLY, DEADLY), (-1, 1))
    assert found == exactly(("pitchfork", pi**2 / 100))


@pytest.mark.parametrize("seed", range(4))
def test_species_with_unlike_edges_have_the_rate_of_finite_volumes(seed):
    """Each has a drift and a leak of its own, and one follows the other's gradient."""
    random = np.random.default_rng(seed)
    reactions, spreading = random.normal(0, 1, (2, 2)), np.diag(random.uniform(0.3, 2, 2))
    spreading[0, 1] = random.normal(0, 0.5)
    speeds, leaks = random.normal(0, 1, 2), random.uniform(0, 2, (2, 2))
    keys = {"domain.size": [5], "model": "reaction-diffusion"}
    for s, name in enumerate("uv"):
        (a, b), (c, d) = reactions[s], spreading[s]
        equation = f"{a} * u + {b} * v + laplace({c} * u + {d} * v) - ddx({speeds[s]} * {name})"
        keys[f"species.{name}"] = {"equation": equation, "signed": True}
        keys |= ends({"rate": leaks[0, s]}, {"rate": leaks[1, s]}, name)

    def on_nodes(count):
        """Fluxes are taken midway between nodes, and the end nodes have half a volume."""
        width, unit = 5 / (count - 1), np.eye(count)
        rise, mean = np.diff(unit, axis=0), (unit[1:] + unit[:-1]) / 2
        gains = np.kron(np.diag(speeds), rise.T @ mean) - np.kron(spreading, rise.T @ rise) / width
        gains -= np.diag(np.kron(leaks[0], unit[0]) + np.kron(leaks[1], unit[-1]))
        volumes = np.tile(mean.sum(axis=0) * width, 2)
        return np.linalg.eigvals(gains / volumes[:, None] + np.kron(reactions, unit)).real.max()

    (found,) = equilibria(keys)
    expected = (4 * on_nodes(121) - on_nodes(61)) / 3
    assert found["fastest_mode"]["growth_rate"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("as_map", [False, True])
def test_a_mask_shortens_a_patch(as_map):
    np.save("mask.npy", 1.0 * (np.arange(10) < 5))
    mask = {"file": "mask.npy"} if as_map else "x < 5"
    found = only_threshold(PATCH | ends(DEADLY, DEADLY) | {"domain.mask": mask}, (-1, 1))
    assert found == [("transcritical", pytest.approx(pi**2 / 100, rel=1e-6))]


def test_an_edge_that_the_habitat_does_not_reach_has_no_effect():
    keys = PATCH | {"edges.right.u": DEADLY, "domain.mask": "x < 5", "parameters.p": 1}
    assert [each["stability"] for each in equilibria(keys)] == ["unstable", "stable"]


def test_a_drift_into_a_masks_border_leaves_no_uniform_population():
    keys = typed(u="laplace(u) - ddx(2 * u) + u * (1 - u)")
    empty, full = equilibria(keys | {"domain.mask": "x < 5", "domain.boundary": "periodic"})
    assert empty["stability"].startswith("unknown") and "does not meet" in full["stability"]


def test_a_pattern_in_an_l_shaped_habitat_sets_in_with_its_mode():
    """Three unit squares have the lowest k² of 1.4756218 (the first of the L-shaped cavity)."""
    keys = brusselator(2, "p", 8) | {"domain.size": [2, 2], "domain.mask": "x < 1 or y < 1"}
    turing, hopf = theory(keys, (1, 6))["thresholds"]
    square = 1.4756218
    assert turing["kind"] == "turing"
    assert turing["wavenumber"] == pytest.approx(sqrt(square), rel=1e-3)
    assert turing["value"] == pytest.approx(1 + square + (1 + square) / (2 * square), rel=1e-3)
    assert kinds_and_values([hopf]) == exactly(("hopf", 5))


def test_a_conserved_total_within_a_mask_is_the_starts():
    keys = typed(
        u={"equation": "laplace(u) - div(p * u * grad(v))", "initial": 2}, v="laplace(v) + u - v"
    )
    found = only_threshold(keys | {"domain.mask": "x < 5"}, (0.1, 3))
    assert found == [("turing", pytest.approx((1 + pi**2 / 25) / 2, rel=1e-6))]


def test_short_waves_in_a_long_masked_line():
    keys = brusselator(2, "p", 8) | {"domain.size": [300], "domain.mask": "x < 200"}
    (found,) = theory(keys, (1, 4))["thresholds"]
    squares = (np.arange(1, 200) * pi / 200) ** 2
    assert found["value"] == pytest.approx(min(1 + squares + (1 + squares) / (2 * squares)), 1e-5)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (PATCH | {"edges.left.u.value": 0.3}, "do not meet the edges"),
        (PATCH | {"edges.left.u": {"rate": "1 + t"}}, "varies in place or time"),
        (typed(u="laplace(u) - ddx(2 * u) + u * (p - u)") | {"domain.mask": "x < 5"}, "a mask is"),
        (typed(u="u * (p - u) - ddx(u)") | ends(DEADLY, DEADLY), "without diffusing"),
        (typed(u="laplace(u) + p * mean(u, 1) - u^2") | ends(DEADLY, DEADLY), "cut a mean short"),
    ],
)
def test_where_edges_cannot_be_allowed_for_there_is_no_number(keys, reason):
    with pytest.raises(Unanswerable, match=reason):
        theory(keys, (0.5, 1))
    for each in equilibria(keys | {"parameters.p": 1}):
        assert each["stability"].startswith(("unknown", "no equilibrium"))


def test_the_herds_equilibria_feel_its_edges():
    keys = {"model": "herd", "parameters": {"mu": 0.95, "D": 1}, "domain.size": [10]}
    found = analyze(hpc.load_case({}, keys | ends(DEADLY, DEADLY, "predator")))["equilibria"]
    assert found["prey_only"]["stability"] == "stable"
    assert found["prey_only"]["fastest_mode"]["growth_rate"] == pytest.approx(0.05 - pi**2 / 100)
    assert "does not meet the edges" in found["coexistence"]["stability"]


@pytest.mark.parametrize(("length", "verdict"), [(1, "in this domain"), (4, "unstable to waves")])
def test_the_command_says_whether_a_growing_wave_fits(length, verdict):
    species = "".join(
        f'species.{name}.equation = "{keys["equation"]}"\n'
        for name, keys in brusselator(2, 3.5, 8)["species"].items()
    )
    Path("a.toml").write_text(f'model = "reaction-diffusion"\ndomain.size = [{length}]\n{species}')
    assert verdict in herdsim_here("analyze", "a.toml").stdout
