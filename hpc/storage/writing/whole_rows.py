"""Redistributes an array from blocks to whole rows, before it is written.

A block that has only some columns is a short piece of the file for each of its rows, and many small
writes are slow. Consecutive whole rows are one contiguous piece. MPI's collective writes would make
that exchange themselves, but a failure on one rank can leave the others waiting in them (see
`array_writers.py`).
"""

from collections.abc import Iterator
from math import prod

import numpy as np

from hpc.parallel.arrays import SLAB_CELLS, Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import share


def whole_rows(comm: Communicator, piece: Piece, row_shape: tuple[int, ...]) -> Iterator[Piece]:
    """This rank's share of an array, in *slabs*: runs of rows that are small enough to copy. All
    ranks must call this and take every slab, or their neighbours would wait for ever.

    Ranks whose blocks lie side by side divide their rows, and send each other the columns that they
    hold. A row is whatever follows the array's first axis.
    """
    abreast = _ranks_abreast(comm, piece) if comm.size > 1 and row_shape else {}
    if len(abreast) <= 1:
        if piece.values.size and piece.values.shape[1:] != row_shape:
            raise ValueError("blocks that lie side by side must have the same rows")
        yield from piece.slabs()
        return
    count, most = len(piece.values), max(1, SLAB_CELLS // prod(row_shape))
    for first in range(0, count, most * len(abreast)):
        values = piece.values[first : first + most * len(abreast)]
        shares = {
            rank: share(len(values), len(abreast), place) for place, rank in enumerate(abreast)
        }
        mine = shares[comm.rank]
        received = {
            rank: np.empty((len(mine), *(cut.stop - cut.start for cut in columns)), values.dtype)
            for rank, columns in abreast.items()
        }
        sent = {
            rank: np.ascontiguousarray(values[rows.start : rows.stop])
            for rank, rows in shares.items()
        }
        comm.swap(_without_empty(sent), _without_empty(received))
        if mine:
            slab = np.empty((len(mine), *row_shape), values.dtype)
            if sum(part.size for part in received.values()) < slab.size:
                raise ValueError("blocks that lie side by side must have the same rows")
            for rank, columns in abreast.items():
                slab[:, *columns] = received[rank]
            yield Piece(slab, (piece.start[0] + first + mine.start, *[0] * len(row_shape)))


def _without_empty(parts: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    return {rank: part for rank, part in parts.items() if part.size}


def _ranks_abreast(comm: Communicator, piece: Piece) -> dict[int, tuple[slice, ...]]:
    """The ranks whose blocks have the same rows as this rank's, each with its columns.
    All ranks call this."""
    boxes = np.zeros((comm.size, piece.values.ndim, 2), np.int64)
    if piece.values.size:
        boxes[comm.rank] = [(span.start, span.stop) for span in piece.spans]
    comm.allgatherv(boxes.reshape(-1), [boxes[0].size] * comm.size)
    if not piece.values.size:
        return {}
    ranks = np.flatnonzero((boxes[:, 0] == boxes[comm.rank, 0]).all(axis=1)).tolist()
    return {rank: tuple(slice(*ends) for ends in boxes[rank, 1:].tolist()) for rank in ranks}
