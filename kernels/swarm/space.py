"""Places and distances, in open space or along a periodic side."""

from typing import Any

import numpy as np

from kernels.compile.decorators import borrowing, inlined, kernel, uncounted
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, lane_largest, load, round_down, spread, where
from kernels.swarm.rules import Box
from kernels.swarm.sums.direct import Doubles


@inlined
def nearest_image(apart: float, side: float) -> float:
    return apart - side * np.floor(apart * (1 / side) + 0.5) if side else apart


@inlined
def nearest_images(apart: Any, side: float) -> Any:
    """The same in lanes."""
    return apart - side * round_down(apart * (1 / side) + 0.5) if side else apart


@inlined
def wrapped(place: float, side: float) -> float:
    """In [0, side), whatever the rounding."""
    if not side or 0 <= place < side:
        return place
    place -= side * np.floor(place / side)
    return 0.0 if place < 0 or place >= side else place


@kernel
def wrap(positions: Doubles, box: Box) -> None:
    """`positions` is [axis, particle]."""
    for axis in range(2):
        for j in range(positions.shape[1]):
            positions[axis, j] = wrapped(positions[axis, j], box[axis])


@uncounted
def extent(values: Doubles, first: int, stop: int) -> tuple[float, float]:
    """The least and the greatest of a stretch, which may be empty."""
    least, most = spread(np.inf), spread(-np.inf)
    whole = stop - (stop - first) % WIDTH
    for index in range(first, whole, WIDTH):
        value = load(address_of(values) + 8 * index)
        least, most = where(least < value, least, value), where(most > value, most, value)
    low, high = -lane_largest(-1.0 * least), lane_largest(most)
    for index in range(whole, stop):
        low, high = min(low, values[index]), max(high, values[index])
    return low, high


@borrowing
def largest_size(values: Doubles) -> float:
    """It is inf if any is NaN."""
    is_number = True
    for index in range(len(values)):
        is_number &= values[index] == values[index]
    low, high = extent(values, 0, len(values))
    return max(0.0, -low, high) if is_number else np.inf
