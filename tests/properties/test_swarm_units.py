"""A random swarm with no numerical key gives the same answer in any units of length and time."""

import random

import numpy as np
import pytest

from tests.hpc.models.swarm.laws.test_typed_laws import as_function
from tests.hpc.models.swarm.test_papers_model import reference
from tests.plain.swarm import pair_sums, predator_forces
from tests.properties.seeds import over_seeds

# In the units L and T, with U for the unit of force. Each is compiled once for all seeds.
PAIR_LAWS = ["U * (L / r - r / L)", "U * (3 * exp(-4 * r / L) - exp(-r / L)) * r / L"]
LAWS = {"G": "U * b * L / r", "H": "U * c * exp(-(r / L)^2) * r / L"}
SECOND_ORDER = {"alignment": "exp(-r / L) / T", "propulsion": "(1 - (s * T / L)^2) / T"}
COUNT, END = 12, 3


def in_units(seed, L, T, noise=0, kill_radius=0, end=END):
    """The keys of one swarm, and its start in the units 1."""
    pick, numbers = random.Random(seed).choice, np.random.default_rng(seed)
    order = 1 + seed % 2
    laws = {"F": pick(PAIR_LAWS)} | LAWS | (SECOND_ORDER if order == 2 else {})
    start = numbers.random((order, COUNT + 1, 2))
    arrays = {"prey": L * start[0, :-1], "predator": L * start[0, -1:]}
    parameters = {"L": L, "T": T, "U": L / T**order, "b": pick([0.05, 0.2]), "c": pick([0.5, 2])}
    if order == 2:
        arrays |= {
            "prey_velocity": L / T * start[1, :-1],
            "predator_velocity": L / T * start[1, -1:],
        }
        parameters |= {"prey_friction": pick([0, 0.5]) / T, "predator_friction": 1 / T}
    keys = {
        "model": "swarm",
        "initial": arrays,
        "forces": laws,
        "parameters": parameters | {"kill_radius": kill_radius * L},
        "dynamics": {"order": order, "noise": noise * L / T ** (order - 0.5)},
        "time.end": end * T,
        "output": {"frame_every": end * T, "series_every": end * T / 7},
    }
    return keys, start


def random_units(seed):
    """Each is at one end of its range as often as not."""
    return (10.0 ** np.random.default_rng([seed, 1]).uniform(-12, 12, 2).clip(-6, 6)).tolist()


@over_seeds(8)
def test_a_swarm_in_any_units_agrees_with_scipy(simulate, seed):
    L, T = random_units(seed)
    keys, start = in_units(seed, 1, 1)
    values = keys["parameters"]
    law = {name: as_function(text, values) for name, text in keys["forces"].items()}

    def rates(state):
        prey, moving = state[0, :-1], state[-1, :-1]
        on_prey, on_predator = predator_forces(prey, state[0, -1:], law["G"], law["H"])
        on_prey += pair_sums(prey, moving, law["F"], law.get("alignment")) / COUNT
        if len(state) == 1:
            return np.vstack([on_prey, on_predator])
        gain = law["propulsion"](np.linalg.norm(moving, axis=1, keepdims=True))
        on_prey += (gain - values["prey_friction"]) * moving
        return np.array([state[1], np.vstack([on_prey, on_predator - state[1, -1:]])])

    expected = reference(rates, start, [END]).y.reshape(start.shape)
    found = simulate(in_units(seed, L, T)[0]).frame("prey")
    np.testing.assert_allclose(found / L, expected[0, :-1], atol=1e-4)


@pytest.mark.parametrize(("noise", "kill_radius", "end"), [(0, 0, 100), (0, 0.1, 3), (0.3, 0.1, 1)])
@over_seeds(4)
def test_units_change_no_step_capture_or_finding(simulate, seed, noise, kill_radius, end):
    L, T = random_units(seed)
    plain, scaled = (
        simulate(in_units(seed, *units, noise, kill_radius, end)[0]) for units in ((1, 1), (L, T))
    )
    assert scaled.outcome == plain.outcome
    assert (scaled.settling_time or 0) / T == pytest.approx(plain.settling_time or 0, abs=1e-5)
    assert scaled.events["time"] / T == pytest.approx(plain.events["time"], abs=1e-5)
    assert scaled.info["steps"] == pytest.approx(plain.info["steps"], rel=0.1)
    for name in ("polarization_mean", "milling_mean"):
        assert scaled.info.get(name) == pytest.approx(plain.info.get(name), abs=1e-3)
    if end <= END:  # Rounding has had no time to grow.
        np.testing.assert_allclose(scaled.frame("prey") / L, plain.frame("prey"), atol=1e-5)


@pytest.mark.parametrize(("L", "T"), [(1e-5, 1), (1e6, 1e-6), (1e-6, 1e6)])
def test_the_papers_ring_forms_and_is_named_in_any_units(simulate, L, T):
    def ring(L, T):
        values = {"a": 1 / T, "b": 0.2 * L**2 / T, "c": 0.4 * L**3 / T, "k": L**2 / T}
        return simulate(
            {"model": "swarm", "parameters": values, "forces.F": "k / r - a * r"}
            | {"initial": {"prey": 50, "width": L}, "time.end": 60 * T}
            | {"output": {"frame_every": 60 * T, "series_every": 5 * T}}
        )

    plain, scaled = ring(1, 1), ring(L, T)
    assert (scaled.outcome, scaled.settling_time / T) == ("ring", pytest.approx(20))
    radii = scaled.series["inner_radius"] / L
    assert radii == pytest.approx(plain.series["inner_radius"], abs=1e-4)
    assert radii[1] == pytest.approx(0.496, abs=1e-3)
