"""One rank's block of the lattice, inside the margin where it replays its neighbours."""

import numpy as np

from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.halo import HaloExchange
from kernels.lattice.attempts import Window
from kernels.lattice.play import DOUBTFUL, DOUBTFUL_RINGS, IDLE_RINGS, LOST


def _wraps(decomposition: Decomposition, axis: int, margin: int) -> bool:
    """Where two margins would meet around the torus, a rank holds that whole axis instead."""
    return decomposition.thinnest(axis) + 2 * margin + 1 >= decomposition.shape[axis]


def _depths(decomposition: Decomposition, margin: int) -> tuple[int, int]:
    around = [
        (decomposition.shape[axis] - decomposition.thinnest(axis) + 1) // 2 for axis in (0, 1)
    ]
    rows, columns = (around[a] if _wraps(decomposition, a, margin) else margin for a in (0, 1))
    return rows, columns


class LatticeBlock:
    @staticmethod
    def padded_shape(decomposition: Decomposition, rank: int, margin: int) -> tuple[int, int]:
        """Rows are an odd number of cache lines, so that a column does not share one cache set."""
        (rows, columns), depths = decomposition.block(rank), _depths(decomposition, margin)
        return len(rows) + 2 * depths[0], (len(columns) + 2 * depths[1] + 63) // 64 * 64 | 64

    def __init__(self, comm: Communicator, decomposition: Decomposition, margin: int) -> None:
        (rows, columns), depths = decomposition.block(comm.rank), _depths(decomposition, margin)
        self._padded = np.zeros((1, *self.padded_shape(decomposition, comm.rank, margin)), np.uint8)
        self.flat = self._padded.reshape(-1)
        self.owned = self._padded[0, depths[0] :, depths[1] :][: len(rows), : len(columns)]
        self._exchange = HaloExchange(comm, decomposition, depths, depths, True, 1, np.uint8)

        wraps = [_wraps(decomposition, axis, margin) for axis in (0, 1)]
        height = decomposition.shape[0] if wraps[0] else len(rows) + 2 * margin
        width = decomposition.shape[1] if wraps[1] else len(columns) + 2 * margin
        self.window = Window(
            origin=(rows.start - depths[0], columns.start - depths[1]),
            shape=(height, width),
            pitch=self._padded.shape[2],
            idle=(0 if wraps[0] else IDLE_RINGS, 0 if wraps[1] else IDLE_RINGS),
            owned_first=depths,
            owned_shape=(len(rows), len(columns)),
        )
        held = self._padded[0, :height, :width]
        self._open_edges = [
            edge
            for wrapped, lines in zip(wraps, (held, held.T), strict=True)
            if not wrapped
            for edge in (lines[:DOUBTFUL_RINGS], lines[::-1][:DOUBTFUL_RINGS])
        ]

    def fill_margin(self) -> None:
        self._exchange.fill(self._padded)
        for edge in self._open_edges:
            edge[:-1] = LOST
            edge[-1] |= DOUBTFUL
