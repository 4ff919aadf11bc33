"""Counts the cells in which the first species has arrived, has fallen, and keeps coming back.

The herd's outcomes differ in that history. Prey may be eaten once, behind a front, or rise and fall
again and again in patterns. So each cell remembers its *swings* in 16 bits: how often the density
has turned, and its extreme level since the last turn. It turns when it has retreated from that
extreme by a given amount.

Only the herd needs this. So both functions are compiled apart, and called by their address.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from kernels.compile.intrinsics import doubles_at, values_at

# The upper three bits count the turns, which are odd while the density falls. The rest is a level.
_TURN = 1 << 13
_LEVEL = _TURN - 1
_LEVELS_PER_UNIT = 2048  # So densities above four units count as four.
_THIRD_REBOUND = 6 * _TURN  # From here on, the count goes between 6 and 7.

SWINGS = np.dtype(
    [
        ("cells", np.int64),  # the address of `Memory.swings`, which has no halo
        ("levels_per_density", float),
        ("least_swing", np.int32),  # in levels
    ],
    align=True,
)

_entries_at = values_at(numba.uint16)


class SwingScale(NamedTuple):
    unit: float  # the first species' typical density
    swing: float  # the smallest change in it, in units, that counts as a fall or a rise

    def record(self, cells: int) -> tuple[int, float, int]:
        """As SWINGS, for the entries at this address."""
        return cells, _LEVELS_PER_UNIT / self.unit, int(self.swing * _LEVELS_PER_UNIT)


def follow_swings(layout: Any, swings: Any, state: int, counts: int) -> int:
    """Update each cell's entry, from the state at that address.

    The three numbers at `counts` become how many cells have ever held as much as a swing, how many
    have ever fallen, and how many have fallen and risen again three times. The casts keep the
    vectorised loop in 32 bits.
    """
    reached = fallen = recurring = np.int64(0)
    width = layout.stop_column - layout.first_column
    per_density, enough = swings.levels_per_density, swings.least_swing
    for row in range(layout.first_row, layout.stop_row):
        densities = doubles_at(state + row * layout.row_bytes + 8 * layout.first_column)
        entries = _entries_at(swings.cells + 2 * width * (row - layout.first_row))
        for column in range(width):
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
    found = doubles_at(counts)
    found[0], found[1], found[2] = reached, fallen, recurring
    return 0


def count_swings_by_patch(layout: Any, swings: Any, patches: int, counts: int) -> int:
    """The counts of `follow_swings`, as the array [patch, kind] at that address."""
    found, width = doubles_at(counts), layout.stop_column - layout.first_column
    for index in range(3 * patches):
        found[index] = 0.0
    for row in range(layout.first_row, layout.stop_row):
        numbers = doubles_at(layout.mask + row * layout.row_bytes + 8 * layout.first_column)
        entries = _entries_at(swings.cells + 2 * width * (row - layout.first_row))
        for column in range(width):
            if numbers[column]:
                first = 3 * (np.int64(numbers[column]) - 1)
                found[first] += entries[column] >= swings.least_swing
                found[first + 1] += entries[column] >= _TURN
                found[first + 2] += entries[column] >= _THIRD_REBOUND
    return 0
