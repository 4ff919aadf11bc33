"""Rearranges a swarm for the run file and the checkpoint, and back again.

There, an array has a row for each particle in the order of the ids, and each rank writes one
contiguous stretch of it, a `Piece`. While a swarm runs, a rank owns prey of any ids instead.
"""

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.messages import Messages
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import share
from kernels.compile.arrays import Doubles


class Pieces:
    def __init__(self, comm: Communicator, messages: Messages) -> None:
        """All ranks of `comm` write. `messages` is among those that share the prey, and has only
        this rank if each runs the whole swarm."""
        self._comm, self._messages = comm, messages

    def _stretch(self, total: int) -> range:
        return share(total, self._comm.size, self._comm.rank)

    def of_prey(self, columns: Doubles, ids: NDArray[np.int64], total: int) -> Piece:
        """This rank's stretch of `total` rows, from the `columns` [quantity, prey] of the prey that
        each rank owns. The rows of prey that were caught are NaN."""
        mine, ranks, rows = self._stretch(total), self._comm.size, columns.T
        if self._messages.size > 1:
            writers = ((ids + 1) * ranks - 1) // total
            arrived = self._messages.deliver(np.column_stack([rows, ids]), writers)
            rows, ids = arrived[:, :-1], arrived[:, -1].astype(np.int64)
        elif ranks > 1:
            is_mine = (ids >= mine.start) & (ids < mine.stop)
            rows, ids = rows[is_mine], ids[is_mine]
        values, places = np.empty((len(mine), len(columns))), ids - mine.start
        if len(ids) < len(mine):
            values.fill(np.nan)
        for to, column in zip(values.T, rows.T, strict=True):  # Faster than by rows.
            to[places] = column
        return Piece(values, (mine.start, 0))

    def of_predators(self, columns: Doubles) -> Piece:
        """The same for the predators, all of which every rank has."""
        mine = self._stretch(columns.shape[1])
        return Piece(columns.T[mine.start : mine.stop].copy(), (mine.start, 0))

    def of_bodies(self, state: Doubles, ids: NDArray[np.int64], initial_prey: int) -> Piece:
        """The same for a checkpoint, which has the predators after all of the initial prey."""
        predators = state[:, len(ids) :].T
        piece = self.of_prey(state[:, : len(ids)], ids, initial_prey + len(predators))
        first, stop = (max(0, end - initial_prey) for end in (piece.start[0], piece.spans[0].stop))
        piece.values[len(piece.values) - (stop - first) :] = predators[first:stop]
        return piece

    def bodies_in(self, piece: Piece, initial_prey: int) -> tuple[NDArray[np.int64], Doubles]:
        """The inverse of `of_bodies`: the ids and the state that this rank begins with.

        It keeps the prey of its own stretch, if prey are shared. All else goes to all ranks.
        """
        rows = np.column_stack([piece.values, piece.start[0] + np.arange(len(piece.values))])
        rows = rows[~np.isnan(rows[:, 0])]
        is_own = (rows[:, -1] < initial_prey) & (self._messages.size > 1)
        rows = np.concatenate([rows[is_own], *self._comm.allgather(rows[~is_own])])
        return rows[rows[:, -1] < initial_prey, -1].astype(np.int64), rows[:, :-1].T.copy()
