"""What passes between a rank's prey and the predators: forces, distances and contacts."""

import numpy as np

from kernels.compiling import borrowing, inlined, uncounted
from kernels.exact_sums import add_row, take_sum
from kernels.intrinsics import address_of
from kernels.swarm.holding import (
    CHUNK,
    DISTANCE,
    DX,
    DY,
    FIRST_SPARE,
    PREDATORS_AT_ONCE,
    SECOND_SPARE,
    Holding,
    add_over_ranks,
    largest,
    look_from,
)
from kernels.swarm.laws import apply_law
from kernels.swarm.pairs import Doubles
from kernels.swarm.space import extent, nearest_image

_MOST_APPROACHES = 100_000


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


@inlined
def _relative_path(
    start: Doubles, step: float, dense: Doubles, stages: Doubles, axis: int, j: int, z: int
) -> tuple[float, ...]:
    """Coefficients in θ of one coordinate of prey j, as seen from predator z."""
    c1 = c2 = c3 = c4 = 0.0
    for stage in range(len(stages)):
        move = step * (stages[stage, axis, j] - stages[stage, axis, z])
        c1, c2 = c1 + dense[0, stage] * move, c2 + dense[1, stage] * move
        c3, c4 = c3 + dense[2, stage] * move, c4 + dense[3, stage] * move
    return start[axis, j] - start[axis, z], c1, c2, c3, c4


@inlined
def _at(c: tuple[float, ...], fraction: float) -> float:
    return c[0] + fraction * (c[1] + fraction * (c[2] + fraction * (c[3] + fraction * c[4])))


@inlined
def _top_speed(c: tuple[float, ...]) -> float:
    return abs(c[1]) + 2 * abs(c[2]) + 3 * abs(c[3]) + 4 * abs(c[4])


@inlined
def _contact(held: Holding, x: tuple[float, ...], y: tuple[float, ...]) -> float:
    """It advances by the gap over a bound on the speed, so it cannot skip a contact, however
    brief. Contact is a gap of under 1e-10 radii."""
    radius, (width, height) = held.rules.kill_radius, held.rules.pairs.box
    speed, fraction = _top_speed(x) + _top_speed(y), 0.0
    for _ in range(_MOST_APPROACHES):
        dx, dy = nearest_image(_at(x, fraction), width), nearest_image(_at(y, fraction), height)
        gap = np.sqrt(dx * dx + dy * dy) - radius
        further = fraction + gap / speed
        if gap <= 1e-10 * radius or further == fraction:
            return fraction
        if not further <= 1:
            break
        fraction = further
    return np.inf


@borrowing
def find_contacts(
    held: Holding, step: float, dense: Doubles, stages: Doubles, furthest: float
) -> float:
    """Set `contacts` to the fraction of a step at which each prey first comes within the kill
    radius, or inf, and to that predator. Returns the earliest on any rank.

    A particle moves by step Σ dense[n, s] θ^(n+1) stages[s], which is at most `furthest`.
    """
    state, earliest = held.state, np.inf
    reach, distances = 1.001 * (held.rules.kill_radius + 2 * furthest), held.scratch[DISTANCE]
    held.contacts[0, :] = np.inf
    for first in range(0, held.prey, CHUNK):
        for z in range(held.prey, state.shape[1]):
            for index in range(look_from(held, state, state[0, z], state[1, z], first)):
                if distances[index] <= reach:
                    j = first + index
                    x = _relative_path(state, step, dense, stages, 0, j, z)
                    y = _relative_path(state, step, dense, stages, 1, j, z)
                    fraction = _contact(held, x, y)
                    if fraction < held.contacts[0, j]:
                        held.contacts[0, j], held.contacts[1, j] = fraction, z - held.prey
                        earliest = min(earliest, fraction)
    return -largest(held, -earliest)
