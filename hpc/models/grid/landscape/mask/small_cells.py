"""Keeps small cut cells from shortening the step.

Diffusion empties a cell at a rate in proportion to its openings over its share. So no cell is
faster than a whole one if its share is at least the mean of its openings. Along a border, the
cells that are less than half habitat fall short of that by about as much as the others exceed it.

So a small cell *borrows* area from cut cells near it. That keeps the total and every opening, and
moves a little habitat by a few cells, which is an error of second order. What is still lacking is
made up by narrowing the openings that face the border. Next to nothing flows through those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.mask.merging import Merged
from hpc.models.grid.landscape.mask.pieces import sums_by

_DISTANCES = (1, 2, 2, 3, 4)  # in steps through open faces, over which cells borrow in turn
REACH = 2 * sum(_DISTANCES + _DISTANCES[:2]) + 1  # of all that, in cells
# An opening is worth borrowing for in full if the border's tangent has this part across it.
_CROSSED = 1 / 6
_SHARE_PER_CURRENT = 0.6  # A little over a half: see `currents`.
_LEAST_WEIGHT = 1e-6


class Evened(NamedTuple):
    share: NDArray
    opening: NDArray  # by side
    crossing: NDArray  # by side: the part of the border's tangent that goes across it, from 0 to 1


def evened(cells: Merged, ndim: int) -> Evened:
    border, count, neighbours = cells.border, len(cells.share), cells.neighbours
    length = sums_by(border.cell, border.length, count)
    squares = [
        sums_by(border.cell, border.length * part**2, count)
        for part in (border.normal.imag, border.normal.real)
    ]
    across = np.sqrt(np.divide(squares, length, out=np.ones((2, count)), where=length > 0))
    crossing = np.repeat(across[:, None], 2, axis=1)
    # All that an edge of the domain lets through counts, whichever way the border runs.
    weight = np.where(neighbours == np.arange(count), 1, np.maximum(crossing, _LEAST_WEIGHT))
    opening = cells.opening.copy()
    opening[ndim:] = 0  # A line has no faces along y.

    joined = np.where(opening > 0, neighbours, np.arange(count)).reshape(4, -1)
    share, may_lend = cells.share, cells.share != 1

    wanted = opening * np.minimum(np.where(weight > _LEAST_WEIGHT, weight, 0) / _CROSSED, 1)
    lack = np.maximum(wanted.sum(axis=(0, 1)) / (2 * ndim) - share, 0)
    spare = np.maximum(share - opening.sum(axis=(0, 1)) / (2 * ndim), 0) * may_lend
    share = _after_borrowing(share, lack, spare, joined, _DISTANCES)
    # The tip of a long sliver may have found none to spare, but must still carry a current.
    rest = share - _SHARE_PER_CURRENT * (opening * crossing).max(axis=(0, 1)) * may_lend
    lack, spare = np.maximum(-rest, 0), np.maximum(rest, 0) * may_lend / 2
    share = _after_borrowing(share, lack, spare, joined, _DISTANCES[:2])

    small = np.flatnonzero(opening.sum(axis=(0, 1)) > 2 * ndim * share * (1 + 1e-15))
    opening[..., small] = _narrowed(
        opening[..., small], weight[..., small], 2 * ndim * share[small]
    )
    return Evened(share, lesser_of_both(opening, cells.shape), crossing)


def lesser_of_both(by_side: NDArray, shape: tuple[int, int]) -> NDArray:
    """For each face, the lesser of what the two cells beside it have there."""
    found = by_side.reshape(2, 2, *shape).copy()
    (left, right), (bottom, top) = found
    for one, other in ((right[:, :-1], left[:, 1:]), (top[:-1], bottom[1:])):
        other[...] = np.minimum(one, other, out=one)
    return found.reshape(by_side.shape)


def _after_borrowing(
    share: NDArray, lack: NDArray, spare: NDArray, joined: NDArray, distances: Sequence[int]
) -> NDArray:
    """Each cell asks those within reach in proportion to what they can spare, and each of those
    grants in proportion to what is asked. `joined` is [side, cell]: where a step leads."""
    share, count, distance = share.copy(), len(share), 0
    borrower = reached = np.flatnonzero(lack)
    for furthest in distances:
        for _ in range(distance, furthest):
            pairs = np.unique(borrower * count + np.vstack([reached, joined[:, reached]]))
            borrower, reached = np.divmod(pairs, count)
        distance, lends = furthest, spare[reached] > 0
        taker, giver = borrower[lends], reached[lends]
        asked = spare[giver] * np.minimum(lack[taker] / sums_by(taker, spare[giver])[taker], 1)
        granted = asked * spare[giver] / np.maximum(sums_by(giver, asked)[giver], spare[giver])
        taken, given = (sums_by(each, granted, count) for each in (taker, giver))
        share += taken - given
        lack, spare = np.maximum(lack - taken, 0), np.maximum(spare - given, 0)
    return share


def _narrowed(opening: NDArray, weight: NDArray, total: NDArray) -> NDArray:
    """Openings with that total. Each keeps a part in proportion to its weight, or else all, which
    adds the least resistance to a flow along the border."""
    is_kept = np.zeros(opening.shape, bool)
    for _ in range(4):
        left = total - (opening * is_kept).sum(axis=(0, 1))
        part = weight * left / np.maximum((opening * weight * ~is_kept).sum(axis=(0, 1)), 1e-300)
        is_kept |= part >= 1
    return opening * np.where(is_kept, 1, part)
