"""A swarm's random numbers, which depend on the step and on a prey's id alone."""

from typing import Any

import numpy as np

from kernels.compile.decorators import borrowing, uncounted
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, cos, load, log, sin, sqrt, store
from kernels.compile.random_streams import COUNTER_STRIDE, uniform_at
from kernels.swarm.forces import remove_means
from kernels.swarm.local_swarm import CHUNK, DISTANCE, DX, DY, Holding
from kernels.swarm.stepping.brownian import bridge_of, key_after, key_within, middle_key
from kernels.swarm.stepping.dormand_prince import BULGE, NOISE
from kernels.swarm.sums.direct import Doubles

_OUTPUT_DEPTH = 20  # Halvings of a step. They leave out under a millionth of its variance.


@uncounted
def _draw(held: Holding, key: np.uint64, first: int, count: int, values: Doubles) -> None:
    ids = held.ids[first:]
    for j in range(count):
        values[j] = uniform_at(key + np.uint64(ids[j]) * COUNTER_STRIDE)


@borrowing
def draw_turns(held: Holding, key: np.uint64, first: int, count: int, width: float) -> None:
    """Set DX and DY to the cosine and sine of angles that are uniform within ± width / 2."""
    _draw(held, key, first, count, held.scratch[DX])
    cosines, sines = address_of(held.scratch[DX]), address_of(held.scratch[DY])
    for at in range(0, 8 * count, 8 * WIDTH):
        angle = (load(cosines + at) - 0.5) * width
        store(cosines + at, cos(angle))
        store(sines + at, sin(angle))


@borrowing
def _add_normals(held: Holding, key: np.uint64, pair: int, scale: float, to: Doubles) -> None:
    """Add `scale` times a stream's pair of normal numbers to two rows, by Box and Muller."""
    scratch = held.scratch
    radii = address_of(scratch[DISTANCE])
    for first in range(0, held.prey, CHUNK):
        count = min(CHUNK, held.prey - first)
        draw_turns(held, key_after(key, 2 * pair), first, count, 2 * np.pi)
        _draw(held, key_after(key, 2 * pair + 1), first, count, scratch[DISTANCE])
        for at in range(radii, radii + 8 * count, 8 * WIDTH):
            store(at, scale * sqrt(-2.0 * log(1.0 - load(at))))
        for j in range(count):
            to[0, first + j] += scratch[DISTANCE, j] * scratch[DX, j]
            to[1, first + j] += scratch[DISTANCE, j] * scratch[DY, j]


@borrowing
def draw_white_noise(held: Holding, progress: Any) -> None:
    """Set the stages NOISE and BULGE for the present piece."""
    first = len(held.state) - 2
    noise, bulge = held.stages[NOISE, first:], held.stages[BULGE, first:]
    _draw_mean(held, progress, noise)
    _draw_bulge(held, progress, bulge)
    if held.rules.holds_centre:
        remove_means(held, noise)
        remove_means(held, bulge)


@uncounted
def _draw_mean(held: Holding, progress: Any, noise: Doubles) -> None:
    rules, length = held.rules, progress.span_length
    noise[:] = 0.0
    _add_normals(
        held, np.uint64(rules.noise_key), progress.span, rules.noise / np.sqrt(length), noise
    )
    for level in range(progress.level):
        # What the first half of a piece gains over the mean, the second half loses.
        half = progress.place >> (progress.level - level - 1)
        key = middle_key(rules.bridge_key, progress.span, level, half // 2)
        scale = (-1.0 if half % 2 else 1.0) * rules.noise / np.sqrt(length)
        _add_normals(held, key, np.int64(0), scale, noise)
        length /= 2


@uncounted
def _draw_bulge(held: Holding, progress: Any, bulge: Doubles) -> None:
    """The bridge's mean, over the step's length. Its first two halvings have 15/16 of its variance.
    What is left of a piece after a capture takes its part of the same parabola."""
    bridge, length = bridge_of(held.rules, progress), progress.piece_end - progress.piece_start
    bulge[:] = 0.0
    scale = bridge.deviation * (1 - bridge.passed) / length / 4
    for depth in range(2 if bridge.deviation else 0):
        for index in range(1 << depth):
            _add_normals(held, key_within(bridge, depth, index), np.int64(0), scale, bulge)
        scale /= np.sqrt(8)


@borrowing
def add_bridge(held: Holding, progress: Any, time: float, to: Doubles) -> None:
    """Add to two rows how far each prey's path is from the step's straight line at that time."""
    bridge, offsets = bridge_of(held.rules, progress), held.sums  # They are free between stages.
    if not (
        bridge.deviation and held.all_prey and progress.piece_start < time < progress.piece_end
    ):
        return
    within = (time - progress.piece_start) / (progress.piece_end - progress.piece_start)
    offsets[:] = 0.0
    index, deviation = 0, bridge.deviation
    for depth in range(_OUTPUT_DEPTH):
        key = key_within(bridge, depth, index)
        _add_normals(held, key, np.int64(0), deviation * min(within, 1 - within), offsets)
        half = int(within >= 0.5)
        index, within, deviation = 2 * index + half, 2 * within - half, deviation / np.sqrt(2)
    if held.rules.holds_centre:
        remove_means(held, offsets)
    for axis in range(2):
        for j in range(held.prey):
            to[axis, j] += offsets[axis, j]
