"""Random swarms move alike however they are written down."""

import random

import numpy as np
import pytest

from tests.properties.seeds import over_seeds

END = 3


def random_swarm(seed):
    pick, numbers = random.Random(seed).choice, np.random.default_rng(seed)
    order, hunters = pick([1, 1, 2]), pick([0, 1, 1, 3])
    start = {
        "prey": numbers.random((pick([2, 17, 230]), 2)),
        "predator": numbers.random((hunters, 2)),
    }
    if order == 2:
        start |= {
            f"{name}_velocity": numbers.normal(0, 0.2, xy.shape) for name, xy in start.items()
        }
    parameters = {"a": pick([0.5, 1]), "b": pick([0.2, 1]), "c": pick([0.1, 0.8])}
    parameters |= {"p": pick([1.5, 3]), "q": pick([2, 2.5]), "kill_radius": 0.03}
    keys = {
        "model": "swarm",
        "parameters": parameters,
        "dynamics": {"order": order, "hold_center": pick([False, False, True])},
        "dynamics.fixed_predators": pick([False, False, [0]]) if hunters else False,
        "time": {"end": END, "tolerance": 1e-11},
    }
    return keys, start


@pytest.mark.slow
@over_seeds(6)
def test_equivalent_swarms_agree(simulate, seed):
    keys, start = random_swarm(seed)
    numbers = np.random.default_rng(seed)
    angle, order = numbers.uniform(0, 6), numbers.permutation(len(start["prey"]))
    mirror = np.array([[np.cos(angle), np.sin(angle)], [np.sin(angle), -np.cos(angle)]])
    shift = 0 if keys["dynamics"]["hold_center"] else np.array([30.0, -7.0])

    def run_with(changes, arrays=start):
        np.savez("start.npz", **arrays)
        return simulate(keys | {"initial.file": "start.npz"} | changes)

    def assert_agrees(run, prey=np.asarray, predator=np.asarray, time_unit=1.0):
        for name, seen in (("prey", prey), ("predator", predator)):
            np.testing.assert_allclose(run.frame(name), seen(plain.frame(name)), atol=1e-6)
        assert run.events["time"] / time_unit == pytest.approx(plain.events["time"], abs=1e-6)
        assert run.outcome == plain.outcome

    plain = run_with({})
    moved = {name: xy @ mirror + shift * ("velocity" not in name) for name, xy in start.items()}
    moved |= {name: xy[order] for name, xy in moved.items() if name.startswith("prey")}
    assert_agrees(
        run_with({}, moved), lambda xy: xy[order] @ mirror + shift, lambda xy: xy @ mirror + shift
    )
    assert_agrees(run_with({"solver": {"forces": "multipole", "tolerance": 1e-13}}))

    pull = "c * r^(1 - p)" if keys["dynamics"]["order"] == 1 else "c / (1 + r^p)"
    laws = {"F": "1 / r - a * r", "G": "b * r^(1 - q)", "H": pull}
    assert_agrees(run_with({"forces": laws}))
    if keys["dynamics"]["order"] == 1:  # In units of half the length and a third of the time.
        scaled = {name: f"2 / 3 * ({law.replace('r', '(r / 2)')})" for name, law in laws.items()}
        changes = {"forces": scaled, "parameters.kill_radius": 0.06, "time.end": 3 * END}
        run = run_with(changes, {name: 2 * xy for name, xy in start.items()})
        assert_agrees(run, lambda xy: 2 * xy, lambda xy: 2 * xy, time_unit=3)

    stopped = run_with({"time.stop_when_settled": True})
    assert (stopped.outcome, stopped.settling_time) == (plain.outcome, plain.settling_time)
