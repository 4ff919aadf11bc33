"""Draws a swarm's noise for all prey at once, and measures what it asks of a step.

A random number depends on a key, which stands for a step or a piece of the Brownian paths
(`brownian.py`), and on the prey's id. So it does not matter which rank owns a prey, or how many
others are left.
"""

import numpy as np

from kernels.compile.arrays import Doubles, fill, row_from, values_from
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.hints import never_inline
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, cos, load, log, sin, sqrt, store
from kernels.compile.random_streams import COUNTER_STRIDE, uniform_at
from kernels.swarm.local_swarm import CHUNK, LocalSwarm, chunk_length
from kernels.swarm.stepping.brownian import (
    bridge_deviation,
    bridge_key,
    midpoint_key,
    share_of_piece,
    subkey,
)
from kernels.swarm.stepping.dormand_prince import BULGE, NOISE, STAGES
from kernels.swarm.stepping.progress import Progress

_OUTPUT_DEPTH = 20  # Halvings of a step. They leave out under a millionth of its variance.


@borrowing_kernel
def draw_noise(swarm: LocalSwarm, progress: Progress) -> None:
    """Set the stages NOISE and BULGE of `dormand_prince.py`, for the present piece.

    Noise acts on the last two rows of a state: the velocities if it has any, or else the positions.
    """
    rate, bulge = swarm.stages[NOISE][-2:], swarm.stages[BULGE][-2:]
    _draw_mean_rate(swarm, progress, rate)
    _draw_bulge(swarm, progress, bulge)
    if swarm.rules.holds_centre:
        swarm.features.subtract_means(swarm, rate)
        swarm.features.subtract_means(swarm, bulge)


@borrowing
def _draw_mean_rate(swarm: LocalSwarm, progress: Progress, rate: Doubles) -> None:
    """Each path's change over the piece, per unit of time: that of the span, corrected at each
    halving. What the first half of a piece gains over the mean, the second half loses."""
    rules, length = swarm.rules, progress.span_length
    fill(rate, 0.0)
    # A span uses two numbers of the stream, and this key starts at the first of those.
    key = np.uint64(rules.noise_key) + np.uint64(2 * progress.span) * COUNTER_STRIDE
    _add_normals(swarm, key, rules.noise / np.sqrt(length), rate)
    for level in range(progress.level):
        half = progress.place >> (progress.level - level - 1)  # its place, one level down
        key = midpoint_key(rules, progress.span, level, half // 2)
        scale = (-1.0 if half % 2 else 1.0) * rules.noise / np.sqrt(length)
        _add_normals(swarm, key, scale, rate)
        length /= 2


@borrowing
def _draw_bulge(swarm: LocalSwarm, progress: Progress, bulge: Doubles) -> None:
    """The mean of each bridge, divided by the piece's length.

    It takes the first two halvings, which have 15/16 of that mean's variance. The rest of a piece
    after a capture gets its part of the same parabola.
    """
    fill(bulge, 0.0)
    deviation = bridge_deviation(swarm.rules, progress)
    if not deviation:
        return
    length = progress.piece_end - progress.piece_start
    scale = deviation * (1 - share_of_piece(progress, progress.time)) / length / 4
    for depth in range(2):
        for index in range(1 << depth):
            _add_normals(swarm, bridge_key(swarm.rules, progress, depth, index), scale, bulge)
        scale /= np.sqrt(8.0)


@borrowing_kernel
def add_bridge(swarm: LocalSwarm, progress: Progress, time: float) -> None:
    """Add to `swarm.interpolated` how far each path is from the step's straight line at that time.

    It halves the piece again and again, always into the half that holds the time. Each midpoint
    contributes by a tent function.
    """
    deviation = bridge_deviation(swarm.rules, progress)
    if not (deviation and swarm.total_prey and progress.piece_start < time < progress.piece_end):
        return
    offsets = swarm.pair_sums  # They are not in use between stages.
    fill(offsets, 0.0)
    index, within = 0, share_of_piece(progress, time)
    for depth in range(_OUTPUT_DEPTH):
        key = bridge_key(swarm.rules, progress, depth, index)
        _add_normals(swarm, key, deviation * min(within, 1 - within), offsets)
        half = 1 if within >= 0.5 else 0
        index, within, deviation = 2 * index + half, 2 * within - half, deviation / np.sqrt(2.0)
    if swarm.rules.holds_centre:
        swarm.features.subtract_means(swarm, offsets)
    noisy_rows = swarm.interpolated[-2:]
    for axis in range(2):
        for j in range(swarm.local_prey):
            noisy_rows[axis, j] += offsets[axis, j]


@borrowing
def _add_normals(swarm: LocalSwarm, key: np.uint64, scale: float, to: Doubles) -> None:
    """Add `scale` times two normal numbers to each prey in `to` [axis, particle], by the Box-Muller
    transform."""
    never_inline()
    cosines, sines, radii = swarm.scratch.dx, swarm.scratch.dy, swarm.scratch.distance
    for first in range(0, swarm.local_prey, CHUNK):
        count = chunk_length(swarm, first)
        draw_angles(swarm, subkey(key, 0), first, count, 2 * np.pi)
        _draw_uniform(swarm, subkey(key, 1), first, count, radii)
        for at in range(address_of(radii), address_of(radii) + 8 * count, 8 * WIDTH):
            store(at, scale * sqrt(-2.0 * log(1.0 - load(at))))
        xs, ys = row_from(to, 0, first), row_from(to, 1, first)
        for j in range(count):
            xs[j] += radii[j] * cosines[j]
            ys[j] += radii[j] * sines[j]


@borrowing
def draw_angles(swarm: LocalSwarm, key: np.uint64, first: int, count: int, width: float) -> None:
    """For a chunk of prey, set `scratch.dx` and `scratch.dy` to the cosine and sine of an angle
    that is uniform within ± width / 2."""
    _draw_uniform(swarm, key, first, count, swarm.scratch.dx)
    cosines, sines = address_of(swarm.scratch.dx), address_of(swarm.scratch.dy)
    for at in range(0, 8 * count, 8 * WIDTH):
        angle = (load(cosines + at) - 0.5) * width
        store(cosines + at, cos(angle))
        store(sines + at, sin(angle))


@borrowing
def _draw_uniform(swarm: LocalSwarm, key: np.uint64, first: int, count: int, to: Doubles) -> None:
    never_inline()
    ids = values_from(swarm.ids, first)
    for j in range(count):
        to[j] = uniform_at(key + np.uint64(ids[j]) * COUNTER_STRIDE)


@borrowing
def time_to_diffuse(swarm: LocalSwarm, distance: float) -> float:
    """The time in which noise alone moves a prey that far, by one standard deviation. The variance
    of a position is noise² t in the first-order model, and noise² t³ / 3 with inertia."""
    ratio = distance / swarm.rules.noise
    return ratio * ratio if len(swarm.state) == 2 else float((3 * (ratio * ratio)) ** (1 / 3))


@borrowing
def step_stiffness(swarm: LocalSwarm, length: float) -> float:
    """The fastest rate at which forces respond, times the length of the step just attempted.

    That rate is estimated as the largest change of a force within the step, over the change of
    state that caused it. A shift of the whole swarm causes none, so the latter is half the range of
    the particles' moves, or at least the noise's own.
    """
    maxima, (rows, particles) = swarm.scratch.maxima, swarm.state.shape
    state, trial, stages, change = swarm.state, swarm.trial, swarm.stages, -np.inf
    for axis in range(2):
        row, least, most = rows - 2 + axis, np.inf, -np.inf
        for j in range(particles):
            move = trial[row, j] - state[row, j]
            least, most = min(least, move), max(most, move)
            for stage in range(2, STAGES):
                change = max(change, abs(stages[stage, row, j] - stages[0, row, j]))
        maxima[axis], maxima[2 + axis] = -least, most
    maxima[4] = change
    swarm.max_over_ranks(5)
    half_range = max(maxima[0] + maxima[2], maxima[1] + maxima[3]) / 2
    return float(length * maxima[4] / max(half_range, swarm.rules.noise * np.sqrt(length)))
