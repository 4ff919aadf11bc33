"""The equations of motion. With N prey, their sums S over pairs, and predators z, forces are

    on prey j:    S_j / N - attraction (x_j - centre) + Σ_z G u + propulsion(|v_j|) v_j
    on predator:  Σ_j H u / N

where u is the unit vector from z to j. In the first-order model a force is a velocity, and in the
second-order one it is mass × acceleration + friction × velocity.
"""

import numpy as np

from kernels.compile.decorators import borrowing, spliced, uncounted
from kernels.compile.exact_sums import take_sum
from kernels.compile.intrinsics import address_of, call_python
from kernels.swarm.laws import apply_law
from kernels.swarm.local_swarm import (
    CHUNK,
    FIRST_SPARE,
    SECOND_SPARE,
    Holding,
    add_exactly,
    add_over_ranks,
)
from kernels.swarm.predators import meet_predators
from kernels.swarm.sums.direct import Doubles, direct_sums
from kernels.swarm.sums.general_laws import sum_all_pairs


@spliced
def sum_pairs(held: Holding) -> None:
    if held.calls.sum_pairs:
        call_python(held.calls.sum_pairs, 0)
    elif held.rules.has_own_pairs:
        sum_all_pairs(held.rules.pairs, held.trial, held.prey, np.int64(0), held.sums, held.scratch)
    else:
        direct_sums(held.trial, held.prey, np.int64(0), held.sums, held.scratch)


@borrowing
def set_rates(held: Holding, is_bounded: bool, rates: Doubles) -> bool:
    """To the derivative at `trial`, without noise. Returns False unless that state is bounded on
    all ranks."""
    rules, state, prey, forces = held.rules, held.trial, held.prey, rates[len(rates) - 2 :]
    for axis in range(2 if rules.attraction else 0):
        add_exactly(held.digits[axis], state[axis, :prey], held.scratch[FIRST_SPARE])
    held.digits[0, -1] += not is_bounded
    totals = meet_predators(held, state, forces)
    if np.isnan(totals[0]):
        return False
    sum_pairs(held)
    share = 1 / held.all_prey if rules.averages else 1.0
    attraction = rules.attraction if rules.averages else rules.attraction * held.all_prey
    for axis in range(2):
        force, sums, places = forces[axis], held.sums[axis], state[axis]
        centre = totals[axis] / held.all_prey
        for j in range(prey):
            force[j] += share * sums[j] - attraction * (places[j] - centre)
    if rules.propulsion.function:
        _propel(held, forces)
    if rules.holds_centre:
        remove_means(held, forces)
    if len(state) == 4:
        _accelerate(held, rates)
    for z in range(len(held.fixed)):
        if held.fixed[z]:
            rates[:, prey + z] = 0.0
    return True


@uncounted
def _propel(held: Holding, forces: Doubles) -> None:
    speeds, gains = held.scratch[FIRST_SPARE], held.scratch[SECOND_SPARE]
    for first in range(0, held.prey, CHUNK):
        count, velocities = min(CHUNK, held.prey - first), held.trial[2:, first:]
        for j in range(count):
            speeds[j] = np.sqrt(velocities[0, j] ** 2 + velocities[1, j] ** 2)
        apply_law(held.rules.propulsion, address_of(speeds), address_of(gains), count)
        for axis in range(2):
            for j in range(count):  # A law such as 1 / s - 1 leaves a prey at rest alone.
                forces[axis, first + j] += gains[j] * velocities[axis, j] if speeds[j] else 0.0


@uncounted
def _accelerate(held: Holding, rates: Doubles) -> None:
    rules = held.rules
    for axis in range(2):
        velocities, forces = held.trial[2 + axis], rates[2 + axis]
        for j in range(len(forces)):
            friction = rules.prey_friction if j < held.prey else rules.predator_friction
            mass = rules.prey_mass if j < held.prey else rules.predator_mass
            rates[axis, j], forces[j] = velocities[j], (forces[j] - friction * velocities[j]) / mass


@borrowing
def remove_means(held: Holding, values: Doubles) -> None:
    """Over all prey, from two rows."""
    for axis in range(2):
        add_exactly(held.digits[axis], values[axis, : held.prey], held.scratch[FIRST_SPARE])
    add_over_ranks(held, 2)
    for axis in range(2):
        mean = take_sum(held.digits[axis]) / held.all_prey
        for j in range(held.prey):
            values[axis, j] -= mean
