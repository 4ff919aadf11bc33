"""Each species' sum and extremes over a block, taken in place in the padded array.

Extremes come as (-minimum, maximum), so that one reduction over the ranks, by the maximum, serves
both.
"""

from typing import Any

import numpy as np

from kernels.compile.decorators import borrowing
from kernels.compile.intrinsics import doubles_at
from kernels.compile.lanes import WIDTH, lane_largest, lane_numbers, lane_sum, load, spread, where

# Where a block's cells are in memory. Kernels get one record by its address, which numba compiles
# several times faster than a tuple of arrays.
LAYOUT = np.dtype(
    [
        ("species", np.int64),
        ("first_row", np.int64),  # of the block, within a padded plane
        ("stop_row", np.int64),
        ("first_column", np.int64),
        ("stop_column", np.int64),
        ("copies", np.int64),  # the address of the array [copy, species, row, column]
        ("copy_bytes", np.int64),  # and its strides
        ("plane_bytes", np.int64),
        ("row_bytes", np.int64),
        ("mask", np.int64),  # the address of the plane of patch numbers, or 0 with no mask
        ("doublings", np.int64),  # the address of `Memory.doublings`
    ]
)

_STRETCH = 1024  # cells that are summed plainly, before the compensated sum takes over


@borrowing
def survey_plane(layout: Any, plane: int) -> tuple[float, float, float]:
    """The sum, the negated minimum and the maximum of the plane at this address.

    The sum is Kahan's, so that it agrees to rounding however a grid is split. Extremes are taken
    only in the habitat.
    """
    total = compensation = 0.0
    least, most = spread(np.inf), spread(-np.inf)
    stop = layout.stop_column
    for row in range(layout.first_row, layout.stop_row):
        for first in range(layout.first_column, stop, _STRETCH):
            partial, columns = spread(0.0), lane_numbers(first)
            for column in range(first, min(first + _STRETCH, stop), WIDTH):
                offset = row * layout.row_bytes + 8 * column
                value, counts = load(plane + offset), columns < spread(stop)
                partial, columns = partial + where(counts, value, 0.0), columns + WIDTH
                if layout.mask:
                    counts = counts & (load(layout.mask + offset) > 0.0)
                low, high = where(counts, value, np.inf), where(counts, value, -np.inf)
                least, most = where(low < least, low, least), where(high > most, high, most)
            term = lane_sum(partial) - compensation
            compensation = (total + term) - total - term
            total += term
    return total, lane_largest(least * -1.0), lane_largest(most)


def extremes_by_patch(layout: Any, state: int, patches: int, extremes: int) -> int:
    """Fill the array [patch, species, (-minimum, maximum)] at the address `extremes`.

    Few habitats have several patches. So this is compiled apart, and called by its address.
    """
    found = doubles_at(extremes)
    for index in range(2 * patches * layout.species):
        found[index] = -np.inf
    for row in range(layout.first_row, layout.stop_row):
        numbers = doubles_at(layout.mask + row * layout.row_bytes)  # They count from 1.
        for s in range(layout.species):
            values = doubles_at(state + s * layout.plane_bytes + row * layout.row_bytes)
            for column in range(layout.first_column, layout.stop_column):
                if numbers[column]:
                    pair = 2 * ((np.int64(numbers[column]) - 1) * layout.species + s)
                    if -values[column] > found[pair]:
                        found[pair] = -values[column]
                    if values[column] > found[pair + 1]:
                        found[pair + 1] = values[column]
    return 0
