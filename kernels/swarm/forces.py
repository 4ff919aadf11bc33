"""The equations of motion. With N prey at x_j, and predators z, the force is

    on prey j:      (1/N) Σ_k F(r) u  +  Σ_z G(r) u  +  propulsion(|v_j|) v_j
    on a predator:  (1/N) Σ_j H(r) u

where r is the distance between the two particles, and u is the unit vector from the other one to
prey j. In the first-order model a force is a velocity. In the second-order model it is
mass × acceleration + friction × velocity.

The sum over other prey k is the work of `sums/`, and has no 1/N unless the rules ask for averages.
Chen and Kolokolnikov's F = 1 / r - a r leaves only its repulsion to that sum, since its attraction
adds up to -a (x_j - the prey's centre).
"""

import numpy as np

from kernels.compile.arrays import Doubles, fill, row_from
from kernels.compile.decorators import borrowing, borrowing_kernel, inlined
from kernels.compile.hints import keep_small, never_inline
from kernels.compile.intrinsics import address_of
from kernels.swarm.laws import apply_law
from kernels.swarm.local_swarm import (
    CHUNK,
    PREDATORS_AT_ONCE,
    LocalSwarm,
    add_to_exact_sum,
    chunk_length,
    set_separations,
    sum_over_prey,
    take_exact_sum,
)
from kernels.swarm.space import X, Y


@borrowing
def set_derivative(swarm: LocalSwarm, is_bounded: bool, derivative: Doubles) -> bool:
    """Set `derivative` [row, particle] to the time derivative at `swarm.trial`, without noise.

    `is_bounded` says whether this rank's part of that state is safe from overflow. If any rank's is
    not, all return False and the derivative is not set.
    """
    rules, state, forces = swarm.rules, swarm.trial, derivative[-2:]
    if rules.attraction:
        sum_over_prey(swarm, state)
    if not is_bounded:
        # An exact sum's last entry counts values that are not finite, and makes the total NaN. So
        # all ranks learn of this without a message of its own.
        swarm.scratch.exact_sums[0, -1] += 1
    position_sums = set_predator_forces(swarm, state, forces)
    if np.isnan(position_sums[0]):
        return False
    sum_pairs(swarm)
    weight = 1 / swarm.total_prey if rules.averages else 1.0
    attraction = rules.attraction if rules.averages else rules.attraction * swarm.total_prey
    for axis in range(2):
        force, sums = row_from(forces, axis, 0), row_from(swarm.pair_sums, axis, 0)
        positions, centre = row_from(state, axis, 0), position_sums[axis] / swarm.total_prey
        for j in range(swarm.local_prey):
            force[j] += weight * sums[j] - attraction * (positions[j] - centre)
    if rules.propulsion.function:
        swarm.features.propel(swarm, forces)
    if rules.holds_centre:  # The swarm's centre is kept from moving.
        swarm.features.subtract_means(swarm, forces)
    if len(state) == 4:  # The second-order model has velocities as well as positions.
        swarm.features.apply_inertia(swarm, derivative)
    for z in range(len(swarm.is_fixed)):
        if swarm.is_fixed[z]:
            for row in range(len(state)):
                derivative[row, swarm.local_prey + z] = 0.0
    return True


@inlined
def sum_pairs(swarm: LocalSwarm) -> None:
    """Set `swarm.pair_sums` from `swarm.trial`."""
    if swarm.has_sum_in_python:
        swarm.sum_pairs_in_python(0)
    else:
        swarm.features.sum_pairs(swarm, swarm.trial, 0)


@borrowing
def set_predator_forces(swarm: LocalSwarm, state: Doubles, forces: Doubles) -> tuple[float, float]:
    """Set `forces` [axis, particle] to the terms in G and H.

    A predator's force is a sum over the prey of all ranks. The caller may have put something into
    the first two exact sums, which go in the same message. Their totals are returned.
    """
    keep_small()
    prey, particles, scratch = swarm.local_prey, state.shape[1], swarm.scratch
    fill(forces, 0.0)
    callers_totals = 0.0, 0.0
    # There is one batch even if there are no predators, for the caller's sums.
    for batch in range(prey, max(particles, prey + 1), PREDATORS_AT_ONCE):
        predators = min(PREDATORS_AT_ONCE, particles - batch)
        for first in range(0, prey, CHUNK):
            for z in range(predators):
                _add_one_predator(swarm, state, batch + z, first, forces, 2 + 2 * z)
        swarm.sum_over_ranks(2 + 2 * predators)
        if batch == prey:
            callers_totals = take_exact_sum(scratch, X), take_exact_sum(scratch, Y)
        for z in range(predators):
            for axis in range(2):
                total = take_exact_sum(scratch, 2 + 2 * z + axis)
                forces[axis, batch + z] = total / swarm.total_prey
    return callers_totals


@borrowing
def _add_one_predator(
    swarm: LocalSwarm, state: Doubles, z: int, first: int, forces: Doubles, which_sum: int
) -> None:
    """For particle z and the chunk of prey that begins with `first`: add G to those prey's forces,
    and H to two exact sums, from `which_sum` on."""
    never_inline()
    count, scratch = set_separations(swarm, state, state[0, z], state[1, z], first), swarm.scratch
    distances, pushes, pulls = scratch.distance, scratch.spare, scratch.other_spare
    apply_law(swarm.rules.push, address_of(distances), address_of(pushes), count)
    apply_law(swarm.rules.pull, address_of(distances), address_of(pulls), count)
    for j in range(count):
        inverse = 1 / distances[j]
        pushes[j] = pushes[j] * inverse if distances[j] else 0.0
        pulls[j] = pulls[j] * inverse if distances[j] else 0.0
    for axis in range(2):
        offsets, force = scratch.dy if axis else scratch.dx, row_from(forces, axis, first)
        for j in range(count):
            force[j] += pushes[j] * offsets[j]
            offsets[j] *= pulls[j]
        add_to_exact_sum(swarm, which_sum + axis, offsets, count)


@borrowing_kernel
def propel(swarm: LocalSwarm, forces: Doubles) -> None:
    """Add the prey's self-propulsion to `forces` [axis, particle]."""
    speeds, gains = swarm.scratch.spare, swarm.scratch.other_spare
    for first in range(0, swarm.local_prey, CHUNK):
        count = chunk_length(swarm, first)
        vx, vy = row_from(swarm.trial, 2, first), row_from(swarm.trial, 3, first)
        for j in range(count):
            speeds[j] = np.sqrt(vx[j] * vx[j] + vy[j] * vy[j])
        apply_law(swarm.rules.propulsion, address_of(speeds), address_of(gains), count)
        for axis in range(2):
            force, velocity = row_from(forces, axis, first), vy if axis else vx
            for j in range(count):  # A law such as 1 / s - 1 leaves a prey at rest alone.
                force[j] += gains[j] * velocity[j] if speeds[j] else 0.0


@borrowing_kernel
def apply_inertia(swarm: LocalSwarm, derivative: Doubles) -> None:
    """Turn the forces in the last two rows into accelerations, and put velocities in the first."""
    rules, prey, particles = swarm.rules, swarm.local_prey, derivative.shape[1]
    for axis in range(2):
        for first, count, friction, mass in (
            (np.int64(0), prey, rules.prey_friction, rules.prey_mass),
            (prey, particles - prey, rules.predator_friction, rules.predator_mass),
        ):
            velocity = row_from(swarm.trial, 2 + axis, first)
            motion, force = row_from(derivative, axis, first), row_from(derivative, 2 + axis, first)
            for j in range(count):
                motion[j], force[j] = velocity[j], (force[j] - friction * velocity[j]) / mass


@borrowing_kernel
def subtract_means(swarm: LocalSwarm, values: Doubles) -> None:
    """Take from each prey's `values` [axis, particle] their mean over the prey of all ranks."""
    sum_over_prey(swarm, values)
    swarm.sum_over_ranks(2)
    for axis in range(2):
        mean = take_exact_sum(swarm.scratch, axis) / swarm.total_prey
        for j in range(swarm.local_prey):
            values[axis, j] -= mean
