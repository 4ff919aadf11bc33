"""Frames on wider cells than those of the grid, for `domain.frame_spacing`."""

from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from hpc.parallel.arrays import Piece


def averaged(piece: Piece, count: int, shares: Piece | None = None) -> Piece:
    """The means over squares of `count` cells along each side, or over the habitat in them if its
    `shares` are given."""
    if count == 1:
        return piece
    # About its first cell, so that a square of equal values keeps that value to the bit.
    firsts = piece.values[(slice(None, None, count),) * piece.values.ndim]
    rest = piece.values - reduce(partial(_repeated, count), range(firsts.ndim), firsts)
    if shares is None:
        means = firsts + _sums(rest, count) / count**firsts.ndim
    else:
        areas, sums = _sums(shares.values, count), _sums(rest * shares.values, count)
        means = firsts + np.divide(sums, areas, out=sums, where=areas > 0)
    return Piece(means, tuple(first // count for first in piece.start))


def _repeated(count: int, values: NDArray, axis: int) -> NDArray:
    return np.repeat(values, count, axis)


def _sums(values: NDArray, count: int) -> NDArray[np.float64]:
    """A block holds only whole squares, and the terms of each are added in a fixed order. So ranks
    change no bit."""
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        values = np.moveaxis(
            reduce(np.add, (along[first::count] for first in range(count))), 0, axis
        )
    return np.ascontiguousarray(values)
