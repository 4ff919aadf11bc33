"""A swarm's initial state.

Each rank makes its own share of a preset, from random numbers that depend on a prey's id alone. A
start from a file is prepared on the root, and scattered. Both give a state [row, particle], with
this rank's prey and then all predators.
"""

import numpy as np

from hpc.errors import InputError
from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.initial.files import Bodies
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import share
from kernels.compile.arrays import Doubles
from kernels.compile.exact_sums import DIGITS, add_values, take_sum
from kernels.compile.random_streams import Stream, uniform_rows
from kernels.swarm.ring import inner_radius, radius_holding
from kernels.swarm.space import wrap

_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
_NUDGE = 0.02  # of the ring's inner radius, so that an unstable ring does not stay in balance


def preset_start(case: SwarmCase, comm: Communicator) -> Doubles:
    """The state of this rank's share of the prey, by `initial.preset`."""
    mine = share(case.initial.prey or 0, comm.size, comm.rank)
    bodies = _ring(case, mine) if case.initial.preset == "ring" else _random(case, mine)
    return _as_state(case, bodies, mine, case.initial.prey or 0, comm)


def given_start(case: SwarmCase, given: Bodies | None, comm: Communicator, shared: bool) -> Doubles:
    """The same from the bodies that the root has read. Unless `shared`, each rank gets all prey."""
    states = []
    with comm.sharing_errors():
        if given:
            prey = len(given[0])
            whole = _as_state(case, given, range(prey), prey, Communicator())
            for rank in range(comm.size):
                theirs = share(prey, comm.size, rank) if shared else range(prey)
                states.append(np.hstack([whole[:, theirs.start : theirs.stop], whole[:, prey:]]))
    return comm.scatter(states)


def _as_state(
    case: SwarmCase, bodies: Bodies, mine: range, all_prey: int, comm: Communicator
) -> Doubles:
    """Apply the case's speeds, centring, predators' positions and box to the prey of ids `mine`."""
    prey, predators = map(len, bodies)
    state = np.zeros((case.state_rows, prey + predators))
    state[: bodies[0].shape[1]] = np.concatenate(bodies).T
    if speed := case.dynamics.speed or case.initial.speed:
        _set_speeds(case, state[2:, :prey], mine, speed)
    if case.dynamics.hold_center:
        # Predators that were placed stay there; others go along with the swarm.
        placed = case.initial.file or case.initial.predator_positions
        for row, values in enumerate(state):
            values[: prey if placed or row > 1 else None] -= _total(values[:prey], comm) / all_prey
    if case.initial.predator_positions:
        state[:2, prey:] = np.transpose(case.initial.predator_positions)
    state[2:, prey:][:, case.dynamics.fixed_flags(predators) | case.is_vicsek] = 0
    wrap(state, case.box)
    if not case.is_vicsek:
        with comm.sharing_errors():
            _refuse_coincident(state, mine, caught_at_once=case.parameters.kill_radius > 0)
    return state


def _total(values: Doubles, comm: Communicator) -> float:
    """Their exact sum over all ranks."""
    add_values(digits := np.zeros(DIGITS, np.int64), values)
    comm.allreduce_sum(digits)
    return float(take_sum(digits))


def _set_speeds(case: SwarmCase, velocities: Doubles, mine: range, speed: float) -> None:
    """Scale velocities to that speed. A prey that has no heading gets a random one."""
    angles = 2 * np.pi * uniform_rows(case.seed, Stream.START_HEADINGS, 0, range(1), mine)[0]
    headings = np.where(velocities.any(axis=0), velocities, [np.cos(angles), np.sin(angles)])
    velocities[:] = headings / np.hypot(*headings) * speed


def _random(case: SwarmCase, mine: range) -> Bodies:
    """Uniform in a square with a corner at the origin, or in the whole box."""
    sides = case.initial.width or (case.box if case.box.width else 1.0)
    prey, predators = (
        uniform_rows(
            case.seed, Stream.START_NOISE, species, range(1), range(2 * span.start, 2 * span.stop)
        ).reshape(-1, 2)
        * sides
        for species, span in enumerate((mine, range(case.initial.predators or 0)))
    )
    return prey, predators


def _ring(case: SwarmCase, mine: range) -> Bodies:
    """Prey on a sunflower spiral with the theory's density, around predators that act as one."""
    count, pack, values = case.initial.prey or 0, case.initial.predators or 0, case.laws().values
    a, b, q = values["a"], values["b"] * pack, values["q"]
    turn = uniform_rows(case.seed, Stream.START_NOISE, 0, range(1), range(1))[0, 0]
    ids = np.arange(mine.start, mine.stop)
    prey = radius_holding((ids + 0.5) / count, a, b, q) * np.exp(1j * _GOLDEN_ANGLE * ids)
    predators = (
        _NUDGE * inner_radius(a, b, q) * np.exp(2j * np.pi * (turn + np.arange(pack) / (pack + 1)))
    )
    middle = np.divide(case.box, 2)
    return prey.view(float).reshape(-1, 2) + middle, predators.view(float).reshape(-1, 2) + middle


def _refuse_coincident(state: Doubles, ids: range, caught_at_once: bool) -> None:
    """A force between particles in one place has no direction. Predators ignore one another."""
    positions, prey = state[0] + 1j * state[1], len(ids)
    order = np.argsort(positions, kind="stable")
    for index in np.flatnonzero(positions[order[1:]] == positions[order[:-1]]):
        first, second = order[index : index + 2]
        if second < prey or (first < prey and not caught_at_once):
            other = f"prey {ids[second]}" if second < prey else f"predator {second - prey}"
            raise InputError(
                f"prey {ids[first]} and {other} (counted from 0) both start at "
                f"({state[0, first]:g}, {state[1, first]:g}). Move one of them"
                + (", or set parameters.kill_radius." if second >= prey else ".")
            )
