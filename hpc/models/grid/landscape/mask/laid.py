"""A mask laid on its grid, a tile at a time.

A cell's measures depend on the cells around it. So the grid is cut into tiles that do not depend on
the ranks, and each is worked out with a margin. Only what differs from a whole or an empty cell is
kept, which is little.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.keys import GridDomain
from hpc.models.grid.landscape.grid import Grid, WithinCell
from hpc.models.grid.landscape.mask import small_cells, staircase
from hpc.models.grid.landscape.mask.border import border_of_cells
from hpc.models.grid.landscape.mask.currents import MovedFaces, moved_faces, passages
from hpc.models.grid.landscape.mask.merging import merged
from hpc.models.grid.landscape.mask.pieces import pieces_in
from hpc.models.grid.landscape.mask.polygons import sides_of
from hpc.models.grid.landscape.mask.probe import MIDDLE, Probe
from hpc.models.grid.landscape.mask.resolution import Tally, needs_finer, tally_of
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from kernels.formulas.tree import Coordinate, MapValue, Node, Offset
from kernels.grid.discretise.habitat import Habitat, Measure
from kernels.grid.discretise.species import SIDES

_TILE = {1: (1, 2**16), 2: (256, 256)}  # by ndim
_MARGIN = small_cells.REACH + 7  # with room for merging, and for the border's neighbours
# The measures that are 1 in a whole cell amid others. The rest are 0, as all are outside.
_ONE_IF_WHOLE = (Measure.SHARE, Measure.DEPTH, Measure.OPENING, Measure.ALONG, Measure.MOST_ALONG)

Key = tuple[Measure, Offset | None]  # with the way to the neighbour, if it is a face's


class _Tile(NamedTuple):
    inside: NDArray[np.bool_]
    unusual: dict[Key, tuple[NDArray, NDArray]]  # flat indices, and the values there
    tally: Tally

    def values(self, key: Key) -> NDArray:
        if key[0] is Measure.INSIDE:
            return self.inside
        values = self.inside * float(key[0] in _ONE_IF_WHOLE)
        if key in self.unusual:
            np.put(values, *self.unusual[key])
        return values


@dataclass(frozen=True)
class OfMask(WithinCell):
    """A leaf for one measure of each cell."""

    mask: "LaidMask" = field(repr=False)
    what: Measure
    toward: Offset | None = None

    def in_cells(self, grid: Grid, rows: NDArray, columns: NDArray) -> NDArray:
        return self.mask.values((self.what, self.toward), rows, columns)

    def mirrored(self, axis: int) -> "OfMask":
        if not self.toward:
            return self
        rows, columns = self.toward
        return replace(self, toward=(rows, -columns) if axis else (-rows, columns))


class LaidMask:
    """`formula` is 1 in the habitat. Making one reads no file."""

    def __init__(self, formula: Node, domain: GridDomain, grid: Grid) -> None:
        self._formula, self._domain, self._ndim = formula, domain, len(domain.size)
        self.grid, self.maps = grid, {leaf.name for leaf in formula.find(MapValue)}
        self._tiles: dict[tuple[int, int], _Tile] = {}
        self.inside = OfMask(self, Measure.INSIDE) if domain.samples_whole_cells else formula

    @cached_property
    def _outlines(self) -> dict[Node, NDArray]:
        """The sides of each map that is an outline, in cells from the grid's corner."""
        if not self._domain.samples_whole_cells:
            return {}
        found = {leaf: self.grid.outline(leaf.name) for leaf in self._formula.find(MapValue)}
        return {
            leaf: (sides_of(outline.polygons) - complex(*self._domain.corner)) / self.grid.spacing
            for leaf, outline in found.items()
            if outline
        }

    @cached_property
    def habitat(self) -> Habitat:
        """It opens the mask's maps."""
        samples_cells = self._domain.samples_whole_cells
        is_cut = samples_cells and (self._formula.has(Coordinate) or bool(self._outlines))
        guides_currents = is_cut or (samples_cells and self._ndim == 2)
        return Habitat(self.inside, self.measure, is_cut, guides_currents)

    def measure(self, what: Measure, toward: Offset | None = None) -> Node:
        leaf = OfMask(self, what, toward)
        is_in_units = what.name.endswith(("_X", "_Y"))
        return leaf * self.grid.spacing if is_in_units else leaf

    def on_border(self, tree: Node) -> Node:
        """A formula at the place on the border that is nearest to each cell's centre."""
        return self.moved_by(tree, {"x": Measure.FOOT_X, "y": Measure.FOOT_Y})

    def moved_by(self, tree: Node, ways: Mapping[str, Measure]) -> Node:
        """A formula with these measures added to its x and y."""
        places = tree.find(Coordinate)
        return tree.replaced({p: p + self.measure(ways[p.axis]).moved(p.offset) for p in places})

    def values(self, key: Key, rows: NDArray, columns: NDArray) -> NDArray:
        """At every pair of these indices, which lie on the grid."""
        if key[0] is Measure.INSIDE and not self.habitat.is_cut:
            return self.grid.values_in(self._formula, rows, columns)
        found = np.empty((len(rows), len(columns)))
        height, width = _TILE[self._ndim]
        for (top, down), (left, across) in product(_runs(rows, height), _runs(columns, width)):
            values = self._tile(top, left).values(key)
            found[down, across] = values[rows[down] - top][:, columns[across] - left]
        return found

    def needs_finer(self, comm: Communicator, is_open: bool) -> float:
        """See `resolution.needs_finer`. All ranks call this."""
        if not self.habitat.is_cut:
            return 0.0
        block = Decomposition.choose(self.grid.shape, comm.size).block(comm.rank)
        firsts = (
            [i for i in s if not i % n] for s, n in zip(block, _TILE[self._ndim], strict=True)
        )
        with comm.sharing_errors():
            own = [(corner, self._tile(*corner).tally) for corner in product(*firsts)]
        tallies = sorted(each for of_rank in comm.allgather(own) for each in of_rank)
        return needs_finer(Tally(*np.sum([tally for _, tally in tallies], axis=0)), is_open)

    def _tile(self, top: int, left: int) -> _Tile:
        if (top, left) not in self._tiles:
            each = zip((top, left), _TILE[self._ndim], self.grid.shape, strict=True)
            spans = [range(first, min(first + size, length)) for first, size, length in each]
            self._tiles[top, left] = self._worked_out(spans)
        return self._tiles[top, left]

    def _widened(self, spans: list[range], margin: int, parts: int = 1) -> list[range]:
        """Up to any wall. The spans count cells that are each `parts` of the grid's wide."""
        return [
            range(span.start - margin, span.stop + margin)
            if wraps and (axis or self._ndim == 2)
            else range(max(span.start - margin, 0), min(span.stop + margin, length // parts or 1))
            for axis, (span, length, wraps) in enumerate(
                zip(spans, self.grid.shape, self.grid.periodic, strict=True)
            )
        ]

    def _probe(self, rows: range, columns: range) -> Probe:
        indices = (np.array(s) % n for s, n in zip((rows, columns), self.grid.shape, strict=True))
        return Probe(self.grid, self._formula, self._outlines, *indices)

    def _worked_out(self, spans: list[range]) -> _Tile:
        window, is_cut = self._widened(spans, _MARGIN), self.habitat.is_cut
        probe, every = self._probe(*window), np.arange(len(window[0]) * len(window[1]))
        own = every.reshape(probe.shape)[np.ix_(*map(_within, spans, window))]
        holds = probe.holds(every, MIDDLE)
        cut = probe.may_change(every, 0j, 1 + 1j) & is_cut
        if not cut.any() and holds.all() == holds.any():
            return _Tile(holds[own], {}, Tally(area=holds[own].sum()))

        cells = merged(pieces_in(probe, cut, holds), probe.shape)
        small, faces = small_cells.evened(cells, self._ndim), self._faces(window)
        border = border_of_cells(cells, small.opening, faces.normal)
        current, shift = passages(cells, small, faces), cells.shift + faces.shift
        of_faces = {
            Measure.OPENING: small.opening,
            Measure.SHIFT_X: shift.real,
            Measure.SHIFT_Y: shift.imag,
            Measure.ALONG: current.along,
            Measure.ASKEW: current.askew,
            Measure.MOST_ALONG: current.most_along,
            Measure.MOST_ASKEW: current.most_askew,
        }
        anchor, beyond = np.where(
            holds & (cells.anchor == cells.beyond), 0, [cells.anchor, cells.beyond]
        )
        found: dict[Key, NDArray] = {
            (Measure.SHARE, None): small.share,
            (Measure.ANCHOR_X, None): anchor.real,
            (Measure.ANCHOR_Y, None): anchor.imag,
            (Measure.BEYOND_X, None): beyond.real,
            (Measure.BEYOND_Y, None): beyond.imag,
            (Measure.LENGTH, None): border.length,
            (Measure.DEPTH, None): border.depth,
            (Measure.FOOT_X, None): border.foot.real,
            (Measure.FOOT_Y, None): border.foot.imag,
        }
        for what, by_side in of_faces.items():
            found |= {(what, toward): each for toward, each in _by_side(by_side, self._ndim)}
        tile = _Tile(cells.share[own] > 0, {}, tally_of(cells, small, own.ravel(), self._ndim))
        for key, values in found.items():
            values = values[own] * tile.inside
            if len(unusual := np.flatnonzero(values != tile.values(key))):
                tile.unusual[key] = unusual.astype(np.int32), values.ravel()[unusual]
        return tile

    def _faces(self, window: list[range]) -> MovedFaces:
        """The faces of these cells, with a raster's coast made smooth. Where a raster's cells are
        subdivided, each moves as a whole, and the corners within it follow."""
        is_cut, rasters = self.habitat.is_cut, self._formula.find(MapValue) - set(self._outlines)
        if self._ndim == 1 or (is_cut and not rasters):
            return moved_faces(np.zeros([len(span) + 1 for span in window], complex))
        parts = self._domain.subdivisions if is_cut or not self._formula.has(Coordinate) else 1
        coarse = [range(span.start // parts, (span.stop - 1) // parts + 1) for span in window]
        coarse = self._widened(coarse, staircase.REACH, parts)
        middles = (range(s.start * parts + parts // 2, s.stop * parts, parts) for s in coarse)
        moves = staircase.moves_of_corners(self._probe(*middles), whole_mask=not is_cut) * parts
        for span, its_cells in zip(window, coarse, strict=True):
            first, rest = np.divmod(np.arange(span.start, span.stop + 1), parts)
            first, share = first - its_cells.start, (rest / parts)[:, None]
            moves = (moves[first] * (1 - share) + moves[first + (rest > 0)] * share).T
        return moved_faces(moves)


def _by_side(values: NDArray, ndim: int) -> Iterator[tuple[Offset, NDArray]]:
    return zip(SIDES.values(), values.reshape(4, -1)[: 2 * ndim], strict=False)


def _within(span: range, window: range) -> range:
    return range(span.start - window.start, span.stop - window.start)


def _runs(indices: NDArray, size: int) -> list[tuple[int, slice]]:
    """The runs of indices that lie in one tile, each after that tile's first index."""
    firsts = indices // size * size
    starts = np.flatnonzero(np.diff(firsts, prepend=-1)).tolist()
    return [(int(firsts[a]), slice(a, b)) for a, b in pairwise([*starts, len(indices)])]
