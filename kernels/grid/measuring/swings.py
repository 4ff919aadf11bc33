"""Counts the cells in which the first species has arrived, has fallen, and keeps coming back.

The herd's outcomes differ in that history. Prey may be eaten once, behind a front, or rise and fall
again and again in patterns. So each cell remembers its *swings* in 16 bits: how often the density
has turned, and its extreme level since the last turn. It turns when it has retreated from that
extreme by a given amount.

Only the herd needs this, so no other model compiles it.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.arrays import Doubles2D, row_from
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.intrinsics import doubles_at
from kernels.compile.structs import Struct
from kernels.grid.measuring.survey import plane_address
from kernels.grid.memory.buffers import Memory

# The upper three bits count the turns, which are odd while the density falls. The rest is a level.
_TURN = 1 << 13
_LEVEL = _TURN - 1
_LEVELS_PER_UNIT = 2048  # So densities above four units count as four.
_THIRD_REBOUND = 6 * _TURN  # From here on, the count goes between 6 and 7.


class SwingScale(NamedTuple):
    unit: float  # the first species' typical density
    swing: float  # the smallest change in it, in units, that counts as a fall or a rise


class Swings(Struct):
    entries: Annotated[NDArray[np.uint16], np.uint16, 2]  # for each cell of a block, with no halo
    unit: float  # as in `SwingScale`
    swing: float


@borrowing_kernel
def follow_swings(block: Memory, swings: Swings, copy: int, counts: Doubles2D) -> None:
    """Update each cell's entry, from the state in that copy of the block.

    The first row of `counts` gets how many cells have ever held as much as a swing, how many have
    ever fallen, and how many have fallen and risen again three times. The casts keep the vectorised
    loop in 32 bits.
    """
    reached = fallen = recurring = np.int64(0)
    first_row, stop_row, first_column, stop_column = block.geometry.block
    plane, row_bytes = plane_address(block, copy, 0), block.copies.strides[2]
    per_density, enough = _LEVELS_PER_UNIT / swings.unit, np.int32(swings.swing * _LEVELS_PER_UNIT)
    for row in range(first_row, stop_row):
        densities = doubles_at(plane + row * row_bytes + 8 * first_column)
        entries = row_from(swings.entries, row - first_row, 0)
        for column in range(stop_column - first_column):
            scaled = densities[column] * per_density
            level = np.int32(_LEVEL if scaled > _LEVEL else scaled)
            extreme = np.int32(entries[column] & _LEVEL)
            turns = np.int32(entries[column] & ~_LEVEL)
            retreat = np.int32(level - extreme if turns & _TURN else extreme - level)
            turned = retreat >= enough
            after_turn = np.int32(turns ^ _TURN if turns >= _THIRD_REBOUND else turns + _TURN)
            entry = np.int32(after_turn if turned else turns)
            entry = np.int32(entry | (level if turned | (retreat < 0) else extreme))
            entries[column] = entry
            reached += entry >= enough
            fallen += entry >= _TURN
            recurring += entry >= _THIRD_REBOUND
    first = row_from(counts, 0, 0)
    first[0], first[1], first[2] = reached, fallen, recurring


@borrowing
def count_cell(swings: Swings, row: int, column: int, counts: Doubles2D, patch: int) -> None:
    """Add one cell to its patch's row of those counts."""
    entry = swings.entries[row, column]
    counts[patch, 0] += entry >= np.int32(swings.swing * _LEVELS_PER_UNIT)
    counts[patch, 1] += entry >= _TURN
    counts[patch, 2] += entry >= _THIRD_REBOUND
