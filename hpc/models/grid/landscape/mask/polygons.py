"""Tells whether points lie within polygons, for very many points in a window of a grid's cells.

The winding number is found once for each cell, at a reference point, by a scan along its row. Any
other point of the cell then needs only the few sides of the polygons that pass through that cell.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Where in a cell its reference point lies: at no place that a vertex is likely to have.
_REFERENCE = 0.4142135623 + 0.5772156649j


def sides_of(polygons: Sequence[Sequence[NDArray]]) -> NDArray[np.complex128]:
    """[(start, end), side] as x + iy. The inside is on the left of each, also around a hole."""
    sides = []
    for polygon in polygons:
        for index, ring in enumerate(polygon):
            vertices = ring @ [1, 1j]
            area = _cross(vertices - vertices[0], np.roll(vertices, -1) - vertices[0]).sum()
            vertices = vertices if (area > 0) == (index == 0) else vertices[::-1]
            sides.append([vertices, np.roll(vertices, -1)])
    return np.hstack(sides)


def covered_shares(sides: NDArray, rows: NDArray, columns: int, height: float) -> NDArray:
    """[row, column]: the share that polygons cover of a strip of this height, through the middle
    of each of these rows. `sides` are measured in cells. The polygons lie within the columns, and
    do not overlap.

    Each side is cut at the cells' borders. A piece that goes down covers all that lies to its
    right, and one that goes up takes that away again.
    """
    sides, bottoms = sides[:, sides[0].imag != sides[1].imag], rows + (1 - height) / 2
    low, high = np.sort(sides.imag, axis=0)
    side, row = _ranges(np.searchsorted(bottoms + height, low), np.searchsorted(bottoms, high))
    start, end = sides[:, side] - 1j * (rows[row] + 0.5)
    y = np.clip([start.imag, end.imag], -height / 2, height / 2)
    x = (start + (end - start) * _reaches(start, end, y)).real
    west, east = np.sort(np.clip(x, 0, columns), axis=0)
    which, column = _ranges(west.astype(int), east.astype(int) + 1)
    left, right = np.maximum(west[which], column), np.minimum(east[which], column + 1)
    width = (east - west)[which]
    falls = (y[0] - y[1])[which] / height
    falls *= np.divide(right - left, width, out=np.ones(len(width)), where=width > 0)
    middle, steps = (left + right) / 2 - column, np.zeros((len(rows), columns + 2))
    np.add.at(steps, (row[which], column), falls * (1 - middle))
    np.add.at(steps, (row[which], column + 1), falls * middle)
    return steps.cumsum(axis=1)[:, :columns]


class PolygonsInCells:
    """`sides` are measured in cells from the grid's corner. The window has every pair of these
    rows and columns. Its cells are numbered row by row, and a place within one is x + iy from 0
    to 1."""

    def __init__(self, sides: NDArray, rows: NDArray, columns: NDArray) -> None:
        (rows, by_row), (columns, by_column) = (
            np.unique(each, return_inverse=True) for each in (rows, columns)
        )
        self._distinct = (by_row[:, None] * len(columns) + by_column).ravel()
        low, high = np.sort(sides.imag, axis=0)
        side, row = _ranges(np.searchsorted(rows + 1, low), np.searchsorted(rows, high, "right"))
        # From here on, each side is taken once for each row that it meets, with y from that row.
        start, end = sides[:, side] - 1j * rows[row]
        self._winding = _winding(start, end, row, len(rows), columns).ravel()

        is_level = start.imag == end.imag
        ends = [np.where(is_level, y, np.clip(_reaches(start, end, y), 0, 1)) for y in (0, 1)]
        west, east = np.sort([(start + (end - start) * each).real for each in ends], axis=0)
        which, column = _ranges(
            np.searchsorted(columns + 1, west), np.searchsorted(columns, east, "right")
        )
        order = np.argsort(cell := row[which] * len(columns) + column, kind="stable")
        self._sides = (np.array([start, end])[:, which] - columns[column])[:, order]
        self._first = np.searchsorted(cell[order], np.arange(len(self._winding) + 1))

    def contain(self, cells: NDArray, places: NDArray) -> NDArray[np.bool_]:
        asked, start, end = self._sides_in(cells)
        path = places[asked] - _REFERENCE
        start, end = start - _REFERENCE, end - _REFERENCE
        is_between = (_cross(path, start) > 0) != (_cross(path, end) > 0)
        is_left = [_cross(end - start, each - start) > 0 for each in (0, path)]
        entered = np.bincount(asked, is_between * (1.0 * is_left[1] - is_left[0]), len(cells))
        return self._winding[self._distinct[cells]] + entered > 0

    def bounds(self, cells: NDArray, low: NDArray, high: NDArray) -> tuple[NDArray, NDArray]:
        """For the boxes with these corners: whether each is surely within, and whether any of it
        may be."""
        asked, start, end = self._sides_in(cells)
        middle, half = (low + high) / 2, ((high - low) / 2)[asked]
        along, away = (end - start) / 2, (start + end) / 2 - middle[asked]
        meets = (
            abs(_cross(along, away)) <= abs(along.real) * half.imag + abs(along.imag) * half.real
        )
        for part in (np.real, np.imag):
            meets &= abs(part(away)) <= abs(part(along)) + part(half)
        is_met, is_within = np.bincount(asked, meets, len(cells)) > 0, self.contain(cells, middle)
        return is_within & ~is_met, is_within | is_met

    def _sides_in(self, cells: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each side that passes through one of these cells, with that cell's place in the list."""
        own = self._distinct[cells]
        asked, side = _ranges(self._first[own], self._first[own + 1])
        return asked, self._sides[0, side], self._sides[1, side]


def _winding(start: NDArray, end: NDArray, row: NDArray, rows: int, columns: NDArray) -> NDArray:
    """[row, column]: how many more sides go down than up, to the left of the reference point."""
    level = _REFERENCE.imag
    downward = 1 * (start.imag > level) - (end.imag > level)
    x = (start + (end - start) * np.clip(_reaches(start, end, level), 0, 1)).real
    steps = np.zeros((rows, len(columns) + 1), int)
    np.add.at(steps, (row, np.searchsorted(columns + _REFERENCE.real, x)), downward)
    return steps.cumsum(axis=1)[:, :-1]


def _reaches(start: NDArray, end: NDArray, y: Any) -> NDArray:
    """The share of the way at which each side has that y. It means nothing for a level one."""
    rise = (end - start).imag
    return (y - start.imag) / np.where(rise == 0, 1, rise)


def _cross(one: NDArray, other: NDArray) -> NDArray:
    return one.real * other.imag - one.imag * other.real


def _ranges(first: Any, stop: Any) -> tuple[NDArray, NDArray]:
    """All the members of many ranges: the range that each is in, and the member."""
    counts = np.maximum(stop - first, 0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) - np.repeat(counts.cumsum() - counts - first, counts)
