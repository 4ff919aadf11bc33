"""Evaluates formulas in a block's cells with NumPy.

The compiled kernels answer the questions that come up in every run. This is for the rare ones, such
as why a step has failed, or whether a species can still recover. It compiles nothing.
"""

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
    """Some cells of this rank's block, by their rows and columns in the whole grid."""

    block: Block
    time: float
    rows: NDArray
    columns: NDArray
    densities: Sequence[Any] = ()  # by species, to use in place of the cells' own, if any

    def only(self, chosen: NDArray[np.bool_]) -> "Cells":
        return replace(self, rows=self.rows[chosen], columns=self.columns[chosen])

    def cell(self, index: int) -> Cell:
        return int(self.rows[index]), int(self.columns[index])

    def values(self, tree: Node) -> NDArray[np.float64]:
        """Of a tree of the block's `Scheme`, in each of the cells."""
        return np.broadcast_to(evaluate(tree, self._value_of), self.rows.shape)

    def _value_of(self, leaf: Time | Size | Field | Plane) -> Any:
        memory, (top, left) = self.block.stepper.memory, self.block.corner
        if isinstance(leaf, Time | Size):
            return self.time if isinstance(leaf, Time) else memory.sizes[leaf.species]
        if isinstance(leaf, Plane):
            rows, columns = self.rows + leaf.offset[0], self.columns + leaf.offset[1]
            return memory.landscape[leaf.index, rows - top, columns - left]
        if leaf.species < len(self.densities) and leaf.offset == HERE:
            return self.densities[leaf.species]
        if leaf not in self._fields:
            self._fields[leaf] = self.block.values(leaf, self.rows, self.columns)
        return self._fields[leaf]

    @cached_property
    def _fields(self) -> dict[Field, NDArray]:
        """Those read so far. A mean or a delay is slow to read."""
        return {}


def habitat_cells(block: Block, time: float, rows: Sequence[int] | None = None) -> Iterator[Cells]:
    """A block's cells in the habitat, or those in some rows of the grid. They come in slabs, so
    that a formula's temporary arrays stay small.

    A formula that reads neighbours, means or delays needs `Block.look_at_state` first.
    """
    own = np.array([row for row in (block.rows if rows is None else rows) if row in block.rows])
    count, width = len(own) * len(block.columns), len(block.columns)
    most = SLAB_CELLS // (8 * len(block.system.names))
    for first in range(0, count, most):
        which, across = np.divmod(np.arange(first, min(first + most, count)), width)
        cells = Cells(block, time, own[which], block.columns.start + across)
        yield cells.only(cells.values(HABITAT) != 0) if block.system.scheme.masked else cells
