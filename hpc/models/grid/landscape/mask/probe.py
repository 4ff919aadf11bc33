"""Evaluates a mask anywhere within the cells of a window of the grid.

A window's cells are numbered row by row. A place within a cell is x + iy, with both from 0 to 1. A
raster has one value throughout each cell, and an outline follows its polygons.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.grid import Grid
from hpc.models.grid.landscape.mask.polygons import PolygonsInCells
from kernels.formulas.analysis.intervals import BoxBounds
from kernels.formulas.tree import Coordinate, MapValue, Node, evaluate

MIDDLE = 0.5 + 0.5j
# Each cell is shrunk by this share, so that a border on a face cuts neither cell beside it.
_INSET = 2.0**-30


class Probe:
    """`mask` is 1 in the habitat. The window has every pair of these rows and columns, which lie on
    the grid. `outlines` has the sides of the maps that are polygons, in cells from its corner."""

    def __init__(
        self,
        grid: Grid,
        mask: Node,
        outlines: Mapping[Node, NDArray],
        rows: NDArray,
        columns: NDArray,
    ) -> None:
        self._mask, self._spacing, self.shape = mask, grid.spacing, (len(rows), len(columns))
        self._polygons = {leaf: PolygonsInCells(s, rows, columns) for leaf, s in outlines.items()}
        self._at_centres: dict[Node, NDArray] = {
            leaf: grid.values_in(leaf, rows, columns).ravel()
            for leaf in mask.find(MapValue) | mask.find(Coordinate)
            if leaf not in outlines
        }
        furthest = np.abs([grid.centre(0, 0), grid.centre(*grid.shape)]).max()
        self._scale = 1 - 2 * max(_INSET, 4 * np.spacing(furthest) / grid.spacing)

    def holds(self, cells: NDArray, places: Any, rasters_of: Any = None) -> NDArray[np.bool_]:
        """Whether each place is habitat; or would be, with the rasters' values in other cells."""
        places, maps = self._shrunk(cells, places), cells if rasters_of is None else rasters_of

        def value_of(leaf: Node) -> NDArray:
            if leaf in self._polygons:
                return self._polygons[leaf].contain(cells, places)
            if isinstance(leaf, Coordinate):
                return self._coordinate(leaf, cells, places)
            return self._at_centres[leaf][maps]

        return np.broadcast_to(evaluate(self._mask, value_of) != 0, cells.shape)

    def may_change(self, cells: NDArray, one: Any, other: Any) -> NDArray[np.bool_]:
        """Whether the boxes with these opposite corners may hold some of the border."""
        low, high = (
            end(one.real, other.real) + 1j * end(one.imag, other.imag)
            for end in (np.minimum, np.maximum)
        )
        corners = self._shrunk(cells, low), self._shrunk(cells, high)

        def bounds_of(leaf: Node) -> Any:
            if leaf in self._polygons:
                return self._polygons[leaf].bounds(cells, *corners)
            if isinstance(leaf, Coordinate):
                return tuple(self._coordinate(leaf, cells, each) for each in corners)
            return (self._at_centres[leaf][cells],) * 2

        least, most = BoxBounds(bounds_of)(self._mask)
        return np.broadcast_to(least != most, cells.shape)

    def _shrunk(self, cells: NDArray, places: Any) -> NDArray:
        return np.broadcast_to(MIDDLE + (places - MIDDLE) * self._scale, cells.shape)

    def _coordinate(self, leaf: Coordinate, cells: NDArray, places: NDArray) -> NDArray:
        within = places.real if leaf.axis == "x" else places.imag
        return self._at_centres[leaf][cells] + (within - 0.5) * self._spacing
