"""Measures of a block's fields, taken in place in the padded array."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import helper, inlined
from kernels.compile.intrinsics import address_of, doubles_at
from kernels.compile.lanes import WIDTH, load, spread, store, where
from kernels.grid.memory.geometry import Box, Doubles

_STRETCH = 1024  # cells summed plainly before the compensated sum takes over

# A cell's swing: how often it has turned (odd while it falls), and its extreme level since.
_TURN = 1 << 13
_LEVEL = _TURN - 1
_LEVELS_PER_UNIT = 2048
_THIRD_REBOUND = 6 * _TURN  # The count then stays at 6 or 7.


class SwingScale(NamedTuple):
    unit: float  # the first species' typical density
    swing: float  # the smallest change in it, in units, that counts as a fall or a rise


@inlined
def _sum_in_order(values: Doubles) -> float:
    """NumPy's reductions take numba a second to compile."""
    total = 0.0
    for value in values:
        total += value
    return total


@helper
def survey(padded: Doubles, mask: int, block: Box, sums: Doubles, extremes: Doubles) -> None:
    """Set sums[s] and extremes[s] = (-minimum, maximum) for each species s.

    The sum is compensated, so that it agrees to rounding however a grid is split. The negated
    minimum lets one reduction serve both. Unless `mask` is 0, it is the address of a plane, and
    extremes are taken where that is not 0.
    """
    lanes = np.empty((3, WIDTH))
    for species in range(padded.shape[0]):
        total = lost = 0.0
        least, most = spread(np.inf), spread(-np.inf)
        for row in range(block.first_row, block.stop_row):
            cells = address_of(padded) + species * padded.strides[0]
            cells += row * padded.strides[1]
            habitat = mask + row * padded.strides[1]
            for first in range(block.first_column, block.stop_column, _STRETCH):
                stop = min(first + _STRETCH, block.stop_column)
                whole = stop - (stop - first) % WIDTH
                partial = spread(0.0)
                for column in range(first, whole, WIDTH):
                    value = load(cells + 8 * column)
                    partial = partial + value
                    inside = load(habitat + 8 * column) if mask else spread(1.0)
                    least = where((value < least) & (inside > 0.0), value, least)
                    most = where((value > most) & (inside > 0.0), value, most)
                store(address_of(lanes), partial)
                term = _sum_in_order(lanes[0]) - lost
                for column in range(whole, stop):
                    last = doubles_at(cells)[column]
                    term += last
                    if not mask or doubles_at(habitat)[column]:
                        least = where(least < last, least, last)
                        most = where(most > last, most, last)
                lost = (total + term) - total - term
                total += term
        store(address_of(lanes[1]), least)
        store(address_of(lanes[2]), most)
        lowest, highest = np.inf, -np.inf
        for lane in range(WIDTH):
            lowest, highest = min(lowest, lanes[1, lane]), max(highest, lanes[2, lane])
        sums[species], extremes[species, 0], extremes[species, 1] = total, -lowest, highest


@helper
def follow_swings(
    padded: Doubles, block: Box, scale: SwingScale, swings: NDArray[np.uint16], counts: Doubles
) -> None:
    """Follow the first species up and down in each cell, remembering where it is in `swings`.

    A cell turns when it retreats from its last extreme by a swing; densities above four units
    count as four. `counts` gets how many cells have ever held that much, have ever fallen,
    and have fallen and risen again three times. The casts keep the vectorised loop in 32 bits.
    """
    reached = fallen = recurring = 0
    per_density, enough = _LEVELS_PER_UNIT / scale.unit, np.int32(scale.swing * _LEVELS_PER_UNIT)
    for row in range(swings.shape[0]):
        densities = padded[0, block.first_row + row, block.first_column : block.stop_column]
        memory = swings[row]
        for column in range(memory.size):
            level = np.int32(min(densities[column] * per_density, _LEVEL))
            extreme = np.int32(memory[column] & _LEVEL)
            turns = np.int32(memory[column] & ~_LEVEL)
            retreat = np.int32(level - extreme if turns & _TURN else extreme - level)
            turned = retreat >= enough
            after_turn = np.int32(turns ^ _TURN if turns >= _THIRD_REBOUND else turns + _TURN)
            state = np.int32(after_turn if turned else turns)
            state = np.int32(state | (level if turned | (retreat < 0) else extreme))
            memory[column] = state
            reached += int(state >= enough)
            fallen += int(state >= _TURN)
            recurring += int(state >= _THIRD_REBOUND)
    counts[0], counts[1], counts[2] = reached, fallen, recurring


@helper
def survey_patches(
    padded: Doubles,
    landscape: Doubles,
    block: Box,
    scale: SwingScale,
    swings: NDArray[np.uint16],
    extremes: Doubles,
    counts: Doubles,
) -> None:
    """The extremes of `survey` and the counts of `follow_swings`, for each patch by itself.

    The first plane numbers the patches from 1.
    """
    extremes[:], counts[:] = -np.inf, 0.0
    enough = np.int32(scale.swing * _LEVELS_PER_UNIT)
    for row in range(block.first_row, block.stop_row):
        for column in range(block.first_column, block.stop_column):
            patch = int(landscape[0, row, column]) - 1
            if patch < 0:
                continue
            for species in range(len(padded)):
                value = padded[species, row, column]
                if -value > extremes[patch, species, 0]:
                    extremes[patch, species, 0] = -value
                if value > extremes[patch, species, 1]:
                    extremes[patch, species, 1] = value
            state = swings[row - block.first_row, column - block.first_column]
            counts[patch, 0] += state >= enough
            counts[patch, 1] += state >= _TURN
            counts[patch, 2] += state >= _THIRD_REBOUND
