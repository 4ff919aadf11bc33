"""Thresholds, against exact and published values."""

import json
from math import acos, pi, sqrt
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import hpc
from postprocess import Unanswerable, analyze
from tests.hpc.models.grid.typed.test_onsets import PATTERNS
from tests.launching import herdsim_here
from tests.runs import equations

HELD = {f"edges.{side}.u.value": 0 for side in ("left", "right", "bottom", "top")}
RING = {"domain.boundary": "periodic"}


def typed(**species):
    tables = {name: each if isinstance(each, dict) else (each, 1) for name, each in species.items()}
    return equations(**tables)


def theory(keys, *ranges, case=None):
    """Along p, and then q."""
    vary = {f"parameters.{name}": ends for name, ends in zip("pq", ranges, strict=False)}
    keys = {"domain.size": [10]} | dict.fromkeys(vary, 1) | keys
    return analyze(hpc.load_case(case or {}, keys, to_run=False), vary)


def thresholds(keys, ends):
    found = theory(keys, ends)
    assert not found["threshold_notes"]
    return found["thresholds"]


def kinds_and_values(found):
    return [(each["kind"], each["value"]) for each in found]


def exactly(*expected):
    return [(kind, pytest.approx(value, rel=1e-8, abs=1e-12)) for kind, value in expected]


def brusselator(a, b, d):
    return typed(
        u=f"{a} - ({b} + 1) * u + u^2 * v + laplace(u)", v=f"{b} * u - u^2 * v + {d} * laplace(v)"
    )


@pytest.mark.parametrize("name", PATTERNS)
def test_the_published_onsets_of_patterns(name):
    (value, side, wavenumber, _), keys = PATTERNS[name]
    (found,) = thresholds(keys | RING, (0.6 * value, 3 * value))
    assert found["kind"] == ("wave" if name == "Klausmeier" else "turing")
    assert found["value"] == pytest.approx(value, rel=1e-5)
    assert found["wavenumber"] == pytest.approx(wavenumber, abs=5e-5)
    assert found["grows"] == ("above" if side > 0 else "below") and found["changes_stability"]


def test_the_modes_of_cross_diffusion_set_in_one_by_one():
    keys = typed(
        u="laplace((p + 3 * v) * u) + u * (5 - 3 * u - v)", v="p * laplace(v) + v * (2 - u - 3 * v)"
    )
    (found,) = thresholds(keys | {"domain.size": [1]}, (0.01, 0.05))
    assert [each["mode"] for each in found["modes"]] == [[1], [2], [3]]
    values = [each["value"] for each in found["modes"]]
    assert values == pytest.approx([0.032788, 0.020495, 0.011383], abs=5e-7)


@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
def test_the_first_modes_of_a_rectangle_are_those_of_a_full_list(boundary):
    keys = brusselator(2, "p", 8) | {"domain.size": [23, 17], "domain.boundary": boundary}
    turing, hopf = thresholds(keys, (1, 8))
    assert kinds_and_values([turing, hopf]) == exactly(
        ("turing", (1 + 2 / sqrt(8)) ** 2), ("hopf", 5)
    )
    assert (turing["changes_stability"], hopf["changes_stability"]) == (True, False)
    unit, onsets = pi * (1 + (boundary == "periodic")), {}
    for m, n in list(np.ndindex(30, 30))[1:]:
        square = (unit * m / 23) ** 2 + (unit * n / 17) ** 2
        onsets[m, n] = 1 + square + 4 * (1 + square) / (8 * square)
    first = sorted(onsets, key=onsets.get)[:5]
    assert [tuple(each["mode"]) for each in turing["modes"]] == first
    assert [each["value"] for each in turing["modes"]] == pytest.approx(
        [onsets[m] for m in first], rel=1e-8
    )
    assert tuple(turing["first_mode"]) == first[0]


def test_the_critical_patch():
    keys = typed(u="p * laplace(u) + u * (1 - u)") | {"domain.size": [3, 3]} | HELD
    (found,) = theory(keys, (0.01, 1))["thresholds"]
    assert kinds_and_values([found]) == exactly(("transcritical", 9 / (2 * pi**2)))
    assert found["mode"] == [1, 1]
    one_edge = typed(u="2 * laplace(u) + u * (1 - u)") | {"edges.left.u.value": 0}
    by_length = analyze(hpc.load_case({}, one_edge), {"domain.size": (0.5, 9)})["thresholds"]
    assert kinds_and_values(by_length) == exactly(("transcritical", pi / 2 * sqrt(2)))


def test_hutchinsons_delay_and_its_later_roots():
    found = thresholds(typed(u="laplace(u) + 1.3 * u * (1 - delay(u, p))"), (0, 7))
    assert kinds_and_values(found) == exactly(("hopf", pi / 2.6), ("hopf", 5 * pi / 2.6))
    assert found[0]["frequency"] == pytest.approx(1.3) and found[0]["direction"] == "supercritical"
    assert [each["changes_stability"] for each in found] == [True, False]


def test_a_delay_beside_a_loss():
    (found,) = thresholds(typed(u="laplace(u) + 3 - u - 2 * delay(u, p)"), (0.1, 3))
    assert kinds_and_values([found]) == exactly(("hopf", acos(-1 / 2) / sqrt(3)))
    assert found["direction"] is None  # It is linear.


@pytest.mark.parametrize("alpha", [0.5, 0.3])
def test_the_herds_hopf_point_in_both_of_its_forms(alpha):
    hopf = ((1 - alpha) / (2 - alpha)) ** alpha
    scaled = hpc.load_case({"model": "herd", "parameters": {"alpha": alpha, "D": 1}})
    found = analyze(scaled, {"mu": (0.1, 2)})["thresholds"]
    assert kinds_and_values(found) == exactly(("hopf", hopf), ("transcritical", 1))
    given = {"alpha": alpha, "K": 3, "a": 2, "e": 0.5, "D_predator": 1}
    found = analyze(hpc.load_case({"model": "herd", "parameters": given}), {"m": (0.1, 1.2)})
    assert kinds_and_values(found["thresholds"]) == exactly(("hopf", hopf * 3**alpha))


def test_the_herds_exponent_can_vary():
    case = hpc.load_case({"model": "herd", "parameters": {"mu": 0.5, "D": 1}})
    exact = brentq(lambda alpha: ((1 - alpha) / (2 - alpha)) ** alpha - 0.5, 0.1, 0.9, xtol=1e-14)
    found = analyze(case, {"alpha": (0.2, 1)})["thresholds"]
    assert kinds_and_values(found) == exactly(("hopf", exact))


@pytest.mark.parametrize("unit", [1, 1e-6, 1e7])
@pytest.mark.parametrize("bend", [1, 1e-3])
def test_both_folds_of_a_hysteresis_however_narrow(bend, unit):
    keys = typed(u=f"{unit} * (p + {bend} * (u / {unit} - 2) - (u / {unit} - 2)^3)")
    fold = 2 * (bend / 3) ** 1.5
    assert kinds_and_values(thresholds(keys, (-1, 2))) == exactly(("fold", -fold), ("fold", fold))


def test_a_closed_branch_and_a_short_one():
    found = theory(typed(u="1 - (p - 3)^2 - (u - 2)^2"), (0, 5))
    assert kinds_and_values(found["thresholds"]) == exactly(("fold", 2), ("fold", 4))
    assert len(found["branches"]) == 1
    rivals = typed(u="u * (1 - u - 0.999 * v)", v="v * (p - v - u)")
    found = theory(rivals, (0.3, 7))
    assert kinds_and_values(found["thresholds"]) == exactly(
        ("transcritical", 1), ("transcritical", 1 / 0.999)
    )
    assert len(found["branches"]) == 4


def test_a_small_closed_branch_is_found_beside_a_long_one():
    keys = typed(u="(9 - u) * (1 - ((p - 3.1) / 0.05)^2 - 25 * (u - 2)^2)")
    assert kinds_and_values(thresholds(keys, (0, 5))) == exactly(("fold", 3.05), ("fold", 3.15))


def test_two_curved_branches_that_cross():
    found = thresholds(typed(u="(u - exp(p)) * (3 / p - u)"), (0.5, 2))
    assert kinds_and_values(found) == exactly(
        ("transcritical", brentq(lambda p: p * np.exp(p) - 3, 0, 2, xtol=1e-14))
    )


LORENZ = {"a": "10 * (b - a)", "b": "a * (p - c) - b", "c": "a * b - q * c"}


def signed(**species):
    return typed(**{name: {"equation": each, "signed": True} for name, each in species.items()})


def test_lorenzs_pitchfork_is_named_once():
    found = thresholds(signed(**LORENZ) | {"parameters.q": 8 / 3}, (0.5, 30))
    hopf = ("hopf", 470 / 19)
    assert kinds_and_values(found) == exactly(("pitchfork", 1), hopf, hopf)
    assert found[0]["equilibrium"] == {"a": 0, "b": 0, "c": 0} and found[0]["grows"] == "above"


def test_lorenzs_pitchfork_is_one_curve():
    (curve,) = theory(signed(**LORENZ), (0.5, 3), (1, 4))["curves"]
    rho, beta = np.transpose(curve["values"])
    assert curve["kind"] == "pitchfork" and rho == pytest.approx(1, rel=1e-8)
    assert (beta.min(), beta.max()) == pytest.approx((1, 4))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (signed(u="p * u + u^3 - u^5"), [("fold", -0.25), ("fold", -0.25), ("pitchfork", 0)]),
        (signed(u="tanh((1 + p) * u) - u"), [("pitchfork", 0)]),
        (signed(u="p * u - u^5"), [("pitchfork", 0)]),
        (signed(u="p * u + 0.1 * u^2 - u^3"), [("fold", -0.0025), ("transcritical", 0)]),
        (typed(u="(u - 2 - p) * (p - (u - 2 - p)^2)"), [("pitchfork", 0)]),
        (typed(u="u * (p - u^2)"), [("pitchfork", 0)]),
        (typed(u="u * (p - u^1.5)"), [("transcritical", 0)]),
        # Two genes that repress each other, and part ways where u = v = 1.
        (typed(u="(2 + p) / (1 + v^2) - u", v="(2 + p) / (1 + u^2) - v"), [("pitchfork", 0)]),
    ],
)
def test_a_pitchfork_is_told_from_a_fold_and_a_crossing(keys, expected):
    found = thresholds(keys, (-0.7, 1))
    assert kinds_and_values(found) == [(kind, pytest.approx(p, abs=1e-8)) for kind, p in expected]


def test_a_sharp_fold_is_not_taken_for_a_crossing():
    curves = theory(signed(u="u * (q - u) - p"), (0, 0.3), (-1, 1))["curves"]
    assert {curve["kind"] for curve in curves} == {"fold"} and len(curves) <= 2
    harvest, growth = np.concatenate([curve["values"] for curve in curves]).T
    assert harvest == pytest.approx(growth**2 / 4, abs=1e-10)
    assert (growth.min(), growth.max()) == pytest.approx((-1, 1))


def test_two_hopf_points_within_one_step():
    growth = "(1e-6 - (p - 1.234)^2)"
    keys = typed(
        u={"equation": f"{growth} * u - v - u^3", "signed": True},
        v={"equation": f"{growth} * v + u", "signed": True},
    )
    assert kinds_and_values(thresholds(keys, (1, 1.9))) == exactly(("hopf", 1.233), ("hopf", 1.235))


def test_a_conserved_mass_is_the_starts():
    keys = equations(
        u=("laplace(u) - div(u * grad(v))", "p + 0.01 * normal()"), v=("laplace(v) + u - 2 * v", 0)
    )
    (found,) = thresholds(keys, (0.5, 4))
    assert kinds_and_values([found]) == exactly(("turing", 2)) and found["wavenumber"] == 0
    assert found["modes"][0]["value"] == pytest.approx(2 + (pi / 10) ** 2, rel=1e-8)
    infection = equations(s=("i - p * s * i", "3 * (x < 5)"), i=("p * s * i - i", 0.5))
    assert kinds_and_values(thresholds(infection, (0.1, 4))) == exactly(("transcritical", 0.5))


def test_a_mean_over_the_habitat_lets_the_longest_waves_go_first():
    (found,) = thresholds(typed(u="laplace(u) + u * (1 + p * (u - 1) - mean(u))"), (-1, 0.5))
    assert kinds_and_values([found]) == exactly(("turing", 0)) and found["first_mode"] == [1]


@pytest.mark.parametrize(
    ("weight", "passed"),
    [
        ("r > 0.37", lambda k: (np.sin(k) - np.sin(0.37 * k)) / (0.63 * k)),
        ("r^2", lambda k: 3 * ((k**2 - 2) * np.sin(k) + 2 * k * np.cos(k)) / k**3),
    ],
)
def test_a_weighted_mean(weight, passed):
    keys = typed(u=f"p * laplace(u) + u * (1 - mean(u, 1, {weight}))") | RING
    exact = -minimize_scalar(
        lambda k: passed(k) / k**2, bounds=(2, 6), options={"xatol": 1e-10}
    ).fun
    assert kinds_and_values(thresholds(keys, (0.01, 0.2))) == exactly(("turing", exact))


def test_the_direction_of_least_damping_is_found_between_those_searched():
    """The drift is along (3, 1), and the bands lie across it."""
    keys = dict(PATTERNS["Klausmeier"][1]) | RING
    along_x = thresholds(keys, (1.5, 3))[0]
    turned = "p - w - w * n^2 + 50 * (3 * ddx(w) + ddy(w)) / sqrt(10) + laplace(w)"
    (found,) = thresholds(keys | {"domain.size": [9, 9], "species.w.equation": turned}, (1.5, 3))
    assert found["value"] == pytest.approx(along_x["value"], rel=1e-8)
    assert found["angle"] == pytest.approx(np.degrees(np.arctan(1 / 3)), abs=1e-3)


@pytest.mark.parametrize("ratio", [0.2, 0.21, 2.4, 2.43])
def test_the_direction_of_the_brusselators_stripes_is_its_amplitude_equations(ratio):
    """The ratio is a / sqrt(d)."""
    found = thresholds(brusselator(4 * ratio, "p", 16), (0.5, 14))
    (turing,) = (each for each in found if each["kind"] == "turing")
    saturates = np.polyval([-8, 5, 38, -8], ratio) > 0
    assert turing["direction"] == ("supercritical" if saturates else "subcritical")


def test_a_kink_that_changes_stability_is_named():
    keys = typed(u="2 * max(u - 2, 0) - v + 4 - u", v="u - p")
    assert "jump at parameters.p = 2," in theory(keys, (1, 3))["threshold_notes"][0]


def test_a_continuum_is_named_and_a_centre_is_no_threshold():
    found = theory(typed(s="-p * s * i", i="p * s * i - i"), (1, 2))
    assert "continuum" in found["threshold_notes"][0]
    assert thresholds(typed(u="u * (p - v)", v="v * (u - 1)"), (1, 2)) == []


def test_a_branch_that_ends_at_a_singular_state_is_named():
    keys = typed(u="u * (1 - u) - p * u * v / (u + v)", v="u * v / (u + v) - 0.6 * v")
    assert "ends at parameters.p = 2.5 " in theory(keys, (2.1, 3))["threshold_notes"][0]


def test_movement_by_memory_lets_the_shortest_waves_go_first():
    found = thresholds(
        typed(u="laplace(u) + div(p * u * grad(delay(u, 1))) + u * (1 - u)"), (-2, 2)
    )
    assert kinds_and_values(found) == exactly(("turing", -1), ("wave", 1))
    assert [each["wavenumber"] for each in found] == [None, None]


def test_a_branch_that_is_born_unstable_has_the_threshold_of_the_domain():
    keys = typed(
        u="0.1 * laplace(u) + u * (1 - mean(u) / p) - u * v / (1 + u)",
        v="0.2 * laplace(v) + u * v / (1 + u) - 0.5 * v",
    )
    found = theory(keys, (1.01, 2.5))
    exact = 1 / (1 - 2 * 0.3 * (pi / 10) ** 2)  # where the first mode's trace is 0
    assert kinds_and_values(found["thresholds"]) == exactly(("wave", exact))
    assert "Waves grow on a branch" in found["threshold_notes"][0]


def test_a_weight_far_narrower_than_its_radius():
    keys = typed(u="0.1 * laplace(u) + u * (1 + p * u - (1 + p) * mean(u, 60, exp(-r)))") | RING
    exact = brentq(lambda p: p + 0.1 - 2 * sqrt(0.1 * (1 + p)), 0.1, 3, xtol=1e-14)
    assert kinds_and_values(thresholds(keys | {"domain.size": [200]}, (0.1, 3))) == exactly(
        ("turing", exact)
    )


def test_cycles_of_a_species_that_is_absent_are_no_thresholds():
    keys = typed(u="9 * delay(u, p) * exp(-delay(u, p)) - u")
    assert all(each["equilibrium"]["u"] > 0 for each in theory(keys, (0.1, 6))["thresholds"])


def test_nested_choices_have_slopes():
    payoffs = [["(V - 2) / 2", "V"], [0, "V / 2"]]
    hawks = {"model": "lattice", "states": ["H", "D"], "parameters.V": 1, "game.payoffs": payoffs}
    found = analyze(hpc.load_case({}, hawks), {"V": (1, 3)})["thresholds"]
    assert kinds_and_values(found) == exactly(("transcritical", 2))
    keys = typed(u="u * (max(min(p, 3 - u), max(min(u, -1), -abs(p - u) - 9)) - u)")
    assert kinds_and_values(thresholds(keys, (-0.5, 1))) == exactly(("transcritical", 0))


def test_a_sweep_over_sizes_has_the_critical_length_drawn():
    case = 'model = "reaction-diffusion"\nspecies.u = { reaction = "u * (r - u)", initial = 1 }\n'
    case += 'edges.left.u.value = 0\ntime.end = 1\n[sweep]\n"parameters.r" = [0.1, 0.5]\n'
    Path("patch.toml").write_text(case + '"domain.size" = [[2], [4], [10]]\n')
    (curve,) = json.loads(herdsim_here("analyze", "patch.toml", "--json").stdout)["curves"]
    length, rate = np.transpose(curve["values"])
    assert length == pytest.approx(pi / 2 / np.sqrt(rate), rel=1e-8)
    herdsim_here("sweep", "patch.toml", "--summary-only")
    herdsim_here("plot", "patch", "-o", "phases.svg")
    assert "transcritical" in Path("phases.svg").read_text()


def test_a_key_that_is_no_parameter_can_vary():
    keys = {"model": "reaction-diffusion", "species.v.diffusion": 1, "species.u.diffusion": 1}
    keys |= {"species.u.reaction": "2 - 4 * u + u^2 * v", "species.v.reaction": "3 * u - u^2 * v"}
    found = analyze(hpc.load_case({}, keys), {"species.v.diffusion": (1, 30)})["thresholds"]
    assert kinds_and_values(found) == exactly(("turing", (2 / (sqrt(3) - 1)) ** 2))


def test_curves_in_a_plane():
    curves = theory(brusselator(2, "p", "q"), (1, 8), (2, 20))["curves"]
    assert sorted(curve["kind"] for curve in curves) == ["hopf", "turing"]
    for curve in curves:
        b, d = np.transpose(curve["values"])
        turing = (1 + 2 / np.sqrt(d)) ** 2
        assert b == pytest.approx(turing if curve["kind"] == "turing" else 5, rel=1e-8)
        assert (d.min(), d.max()) == pytest.approx((2, 20))
        assert curve["changes_stability"] == list(b < np.minimum(5, turing) + 1e-6)


def test_a_hopf_curve_ends_on_the_fold_of_gray_and_scott():
    keys = typed(u="-u * v^2 + q * (1 - u)", v="u * v^2 - (q + p) * v")
    fold, hopf = sorted(theory(keys, (0.03, 0.07), (0.01, 0.12))["curves"], key=lambda c: c["kind"])
    k, feed = np.transpose(fold["values"])
    assert k == pytest.approx(np.sqrt(feed) / 2 - feed, rel=1e-8) and np.ptp(feed) > 0.109
    k, feed = np.transpose(hopf["values"])
    assert (feed + k) ** 2 == pytest.approx(feed * np.sqrt(k), rel=1e-8)
    assert feed.max() == pytest.approx(1 / 16, rel=1e-4)


def test_a_lattices_mean_field():
    found = analyze(hpc.load_case("lotka-volterra-lattice"), {"predation": (0.05, 2)})["thresholds"]
    assert kinds_and_values(found) == exactly(("transcritical", 0.2))
    assert found[0]["equilibrium"] == {"empty": 0, "prey": pytest.approx(1), "predator": 0}
    rate = {"reactions.occupied -> empty": (1, 5)}
    found = analyze(hpc.load_case("contact-process"), rate)["thresholds"]
    assert kinds_and_values(found) == exactly(("transcritical", 3.4))


def test_mutation_ends_the_cycles_of_rock_paper_and_scissors():
    """The replicator spirals out at (loss - 1) / 6, in units of the widest advantage."""
    payoffs = [[0, "-loss", 1], [1, 0, "-loss"], ["-loss", 1, 0]]
    keys = {
        "model": "lattice",
        "states": list("rps"),
        "game.payoffs": payoffs,
        "parameters.loss": 2,
    }
    found = analyze(hpc.load_case({}, keys), {"dynamics.mutation": (0.01, 0.2)})["thresholds"]
    assert kinds_and_values(found) == exactly(("hopf", 1 / 6 / 3 / 1.5))


def test_the_lattice_games_thresholds_are_its_borders():
    case = hpc.load_case("lattice-coexistence")
    found = analyze(case, {"alpha": (0.05, 0.9)})["thresholds"]
    assert found and len({round(each["value"], 9) for each in found}) == 1
    at_onset = hpc.load_case("lattice-coexistence", {"parameters.alpha": found[0]["value"]})
    assert min(map(abs, analyze(at_onset)["coefficients"].values())) < 1e-12


def test_the_command_takes_ranges_from_a_sweep_and_draws():
    swept = ("--set", "sweep.parameters.m=[0.5, 2]", "--set", "sweep.seed=[1, 2, 3]")
    printed = herdsim_here("analyze", "rosenzweig-macarthur", *swept, "-o", "a.svg").stdout
    assert f"hopf           {1.4 / 1.3:.8g}" in printed and "Hopf" in Path("a.svg").read_text()
    plane = ("--vary", "m", "--vary", "parameters.H=0.1:0.9", "--json", "-o", "b.svg")
    found = json.loads(herdsim_here("analyze", "rosenzweig-macarthur", *swept, *plane).stdout)
    assert found["varied"] == {"parameters.m": [0.5, 2], "parameters.h": [0.1, 0.9]}
    assert sorted(curve["kind"] for curve in found["curves"]) == ["hopf", "transcritical"]
    assert "thresholds" not in herdsim_here("analyze", "study-swarm-catch", "--json").stdout


@pytest.mark.parametrize(
    ("case", "vary", "problem"),
    [
        ("keller-segel", ["parameters.cc=1:2"], "Did you mean parameters.c?"),
        ("keller-segel", ["c=1"], "two different numbers"),
        ("keller-segel", ["c=1,5:2"], "two different numbers"),
        ("keller-segel", ["c"], "needs a range"),
        ("keller-segel", ["time.end=1:2"], "does not enter"),
        ("keller-segel", ["c=1:2", "parameters.c=3:4"], "two different ones"),
        ("herd-patterns", ["mu=-1:1"], "at parameters.mu = -1"),
        ("swarm-ring", ["c=1:2"], "no uniform equilibria"),
    ],
)
def test_a_range_that_makes_no_sense_is_refused(case, vary, problem):
    flags = [part for each in vary for part in ("--vary", each)]
    assert problem in herdsim_here("analyze", case, *flags, expect=2).stderr


def test_a_landscape_has_no_thresholds_unless_it_is_what_varies():
    keys = typed(u="laplace(u) + u * (p - u)") | {"parameters.p": "x"}
    assert kinds_and_values(thresholds(keys, (-1, 1))) == exactly(("transcritical", 0))
    with pytest.raises(Unanswerable, match="no x, y, t or map"):
        theory(typed(u="laplace(u) + u * (p - x * u)"), (-1, 1))
