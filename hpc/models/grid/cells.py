"""A block's cells as NumPy sees them, for the rare questions that the kernels do not answer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Block, Cell
from hpc.parallel.arrays import SLAB_CELLS
from kernels.formulas.tree import HERE, Field, Node, Plane, Time, evaluate
from kernels.grid.discretise.scheme import HABITAT
from kernels.grid.indicators.linearisation import Size


@dataclass(frozen=True)
class Cells:
    """Some cells of a block, in which the trees of a `Linearisation` can be evaluated."""

    block: Block
    time: float
    rows: NDArray
    columns: NDArray
    instead: Sequence[Any] = ()  # of each cell's own densities, by species

    def only(self, chosen: NDArray[np.bool_]) -> "Cells":
        return replace(self, rows=self.rows[chosen], columns=self.columns[chosen])

    def cell(self, index: int) -> Cell:
        return int(self.rows[index]), int(self.columns[index])

    def values(self, tree: Node) -> NDArray[np.float64]:
        return np.broadcast_to(evaluate(tree, self._value_of), self.rows.shape)

    def _value_of(self, leaf: Time | Size | Field | Plane) -> Any:
        memory, (top, left) = self.block.stepper.memory, self.block.corner
        if isinstance(leaf, Time | Size):
            return self.time if isinstance(leaf, Time) else memory.sizes[leaf.species]
        if isinstance(leaf, Plane):
            rows, columns = self.rows + leaf.offset[0], self.columns + leaf.offset[1]
            return memory.landscape[leaf.index, rows - top, columns - left]
        if leaf.species < len(self.instead) and leaf.offset == HERE:
            return self.instead[leaf.species]
        if leaf not in self._fields:
            self._fields[leaf] = self.block.values(leaf, self.rows, self.columns)
        return self._fields[leaf]

    @cached_property
    def _fields(self) -> dict[Field, NDArray]:
        return {}


def habitat_cells(block: Block, time: float, rows: Sequence[int] | None = None) -> Iterator[Cells]:
    """Of a block, or of its part of some rows of the grid, a slab at a time. Its stepper must be
    looking at its state, as after a scan."""
    own = np.array([row for row in (block.rows if rows is None else rows) if row in block.rows])
    count, width = len(own) * len(block.columns), len(block.columns)
    most = SLAB_CELLS // (8 * len(block.system.names))
    for first in range(0, count, most):
        which, across = np.divmod(np.arange(first, min(first + most, count)), width)
        cells = Cells(block, time, own[which], block.columns.start + across)
        yield cells.only(cells.values(HABITAT) != 0) if block.system.scheme.masked else cells
