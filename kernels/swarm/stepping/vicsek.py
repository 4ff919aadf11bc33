"""Steps by the rule of Vicsek et al. (1995), with predators. All turn at once, and then all move.

A prey turns to the sum of the headings within range and of the predators' pushes, and then by a
random angle. A predator turns to its pull. A state has the velocities of the step that led to it.
"""

from typing import Any

import numpy as np

from kernels.compile.decorators import borrowing_kernel, spliced, uncounted
from kernels.swarm.forces import sum_pairs
from kernels.swarm.local_swarm import CHUNK, DX, DY, Holding, largest
from kernels.swarm.predators import meet_predators
from kernels.swarm.space import largest_size, wrapped
from kernels.swarm.stepping.brownian import NO_BRIDGE, key_after
from kernels.swarm.stepping.contacts import find_contacts
from kernels.swarm.stepping.noise import draw_turns
from kernels.swarm.sums.direct import Doubles
from kernels.swarm.survey import survey

_STRAIGHT = np.array([[1.0], [0.0], [0.0], [0.0]])  # as a dense output


@borrowing_kernel
def advance(
    held: Holding, progress: Any, until: float, most_steps: int, times: Doubles, found: Doubles
) -> int:
    """As in `stepping`. Times count as their nearest steps, and a contact cuts no step short."""
    rules, state, done = held.rules, held.state, 0
    step = rules.step_numerator / rules.step_denominator
    while True:
        while done < len(times) and times[done] / step < progress.steps + 0.5:
            survey(held, state, 0.0, found[done])
            done += 1
        if until / step < progress.steps + 0.5 or not most_steps:
            return done
        if not _turn(held, progress.steps):
            progress.is_stuck = True
            return done
        if rules.kill_radius:
            velocities = state[2:].reshape((1, 2, state.shape[1]))
            furthest = step * max(rules.speed, rules.predator_speed)
            contact = find_contacts(held, step, _STRAIGHT, velocities, furthest, NO_BRIDGE)
            progress.has_contact = contact <= 1
        for axis in range(2):
            places, along, side = state[axis], state[2 + axis], rules.pairs.box[axis]
            for j in range(len(places)):
                places[j] = wrapped(places[j] + step * along[j], side)
        progress.steps += 1
        most_steps -= 1
        if progress.has_contact:
            return done


@spliced
def _turn(held: Holding, step: int) -> bool:
    """Returns False, with nothing changed, if a law has no finite value."""
    state, prey, forces = held.state, held.prey, held.stages[0]
    if len(held.fixed):
        meet_predators(held, state, forces)
        if not largest(held, max(largest_size(forces[0]), largest_size(forces[1]))) < np.inf:
            return False
    sum_pairs(held)
    for first in range(0, prey, CHUNK):
        _turn_prey(held, step, first, min(CHUNK, prey - first))
    for z in range(prey, state.shape[1]):
        pull = np.hypot(forces[0, z], forces[1, z])
        for axis in range(2):
            moves = pull and not held.fixed[z - prey]
            state[2 + axis, z] = forces[axis, z] / pull * held.rules.predator_speed if moves else 0
    return True


@uncounted
def _turn_prey(held: Holding, step: int, first: int, count: int) -> None:
    """One whose sum is 0 keeps its heading, until the noise turns it."""
    speed, cosines, sines = held.rules.speed, held.scratch[DX], held.scratch[DY]
    us, vs = held.state[2, first:], held.state[3, first:]
    xs, ys = held.sums[0, first:], held.sums[1, first:]
    for axis in range(2):
        sums, pushes = held.sums[axis, first:], held.stages[0, axis, first:]
        for j in range(count):
            sums[j] *= 1 / speed
        for j in range(count if len(held.fixed) else 0):
            sums[j] += pushes[j]
    draw_turns(held, key_after(held.rules.noise_key, 2 * step), first, count, held.rules.noise)
    for j in range(count):
        size = max(abs(xs[j]), abs(ys[j]))  # Its square might overflow.
        x, y = (xs[j] / size, ys[j] / size) if size else (us[j], vs[j])
        scale = speed / np.sqrt(x * x + y * y)
        us[j], vs[j] = (
            (x * cosines[j] - y * sines[j]) * scale,
            (x * sines[j] + y * cosines[j]) * scale,
        )
