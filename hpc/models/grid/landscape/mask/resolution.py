"""Judges whether a grid's cells are small enough for the shape of a mask.

Each measure is a sum over the habitat, and shrinks with the cells. So a fence, a cusp or a sharp
corner, which no grid resolves, stops counting once it is a small part of the whole.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.mask.merging import Merged
from hpc.models.grid.landscape.mask.pieces import sums_by
from hpc.models.grid.landscape.mask.small_cells import Evened, lesser_of_both

_ALLOWED = 0.01
_MOST = 4.0  # A coarse grid cannot tell by how much more than this it is too coarse.
_WORTH_RESOLVING = 0.01  # the share of the habitat that its narrow parts must have
# However thin a corridor is, the estimate of its added resistance is up to 4 %, and the true one
# below 2 %, which slows an invasion by half as much. Finer cells would not change that.
_ALLOWED_IF_NARROW = 0.05
# The slowest decay in a deadly strip is off by (π / cells)² / 12, which is 1 % at 9 cells across.
_CELLS_ACROSS = 10
_CELLS_PER_RADIAN = 2  # of an open border, on average


class Tally(NamedTuple):
    """Sums over cells, in cells."""

    area: float = 0.0
    border: float = 0.0  # its length
    misplaced: float = 0.0  # the area that straight segments cut off bends, or that is left out
    resistance: float = 0.0  # about the area that no longer conducts a flow along the border
    narrow_area: float = 0.0  # of the cells that have no whole one near
    narrow_resistance: float = 0.0
    turning: float = 0.0  # the angle through which the border bends


def tally_of(cells: Merged, small: Evened, own: NDArray, ndim: int) -> Tally:
    """`own` are the cells that count."""
    count, border, neighbours = len(cells.share), cells.border, cells.neighbours
    length = sums_by(border.cell, border.length, count)
    # Segments of a quarter of a cell miss a bend by its angle times their length squared over 12.
    # The mean of the normals' squares gives that angle, and is blind to a corridor's far side.
    inner = border.length * ~border.is_face
    spread = sums_by(border.cell, inner, count) - abs(
        sums_by(border.cell, inner * border.normal**2, count)
    )
    angle = np.sqrt(6 * np.maximum(spread, 0) / np.maximum(length, 1e-9))
    misplaced = angle * np.minimum(length / 4, 0.25) ** 2 / 12 + cells.lost

    # An opening that is narrowed resists more, but at most as if it were closed.
    ratio = np.divide(cells.opening, small.opening, where=small.opening > 0, out=0 * small.opening)
    crossing = lesser_of_both(small.crossing, cells.shape)
    resistance = cells.opening * np.clip((ratio - 1) * crossing**2, 0, crossing)
    resistance = resistance[:ndim].sum(axis=(0, 1)) / 2 + cells.lost
    is_wide = cells.share >= 1
    for _ in range(3):
        is_wide |= (is_wide[neighbours] & (small.opening > 0)).any(axis=(0, 1))
    sums = cells.share, length, misplaced, resistance, cells.share * ~is_wide, resistance * ~is_wide
    return Tally(*(float(each[own].sum()) for each in (*sums, angle)))


def needs_finer(tally: Tally, is_open: bool) -> float:
    """The factor by which cells must shrink to be right to about 1 % for this shape, or at most 1
    if they are. `is_open` says whether any species crosses the border."""
    if not tally.area:
        return _MOST
    factors = [
        sqrt(tally.misplaced / tally.area / _ALLOWED),
        (tally.resistance - tally.narrow_resistance) / tally.area / _ALLOWED,
    ]
    if tally.narrow_area > _WORTH_RESOLVING * tally.area:
        factors.append(sqrt(tally.narrow_resistance / tally.narrow_area / _ALLOWED_IF_NARROW))
    # Twice the area over the border is the width of a strip, and the radius of a disc.
    across = _CELLS_ACROSS * tally.border / (2 * tally.area) if is_open else 0.0
    if is_open and tally.border:  # A small trap may take much, though its area is nothing.
        factors.append(_CELLS_PER_RADIAN * tally.turning / tally.border)
    return float(max(min(max(factors), _MOST), across))
