"""The means over cells of a formula that uses outlines, such as where(reserve, 0, 0.8).

The outlines part the plane into *zones*, in each of which every one of them is 0 or 1. A cell's
mean is that of the zones' own, each by the exact share that it has of the cell. So a river or a
release that is thinner than a cell is not lost.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.maps.outlines import Outline, parts_of, rings_of, shapely
from hpc.inputs.maps.source import Cells, Source, Window
from hpc.inputs.maps.tiles import Tiles, band
from hpc.models.grid.landscape.cell_means import PLAIN, CellMeans, Way
from hpc.models.grid.landscape.mask.polygons import covered_shares, sides_of
from kernels.formulas.analysis.intervals import ANYTHING, bounds
from kernels.formulas.tree import HERE, ONE, ZERO, MapValue, Node, Region

_THIN = 1e-6  # of a cell: a strip this wide stands for the line through the centres
_ROUNDING = 1e-9  # in a share


class _Grid(Protocol):
    """What is needed here of `grid.Grid`."""

    cells: Cells

    def outline(self, name: str) -> Outline | None: ...
    def values_in(self, tree: Node, rows: NDArray, columns: NDArray) -> NDArray: ...
    def means(self, formula: Node) -> "CellMeans | RegionMeans": ...


class RegionMeans:
    """As `CellMeans`. Only what the outlines of the `habitat` leave of a cell counts."""

    is_rough = True

    def __init__(self, formula: Node, habitat: Node | None, grid: _Grid) -> None:
        self._formula, self._habitat, self._grid = formula, habitat or ONE, grid

    def overwrite(self, values: NDArray, rows: NDArray, columns: NDArray, way: Way = PLAIN) -> None:
        total, whole, most = np.zeros((3, *values.shape))
        for formula, zone in self._zones:
            if not (share := zone.shares(rows, columns, way)).any():
                continue
            own = self._grid.values_in(formula, rows, columns)
            self._grid.means(formula).overwrite(own, rows, columns, way)
            with np.errstate(all="ignore"):
                total += np.where(share > 0, share / own if way.in_series else share * own, 0)
            np.copyto(values, own, where=share > most)
            whole, most = whole + share, np.maximum(most, share)
        with np.errstate(all="ignore"):
            np.copyto(values, whole / total if way.in_series else total / whole, where=whole > most)

    @cached_property
    def _zones(self) -> list[tuple[Node, "_Zone"]]:
        """Each with the formula as it is there."""
        maps = self._formula.find(Region) | self._habitat.find(MapValue)
        names = sorted({leaf.name for leaf in maps if self._grid.outline(leaf.name)})
        found = []
        for shape, within in _parted(self._grid, names):
            known = {kind(name): within[name] for name in names for kind in (Region, MapValue)}
            if bounds(self._habitat.replaced(known), lambda _: ANYTHING)[1] > 0:
                found.append((self._formula.replaced(known), _Zone(shape, self._grid)))
        return found


def _parted(grid: _Grid, names: list[str]) -> Iterator[tuple[Any, dict[str, Node]]]:
    """The zones of the domain, each with the value that these outlines have in it."""
    if not names:
        yield shapely().box(*grid.cells.bounds()), {}
        return
    outline = grid.outline(names[0])
    assert outline
    for zone, within in _parted(grid, names[1:]):
        inside, outside = zone.intersection(outline.union), zone.difference(outline.union)
        for part, value in ((inside, ONE), (outside, ZERO)):
            if polygons := [each for each in parts_of(part) if each.area]:
                yield shapely().MultiPolygon(polygons), within | {names[0]: value}


class _Zone:
    def __init__(self, shape: Any, grid: _Grid) -> None:
        corner = complex(*grid.cells.bounds()[:2])
        self._sides = (sides_of(list(map(rings_of, shape.geoms))) - corner) / grid.cells.spacing
        self._shape, self._source = grid.cells.plane, cache(self._source_of)

    def shares(self, rows: NDArray, columns: NDArray, way: Way) -> NDArray:
        """Of these cells, or of the line in each that the way names."""
        source = self._source(way._replace(in_series=False))
        return source.at(columns, rows).T if way.toward[0] else source.at(rows, columns)

    def _source_of(self, way: Way) -> Source:
        """For a way along y it is transposed."""
        sides, (rows, columns) = self._sides, self._shape
        if way.toward[0]:  # Mirrored in the diagonal, with the inside still on the left.
            sides, rows, columns = 1j * sides[::-1].conj(), columns, rows

        def in_band(window: Window) -> NDArray:
            lines, height = np.r_[window[0]], 1.0 if way.toward == HERE else _THIN
            if way.toward == HERE or way.is_through:
                found = covered_shares(sides, lines, columns, height)
            else:
                halves = covered_shares(sides + sides.real, lines, 2 * columns, height)
                found = halves[:, int(sum(way.toward) > 0) :: 2]
            return np.where(abs(found - found.round()) < _ROUNDING, found.round(), found)

        return Source((rows, columns), Tiles((rows, columns), band((rows, columns)), in_band).read)
