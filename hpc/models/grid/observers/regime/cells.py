"""The cells that a regime is judged by: the same on any number of ranks."""

from math import prod

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Block
from kernels.grid.measuring.samples import STILL_CELLS

# By dimensions: steps that never line up with a pattern, from the golden and the plastic ratio.
_STEPS = {1: (0.0, 0.6180339887498949), 2: (0.5698402909980532, 0.7548776662466927)}
_TRIES_IN_A_MASK = 32


def scattered_cells(block: Block) -> NDArray[np.int64]:
    """Within the largest patch, such that the first few are spread out too. Each is an index into
    this rank's padded plane, or -1. All ranks call this."""
    shape, scheme = block.grid.shape, block.system.scheme
    count = STILL_CELLS * (
        _TRIES_IN_A_MASK if scheme.masked else 3 if prod(shape) < 4 * STILL_CELLS else 1
    )
    rows, columns = (
        np.mod(0.5 + np.outer(_STEPS[scheme.ndim], np.arange(count)), 1) * np.c_[list(shape)]
    ).astype(int)
    flat = np.append(
        rows * shape[1] + columns, np.ravel_multi_index(block.patches.first_cells[0], shape)
    )
    rows, columns = np.divmod(flat[np.sort(np.unique(flat, return_index=True)[1])], shape[1])
    is_own = (rows >= block.rows.start) & (rows < block.rows.stop)
    is_own &= (columns >= block.columns.start) & (columns < block.columns.stop)
    pitch = block.stepper.padded().strides[1] // 8
    indices = np.where(is_own, (rows - block.corner[0]) * pitch + columns - block.corner[1], -1)
    if scheme.masked:
        is_inside = (values_at(block.stepper.memory.landscape[0], indices) == 1).astype(int)
        block.comm.allreduce_sum(is_inside)
        indices = indices[is_inside > 0]
    return indices[:STILL_CELLS]


def values_at(plane: NDArray, cells: NDArray) -> NDArray:
    """0 for a cell of another rank. A rank may have no cells at all."""
    values = np.zeros(len(cells))
    values[cells >= 0] = plane.ravel()[cells[cells >= 0]]
    return values


def middle_of(block: Block, field: NDArray, counts: NDArray, strides: NDArray) -> NDArray:
    """So many cells each way, so far apart, of a field of which this rank has its block. They are
    NaN outside the largest patch. All ranks call this."""
    firsts = (np.array(block.grid.shape) - 1 - (counts - 1) * strides) // 2
    wanted = [
        first + stride * np.arange(n)
        for first, stride, n in zip(firsts, strides, counts, strict=True)
    ]
    spans = block.rows, block.columns
    is_own = [
        (each >= span.start) & (each < span.stop) for each, span in zip(wanted, spans, strict=True)
    ]
    own = np.ix_(
        *(each[mine] - span.start for each, mine, span in zip(wanted, is_own, spans, strict=True))
    )
    values = field[own]
    if block.system.scheme.masked:
        values[block.stepper.planes[0][own] != 1] = np.nan
    window = np.zeros(counts)
    window[np.ix_(*is_own)] = values
    block.comm.allreduce_sum(window)
    return window
