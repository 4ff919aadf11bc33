"""Resamples a map onto other cells, in any coordinate reference system.

GDAL's warper is not used: its mode counts cells whatever their area and rounds them to single
precision, its mean takes a turned cell for a box, and its result depends on the area asked for.
"""

from collections.abc import Iterator
from itertools import product
from math import ceil, prod
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import Bounds
from hpc.inputs.maps.projecting import Projection
from hpc.inputs.maps.source import Cells, Source, Window, shape_of
from hpc.inputs.maps.tiles import Tiles

Method = Literal["mean", "nearest", "bilinear", "mode"]
Pieces = tuple[NDArray, NDArray, NDArray]  # of each: its cell of the grid, its value and its area

_AT_ONCE = 512  # points along a side, or cells of the map
_LEAST_POINTS = 8  # along a side of a cell, between two systems
_ON_BORDER = 1e-6  # of a cell. What is nearer to a border is on it, but for rounding.
_MOST_CELLS = 1e11  # of the map, that a mean or a mode goes through
_MOST_FINER = 1e5


class Resampled:
    """`bounds` are the map's, and `crs` its system if that is not the cells'. It is worked out in
    tiles that are the same on every rank."""

    def __init__(
        self,
        source: Source,
        bounds: Bounds,
        crs: str | None,
        cells: Cells,
        method: Method,
        name: str,
    ) -> None:
        self._source, self._bounds, self._cells = source, bounds, cells
        self._projection = Projection(cells, source.plane, bounds, crs)
        finer = self._projection.fineness()
        self._points = max(_LEAST_POINTS, ceil(4 * finer)) if crs else None
        make = {"mean": self._mean, "mode": self._mode, "bilinear": self._bilinear}
        if method in ("mean", "mode"):
            covered = min(prod(source.plane), prod(cells.plane) * finer**2)
            if covered > _MOST_CELLS or finer > _MOST_FINER:
                raise InputError(
                    f"{name} has {covered:.2g} cells on the domain, and {finer:.2g} along a cell "
                    f"of the grid. The limits for a {method} are {_MOST_CELLS:.0e} and "
                    f'{_MOST_FINER:.0e}. Give it resample = "nearest", or coarsen it first.'
                )
            finer = self._points or finer + 1
        side = max(1, int(_AT_ONCE / max(2, finer)))
        self.read = Tiles(cells.plane, (side, side), make.get(method, self._nearest)).read

    def _nearest(self, tile: Window) -> NDArray:
        return self._under(*self._centres(tile))

    def _bilinear(self, tile: Window) -> NDArray:
        """Between those of the four cells around that have data, if the one beneath has."""
        rows, columns = self._centres(tile)
        (below, up), (left, right) = ((np.floor(v - 0.5), (v - 0.5) % 1) for v in (rows, columns))
        total = weights = np.zeros(shape_of(tile))
        for (row, in_y), (column, in_x) in product(
            ((below, 1 - up), (below + 1, up)), ((left, 1 - right), (left + 1, right))
        ):
            values, weight = self._at(row, column), in_y * in_x
            counts = ~np.isnan(values) & (weight > 0)
            total = total + weight * np.where(counts, values, 0)
            weights = weights + weight * counts
        return total / np.where(np.isnan(self._under(rows, columns)), np.nan, weights)

    def _mean(self, tile: Window) -> NDArray:
        total, whole = np.zeros((2, count := prod(shape_of(tile))))
        for cell, value, area in self._pieces(tile):
            total += np.bincount(cell, area * value, count)
            whole += np.bincount(cell, area, count)
        return (total / np.where(whole > 0, whole, np.nan)).reshape(shape_of(tile))

    def _mode(self, tile: Window) -> NDArray:
        """The value that covers most of a cell. In a tie it is the one under the centre, so that
        no class is favoured; or else the lowest."""
        tally: Pieces = np.empty(0, int), np.empty(0), np.empty(0)
        for pieces in self._pieces(tile):
            cell, value, area = map(np.concatenate, zip(tally, pieces, strict=True))
            order = np.lexsort((value, cell))
            tally = _joined(cell[order], value[order], area[order])
        cell, value, area = tally
        found, most = np.full(count := prod(shape_of(tile)), np.nan), np.zeros(count)
        np.maximum.at(most, cell, area)
        wins = area >= most[cell] * (1 - _ON_BORDER)
        np.fmin.at(found, cell[wins], value[wins])
        wins &= value == self._nearest(tile).ravel()[cell]
        found[cell[wins]] = value[wins]
        return found.reshape(shape_of(tile))

    def _centres(self, tile: Window) -> tuple[NDArray, NDArray]:
        down, across = (np.arange(span.start, span.stop) + 0.5 for span in tile)
        return self._places(down, across)

    def _places(self, down: NDArray, across: NDArray) -> tuple[NDArray, NDArray]:
        """From rows and columns of the grid to those of the map."""
        (west, south, _, _), size = self._cells.bounds(), self._cells.spacing
        return self._projection.places(west + size * across, south + size * down)

    def _pieces(self, tile: Window) -> Iterator[Pieces]:
        """Cuts the cells into small rectangles that each count as one value, and gives those with
        data, a bounded number at a time."""
        for down, across in product(*map(self._cuts, tile, (1, 0))):
            rows, columns = ((cuts[1:] + cuts[:-1]) / 2 for cuts in (down, across))
            row, column = rows.astype(int) - tile[0].start, columns.astype(int) - tile[1].start
            cell, value, area = _joined(
                np.add.outer(row * shape_of(tile)[1], column).ravel(),
                self._under(*self._places(rows, columns)).ravel(),
                np.outer(np.diff(down), np.diff(across)).ravel(),
            )
            has_data = ~np.isnan(value)
            yield cell[has_data], value[has_data], area[has_data]

    def _cuts(self, span: slice, axis: int) -> list[NDArray]:
        """Along x (0) or y (1), in cells of the grid. Within one system they are the borders of
        both kinds of cell, so that areas are exact. Between two, they are even."""
        if points := self._points:
            cuts = np.arange(span.start * points, span.stop * points + 1) / points
        else:
            size, count = self._cells.spacing, self._source.plane[1 - axis]
            first = (self._bounds[axis] - self._cells.bounds()[axis]) / size
            step = (self._projection.width, self._projection.height)[axis] / size
            low, high = np.clip((np.array([span.start, span.stop]) - first) / step, 0, count + 1)
            theirs = first + step * np.arange(ceil(low), ceil(high))
            theirs = theirs[abs(theirs - theirs.round()) > _ON_BORDER * min(1, step)]
            cuts = np.union1d(theirs, np.arange(span.start, span.stop + 1))
        return [cuts[n : n + _AT_ONCE + 1] for n in range(0, len(cuts) - 1, _AT_ONCE)]

    def _under(self, rows: NDArray, columns: NDArray) -> NDArray:
        """A point on a border belongs to the cell to its south or east, as in a GIS."""
        return self._at(np.floor(rows - _ON_BORDER / 10), np.floor(columns + _ON_BORDER / 10))

    def _at(self, rows: NDArray, columns: NDArray) -> NDArray:
        """At whole rows and columns, which may be NaN or lie beyond the map."""
        if (repeat := self._projection.repeat) and not 0 <= columns.min() <= columns.max() < repeat:
            columns = columns % repeat
        rows, columns = (
            np.fmin(np.fmax(indices, -1), length).astype(int)
            for indices, length in zip((rows, columns), self._source.plane, strict=True)
        )
        return _gathered(self._source, rows, columns)


def _gathered(source: Source, rows: NDArray, columns: NDArray) -> NDArray:
    """Points that lie far apart, as on both sides of the date line, are read in groups."""
    down, across = (slice(int(each.min()), int(each.max()) + 1) for each in (rows, columns))
    height, width = shape_of((down, across))
    if height * width <= 4 * _AT_ONCE**2:
        held = source.read_beyond((down, across))
        return held.take((rows - down.start) * width + (columns - across.start))
    rows, columns = np.broadcast_arrays(rows, columns)
    along, span = (rows, down) if height > width else (columns, across)
    values, is_first = np.empty(rows.shape), along < (span.start + span.stop) // 2
    for group in (is_first, ~is_first):
        values[group] = _gathered(source, rows[group], columns[group])
    return values


def _joined(cell: NDArray, value: NDArray, area: NDArray) -> Pieces:
    """With one piece for each run of them that has the same cell and value."""
    is_new = np.ones(len(cell), bool)
    is_new[1:] = (cell[1:] != cell[:-1]) | (value[1:] != value[:-1])
    starts = np.flatnonzero(is_new)
    return cell[starts], value[starts], np.add.reduceat(area, starts)
