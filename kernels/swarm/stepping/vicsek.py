"""Steps by the rule of Vicsek et al. (1995), with predators. All turn at once, and then all move.

A prey turns to the sum of the unit headings within range and of the predators' pushes, and then by
a random angle. A predator turns to the sum of its pulls. Speeds are fixed.

A state has the velocities of the step that led to it. The one stage holds the predators' forces,
and `swarm.trial` is the state itself.
"""

import numpy as np

from kernels.compile.arrays import (
    Doubles1D,
    Doubles2D,
    copy_into,
    max_norm,
    row_from,
)
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.swarm.forces import set_predator_forces, sum_pairs
from kernels.swarm.local_swarm import CHUNK, LocalSwarm, chunk_length, global_max
from kernels.swarm.space import wrapped
from kernels.swarm.stepping.brownian import subkey
from kernels.swarm.stepping.contacts import find_contacts
from kernels.swarm.stepping.noise import draw_angles
from kernels.swarm.stepping.progress import Progress
from kernels.swarm.survey import survey

_STRAIGHT_LINE = np.array([[1.0], [0.0], [0.0], [0.0]])  # as the dense output of one stage


@borrowing_kernel
def advance(
    swarm: LocalSwarm,
    progress: Progress,
    until: float,
    most_steps: int,
    times: Doubles1D,
    surveys: Doubles2D,
) -> int:
    """As `loop.advance`. A time counts as its nearest step, and a contact cuts no step short."""
    rules, state, done = swarm.rules, swarm.state, 0
    step = progress.length = rules.step_numerator / rules.step_denominator
    while True:
        while done < len(times) and times[done] / step < progress.steps + 0.5:
            survey(swarm, state, 0.0, surveys[done])
            done += 1
        if until / step < progress.steps + 0.5 or not most_steps:
            return done
        if not _turn(swarm, progress.steps):
            progress.is_stuck = True
            return done
        if rules.kill_radius:
            swarm.features.detect_contact(swarm, progress)
        for axis in range(2):
            positions, velocities = row_from(state, axis, 0), row_from(state, 2 + axis, 0)
            side = rules.box[axis]
            for j in range(state.shape[1]):
                positions[j] = wrapped(positions[j] + step * velocities[j], side)
        progress.steps += 1
        most_steps -= 1
        if progress.has_contact:
            return done


@borrowing_kernel
def detect_contact(swarm: LocalSwarm, progress: Progress) -> None:
    """Find the prey that come within the kill radius during the move that is about to be made."""
    copy_into(swarm.stages[0], swarm.state[2:])  # The forces have been used.
    furthest = progress.length * max(swarm.rules.prey_speed, swarm.rules.predator_speed)
    fraction = find_contacts(swarm, progress, _STRAIGHT_LINE, swarm.stages, furthest, 0.0)
    progress.has_contact = fraction <= 1


@borrowing
def _turn(swarm: LocalSwarm, step: int) -> bool:
    """Set all velocities. Returns False, with nothing changed, if a law has no finite value."""
    state, prey, forces = swarm.state, swarm.local_prey, swarm.stages[0]
    particles = state.shape[1]
    if particles > prey:
        set_predator_forces(swarm, state, forces)
        largest = max(max_norm(forces[0], particles), max_norm(forces[1], particles))
        if not global_max(swarm, largest) < np.inf:
            return False
    sum_pairs(swarm)
    for first in range(0, prey, CHUNK):
        _turn_prey(swarm, step, first, chunk_length(swarm, first))
    for z in range(prey, particles):
        pull, speed = np.hypot(forces[0, z], forces[1, z]), swarm.rules.predator_speed
        moves = pull != 0 and not swarm.is_fixed[z - prey]
        for axis in range(2):
            state[2 + axis, z] = forces[axis, z] / pull * speed if moves else 0.0
    return True


@borrowing
def _turn_prey(swarm: LocalSwarm, step: int, first: int, count: int) -> None:
    """For one chunk. A prey whose sum is 0 keeps its heading, until the noise turns it."""
    rules, cosines, sines = swarm.rules, swarm.scratch.dx, swarm.scratch.dy
    speed = rules.prey_speed
    for axis in range(2):
        sums, pushes = (
            row_from(swarm.pair_sums, axis, first),
            row_from(swarm.stages[0], axis, first),
        )
        for j in range(count):
            sums[j] *= 1 / speed  # from velocities to unit headings
        if len(swarm.is_fixed):
            for j in range(count):
                sums[j] += pushes[j]
    draw_angles(swarm, subkey(rules.noise_key, 2 * step), first, count, rules.noise)
    sum_x, sum_y = row_from(swarm.pair_sums, 0, first), row_from(swarm.pair_sums, 1, first)
    vx, vy = row_from(swarm.state, 2, first), row_from(swarm.state, 3, first)
    for j in range(count):
        size = max(abs(sum_x[j]), abs(sum_y[j]))  # Unscaled, their squares might overflow.
        x, y = (sum_x[j] / size, sum_y[j] / size) if size else (vx[j], vy[j])
        scale = speed / np.sqrt(x * x + y * y)
        vx[j] = (x * cosines[j] - y * sines[j]) * scale
        vy[j] = (x * sines[j] + y * cosines[j]) * scale
