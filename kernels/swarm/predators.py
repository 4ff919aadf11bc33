"""What passes between a rank's prey and the predators: forces and distances."""

import numpy as np

from kernels.compile.decorators import borrowing, uncounted
from kernels.compile.exact_sums import add_row, take_sum
from kernels.compile.intrinsics import address_of
from kernels.swarm.laws import apply_law
from kernels.swarm.local_swarm import (
    CHUNK,
    DISTANCE,
    DX,
    DY,
    FIRST_SPARE,
    PREDATORS_AT_ONCE,
    SECOND_SPARE,
    Holding,
    add_over_ranks,
    look_from,
)
from kernels.swarm.space import extent
from kernels.swarm.sums.direct import Doubles


@borrowing
def meet_predators(held: Holding, state: Doubles, forces: Doubles) -> tuple[float, float]:
    """Set `forces` [axis, particle]. With u the unit vector from predator z to prey j, at distance
    r, they are Σ_z G(r) u on a prey, and the mean over all prey of H(r) u on a predator.

    Returns the totals of the first two rows of digits, which travel in the same message.
    """
    prey, digits, stop = held.prey, held.digits, state.shape[1]
    forces[:] = 0.0
    riders = 0.0, 0.0
    for batch in range(prey, max(stop, prey + 1), PREDATORS_AT_ONCE):
        count = min(PREDATORS_AT_ONCE, stop - batch)
        for first in range(0, prey, CHUNK):
            for z in range(count):
                _meet(held, state, batch + z, first, forces, 2 + 2 * z)
        add_over_ranks(held, 2 + 2 * count)
        if batch == prey:
            riders = take_sum(digits[0]), take_sum(digits[1])
        for z in range(count):
            for axis in range(2):
                forces[axis, batch + z] = take_sum(digits[2 + 2 * z + axis]) / held.all_prey
    return riders


@uncounted
def _meet(held: Holding, state: Doubles, z: int, first: int, forces: Doubles, row: int) -> None:
    count, scratch = look_from(held, state, state[0, z], state[1, z], first), held.scratch
    distances, pushes, pulls = scratch[DISTANCE], scratch[FIRST_SPARE], scratch[SECOND_SPARE]
    apply_law(held.rules.push, address_of(distances), address_of(pushes), count)
    apply_law(held.rules.pull, address_of(distances), address_of(pulls), count)
    for j in range(count):
        inverse = 1 / distances[j]
        pushes[j] = pushes[j] * inverse if distances[j] else 0.0
        pulls[j] = pulls[j] * inverse if distances[j] else 0.0
    for axis in range(2):
        apart, force = scratch[DY if axis else DX], forces[axis, first:]
        for j in range(count):
            force[j] += pushes[j] * apart[j]
        for j in range(count):
            apart[j] *= pulls[j]
        add_row(held.digits[row + axis], address_of(apart), count)


@borrowing
def nearest_predator(held: Holding, state: Doubles) -> float:
    """The least distance between any predator and this rank's prey."""
    nearest = np.inf
    for first in range(0, held.prey, CHUNK):
        for z in range(held.prey, state.shape[1]):
            count = look_from(held, state, state[0, z], state[1, z], first)
            nearest = min(nearest, extent(held.scratch[DISTANCE], 0, count)[0])
    return nearest
