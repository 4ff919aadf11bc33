"""A swarm's random numbers, which depend on the step and on a prey's id alone."""

import numpy as np

from kernels.compiling import borrowing, uncounted
from kernels.elementary import cos, log, sin
from kernels.intrinsics import address_of
from kernels.lanes import WIDTH, load, sqrt, store
from kernels.random_streams import COUNTER_STRIDE, scramble, uniform_at
from kernels.swarm.holding import CHUNK, DISTANCE, DX, DY, Holding
from kernels.swarm.motion import remove_means
from kernels.swarm.pairs import Doubles


@uncounted
def _draw(held: Holding, number: int, first: int, count: int, values: Doubles) -> None:
    key = scramble(np.uint64(held.rules.noise_key) + np.uint64(number) * COUNTER_STRIDE)
    ids = held.ids[first:]
    for j in range(count):
        values[j] = uniform_at(key + np.uint64(ids[j]) * COUNTER_STRIDE)


@borrowing
def draw_turns(held: Holding, step: int, first: int, count: int, width: float) -> None:
    """Set DX and DY to the cosine and sine of angles that are uniform within ± width / 2."""
    _draw(held, 2 * step, first, count, held.scratch[DX])
    cosines, sines = address_of(held.scratch[DX]), address_of(held.scratch[DY])
    for at in range(0, 8 * count, 8 * WIDTH):
        angle = (load(cosines + at) - 0.5) * width
        store(cosines + at, cos(angle))
        store(sines + at, sin(angle))


@borrowing
def draw_white_noise(held: Holding, step: int, length: float, noise: Doubles) -> None:
    """Set two rows to the noise's mean over a step of that length, by Box and Muller."""
    scratch, scale = held.scratch, held.rules.noise / np.sqrt(length)
    radii = address_of(scratch[DISTANCE])
    for first in range(0, held.prey, CHUNK):
        count = min(CHUNK, held.prey - first)
        draw_turns(held, step, first, count, 2 * np.pi)
        _draw(held, 2 * step + 1, first, count, scratch[DISTANCE])
        for at in range(radii, radii + 8 * count, 8 * WIDTH):
            store(at, scale * sqrt(-2.0 * log(1.0 - load(at))))
        for j in range(count):
            noise[0, first + j] = scratch[DISTANCE, j] * scratch[DX, j]
            noise[1, first + j] = scratch[DISTANCE, j] * scratch[DY, j]
    if held.rules.holds_centre:
        remove_means(held, noise)
