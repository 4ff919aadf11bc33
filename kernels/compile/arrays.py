"""The types of kernels' arrays, and small operations on them that compile quickly.

A slice or a NumPy function inside a kernel brings in a large general implementation, which numba
compiles anew at each place. The kernels use these instead.
"""

from math import prod
from typing import Annotated, Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing
from kernels.compile.hints import never_inline
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, lane_largest, load, spread, where

Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]
Indices = NDArray[np.int32]

# A field of a Struct must state its element type and dimensions. It is contiguous.
Doubles1D = Annotated[Doubles, np.float64, 1]
Doubles2D = Annotated[Doubles, np.float64, 2]
Doubles3D = Annotated[Doubles, np.float64, 3]
Doubles4D = Annotated[Doubles, np.float64, 4]
Integers1D = Annotated[Integers, np.int64, 1]
Integers2D = Annotated[Integers, np.int64, 2]
Indices1D = Annotated[Indices, np.int32, 1]
Indices2D = Annotated[Indices, np.int32, 2]

_CACHE_LINE = 64  # bytes


def aligned_zeros(*shape: int) -> Doubles:
    """An array that begins at a cache line, so that no vector load straddles two."""
    # Unlike np.zeros, this touches the memory now, so that a lack of it shows at once.
    room = np.full(prod(shape) + _CACHE_LINE // 8, 0.0)
    first = -room.ctypes.data % _CACHE_LINE // 8
    return room[first : first + prod(shape)].reshape(shape)


def with_room_for(rows: int, array: NDArray) -> NDArray:
    """The same values in a new array that has so many rows, and an eighth more for later growth."""
    larger = np.empty((rows + rows // 8 + 8, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


@intrinsic
def row_from(_context: Any, array: Any, _row: Any, _first: Any) -> Any:
    """`array[row, first:]` of a contiguous matrix, as a pointer that has no length.

    Unlike an array, a pointer is indexed with no test for a negative index, which would keep a loop
    from being vectorised.
    """

    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        matrix, (_, row, first) = context.make_array(array)(context, builder, values[0]), values
        row_start = builder.mul(row, builder.extract_value(matrix.shape, 1))
        return builder.gep(matrix.data, [builder.add(row_start, first)])

    return types.CPointer(array.dtype)(array, types.int64, types.int64), build


@intrinsic
def values_from(_context: Any, array: Any, _first: Any) -> Any:
    """`array.ravel()[first:]` of a contiguous array, as such a pointer."""

    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, values[0]).data, values[1:])

    return types.CPointer(array.dtype)(array, types.int64), build


@borrowing
def fill(array: Doubles, value: float) -> None:
    """`array[...] = value`, for a contiguous array."""
    never_inline()
    values = values_from(array, 0)
    for index in range(array.size):
        values[index] = value


@borrowing
def copy_into(target: Doubles, source: Doubles) -> None:
    """`target[...] = source`, for contiguous arrays of the same shape."""
    never_inline()
    to, values = values_from(target, 0), values_from(source, 0)
    for index in range(target.size):
        to[index] = values[index]


@borrowing
def min_and_max(values: Doubles, count: int) -> tuple[float, float]:
    """Of the first `count` values. If there are none, they are inf and -inf."""
    never_inline()
    least, most = spread(np.inf), spread(-np.inf)
    whole = count - count % WIDTH  # the values in whole vectors
    for index in range(0, whole, WIDTH):
        value = load(address_of(values) + 8 * index)
        least, most = where(least < value, least, value), where(most > value, most, value)
    low, high = -lane_largest(-1.0 * least), lane_largest(most)
    for index in range(whole, count):
        low, high = min(low, values[index]), max(high, values[index])
    return low, high


@borrowing
def max_norm(values: Doubles, count: int) -> float:
    """The largest absolute value of the first `count`, or inf if any is NaN."""
    never_inline()
    has_nan = False
    for index in range(count):
        has_nan |= values[index] != values[index]
    low, high = min_and_max(values, count)
    return np.inf if has_nan else max(max(0.0, -low), high)
