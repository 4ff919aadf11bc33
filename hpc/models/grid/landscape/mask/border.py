"""What each cell needs to know of the habitat's border, for a boundary condition there.

`kernels/grid/discretise/boundaries/mask_border.py` says how these are used.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.mask.merging import OUTWARD, Merged
from hpc.models.grid.landscape.mask.pieces import sums_by

_HEARSAY = 1e-6  # the weight of a neighbour's border, against a cell's own


class BorderOfCells(NamedTuple):
    length: NDArray
    depth: NDArray  # of the centre within the habitat; below 0 if it lies outside
    foot: NDArray  # from the centre to the nearest place on the border


def border_of_cells(cells: Merged, narrowed: NDArray, normals: NDArray) -> BorderOfCells:
    """`narrowed` are the openings that diffusion has. `normals` are those of the faces once they
    are moved onto a raster's smooth coast, times their lengths."""
    border, count = cells.border, len(cells.share)
    is_along_y = border.normal.real == 0
    side = 1 * is_along_y, 1 * (border.normal.real + border.normal.imag > 0), border.cell
    # A face counts with its length on the smooth coast. Its depth shrinks alike, so that a held
    # value still holds on the face itself.
    moved = np.where(border.is_face, normals[side], border.normal)
    stretch = np.maximum(abs(moved), 1e-9)
    normal, length = moved / stretch, border.length * stretch
    depth = stretch * _dot(border.normal, border.middle)
    own = [sums_by(border.cell, length * each, count) for each in (1, depth, depth * normal)]
    lengths, weights, depths, feet = own[0].copy(), own[0].copy(), own[1].copy(), own[2].copy()
    facing = sums_by(border.cell, length * normal, count)

    # Each cell tells its neighbours of its border. With a narrowed opening, the one further in also
    # takes over the part of the border whose flux can no longer pass.
    neighbours = cells.neighbours
    for side_of_cell in np.ndindex(2, 2):
        to, step = neighbours[side_of_cell], OUTWARD[side_of_cell]
        at = np.flatnonzero((own[0] > 0) & (narrowed[side_of_cell] > 0) & (to != np.arange(count)))
        its_depth, its_foot, its_normal = (each[at] / own[0][at] for each in (*own[1:], facing))
        deeper = -_dot(its_normal, step)
        lost = (cells.opening[side_of_cell] - narrowed[side_of_cell])[at]
        passed = np.clip(lost * deeper, 0, lengths[at])
        lengths[at] -= passed
        lengths[to[at]] += passed
        weight = passed + _HEARSAY * own[0][at]
        weights[to[at]] += weight
        depths[to[at]] += weight * (its_depth + deeper)
        feet[to[at]] += weight * (its_foot + deeper * its_normal)
    is_inland = weights == 0
    depths[is_inland] = weights[is_inland] = 1
    return BorderOfCells(lengths, depths / weights, feet / weights)


def _dot(one: NDArray, other: NDArray) -> NDArray:
    return one.real * other.real + one.imag * other.imag
