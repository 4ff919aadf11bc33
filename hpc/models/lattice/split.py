"""A lattice that is split over ranks, and that can take back its last move."""

import numpy as np

from hpc.driver.timing import Stopwatch
from hpc.models.lattice.block import BlockLayout
from hpc.models.lattice.system import System
from hpc.models.lattice.timetable import Positions
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.halo import HaloExchange
from kernels.compile.random_streams import Stream, stream_key
from kernels.lattice.play import find_active, play
from kernels.lattice.schedule.attempts import StreamKeys
from kernels.lattice.window import Sites, Tallies

_KEYED = Stream.TILE_OFFSETS, Stream.ATTEMPTS, Stream.ACCEPTANCE


class SplitLattice:
    """All methods are collective. Between them, the halo holds the neighbours' present sites."""

    def __init__(
        self,
        system: System,
        decomposition: Decomposition,
        seed: int,
        comm: Communicator,
        stopwatch: Stopwatch,
    ) -> None:
        self._system, self._decomposition = system, decomposition
        self._comm, self._stopwatch, self.timetable = comm, stopwatch, system.timetable
        self._keys = StreamKeys(*(np.uint64(stream_key(seed, each)) for each in _KEYED))
        self._sites = decomposition.shape[0] * decomposition.shape[1]
        self._active_site, self._active_rank = 0, 0
        self._allocate(system.margin)

    def _allocate(self, margin: int) -> None:
        comm, split = self._comm, self._decomposition
        self._margin = margin
        self._layout = layout = BlockLayout(split, comm.rank, margin, self._system.neighbours)
        self._now, self._before = (np.zeros(layout.padded_shape, np.uint8) for _ in range(2))
        self._patches = layout.patches()
        self._halo = HaloExchange(comm, split, layout.depths, layout.depths, True, 1, np.uint8)

    @property
    def owned(self) -> Sites:
        return self._layout.owned(self._now)

    @property
    def spare(self) -> Sites:
        """Room for as many sites, until the next move. Using it rules out `undo`."""
        return self._layout.owned(self._before)

    @property
    def takes_many_legs(self) -> bool:
        """Whether one move may cross the end of a step."""
        return self._layout.is_whole_lattice and self._comm.size == 1

    def adopt_states(self) -> Tallies:
        """Once `owned` has been given its states. Returns the lattice's tallies."""
        self._fill_halo()
        if encode := self._system.encode:
            encode(self._now.reshape(-1), self._layout.window)
            self._fill_halo()
        return self._play(np.zeros((1, 3), np.int64))[0]

    def move(self, stops: Positions) -> Tallies:
        """From the first position through the others. Returns the lattice's tallies at those, up to
        the first at which all sites are alike and stay so."""
        return self._play(self.timetable.legs(stops))

    def undo(self) -> None:
        self._now, self._before = self._before, self._now

    def _play(self, legs: np.ndarray) -> Tallies:
        """If doubt reaches any patch, all are played again with wider margins."""
        system, states = self._system, self._system.census.states
        fixed = self.timetable.tiling, self._keys, legs, system.census
        stop_at = self._sites if len(legs) > 1 and system.absorbs_when_uniform else -1
        while True:
            totals = np.zeros((len(legs), states + system.census.has_bonds), np.int64)
            for patch in self._patches:
                sites = patch.load(self._now)
                totals = totals[: play(system.rules, sites, patch.window, *fixed, totals, stop_at)]
                patch.store(self._before)
            self._stopwatch.charge("compute")
            self._comm.allreduce_sum(totals)
            if totals[-1, :states].sum() == self._sites:
                break
            self._widen()
        self.undo()
        self._fill_halo()
        return totals

    def _widen(self) -> None:
        owned = self.owned
        del self._before  # first, so that no more than three blocks are held
        self._allocate(self._margin + self._margin // 4)
        self.owned[...] = owned
        self._fill_halo()

    def _fill_halo(self) -> None:
        self._halo.fill(self._now[None])
        self._stopwatch.charge("exchange")

    def is_frozen(self) -> bool:
        """Whether nothing can happen anywhere. The rank that last saw activity looks first, since
        any other may have to search its whole block."""
        for looks in (self._comm.rank == self._active_rank, self._comm.rank != self._active_rank):
            found = -1
            if looks:
                flat, window = self._now.reshape(-1), self._layout.window
                found = find_active(self._system.rules, flat, window, self._active_site)
                self._active_site = max(found, 0)
            if (rank := self._comm.max(self._comm.rank if found >= 0 else -1)) >= 0:
                self._active_rank = rank
                return False
        return True
