"""Swarms under their own laws, against SciPy, plain loops, exact results and published values."""

import logging
import random

import numpy as np
import pytest
from scipy import stats

import hpc
from hpc import Diverged, InputError
from hpc.case.formulas import warn_once
from tests.hpc.models.swarm.test_papers_model import reference
from tests.plain.swarm import pair_sums, predator_forces, separations, vicsek_headings
from tests.properties.seeds import over_seeds
from tests.runs import assert_same_run, info, one_quick, run

SWARM = {"model": "swarm"}
VICSEK = SWARM | {"dynamics.rule": "vicsek"}
SECOND = SWARM | {"dynamics.order": 2}
ALONE = {"initial.predators": 0}

PAIR_LAWS = ["A * exp(-r / L) * r", "r * (A - r) / (1 + r^2)", "sin(A * r) * exp(-r^2)", "-L * r"]
PREDATOR_LAWS = ["b * r * exp(-r^2)", "C * tanh(r) / (1 + r^4)"]
ALIGNMENTS = [None, "L / (1 + r^2)^0.7", "exp(-r)"]
PROPULSIONS = [None, "A - L * s^2", "1 - sqrt(1 + s^2) / 2"]


def as_function(text, parameters):
    """By Python's own reading of the formula."""
    names = vars(np) | parameters
    return text and (lambda x: eval(text.replace("^", "**"), names | {"r": x, "s": x}) + 0 * x)


def from_arrays(**arrays):
    np.savez("start.npz", **{"predator": []} | arrays)
    return {"initial.file": "start.npz"}


def assert_near(places, expected, box, atol):
    apart = places - expected
    if box is not None:
        assert (places >= 0).all() and (places < box).all()
        apart -= box * np.round(apart / box)
    assert abs(apart).max(initial=0) < atol


@over_seeds(12)
def test_random_laws_agree_with_dop853(simulate, seed):
    pick, numbers = random.Random(seed).choice, np.random.default_rng(seed)
    order, count, pack = pick([1, 2, 2]), pick([9, 40]), pick([0, 1, 3])
    box, reach = pick([(None, np.inf), (None, 1.2), ((2.5, 3), 1.2), ((2.5, 3), 1.2)])
    values = dict(zip("ALCb", numbers.uniform((0.5, 0.5, -1, -1), 1.5).tolist(), strict=True))
    laws = {"F": pick(PAIR_LAWS), "G": pick(PREDATOR_LAWS), "H": pick(PREDATOR_LAWS)}
    inertia = {}
    if order == 2:
        laws |= {"alignment": pick(ALIGNMENTS), "propulsion": pick(PROPULSIONS)}
        inertia = {"prey_mass": 0.7, "predator_mass": 2, "prey_friction": 0.2}
    # Laws that end smoothly, or neither solver could meet its tolerance.
    for name in {"F", "alignment"} & laws.keys() if reach < np.inf else ():
        laws[name] = laws[name] and f"({laws[name]}) * (1 - r / {reach})^4"
    for name in "GH" if box else ():
        laws[name] = f"where(r < 1.2, ({laws[name]}) * (1 - r / 1.2)^4, 0)"
    average = pick([True, False])
    start = numbers.uniform(-1, 2, (order, count + pack, 2))
    arrays = {"prey": start[0, :count], "predator": start[0, count:]}
    if order == 2:
        arrays |= {"prey_velocity": start[1, :count], "predator_velocity": start[1, count:]}
    keys = SWARM | from_arrays(**arrays) | ({"domain.size": box} if box else {})
    keys |= {"forces": laws | {"average": average}, "parameters": values | inertia}
    if reach < np.inf:
        keys |= {"forces.range": reach, "solver.forces": pick(["cells", "cells", "direct"])}
    opened = simulate(keys | {"dynamics.order": order, "time": {"end": 1.5, "tolerance": 1e-11}})
    law = {name: as_function(text, values) for name, text in laws.items()}

    def rates(state):
        prey, predators, moving = state[0, :count], state[0, count:], state[-1, :count]
        on_prey, on_predators = predator_forces(prey, predators, law["G"], law["H"], box)
        between = pair_sums(prey, moving, law["F"], law.get("alignment"), reach, box)
        on_prey += between / (count if average else 1)
        if order == 1:
            return np.vstack([on_prey, on_predators])
        if law["propulsion"]:
            on_prey += law["propulsion"](np.linalg.norm(moving, axis=1, keepdims=True)) * moving
        both = (on_prey - 0.2 * moving) / 0.7, (on_predators - state[1, count:]) / 2
        return np.array([state[1], np.vstack(both)])

    expected = reference(rates, start, [1.5]).y.reshape(start.shape)
    assert_near(np.vstack([opened.frame("prey"), opened.frame("predator")]), expected[0], box, 1e-7)
    if order == 2:
        np.testing.assert_allclose(opened.frame("prey_velocity"), expected[1, :count], atol=1e-7)


@pytest.mark.parametrize("box", [None, (7, 5)])
@pytest.mark.parametrize("count", [30, 200])
def test_vicseks_rule_is_a_plain_loop_turned_by_uniform_noise(simulate, box, count):
    keys = VICSEK | {
        "dynamics": {"speed": 0.6, "predator_speed": 1.1, "noise": 0.8, "fixed_predators": [2]},
        "forces": {"range": 1.3, "G": "3 * exp(-r)", "H": "1 / r^2"},
        "initial": {"prey": count, "predators": 3, "width": 5},
        "time": {"step": 0.5, "end": 20},
        "output.frame_every": 0.5,
    }
    opened, turns = simulate(keys | ({"domain.size": box} if box else {})), []
    for index in range(40):
        prey, predators, velocities = (
            opened.frame(name, index) for name in ("prey", "predator", "prey_velocity")
        )
        laws = (lambda r: 3 * np.exp(-r)), (lambda r: r**-2)
        headings, chase = vicsek_headings(prey, velocities / 0.6, predators, *laws, 1.3, box)
        moved, chase[2] = opened.frame("prey_velocity", index + 1), 0
        np.testing.assert_allclose(np.hypot(*moved.T), 0.6, rtol=1e-14)
        np.testing.assert_allclose(opened.frame("predator_velocity", index + 1), 1.1 * chase)
        assert_near(opened.frame("prey", index + 1), prey + 0.5 * moved, box, 1e-13)
        assert_near(opened.frame("predator", index + 1), predators + 0.55 * chase, box, 1e-12)
        turns.append(np.angle((moved @ (1, 1j)) / (headings @ (1, 1j))))
    turns = np.array(turns)
    assert abs(turns).max() < 0.4 and stats.kstest(turns.ravel(), "uniform", (-0.4, 0.8))[1] > 1e-3
    for a, b in ((turns[1:], turns[:-1]), (turns[:, 1:], turns[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


@pytest.mark.parametrize(
    ("noise", "polarization"), one_quick((2, 0.783), (1, 0.944), (2.5, 0.671), (5, 0.06))
)
def test_vicseks_polarization(simulate, noise, polarization):
    """400 particles in a box of 10. The values are those of an independent program."""
    keys = {"dynamics.noise": noise, "domain.size": 10, "time.end": 20_000}
    opened = simulate(VICSEK | ALONE | keys | {"output": {"frame_every": 1e4, "series_every": 5}})
    assert opened.info["polarization_mean"] == pytest.approx(polarization, abs=0.015)
    assert opened.info["polarization_mean"] == pytest.approx(
        opened.series["polarization"][2000:].mean(), abs=opened.info["polarization_error"]
    )


@pytest.mark.slow
def test_dorsognas_prey_mill_at_their_own_speed(simulate):
    opened = simulate(hpc.load_case("swarm-mill").resolved() | {"time.end": 400})
    assert opened.info["milling_mean"] > 0.9 and opened.info["polarization_mean"] < 0.1
    # The forces do no work on average, so the drive balances the drag.
    squares = np.array(
        [(opened.frame("prey_velocity", -i) ** 2).sum(axis=1) for i in range(1, 400)]
    )
    assert (squares**2).mean() / squares.mean() == pytest.approx(3.2, rel=2e-3)
    assert np.sqrt(squares).mean() == pytest.approx(np.sqrt(3.2), rel=0.02)


def test_a_mill_on_one_circle_is_exact(simulate):
    """Its radius is where the Morse forces bend each prey's path into that circle."""
    from scipy.optimize import brentq

    around = np.exp(2j * np.pi * np.arange(100) / 100)
    circle = around.view(float).reshape(-1, 2)

    def morse(r):
        return 2 * np.exp(-2 * r) - np.exp(-r / 2) / 4

    radius = brentq(lambda R: pair_sums(R * circle, None, morse)[0, 0] + 3.2 / R, 0.5, 2)
    start = from_arrays(prey=radius * circle, prey_velocity=3.2**0.5 * circle @ [[0, 1], [-1, 0]])
    case = hpc.load_case("swarm-mill", start | {"time": {"end": 2, "tolerance": 1e-10}})
    opened = simulate(case.resolved())
    turned = radius * around * np.exp(2j * 3.2**0.5 / radius)
    np.testing.assert_allclose(opened.frame("prey") @ (1, 1j), turned, atol=1e-7)
    assert opened.series["milling"] == pytest.approx(1) and opened.series["polarization"][-1] < 1e-7


def test_kolokolnikovs_ring_has_its_exact_radius(simulate):
    series = simulate(hpc.load_case("swarm-thin-ring").resolved()).series
    for edge in ("inner_radius", "outer_radius"):
        assert series[edge][-1] == pytest.approx(3 * np.pi / 16, abs=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_noise_gives_the_variance_of_ornstein_and_uhlenbeck(simulate, order):
    keys = {"dynamics": {"order": order, "noise": 0.7}, "forces": {"F": 0, "range": 1e-4}}
    keys |= {"initial.prey": 20_000, "time": {"step": 0.05, "end": 2}}
    if order == 2:  # The noise is on the acceleration, whatever the mass.
        keys["parameters"] = {"prey_mass": 2, "prey_friction": 3}
    opened = simulate(SWARM | ALONE | keys)
    moved = opened.frame("prey") - opened.frame("prey", 0)
    values = moved if order == 1 else opened.frame("prey_velocity")
    variance = 0.49 * (2 if order == 1 else (1 - np.exp(-6)) / 3)
    assert values.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / values.size))
    assert stats.kstest(values.ravel() / np.sqrt(variance), "norm")[1] > 1e-3
    assert abs(np.corrcoef(values.T)[0, 1]) < 4 / np.sqrt(len(values))


def test_a_capture_does_not_alter_the_noise_of_other_prey(simulate):
    keys = SWARM | {"dynamics": {"noise": 0.3, "fixed_predators": True}, "time.step": 0.1}
    keys |= {"forces": {"F": 0, "G": 0, "H": 0}, "initial.prey": 60, "time.end": 3}
    hunted, free = (simulate(keys | {"parameters.kill_radius": r}) for r in (0.1, 0))
    left = ~np.isnan(hunted.frame("prey")[:, 0])
    assert 20 < left.sum() < 55
    np.testing.assert_allclose(hunted.frame("prey")[left], free.frame("prey")[left], atol=1e-13)


@pytest.mark.parametrize("vicsek", [False, True])
@pytest.mark.parametrize("miss", [0, 0.009999, 0.010001])
def test_a_fast_prey_cannot_pass_through_a_predator_even_across_an_edge(simulate, vicsek, miss):
    start = from_arrays(prey=[[70, miss / 2]], prey_velocity=[[100, 0]], predator=[[30, -miss / 2]])
    keys = {"dynamics.speed": 100} | VICSEK if vicsek else SECOND | {"parameters.prey_friction": 0}
    keys |= {"forces": {"G": 0, "H": 0}, "parameters.kill_radius": 0.01, "time.end": 1}
    times = simulate(keys | start | {"domain.size": [100, 1]}).events["time"]
    expected = [(60 - np.sqrt(0.01**2 - miss**2)) / 100] if miss < 0.01 else []
    assert times.tolist() == pytest.approx(expected, abs=1e-8)


def test_a_gentle_predator_may_come_to_rest_on_a_prey(simulate):
    keys = {"forces": {"G": 0, "H": "r"}, "time": {"step": 0.1, "end": 60}}
    opened = simulate(SWARM | from_arrays(prey=[[0, 0]], predator=[[1, 0]]) | keys)
    np.testing.assert_allclose(opened.series["nearest"], np.exp(-opened.series["time"]), rtol=1e-6)
    opened = simulate(SWARM | from_arrays(prey=[[1, 1]], predator=[[2, 1]]) | keys)
    assert opened.series["nearest"][-1] < 1e-14 and "warnings" not in opened.info


@pytest.mark.parametrize(
    "law",
    [
        "500 * exp(-r / 0.05)",
        "400 * exp(-(r / 0.1)^2) - exp(-r / 9) / 99",
        "where(r < 0.1, 300, 0)",
    ],
)
@pytest.mark.parametrize("key", one_quick("G", "F"))
def test_no_step_passes_over_a_short_law(simulate, key, law):
    """The barrier is higher than the prey's energy, so it must turn back."""
    keys = SECOND | {"parameters.prey_friction": 0, "time.end": 4, "output.frame_every": 4}
    keys |= {"forces": {"F": 0, "G": 0, "H": 0, "average": False} | {key: law}}
    for x in np.linspace(-12, -2, 25):
        if key == "G":
            start = from_arrays(prey=[[x, 0]], prey_velocity=[[4, 0]], predator=[[0, 0]])
        else:
            start = from_arrays(prey=[[x, 0], [-x, 0]], prey_velocity=[[4, 0], [-4, 0]])
        assert simulate(keys | start).frame("prey_velocity")[0, 0] < -3.9
    with pytest.raises(Diverged, match="too long"):
        run(keys | start | {"time.step": 2}, "fixed.h5")


@pytest.mark.parametrize(
    "law", ["where(r < 1e-6, 0, 1 / r) - r", "where(r > 1e-9, exp(-r), 0)", "1 / (r + 1e-7) - r"]
)
def test_a_guard_in_a_law_does_not_shorten_the_steps(simulate, law):
    keys = SWARM | ALONE | {"forces.F": law, "initial.prey": 20, "time.end": 0.1}
    assert simulate(keys).info["steps"] < 50


@pytest.mark.parametrize(("law", "when"), [("-1 / r", 0.5), ("-1 / r^2", 1 / 3)])
def test_prey_that_merge_stop_the_run(law, when):
    keys = SWARM | from_arrays(prey=[[0, 0], [1, 0]]) | {"forces.F": law, "time.end": 3}
    with pytest.raises(Diverged, match=r"prey 0 and 1 are .* repel them more"):
        run(keys, "run.h5")
    assert info("run.h5")["time"] == pytest.approx(when, abs=1e-4)


def test_prey_that_merge_gently_stay_together(simulate):
    opened = simulate(SWARM | from_arrays(prey=[[0, 0], [1, 0]]) | {"forces.F": -1, "time.end": 2})
    np.testing.assert_allclose(opened.frame("prey"), [[0.5, 0]] * 2, atol=1e-4)


@pytest.mark.parametrize("steps", [{"tolerance": 1e-4}, {"tolerance": 1e-10}, {"step": 0.1}])
def test_a_swarm_that_has_come_to_rest_has_no_order(simulate, steps):
    found = simulate(SECOND | ALONE | {"initial.prey": 3, "time": steps | {"end": 300}}).info
    assert found["polarization_mean"] == found["milling_mean"] == 0


@pytest.mark.parametrize("average", [True, False])
def test_the_papers_pairs_keep_their_multipoles_beside_typed_predators(simulate, average):
    keys = SWARM | {
        "initial": {"preset": "ring", "prey": 90},
        "time": {"end": 0.2, "tolerance": 1e-10},
    }
    keys |= {"forces": {"G": "exp(-r)", "average": average}}
    typed = simulate(keys | {"forces.F": "1 / r - r"}).frame("prey")
    np.testing.assert_allclose(
        simulate(keys | {"solver.forces": "multipole"}).frame("prey"), typed, atol=1e-7
    )


def test_the_jitter_of_noise_is_not_called_a_chase(simulate):
    keys = {"initial": {"preset": "ring", "prey": 100}, "dynamics.noise": 0.05, "time.step": 0.02}
    assert simulate(SWARM | keys).outcome == "undecided"


def test_fast_prey_do_not_pass_through_a_short_range_unnoticed(simulate):
    start = from_arrays(prey=[[-40, 0], [40, 0]], prey_velocity=[[9, 0], [-9, 0]])
    forces = {"F": "1e5 * (0.2 - r)", "range": 0.2}
    opened = simulate(
        SECOND | start | {"forces": forces, "parameters.prey_friction": 0, "time.end": 9}
    )
    np.testing.assert_allclose(opened.frame("prey_velocity"), [[-9, 0], [9, 0]], atol=1e-3)


def test_the_series_are_what_the_frames_show_wherever_the_box_cuts_a_group(simulate):
    prey, velocities = np.random.default_rng(3).normal(size=(2, 50, 2))
    velocities += prey @ [[0, 1], [-1, 0]] + [1, 0]
    velocities[0] = 0
    arms, speeds = prey - prey.mean(axis=0), np.hypot(*velocities.T)
    radii = np.hypot(*arms.T)
    expected = {
        "polarization": np.linalg.norm((velocities[1:] / speeds[1:, None]).sum(axis=0)) / 50,
        "milling": abs((arms[:, 0] @ velocities[:, 1]) - arms[:, 1] @ velocities[:, 0])
        / (radii @ speeds),
        "speed": speeds.mean(),
        "outer_radius": radii.max(),
        "offset": np.hypot(*(prey.mean(axis=0) - [-3, 1])),
        "nearest": separations(prey, np.array([[-3, 1]]))[1].min(),
    }
    start = from_arrays(prey=prey, prey_velocity=velocities, predator=[[-3, 1]])
    for space in ({}, {"domain.size": [20, 15]}):
        series = simulate(SECOND | start | space | {"time.end": 0}).series
        assert {name: series[name][0] for name in expected} == pytest.approx(expected)


def test_means_and_verdicts_depend_neither_on_output_nor_on_resumes():
    keys = VICSEK | {"dynamics.noise": 2, "domain.size": 5, "initial.prey": 50, "time.end": 3000}
    run(keys, "unbroken.h5")
    for end in (0, 203, 3000):
        run(keys | {"time.end": end}, "run.h5", resume=True)
    assert_same_run("run.h5", "unbroken.h5")


def test_parameters_may_have_any_name_and_sign_and_keep_their_old_spellings():
    def values(parameters, law):
        case = hpc.load_case(SWARM, {"parameters": parameters, "forces.F": law})
        return case.laws().values

    assert values({"A": 3, "Kill_Radius": 1}, "a * r").items() >= {"a": 3, "kill_radius": 1}.items()
    found = values({"B": 3, "a": -2, "λ": "B / a"}, "λ * r")
    assert found.items() >= {"B": 3, "b": 0.2, "a": -2, "λ": -1.5}.items()


def test_what_deserves_a_word_gets_one(simulate, caplog):
    keys = SWARM | ALONE | {"initial.prey": 20, "time.end": 1}
    warn_once.cache_clear()
    with caplog.at_level(logging.WARNING):
        hpc.load_case({}, keys | {"forces.F": "-r", "parameters": {"spare_one": 1, "c": 9}})
        simulate(keys | {"forces": {"F": 7, "range": 0.01}})
    assert "parameters.spare_one is used by no formula" in caplog.text
    assert "parameters.c is used by no law" in caplog.text and "parameters.b" not in caplog.text
    assert "forces.F jumps from 7 to 0 at forces.range" in caplog.text


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"forces.alignment": 1}, "forces.alignment = 1 has no effect without dynamics.order = 2"),
        ({"initial.speed": 1}, "initial.speed = 1 has no effect without dynamics.order = 2"),
        ({"dynamics.speed": 1}, "dynamics.speed = 1 has no effect with dynamics.rule"),
        (SECOND | {"forces.alignment": 1}, "needs parameters.prey_friction. Set it to 0"),
        (VICSEK | {"forces.F": "r"}, 'forces.F = "r" has no effect with dynamics.rule = "vicsek"'),
        (VICSEK | {"dynamics.hold_center": True}, "dynamics.hold_center = true has no effect"),
        (VICSEK | {"dynamics.order": 2}, "dynamics.order = 2 has no effect with dynamics.rule"),
        ({"domain.size": 3, "dynamics.hold_center": True}, "hold_center needs open space"),
        ({"domain.size": 3, "solver.forces": "multipole"}, "cannot sum a box with domain.size"),
        ({"domain.size": [3, 2], "initial.width": 2.5}, "initial.width = 2.5 does not fit"),
        ({"domain.size": 3, "forces.range": 1.5, "solver.forces": "cells"}, "less than half"),
        ({"domain.size": [1, 2, 3]}, r"must be \[Lx, Ly\]"),
        ({"parameters.k": 1}, "unknown key parameters.k"),
        ({"forces.F": "k * r"}, "forces.F = .* k"),
        ({"forces.F": "r", "parameters.r": 1}, "parameters.r takes the name of the distance"),
        ({"forces.F": "r", "parameters.kill_radus": 1}, "Did you mean parameters.kill_radius"),
        (VICSEK | {"parameters.noise": 3}, "Did you mean dynamics.noise"),
        (SECOND | {"forces.propulsion": "1 - r"}, "forces.propulsion = .* r"),
        ({"forces.F": "r", "parameters.b": -1, "initial.preset": "ring"}, "b not below"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(keys, problem):
    with pytest.raises(InputError, match=problem):
        hpc.load_case(SWARM, keys)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (VICSEK | {"forces.G": "sqrt(r - 9)"}, r"t = 0: at r = \S+, forces.G takes the root"),
        (
            SECOND | {"forces.alignment": "log(r - 9)", "parameters.prey_friction": 0},
            "forces.alignment takes the logarithm",
        ),
        (SECOND | {"forces.propulsion": "1 + sqrt(2 - s)"}, "at s = 2, forces.propulsion takes"),
        (SECOND | {"forces.propulsion": "s^2", "initial.speed": 1}, "keep them bounded"),
    ],
)
def test_a_law_that_fails_is_named(keys, said):
    with pytest.raises(Diverged, match=said):
        run(keys | {"initial.prey": 5}, "run.h5")
