"""Finds the smooth coast for which the staircase of a raster stands.

A staircase at 45° is √2 times as long as the coast, and half of its faces stand across a current
that runs along it. So its corners are moved onto a smooth line. The cells keep their areas, and the
moved corners only say how long the coast is, and how much of a current each face takes.

The line comes from filtering the corners along the coast, over ever longer stretches. The filter
keeps a parabola, so a bend does not shrink. It stops at a sharp bend, and wherever it would move
the line past a cell's centre. It leaves a corner between two long straight runs where it is.
"""

from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.mask.pieces import STEPS, sums_by
from hpc.models.grid.landscape.mask.probe import MIDDLE, Probe

_STRIDES = (1, 1, 2, 2, 4, 4, 8, 8, 16)  # of the filter, in faces
REACH = 2 * sum(_STRIDES)  # cells. What lies further off has next to no effect.
_EVENING = 2  # Strides up to this also space the corners evenly along the coast.
_BENT = (1.5, 2.25)  # Over this range of second differences, the filter fades: the coast bends.
_STRAIGHT = 3  # faces in a long run
_FURTHEST = (
    0.55,
    0.7,
)  # Along x or y, a move is shortened from the first to the second.


def moves_of_corners(probe: Probe, whole_mask: bool) -> NDArray[np.complex128]:
    """[row, column]: how far each corner of a raster's cells moves, in those cells, as x + iy.

    The probe has one cell within each of those. The coast is where the rasters end the habitat, or
    with `whole_mask`, wherever centres differ.
    """
    rows, columns = probe.shape
    cell = np.arange(rows * columns).reshape(rows, columns)
    corner = np.arange((rows + 1) * (columns + 1)).reshape(rows + 1, columns + 1)
    holds = probe.holds(cell.ravel(), MIDDLE).reshape(cell.shape)
    starts, headings = [], []
    # The coast is followed with the habitat on the left.
    for axis in (0, 1):
        behind, ahead = np.s_[: rows - axis, : columns - 1 + axis], np.s_[axis:, 1 - axis :]
        down, across = np.nonzero(holds[behind] != holds[ahead])
        one, other, is_behind = (each[down, across] for each in (cell[behind], cell[ahead], holds))
        is_coast = whole_mask | (probe.holds(one, MIDDLE, rasters_of=other) != is_behind)
        ends = corner[down + axis, across + 1 - axis], corner[down + 1, across + 1]
        starts.append(np.where(is_behind == (axis == 0), *ends)[is_coast])
        headings.append(np.where(is_behind, 1 + axis, (3 + axis) % 4)[is_coast])
    start, heading = np.concatenate(starts), np.concatenate(headings)
    end = start + np.array([1, columns + 1, -1, -columns - 1])[heading]

    # A *station* is the start of a face, or the end of one that no other follows.
    leaving = np.full((corner.size, 4), -1)
    leaving[start, heading] = np.arange(len(start))
    following = np.full(len(start), -1)
    for turn in (-1, 0, 1):  # A left turn comes first, as cells that touch at a corner are apart.
        found = leaving[end, (heading + turn) % 4]
        following = np.where(found >= 0, found, following)
    last = np.flatnonzero(following < 0)
    following[last] = len(start) + np.arange(len(last))
    station, following = np.append(start, end[last]), np.append(following, following[last])
    places = np.array(np.divmod(station, columns + 1)[::-1]).T @ STEPS
    moves = _smoothed(places, following) - places
    visits = np.maximum(np.bincount(station, minlength=corner.size), 1)
    return (sums_by(station, moves, corner.size) / visits).reshape(corner.shape)


def _smoothed(places: NDArray, following: NDArray) -> NDArray:
    """`following` is each station's next, or itself at an end."""
    every = np.arange(len(places))
    preceding = every.copy()
    preceding[following[following != every]] = every[following != every]
    onward = np.array([preceding, following])  # [direction, station]

    far = onward
    for _ in range(_STRAIGHT - 1):
        far = np.take_along_axis(onward, far, axis=1)
    runs = places[far] - places
    is_corner = (abs(runs) == _STRAIGHT).all(axis=0) & (runs.sum(axis=0) != 0)
    is_fixed = is_corner | (onward == every).any(axis=0)
    # Where a stride leads, and how many faces that is. It does not pass a fixed station.
    near, faces = np.where(is_fixed, every, onward), np.tile(1.0 * ~is_fixed, (2, 1))

    smooth, reached = places, 1
    for stride in _STRIDES:
        if stride > reached:
            (near, faces), reached = _doubled(near, faces), stride
        far, far_faces = _doubled(near, faces)
        # Beyond a fixed station, the line goes straight on.
        once, twice = (
            (smooth[to] - smooth) * length / np.maximum(count, 1)
            for to, count, length in ((near, faces, stride), (far, far_faces, 2 * stride))
        )
        change = (4 * once - twice).sum(axis=0) / 16
        if stride > _EVENING:
            change = _toward_cubic(np.vstack([once, twice]))
        move = smooth + change - places
        allowed = np.interp(np.maximum(abs(move.real), abs(move.imag)), _FURTHEST, (1, 0))
        allowed *= np.interp(abs(once.sum(axis=0)), _BENT, (1, 0))
        smooth = smooth + change * np.minimum(allowed, allowed[near].mean(axis=0))
    return smooth


def _toward_cubic(around: NDArray) -> NDArray:
    """The same filter for stations that are unevenly spaced: a part of the way from each, across
    the coast, to the cubic through four others. `around` is [other, station]: the way to those."""
    with np.errstate(all="ignore"):
        tangent = (around[1] - around[0]) / abs(around[1] - around[0])
        along, aside = (around / tangent).real, (around / tangent).imag
        for one, other in permutations(range(4), 2):  # Lagrange's weights
            aside[one] *= along[other] / (along[other] - along[one])
        is_in_order = (np.diff(along[[2, 0, 1, 3]], axis=0) > 0.5).all(axis=0)
        return np.where(is_in_order, 1j * tangent * aside.sum(axis=0) * 3 / 8, 0)


def _doubled(to: NDArray, faces: NDArray) -> tuple[NDArray, NDArray]:
    return np.take_along_axis(to, to, axis=1), faces + np.take_along_axis(faces, to, axis=1)
