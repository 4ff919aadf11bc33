"""Gives formulas and maps a value in the cut cells whose centres are no habitat.

A capacity of 1 - r² is negative just outside its disc, and a map that was clipped to an outline has
no data there. So such a cell takes a formula at its *anchor*, a place within its habitat, and a map
from a cell beside it. That moves a small part of the habitat by less than a cell, which is an error
of second order.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.grid import Rim, slabs
from hpc.models.grid.landscape.mask.laid import LaidMask
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from kernels.formulas.language.calculus import Flux
from kernels.formulas.tree import Coordinate, Node, call
from kernels.grid.discretise.habitat import Measure
from kernels.grid.discretise.species import Species

_ANCHOR = {"x": Measure.ANCHOR_X, "y": Measure.ANCHOR_Y}
_BEYOND_FENCE = {"x": Measure.BEYOND_X, "y": Measure.BEYOND_Y}
# Where a map's missing value is looked for, the nearest first.
_AROUND = sorted(np.ndindex(3, 3), key=lambda place: abs(place[0] - 1) + abs(place[1] - 1))[1:]


class CutRim(Rim):
    """Making one reads no file. It changes nothing if the mask cuts no cells."""

    def __init__(self, mask: LaidMask) -> None:
        self._mask, self._grid = mask, mask.grid

    def anchored(self, tree: Node) -> Node:
        return self._mask.moved_by(tree, _ANCHOR) if self._mask.habitat.is_cut else tree

    def mend_start(self, tree: Node, values: NDArray, rows: range, columns: range) -> None:
        if not self._mask.habitat.is_cut:
            return
        own, beyond = (
            self._grid.values(self._mask.moved_by(tree, way), rows, columns)
            for way in (_ANCHOR, _BEYOND_FENCE)
        )
        np.copyto(values, own, where=(own != beyond) & np.isfinite(own))

    def filled(self, name: str, values: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
        if name in self._mask.maps or not np.isnan(values).any() or not self._mask.habitat.is_cut:
            return values
        lacks = np.isnan(values) & self._mask.values((Measure.INSIDE, None), rows, columns).astype(
            bool
        )
        down, across = lacks.any(axis=1), lacks.any(axis=0)
        if not down.any():
            return values
        # In the map's own cells. A gap in one that is wholly habitat stays a gap.
        parts = self._grid.subdivisions
        own_rows, own_columns = rows[down] // parts, columns[across] // parts
        fine = (
            np.minimum((each[:, None] * parts + np.arange(parts)).ravel(), length - 1)
            for each, length in zip((own_rows, own_columns), self._grid.shape, strict=True)
        )
        shares = self._mask.values((Measure.SHARE, None), *fine)
        is_rim = (shares != 1).reshape(len(own_rows), parts, -1, parts).any(axis=(1, 3))
        found, values = values[np.ix_(down, across)], values.copy()
        for row, column in _AROUND:
            beside = self._grid.map_cells(name, own_rows + row - 1, own_columns + column - 1)
            found = np.where(np.isnan(found) & is_rim & lacks[np.ix_(down, across)], beside, found)
        values[np.ix_(down, across)] = found
        return values

    def equations(self, comm: Communicator, species: Sequence[Species]) -> Sequence[Species]:
        """Fluxes are differences between centres, so their formulas are moved only where they
        could not be used."""
        if not self._mask.habitat.is_cut:
            return species

        def usable(tree: Node, is_allowed: Callable[[Node], Node] = _is_finite) -> Node:
            mended = {
                part: call("where", is_allowed(part), part, self.anchored(part))
                for part in _parts_of_place(tree)
                if self._fails_anywhere(comm, is_allowed(part))
            }
            return tree.replaced(mended)

        def flux(typed: Flux) -> Flux:
            parts = list(map(usable, typed.formulas))
            return Flux(parts[0], typed.axes, parts[1], typed.potential and parts[2], typed.reading)

        def diffusivity(tree: Node) -> Node:
            return usable(tree, lambda part: call("and", _is_finite(part), self._keeps_sign(part)))

        return [
            replace(
                each,
                reaction=self.anchored(each.reaction),
                diffusion=diffusivity(each.diffusion),
                fluxes=tuple(map(flux, each.fluxes)),
                noise=each.noise and self.anchored(each.noise),
            )
            for each in species
        ]

    def _keeps_sign(self, part: Node) -> Node:
        return call("equal", call("sign", part), call("sign", self.anchored(part)))

    def _fails_anywhere(self, comm: Communicator, test: Node) -> bool:
        grid = self._grid
        with comm.sharing_errors():
            fails = any(
                (grid.inside(*slab) & (grid.values(test, *slab) == 0)).any()
                for slab in slabs(*Decomposition.choose(grid.shape, comm.size).block(comm.rank))
            )
        return bool(comm.max(fails))


def _is_finite(part: Node) -> Node:
    return call("equal", part * 0, 0)


def _parts_of_place(tree: Node) -> Iterator[Node]:
    """The largest parts in x or y that do not change with time."""
    if tree.has(Coordinate):
        yield from [tree] if tree.is_static else (p for a in tree.args for p in _parts_of_place(a))
