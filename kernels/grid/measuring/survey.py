"""Each species' sum and extremes over a block, taken in place in the padded array.

Extremes come as (-minimum, maximum), so that one reduction over the ranks, by the maximum, serves
both.
"""

import numpy as np

from kernels.compile.decorators import borrowing
from kernels.compile.hints import never_inline
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, lane_largest, lane_numbers, lane_sum, load, spread, where
from kernels.grid.memory.buffers import Memory

_STRETCH = 1024  # cells that are summed plainly, before the compensated sum takes over


@borrowing
def survey_plane(block: Memory, plane: int) -> tuple[float, float, float]:
    """The sum, the negated minimum and the maximum of the plane at this address.

    The sum is Kahan's, so that it agrees to rounding however a grid is split. Each cell counts by
    its share of habitat, and extremes are taken only in the habitat.
    """
    never_inline()
    first_row, stop_row, first_column, stop = block.geometry.block
    mask, row_bytes, is_masked = (
        address_of(block.landscape),
        block.copies.strides[2],
        block.is_masked,
    )
    shares, is_cut = mask + block.landscape.strides[0], block.is_cut
    total = compensation = 0.0
    least, most = spread(np.inf), spread(-np.inf)
    for row in range(first_row, stop_row):
        for first in range(first_column, stop, _STRETCH):
            partial, columns = spread(0.0), lane_numbers(first)
            for column in range(first, min(first + _STRETCH, stop), WIDTH):
                offset = row * row_bytes + 8 * column
                value, counts = load(plane + offset), columns < spread(stop)
                amount = value * load(shares + offset) if is_cut else value
                partial, columns = partial + where(counts, amount, 0.0), columns + WIDTH
                if is_masked:
                    counts = counts & (load(mask + offset) > 0.0)
                low, high = where(counts, value, np.inf), where(counts, value, -np.inf)
                least, most = where(low < least, low, least), where(high > most, high, most)
            term = lane_sum(partial) - compensation
            compensation = (total + term) - total - term
            total += term
    return total, lane_largest(least * -1.0), lane_largest(most)


@borrowing
def plane_address(block: Memory, copy: int, s: int) -> int:
    """Of one species in one copy of the block."""
    return address_of(block.copies[copy, s])
