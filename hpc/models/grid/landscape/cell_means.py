"""The means of a formula of place over the cells in which its value at the centre will not do.

Those are the cells in which it jumps or is narrow, and the cells near them. The grid is worked
through in fixed tiles, each once, so no value depends on who asks for it. A tile keeps only the
cells that differ from their centres.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.parallel.arrays import Axis
from kernels.formulas.analysis.quadrature import quadrature
from kernels.formulas.analysis.roughness import AXES, Boxes, Features, Given, is_stepped, varies
from kernels.formulas.tree import HERE, ONE, Node, Offset, Placed, call

Read = Callable[[Node, range, range], NDArray]  # a tree at the centres of these rows and columns
Window = tuple[range, range]

_TILE_CELLS = 2**16
# The errors of centre values cancel over a whole peak, but not over a part of one. So means take
# over for this many cells around a narrow feature, by which it has faded or is smooth.
_NEAR = 8
_RESOLVED = 3e-4  # Such a nearby cell keeps its centre value if that is this close to its mean.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class AtCentre(Placed):
    """A leaf for a formula's value at the centre, which holds for the whole cell."""

    formula: Node


class Way(NamedTuple):
    """How to average over a cell."""

    in_series: bool = False  # the harmonic mean, as for resistances in a row
    # In place of the whole cell: the line from its centre to the face on this side, as (rows,
    # columns); and whether that goes on to the opposite face.
    toward: Offset = HERE
    is_through: bool = False


PLAIN = Way()


class CellMeans:
    """One formula on a grid with these axes, x first. Its other leaves, such as maps, are constant
    within a cell. With a `habitat`, only the part of a cell in which that test holds counts."""

    def __init__(
        self, formula: Node, habitat: Node | None, axes: Sequence[Axis], read: Read
    ) -> None:
        formula, habitat = _marking_cells(formula), habitat and _marking_cells(habitat)
        self._formula, self._axes, self._read = formula, axes, read
        self._habitat = habitat if habitat and varies(habitat) else None
        self._shape = (axes[1].length if axes[1:] else 1, axes[0].length)
        self._tile = (2**8, 2**8) if axes[1:] else (1, _TILE_CELLS)
        corner = [axis.first - axis.spacing / 2 for axis in axes]
        self._region = Boxes.single(corner, [axis.length * axis.spacing for axis in axes])
        self._features = Features([formula], self._region)
        self._border = Features([self._habitat] if self._habitat else [], self._region)
        self._guide, self._means = cache(self._guide_for), cache(self._means_in)

    @cached_property
    def is_rough(self) -> bool:
        """Whether it jumps or is narrow in any cell."""
        if not self._features.kinds:
            return False
        tiles = (self._window(tile, 0) for tile in sorted(self._busy_tiles))
        return any(self._unresolved(self._features, window).any() for window in tiles)

    def overwrite(self, values: NDArray, rows: NDArray, columns: NDArray, way: Way = PLAIN) -> None:
        """Put the means in place of the centre values at every pair of these indices."""
        down, across = rows // self._tile[0], columns // self._tile[1]
        for tile in product(np.unique(down).tolist(), np.unique(across).tolist()):
            if tile in self._busy_tiles and len((found := self._means(tile, way))[0]):
                mine = np.flatnonzero(down == tile[0]), np.flatnonzero(across == tile[1])
                whole = np.full(self._tile, np.nan)
                whole.flat[found[0]] = found[1]
                means = whole[
                    np.ix_(rows[mine[0]] % self._tile[0], columns[mine[1]] % self._tile[1])
                ]
                block = np.ix_(*mine)
                values[block] = np.where(np.isnan(means), values[block], means)

    @cached_property
    def _busy_tiles(self) -> set[tuple[int, ...]]:
        """Those that may have a cell to average."""
        counts = [-(-length // side) for length, side in zip(self._shape, self._tile, strict=True)]
        tiles, sides = np.indices(counts).reshape(2, -1), np.reshape(self._tile, (2, 1))
        stop = np.minimum((tiles + 1) * sides + _NEAR, np.reshape(self._shape, (2, 1)))
        boxes = self._boxes(np.maximum(tiles * sides - _NEAR, 0), stop)
        busy = [each.unresolved(boxes, {}, self._cell) for each in (self._features, self._border)]
        return set(map(tuple, tiles.T[busy[0] | busy[1]].tolist()))

    @property
    def _cell(self) -> tuple[float, float]:
        return self._axes[0].spacing, self._axes[0].spacing * (len(self._axes) - 1)

    def _window(self, tile: Sequence[int], margin: int) -> Window:
        rows, columns = (
            range(max(index * side - margin, 0), min((index + 1) * side + margin, length))
            for index, side, length in zip(tile, self._tile, self._shape, strict=True)
        )
        return rows, columns

    def _boxes(self, first: NDArray, stop: NDArray, way: Way = PLAIN) -> Boxes:
        """From these cells up to those, as [(row, column), box]. Each box ends a rounding error
        short of the faces, so that a jump on a face lies in neither cell."""
        low, high = np.zeros((2, *first.shape))
        for k, axis in enumerate(self._axes):
            furthest = max(abs(axis.first), abs(axis.first + axis.spacing * axis.length))
            half = axis.spacing * (0.5 - 1e-12) - 8 * np.spacing(furthest)
            side = way.toward[1 - k]
            back, ahead = (
                way.toward == HERE or side == s or (way.is_through and side != 0) for s in (-1, 1)
            )
            low[k] = axis.at(first[1 - k]) - half * back
            high[k] = axis.at(stop[1 - k] - 1) + half * ahead
        return Boxes(low, high, np.arange(first.shape[1]))

    def _given(self, window: Window, cells: NDArray) -> Given:
        """The other leaves in these cells of a window."""
        leaves = self._formula.leaves | (self._habitat or ONE).leaves
        within = cells[0] - window[0].start, cells[1] - window[1].start
        others = (leaf for leaf in leaves if not leaf.is_constant and leaf not in AXES)
        return {leaf: self._read(leaf, *window)[within] for leaf in others}

    def _unresolved(self, features: Features, window: Window) -> NDArray:
        """By cell of a window. The search goes from blocks of cells to ever smaller ones, and
        leaves each that is smooth throughout."""
        found = np.zeros([len(span) for span in window], bool)
        corner, end = (np.array([[getattr(s, k)] for s in window]) for k in ("start", "stop"))
        first, side = corner, 4 ** int(np.ceil(np.log2(max(found.shape)) / 2))
        while first.size and features.kinds:
            boxes = self._boxes(first, np.minimum(first + side, end))
            given = self._given(window, first) if side == 1 else {}
            first = first[:, features.unresolved(boxes, given, self._cell)]
            if side == 1:
                found[tuple(first - corner)] = True
                break
            side //= 4
            first = (first[..., None] + side * np.indices((4, 4)).reshape(2, 1, -1)).reshape(2, -1)
            first = first[:, (first < end).all(axis=0)]
        return found

    def _means_in(self, tile: tuple[int, ...], way: Way) -> tuple[NDArray, NDArray]:
        """The cells of a tile that differ from their centres, as flat indices, and their means."""
        from scipy.ndimage import maximum_filter

        window, wider = self._window(tile, 0), self._window(tile, _NEAR)
        own = tuple(
            slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, wider, strict=True)
        )
        rough = self._unresolved(self._features, wider)
        near, rough = maximum_filter(rough, 2 * _NEAR + 1, mode="constant")[own], rough[own]
        if self._habitat:  # A centre that lies outside says nothing of the part inside.
            is_outside = self._read(self._habitat, *window) == 0
            rough |= self._unresolved(self._border, window) & is_outside
        if not len((within := np.argwhere(near | rough).T)[0]):
            return within[0], np.zeros(0)
        cells = within + np.array([[span.start] for span in window])
        given, means = self._given(window, cells), np.full(cells.shape[1], np.nan)
        is_rough, centres = rough[tuple(within)], self._read(self._formula, *window)[tuple(within)]
        boxes = self._boxes(cells, cells + 1)
        low, high = boxes.bounds(given)(self._formula)
        changes = np.broadcast_to(low < high, is_rough.shape)
        theirs = {leaf: values[changes] for leaf, values in given.items()}
        means[changes] = self._integrated(
            cells[:, changes], theirs, way, self._guide(way.in_series)
        )
        close = np.where(is_rough, _ROUNDING, _RESOLVED) * abs(means)
        differs = np.isfinite(means) & ~(abs(means - centres) <= close)
        return np.ravel_multi_index(tuple(within[:, differs]), self._tile), means[differs]

    def _guide_for(self, in_series: bool) -> Features:
        """The features that the quadrature must follow."""
        integrand = ONE / self._formula if in_series else self._formula
        if self._habitat:
            integrand = call("where", self._habitat, integrand, 0)
        return Features([integrand, *filter(None, [self._habitat])], self._region)

    def _integrated(self, cells: NDArray, given: Given, way: Way, guide: Features) -> NDArray:
        """The means in these cells; NaN where a cell has no habitat.

        What changes sign has no harmonic mean, and gets the plain one. One that is 0 anywhere has
        the harmonic mean 0.
        """
        count, boxes = cells.shape[1], self._boxes(cells, cells + 1, way)
        sums = np.zeros((5, count))
        with np.errstate(all="ignore"):
            for rule in quadrature(guide, boxes, given):
                counts = rule.values(self._habitat or ONE, given) != 0
                values = rule.values(self._formula, given)[counts]
                weights, owner = rule.weights[counts], rule.owner[counts]
                integrands = [1.0, values]
                if way.in_series:
                    integrands += [abs(values), 1 / abs(values), (weights < 1e-10) / abs(values)]
                for total, integrand in zip(sums, integrands, strict=False):
                    total += np.bincount(owner, weights * integrand, count)
            mean, size, resistance, of_slivers = sums[1:] / sums[0]
            if way.in_series:
                # If the tiniest pieces still add to it, the integral diverges, as for 1 / abs(x).
                resistance[of_slivers > 0.01 * resistance] = np.inf
                mean = np.where(abs(mean) >= size, np.sign(mean) / resistance, mean)
        if way.toward != HERE and (missed := sums[0] == 0).any():
            # The line lies outside, so the cell's part of the habitat stands in for it. The rule
            # follows only the formula itself there. A current often falls to 0 along the bank, and
            # the pole of its reciprocal would use up the quadrature's whole allowance in each cell.
            theirs = {leaf: values[missed] for leaf, values in given.items()}
            whole = Way(way.in_series)
            mean[missed] = self._integrated(cells[:, missed], theirs, whole, self._guide(False))
        return mean


def _marking_cells(tree: Node) -> Node:
    """A test such as x == 50.5 holds at one point, which has no share of a cell. It is meant to
    mark the cell with that centre."""

    def rule(part: Node) -> Node | None:
        is_exact = part.op in ("equal", "not_equal") and not all(map(is_stepped, part.args))
        return AtCentre(part) if is_exact else None

    return tree.rewritten(rule)
