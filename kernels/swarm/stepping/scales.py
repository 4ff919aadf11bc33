"""A swarm's own length and speed. Errors are measured against these, so units change nothing."""

import numpy as np

from kernels.compile.arrays import fill, max_norm
from kernels.compile.decorators import borrowing
from kernels.compile.hints import keep_small
from kernels.compile.random_streams import COUNTER_STRIDE, uniform_at
from kernels.swarm.local_swarm import MOST_MAXIMA, LocalSwarm, nearest_predator
from kernels.swarm.space import squared_distance
from kernels.swarm.stepping.dormand_prince import set_velocity_bounds, speed_and_closing_speed
from kernels.swarm.stepping.progress import Progress

# A swarm that shrinks to a point, or comes to rest, is followed down to these shares of its
# largest size and its top speed.
_LEAST_SIZE, LEAST_SPEED = 1e-6, 1e-3
UNRESOLVED = 30  # A distance or a speed of under this many tolerances may be numerical jitter.
_SAMPLE = MOST_MAXIMA // 2  # prey from which the swarm's size is estimated
_STEPS_BETWEEN_SIZES = 8
_ROUNDING = 4e-16


@borrowing
def measure_scales(swarm: LocalSwarm, progress: Progress) -> None:
    """Set the speeds, the gap and the size in `progress`, at the start of a step whose first stage
    is known. Doing it twice changes nothing."""
    keep_small()
    state, derivative, maxima = swarm.state, swarm.stages[0], swarm.scratch.maxima
    set_velocity_bounds(swarm, derivative)
    maxima[4] = maxima[5] = 0.0
    for row in range(len(state)):  # the largest coordinate, and the largest acceleration
        values = state[row] if row < 2 else derivative[row]
        maxima[4 + row // 2] = max(maxima[4 + row // 2], max_norm(values, len(values)))
    maxima[6] = -nearest_predator(swarm, state)
    swarm.max_over_ranks(7)
    progress.speed, progress.closing_speed = speed_and_closing_speed(maxima)
    progress.rounding, progress.acceleration = _ROUNDING * maxima[4], maxima[5]
    progress.gap = -maxima[6]
    if progress.speed < np.inf:
        progress.top_speed = max(progress.top_speed, progress.speed)
    if progress.steps % _STEPS_BETWEEN_SIZES and progress.size:
        return
    _gather_sample(swarm)
    size = _size_of_sample(swarm)
    if not size and progress.gap < np.inf:
        size = progress.gap
    progress.largest_size = max(progress.largest_size, size)
    # Prey that merge jitter about each other, on whatever scale the steps try to follow them. So
    # the size of such a swarm must not shrink.
    least_share = 1.0 if swarm.rules.prey_can_merge else _LEAST_SIZE
    progress.size = max(size, progress.largest_size * least_share)


@borrowing
def _gather_sample(swarm: LocalSwarm) -> None:
    """Set `scratch.maxima` to the x, and then the y, of a random sample of all ranks' prey.

    Prey fall into classes by their id modulo the sample's size. Each id has a fixed random lot, and
    the highest lot of a class wins, so ranks do not matter. An empty class gets -inf.
    """
    maxima, winning_lots, ids = swarm.scratch.maxima, swarm.scratch.dx, swarm.ids
    fill(maxima, -np.inf)
    for j in range(len(ids)):
        slot = ids[j] % _SAMPLE
        maxima[slot] = max(maxima[slot], uniform_at(np.uint64(ids[j]) * COUNTER_STRIDE))
    swarm.max_over_ranks(_SAMPLE)
    for slot in range(_SAMPLE):
        winning_lots[slot], maxima[slot] = maxima[slot], -np.inf
    for j in range(len(ids)):
        slot = ids[j] % _SAMPLE
        if uniform_at(np.uint64(ids[j]) * COUNTER_STRIDE) == winning_lots[slot]:
            maxima[slot], maxima[_SAMPLE + slot] = swarm.state[0, j], swarm.state[1, j]
    swarm.max_over_ranks(2 * _SAMPLE)


@borrowing
def _size_of_sample(swarm: LocalSwarm) -> float:
    """√n times the median distance between nearest neighbours in that sample of n prey.

    That is about the radius of a round swarm, and neither stragglers nor a split into far groups
    inflate it. It is 0 for a lone prey.
    """
    keep_small()
    sample, in_order, box = swarm.scratch.maxima, swarm.scratch.dy, swarm.rules.box
    count = 0
    for own in range(_SAMPLE):
        nearest = np.inf
        for other in range(_SAMPLE):
            if other != own and min(sample[own], sample[other]) > -np.inf:
                dx, dy = (
                    sample[own] - sample[other],
                    sample[_SAMPLE + own] - sample[_SAMPLE + other],
                )
                nearest = min(nearest, squared_distance(dx, dy, box))
        if nearest < np.inf:
            at = count  # an insertion sort
            while at and in_order[at - 1] > nearest:
                in_order[at], at = in_order[at - 1], at - 1
            in_order[at], count = nearest, count + 1
    return float(np.sqrt(in_order[count // 2] * count)) if count else 0.0


@borrowing
def length_scale(swarm: LocalSwarm, progress: Progress, gaps: float) -> float:
    """The least of the swarm's size, the laws' reach, and `gaps` times the gap to a predator."""
    encounter = gaps * max(progress.gap, swarm.rules.closest_encounter)
    encounter = max(encounter, _LEAST_SIZE * progress.largest_size)
    return min(min(progress.size or np.inf, progress.reach), encounter)


@borrowing
def error_ratio(progress: Progress, in_position: float, in_velocity: float) -> float:
    """The larger of an attempt's two errors, each over what is allowed. An error of 0 or inf stays
    so, even if what is allowed is the same."""
    position, velocity = progress.position_error, progress.velocity_error
    return max(
        position / in_position if 0 < position < np.inf else position,
        velocity / in_velocity if 0 < velocity < np.inf else velocity,
    )


@borrowing
def unresolved_gap(tolerance: float, progress: Progress) -> float:
    """Two particles that are closer than this can jitter for ever in tiny steps."""
    return UNRESOLVED * min(tolerance, 1e-3) * min(progress.size, progress.reach)
