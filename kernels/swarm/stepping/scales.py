"""A swarm's own length and speed. Errors are measured against these, so units change nothing."""

from typing import Any

import numpy as np

from kernels.compile.decorators import borrowing, borrowing_kernel, uncounted
from kernels.compile.random_streams import COUNTER_STRIDE, uniform_at
from kernels.swarm.local_swarm import DX, DY, SAMPLE, Holding, largest_over_ranks
from kernels.swarm.predators import nearest_predator
from kernels.swarm.space import extent, largest_size, nearest_image

_STEPS_BETWEEN_SIZES = 8
_ROUNDING = 4e-16
# A swarm that shrinks to a point, or comes to rest, is followed down to these shares of its
# largest size and its top speed.
_LEAST_SIZE, _LEAST_SPEED = 1e-6, 1e-3
_UNRESOLVED = 30  # tolerances


@borrowing
def take_scales(held: Holding, progress: Any) -> None:
    """At the anchor, whose rates must be known. Taking them twice changes nothing."""
    state, rates, extremes = held.state, held.stages[0], held.extremes
    for axis in range(2):
        low, high = extent(rates[axis], 0, state.shape[1])
        extremes[axis], extremes[2 + axis] = -low, high
    extremes[4] = max(largest_size(state[0]), largest_size(state[1]))
    extremes[5] = max(largest_size(rates[2]), largest_size(rates[3])) if len(state) == 4 else 0.0
    extremes[6] = -nearest_predator(held, state)
    largest_over_ranks(held, 7)
    progress.closing = np.hypot(extremes[0] + extremes[2], extremes[1] + extremes[3])
    progress.speed = max(extremes[0], extremes[1], extremes[2], extremes[3])
    progress.rounding, progress.acceleration = _ROUNDING * extremes[4], extremes[5]
    progress.gap = -extremes[6]
    if progress.speed < np.inf:
        progress.top_speed = max(progress.top_speed, progress.speed)
    if progress.steps % _STEPS_BETWEEN_SIZES and progress.size:
        return
    size = _size_of_sample(held)
    if not size and progress.gap < np.inf:
        size = progress.gap
    progress.largest_size = max(progress.largest_size, size)
    # Prey that merge jitter about each other, on whatever scale the steps try to follow them.
    progress.size = max(size, progress.largest_size * (1 if held.rules.merges else _LEAST_SIZE))


@uncounted
def _size_of_sample(held: Holding) -> float:
    """From the median distance between neighbours in a small sample of the prey. That is about the
    radius of a round swarm, and neither stragglers nor a split into far groups inflate it."""
    places, distances, (width, height) = held.extremes, held.scratch[DY], held.rules.pairs.box
    _take_sample(held)
    count = 0
    for own in range(SAMPLE):
        nearest = np.inf
        for other in range(SAMPLE):
            if other != own and min(places[own], places[other]) > -np.inf:
                dx = nearest_image(places[own] - places[other], width)
                dy = nearest_image(places[SAMPLE + own] - places[SAMPLE + other], height)
                nearest = min(nearest, dx * dx + dy * dy)
        if nearest < np.inf:
            at = count  # They are kept in order.
            while at and distances[at - 1] > nearest:
                distances[at], at = distances[at - 1], at - 1
            distances[at], count = nearest, count + 1
    return float(np.sqrt(distances[count // 2] * count)) if count else 0.0


@uncounted
def _take_sample(held: Holding) -> None:
    """Set `extremes` to the x and then the y of one prey in each class of ids, or -inf for an empty
    class. Each id has a fixed lot and the highest is taken, so ranks do not matter."""
    extremes, winning = held.extremes, held.scratch[DX]
    extremes[:] = -np.inf
    for prey_id in held.ids:
        lot = uniform_at(np.uint64(prey_id) * COUNTER_STRIDE)
        extremes[prey_id % SAMPLE] = max(extremes[prey_id % SAMPLE], lot)
    largest_over_ranks(held, SAMPLE)
    for slot in range(SAMPLE):
        winning[slot], extremes[slot] = extremes[slot], -np.inf
    for j in range(held.prey):
        slot = held.ids[j] % SAMPLE
        if uniform_at(np.uint64(held.ids[j]) * COUNTER_STRIDE) == winning[slot]:
            extremes[slot], extremes[SAMPLE + slot] = held.state[0, j], held.state[1, j]
    largest_over_ranks(held, 2 * SAMPLE)


@uncounted
def length_scale(held: Holding, progress: Any, gaps: float) -> float:
    """The least of the swarm's size, the laws' reach, and so many `gaps` to a predator."""
    encounter = gaps * max(progress.gap, held.rules.closest)
    encounter = max(encounter, _LEAST_SIZE * progress.largest_size)
    return float(min(progress.size if progress.size else np.inf, progress.reach, encounter))


@uncounted
def speed_scale(progress: Any, speed_at_end: float) -> float:
    return float(max(progress.speed, speed_at_end, _LEAST_SPEED * progress.top_speed))


@uncounted
def rest_speed(progress: Any, tolerance: float) -> float:
    """Adaptive steps can leave a swarm that is at rest with speeds of up to this."""
    return float(_UNRESOLVED * tolerance * _LEAST_SPEED * progress.top_speed)


@borrowing_kernel
def unresolved_gap(tolerance: float, size: float, reach: float) -> float:
    """Two particles that are closer than this can jitter for ever in tiny steps."""
    return _UNRESOLVED * min(tolerance, 1e-3) * min(size, reach)
