"""Evaluates formulas and maps over parts of a grid, with NumPy.

A cell's value depends only on its place in the whole grid, and not on which rank asks for it, or
with which other cells. That holds for random starts too. A line is a grid of one row.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.case.formulas import MapFile
from hpc.errors import InputError
from hpc.inputs.maps.checks import check_maps
from hpc.inputs.maps.laying import Map
from hpc.inputs.maps.outlines import Outline
from hpc.inputs.maps.source import Source
from hpc.models.grid.keys import GridKeys
from hpc.models.grid.landscape.cell_means import AtCentre, CellMeans
from hpc.models.grid.landscape.regions import RegionMeans
from hpc.parallel.arrays import SLAB_CELLS, Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.start_files import Rule, read_piece
from kernels.compile.random_streams import Stream, uniform_rows
from kernels.formulas.tree import (
    ONE,
    Coordinate,
    Field,
    MapValue,
    Node,
    Noise,
    Placed,
    Region,
    call,
    evaluate,
    no_leaves,
)
from kernels.grid.discretise.species import SIDES, Along, Species

FINITE = Rule(np.isfinite, "a finite number")
NOT_NEGATIVE = Rule(lambda values: values >= 0, "at least 0")
_NO_DATA = (
    " That is so where a map has no data, and beyond a map. Give the map a value for such "
    "cells, as in fill = 0; or leave them out with domain.mask: a test such as "
    '"cover > 0 and rain >= 0" fails where either has no data.'
)
_NO_HABITAT = "domain.mask leaves no cell in the habitat. It must be non-zero inside."


@dataclass(frozen=True)
class WithinCell(Placed):
    """A leaf whose value comes from looking within each cell, such as a formula's mean over it."""

    @abstractmethod
    def in_cells(self, grid: "Grid", rows: NDArray, columns: NDArray) -> NDArray:
        """Its value at every pair of these indices, which all lie on the grid."""

    def mirrored(self, axis: int) -> "WithinCell":
        """What it is in a cell's mirror image beyond a wall, across rows (0) or columns (1)."""
        return self


@dataclass(frozen=True)
class _NoiseOf(Noise):
    """The random numbers in the start of a certain species."""

    stream: int


class Rim:
    """What the cells at a mask's border need, where their centres lie outside it. `mask/rim.py`
    does that for a mask that cuts cells. Here there are none."""

    def anchored(self, tree: Node) -> Node:
        """A formula, taken within each cell's habitat."""
        return tree

    def equations(self, comm: Communicator, species: Sequence[Species]) -> Sequence[Species]:
        """The same for a system's formulas. All ranks call this."""
        return species

    def filled(self, name: str, values: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
        """A map's values at every pair of these indices, with its gaps at the border filled."""
        return values

    def mend_start(self, tree: Node, values: NDArray, rows: range, columns: range) -> None:
        """Where a start differs across a fence through a cell, take that on the cell's own side."""


class Grid:
    """`maps` has each map's key and file, under its name in formulas. `mask` is a tree that is 1 in
    the habitat. Rows and columns are indices into the whole grid, and may lie beyond its edges."""

    def __init__(
        self, case: GridKeys, maps: Mapping[str, tuple[str, MapFile]], mask: Node | None
    ) -> None:
        lengths, spacing = tuple(axis.length for axis in case.domain.axes), case.domain.cell_width
        self.shape, self._ndim = (prod(lengths[:-1]), lengths[-1]), len(lengths)
        self.spacing, self._seed, self.mask = spacing, case.seed, mask
        self.periodic = case.domain.is_periodic("y"), case.domain.is_periodic("x")  # like shape
        self._axes = {axis.name: axis for axis in case.domain.axes}
        self.subdivisions, self._cells = case.domain.subdivisions, case.domain.cells_of_maps
        self.has_data = bool(case.domain.data_spacing)  # whether any values come cell by cell
        self.samples_whole_cells = case.domain.samples_whole_cells
        self._habitat_test, self.rim = mask, Rim()
        self._means: dict[Node, CellMeans | RegionMeans] = {}
        self.cells = self._cells._replace(shape=lengths, spacing=spacing)
        self._marked: dict[str, Source] = {}  # the cells within each outline
        self._maps = {
            name: Map(key, given, self._cells, key == "domain.mask", case.domain.sampling is None)
            for name, (key, given) in maps.items()
        }

    def check_maps(self, comm: Communicator) -> list[str]:
        return comm.on_root(lambda: check_maps(self._maps.values(), self._cells))

    def values(
        self,
        tree: Node,
        rows: range,
        columns: range,
        fields: Callable[[Field], Any] = no_leaves,
        time: float = 0.0,
    ) -> NDArray:
        """A tree in these cells. `fields` gives the values of any species in it."""

        @cache
        def value_of(leaf: Node) -> Any:
            match leaf:
                case Field():
                    return fields(leaf)
                case Placed():
                    return self._of_place(leaf, rows, columns)
                case Noise():
                    return self._noise(leaf, rows, columns)
            return time

        return np.broadcast_to(evaluate(tree, value_of), (len(rows), len(columns)))

    def values_in(self, tree: Node, rows: NDArray, columns: NDArray) -> NDArray:
        """A tree of place at every pair of these indices, which may come in any order."""
        (down, row), (across, column) = (np.unique(i, return_inverse=True) for i in (rows, columns))
        blocks = [[self.values(tree, r, c) for c in _runs(across)] for r in _runs(down)]
        return np.block(blocks)[row][:, column]

    def means(self, formula: Node) -> CellMeans | RegionMeans:
        """The means of a formula of place over the cells that need them."""
        if formula not in self._means and formula.has(Region):
            self._means[formula] = RegionMeans(formula, self._habitat_test, self)
        if formula not in self._means:
            axes = [self._axes[name] for name in "xy"[: self._ndim]]
            self._means[formula] = CellMeans(formula, self._habitat_test, axes, self.values)
        return self._means[formula]

    def outline(self, name: str) -> Outline | None:
        """The polygons of a map that is an outline."""
        return self._maps[name].outline

    def with_regions(self, tree: Node) -> Node:
        """With each outline as a test of place, which is then averaged like any other."""
        outlines = (leaf for leaf in tree.find(MapValue) if self.outline(leaf.name))
        tests = {leaf: call("greater", Region(leaf.name), 0) for leaf in outlines}
        return tree.replaced(tests) if self.samples_whole_cells and self._ndim > 1 else tree

    def map_cells(self, name: str, rows: NDArray, columns: NDArray) -> NDArray:
        """A map at every pair of these indices of its own cells. It is NaN beyond a wall."""
        down, across = rows % self._cells.plane[0], columns % self._cells.plane[1]
        is_row = (down == rows) | self.periodic[0]
        is_column = (across == columns) | self.periodic[1]
        return np.where(is_row[:, None] & is_column, self._maps[name].read(down, across), np.nan)

    def _of_place(self, leaf: Placed, rows: range, columns: range) -> NDArray:
        wanted = (
            np.arange(rows.start, rows.stop) + leaf.offset[0],
            np.arange(columns.start, columns.stop) + leaf.offset[1],
        )
        down, across = self._on_grid(*wanted)
        match leaf:
            case WithinCell():
                values = leaf.in_cells(self, down, across)
                for axis, indices in enumerate((wanted[0][:, None], wanted[1])):
                    is_image = (indices // self.shape[axis] % 2 == 1) & (not self.periodic[axis])
                    if is_image.any() and (image := leaf.mirrored(axis)) != leaf:
                        values = np.where(is_image, image.in_cells(self, down, across), values)
            case AtCentre(formula):
                values = self.values_in(formula, down, across)
            case MapValue(name) if self.samples_whole_cells and (outline := self.outline(name)):
                if name not in self._marked:  # It has no cells of its own.
                    self._marked[name] = outline.on_cells(self.cells, name)
                values = self._marked[name].at(down, across)
            case MapValue(name):
                values = self._maps[name].read(
                    down // self.subdivisions, across // self.subdivisions
                )
                return self.rim.filled(name, values, down, across)
            case Along(side, depth):
                axis = int(SIDES[side][0] == 0)
                index = self.shape[axis] - 1 - depth if sum(SIDES[side]) > 0 else depth
                values = (down[:, None], across)[axis] == index
            case Coordinate(name):
                values = self._axes[name].at(across if name == "x" else down[:, None])
        # Whole and contiguous, so that NumPy takes the same loop for any part of the grid.
        return np.broadcast_to(values, (len(rows), len(columns))).astype(float, order="C")

    def within_walls(self, rows: Any, columns: Any) -> tuple[Any, Any]:
        """Indices beyond a wall become those of their mirror images."""
        down, across = (
            indices if wraps else _mirrored(indices, length)
            for indices, length, wraps in zip(
                (rows, columns), self.shape, self.periodic, strict=True
            )
        )
        return down, across

    def _on_grid(self, rows: Any, columns: Any) -> tuple[Any, Any]:
        """Beyond the grid is its other side, or else its mirror image."""
        down, across = self.within_walls(rows, columns)
        return down % self.shape[0], across % self.shape[1]

    def around(self, cell: tuple[int, int], reach: int) -> tuple[range, range]:
        """The rows and columns within reach of a cell, up to any wall."""
        reaches = np.array([reach * (self._ndim - 1), reach])
        first, stop = cell - reaches, cell + reaches + 1
        first = np.where(self.periodic, first, np.maximum(first, 0))
        stop = np.where(self.periodic, stop, np.minimum(stop, self.shape))
        return range(first[0], stop[0]), range(first[1], stop[1])

    def centre(self, row: int, column: int) -> list[float]:
        """A cell's [x] or [x, y]."""
        each = zip("xy"[: self._ndim], (column, row), strict=False)
        return [float(self._axes[name].at(np.array(index))) for name, index in each]

    def place(self, row: int, column: int) -> str:
        """The same for a message."""
        each = zip("xy", self.centre(row, column), strict=False)
        return ", ".join(f"{name} = {value:.10g}" for name, value in each)

    def _noise(self, leaf: Noise, rows: range, columns: range) -> NDArray:
        from scipy.special import ndtri

        stream = leaf.stream if isinstance(leaf, _NoiseOf) else 0
        uniform = self.uniform(stream + (leaf.count << 8), rows, columns)
        return uniform if leaf.distribution == "uniform" else ndtri(np.maximum(uniform, 2.0**-54))

    def uniform(self, stream: int, rows: range, columns: range) -> NDArray:
        """A start's random numbers, one for each cell of domain.data_spacing."""
        draw = partial(uniform_rows, self._seed, Stream.START_NOISE, stream)
        return self._subdivided(draw, rows, columns)

    def start_values(
        self,
        key: str,
        tree: Node,
        rule: Rule,
        slab: Piece,
        starts: Mapping[int, Node] = {},
        stream: int = 0,
    ) -> NDArray:
        """A start's formula or map in the cells of this slab. It refuses values that break the
        rule, but only in the habitat. `starts` has those of any other species in it, and `stream`
        tells one species' random numbers from another's."""
        rows, columns = (range(1), *slab.spans)[-2:]
        tree = self.with_regions(_written_out(tree, starts, stream))
        values = np.array(self.values(self.rim.anchored(tree), rows, columns))
        if self.samples_whole_cells and tree.has(Coordinate, Region):
            self.means(tree).overwrite(values, np.array(rows), np.array(columns))
            self.rim.mend_start(tree, values, rows, columns)
        self.require(key, values, rule, rows, columns)
        return np.where(np.isfinite(values), values, 0).reshape(slab.values.shape)

    def read_start(self, path: Path, name: str, piece: Piece, rule: Rule) -> None:
        """Fill the piece from the array of that name in an .npz file."""
        shape = self._cells.shape

        def read(*spans: range) -> NDArray:
            coarse = Piece(np.empty(list(map(len, spans))), tuple(span.start for span in spans))
            read_piece(path, name, shape, coarse, rule)
            return coarse.values

        if self.subdivisions == 1:
            read_piece(path, name, shape, piece, rule)
        elif piece.values.size:
            piece.values[...] = self._subdivided(read, *piece.spans)

    def _subdivided(self, coarse: Callable[..., NDArray], *spans: range) -> NDArray:
        """Values in these cells, from a function that gives them on the cells of `data_spacing`."""
        if self.subdivisions == 1:
            return coarse(*spans)
        owners = [np.arange(span.start, span.stop) // self.subdivisions for span in spans]
        values = coarse(*(range(each[0], each[-1] + 1) for each in owners))
        return values[np.ix_(*(each - each[0] for each in owners))]

    def inside(self, rows: range, columns: range) -> NDArray[np.bool_]:
        return self.values(self.mask or ONE, rows, columns) != 0

    def fill(self, plane: Piece, node: Node) -> None:
        for rows, columns in slabs(*plane.spans):
            window = tuple(
                slice(s.start - first, s.stop - first)
                for s, first in zip((rows, columns), plane.start, strict=True)
            )
            plane.values[window] = self.values(node, rows, columns)

    def require(self, key: str, values: NDArray, rule: Rule, rows: range, columns: range) -> None:
        """Refuse the first value in the habitat that is not finite and allowed."""
        wrong = ~(rule.holds(values) & np.isfinite(values)) & self.inside(rows, columns)
        if wrong.any():
            row, column = np.unravel_index(wrong.argmax(), wrong.shape)
            place = self.place(rows[row], columns[column])
            hint = _NO_DATA * bool(self._maps and np.isnan(values[row, column]))
            wanted = rule if np.isfinite(value := values[row, column]) else FINITE
            raise InputError(f"{key} is {value:g} at {place}, but must be {wanted.text}.{hint}")

    def extremes(self, comm: Communicator, key: str, node: Node, rule: Rule) -> tuple[float, float]:
        """The least and the largest value in the habitat at time 0, once all have been checked.
        All ranks call this."""
        if node.is_constant:
            value = np.array(node.constant())
            if not rule.holds(value) & np.isfinite(value):
                raise InputError(f"{key} is {value:g}, but must be {rule.text}.")
            return float(value), float(value)
        found = np.full(2, -np.inf)
        with comm.sharing_errors():
            node = node if node.has(WithinCell) else self.rim.anchored(node)
            block = Decomposition.choose(self.shape, comm.size).block(comm.rank)
            for rows, columns in slabs(*block):
                values = self.values(node, rows, columns)
                self.require(key, values, rule, rows, columns)
                if (inside := values[self.inside(rows, columns)]).size:
                    found = np.maximum(found, (-inside.min(), inside.max()))
        comm.allreduce_max(found)
        if found[0] == -np.inf:
            raise InputError(_NO_HABITAT)
        return -float(found[0]), float(found[1])

    def require_habitat(self, comm: Communicator) -> None:
        if self.mask and not self.extremes(comm, "domain.mask", self.mask, FINITE)[1]:
            raise InputError(_NO_HABITAT)


def _written_out(start: Node, starts: Mapping[int, Node], stream: int) -> Node:
    """A start in terms of place and noise alone."""

    def rule(leaf: Node) -> Node | None:
        if isinstance(leaf, Field):
            return _written_out(starts[leaf.species], starts, leaf.species)
        return _NoiseOf(leaf.distribution, leaf.count, stream) if isinstance(leaf, Noise) else None

    return start.rewritten(rule)


def _runs(indices: NDArray) -> list[range]:
    """Rising indices as runs of consecutive ones."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return [range(run[0], run[-1] + 1) for run in runs]


def _mirrored(indices: Any, length: int) -> Any:
    return np.minimum(indices % (2 * length), (-1 - indices) % (2 * length))


def slabs(rows: range, columns: range) -> Iterator[tuple[range, range]]:
    """Cuts a rectangle into parts that are small enough for a formula's many temporary arrays."""
    most = SLAB_CELLS // 8
    count = max(1, most // max(1, len(columns)))
    for first in range(0, len(rows), count):
        for left in range(0, len(columns), most):
            yield rows[first : first + count], columns[left : left + most]
