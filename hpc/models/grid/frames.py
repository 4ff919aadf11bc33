"""Frames on wider cells than those of the grid, for `domain.frame_spacing`."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from hpc.parallel.arrays import Piece


def averaged(piece: Piece, count: int, shares: Piece | None = None) -> Piece:
    """The means over squares of `count` cells along each side, or over the habitat in them if its
    `shares` are given."""
    if count == 1:
        return piece
    if shares is None:
        means = _sums(piece.values, count) / count**piece.values.ndim
    else:
        areas, means = _sums(shares.values, count), _sums(piece.values * shares.values, count)
        np.divide(means, areas, out=means, where=areas > 0)
    return Piece(means, tuple(first // count for first in piece.start))


def _sums(values: NDArray, count: int) -> NDArray[np.float64]:
    """A block holds only whole squares, and the terms of each are added in a fixed order. So ranks
    change no bit."""
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        values = np.moveaxis(
            reduce(np.add, (along[first::count] for first in range(count))), 0, axis
        )
    return np.ascontiguousarray(values)
