"""Between the prey that a rank owns and its stretch of an array with a row for each particle."""

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.messages import Messages
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import share
from kernels.swarm.arrays import Doubles


class Pieces:
    def __init__(self, comm: Communicator, messages: Messages) -> None:
        """Each rank of `comm` writes a stretch, even if `messages` has each hold all prey."""
        self._comm, self._messages = comm, messages

    def stretch(self, total: int) -> range:
        return share(total, self._comm.size, self._comm.rank)

    def of_prey(self, columns: Doubles, ids: NDArray[np.int64], total: int) -> Piece:
        """From this rank's [row, prey]. Those that are gone are NaN."""
        mine, ranks, rows = self.stretch(total), self._comm.size, columns.T
        if self._messages.size > 1:
            writers = ((ids + 1) * ranks - 1) // total
            come = self._messages.deliver(np.column_stack([rows, ids]), writers)
            rows, ids = come[:, :-1], come[:, -1].astype(np.int64)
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
        mine = self.stretch(columns.shape[1])
        return Piece(columns.T[mine.start : mine.stop].copy(), (mine.start, 0))

    def of_bodies(self, state: Doubles, ids: NDArray[np.int64], all_prey: int) -> Piece:
        """Of a checkpoint, which has the predators after all prey that there ever were."""
        predators = state[:, len(ids) :].T
        piece = self.of_prey(state[:, : len(ids)], ids, all_prey + len(predators))
        first, stop = (max(0, end - all_prey) for end in (piece.start[0], piece.spans[0].stop))
        piece.values[len(piece.values) - (stop - first) :] = predators[first:stop]
        return piece

    def bodies_in(self, piece: Piece, all_prey: int) -> tuple[NDArray[np.int64], Doubles]:
        """The inverse: ids and a state."""
        rows = np.column_stack([piece.values, piece.start[0] + np.arange(len(piece.values))])
        rows = rows[~np.isnan(rows[:, 0])]
        is_own = (rows[:, -1] < all_prey) & (self._messages.size > 1)
        rows = np.concatenate([rows[is_own], *self._comm.allgather(rows[~is_own])])
        return rows[rows[:, -1] < all_prey, -1].astype(np.int64), rows[:, :-1].T.copy()
