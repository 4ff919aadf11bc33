"""Frames on wider cells than those of the grid, for `domain.frame_spacing`."""

from itertools import product

import numpy as np

from hpc.parallel.arrays import Piece


def averaged(piece: Piece, count: int) -> Piece:
    """The means over squares of `count` cells along each side. A block holds only whole ones, and
    the terms of each are added in a fixed order, so ranks change no bit."""
    if count == 1:
        return piece
    values = piece.values
    sums = np.zeros([length // count for length in values.shape])
    for firsts in product(range(count), repeat=values.ndim):
        sums += values[tuple(slice(first, None, count) for first in firsts)]
    return Piece(sums / count**values.ndim, tuple(first // count for first in piece.start))
