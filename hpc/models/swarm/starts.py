"""A swarm's initial states. Every rank makes the whole of it, and all make the same."""

import numpy as np

from hpc.errors import InputError
from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.start_files import Bodies
from kernels.random_streams import Stream, uniform_rows
from kernels.swarm.pairs import Doubles
from kernels.swarm.ring import inner_radius, radius_holding

_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
_NUDGE = 0.02  # of the ring's inner radius, so that an unstable ring does not stay in balance


def make_start(case: SwarmCase, given: Bodies | None) -> Doubles:
    prey, predators = given or (_ring(case) if case.initial.preset == "ring" else _random(case))
    state = np.zeros((2 * case.dynamics.order, len(prey) + len(predators)))
    state[: prey.shape[1]] = np.concatenate([prey, predators]).T
    if case.dynamics.hold_center:
        # Predators that were placed keep their places; others go along with the swarm.
        placed = given or case.initial.predator_positions
        state[:2, : len(prey) if placed else None] -= prey[:, :2].mean(axis=0)[:, None]
        state[2:, : len(prey)] -= state[2:, : len(prey)].mean(axis=1, keepdims=True)
    if case.initial.predator_positions:
        state[:2, len(prey) :] = np.transpose(case.initial.predator_positions)
    state[2:, len(prey) :][:, case.dynamics.fixed_flags(len(predators))] = 0
    _refuse_coincident(state, len(prey), caught_at_once=case.parameters.kill_radius > 0)
    return state


def _random(case: SwarmCase) -> Bodies:
    prey, predators = (
        uniform_rows(
            case.seed, Stream.START_NOISE, species, range(1), range(2 * (count or 0))
        ).reshape(-1, 2)
        for species, count in enumerate((case.initial.prey, case.initial.predators))
    )
    return prey, predators


def _ring(case: SwarmCase) -> Bodies:
    """A sunflower spiral with the continuum's density, around predators that act as one."""
    count, pack = case.initial.prey or 0, case.initial.predators or 0
    a, b, q = case.parameters.a, case.parameters.b * pack, case.parameters.q
    turn = uniform_rows(case.seed, Stream.START_NOISE, 0, range(1), range(1))[0, 0]
    radii = radius_holding((np.arange(count) + 0.5) / count, a, b, q)
    prey = radii * np.exp(1j * _GOLDEN_ANGLE * np.arange(count))
    predators = (
        _NUDGE * inner_radius(a, b, q) * np.exp(2j * np.pi * (turn + np.arange(pack) / (pack + 1)))
    )
    return prey.view(float).reshape(-1, 2), predators.view(float).reshape(-1, 2)


def _refuse_coincident(state: Doubles, prey: int, caught_at_once: bool) -> None:
    """A force between particles in one place has no direction. Predators ignore one another."""
    places = state[0] + 1j * state[1]
    order = np.argsort(places, kind="stable")
    for index in np.flatnonzero(places[order[1:]] == places[order[:-1]]):
        first, second = order[index : index + 2]
        if second < prey or (first < prey and not caught_at_once):
            other = f"prey {second}" if second < prey else f"predator {second - prey}"
            raise InputError(
                f"prey {first} and {other} (counted from 0) both start at ({state[0, first]:g}, "
                f"{state[1, first]:g}). Move one of them"
                + (", or set parameters.kill_radius." if second >= prey else ".")
            )
