"""The types of a swarm's arrays, and small operations on them that compile quickly.

A slice or a NumPy function inside a kernel brings in a large general implementation, which numba
compiles anew at each place. The kernels use these instead.
"""

from math import prod
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, inlined
from kernels.compile.intrinsics import address_of, doubles_at
from kernels.compile.lanes import WIDTH, lane_largest, load, spread, where

Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]
Indices = NDArray[np.int32]

# A field of a Struct must state its element type and dimensions. It is contiguous.
Doubles1D = Annotated[Doubles, np.float64, 1]
Doubles2D = Annotated[Doubles, np.float64, 2]
Doubles3D = Annotated[Doubles, np.float64, 3]
Integers1D = Annotated[Integers, np.int64, 1]
Integers2D = Annotated[Integers, np.int64, 2]
Indices1D = Annotated[Indices, np.int32, 1]
Indices2D = Annotated[Indices, np.int32, 2]

_CACHE_LINE = 64  # bytes


def aligned_zeros(*shape: int) -> Doubles:
    """An array that begins at a cache line, so that no vector load straddles two."""
    room = np.zeros(prod(shape) + _CACHE_LINE // 8)
    first = -room.ctypes.data % _CACHE_LINE // 8
    return room[first : first + prod(shape)].reshape(shape)


def with_room_for(rows: int, array: NDArray) -> NDArray:
    """The same values in a new array that has so many rows, and an eighth more for later growth."""
    larger = np.empty((rows + rows // 8 + 8, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


@inlined
def row_from(array: Doubles, row: int, first: int) -> Any:
    """`array[row, first:]` as a bare pointer, which can be indexed but has no length."""
    return doubles_at(address_of(array) + row * array.strides[0] + 8 * first)


@borrowing
def fill(array: Doubles, value: float) -> None:
    """`array[...] = value`, for a contiguous array."""
    values = doubles_at(address_of(array))
    for index in range(array.size):
        values[index] = value


@borrowing
def copy_into(target: Doubles, source: Doubles) -> None:
    """`target[...] = source`, for contiguous arrays of the same shape."""
    to, values = doubles_at(address_of(target)), doubles_at(address_of(source))
    for index in range(target.size):
        to[index] = values[index]


@borrowing
def min_and_max(values: Doubles, first: int, stop: int) -> tuple[float, float]:
    """Of `values[first:stop]`. If that is empty, they are inf and -inf."""
    least, most = spread(np.inf), spread(-np.inf)
    in_whole_vectors = stop - (stop - first) % WIDTH
    for index in range(first, in_whole_vectors, WIDTH):
        value = load(address_of(values) + 8 * index)
        least, most = where(least < value, least, value), where(most > value, most, value)
    low, high = -lane_largest(-1.0 * least), lane_largest(most)
    for index in range(in_whole_vectors, stop):
        low, high = min(low, values[index]), max(high, values[index])
    return low, high


@borrowing
def max_norm(values: Doubles, count: int) -> float:
    """The largest absolute value of the first `count`, or inf if any is NaN."""
    has_nan = False
    for index in range(count):
        has_nan |= values[index] != values[index]
    low, high = min_and_max(values, 0, count)
    return np.inf if has_nan else max(max(0.0, -low), high)
