"""A lattice that is split over ranks, with rollback of its last move.

Each rank keeps two copies of its block. A move reads one and writes the other, so the state before
it survives. That lets a move be repeated with a wider margin when doubt has reached an owned site
(see `kernels.lattice.window`), and lets the engine go back to find the exact time of an extinction.
"""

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
    """All ranks call each method together. Between calls, the halo holds the neighbours' present
    sites."""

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
        """This rank's sites, as a view."""
        return self._layout.owned(self._now)

    @property
    def spare(self) -> Sites:
        """Scratch space of the same shape, until the next move. Using it rules out `roll_back`."""
        return self._layout.owned(self._before)

    @property
    def moves_many_steps(self) -> bool:
        """Whether one move may cross the end of a step. It may only if there is no halo to
        refresh."""
        return self._layout.is_whole_lattice and self._comm.size == 1

    def adopt_states(self) -> Tallies:
        """Call this after writing states into `owned`. Returns the whole lattice's tallies."""
        self._fill_halo()
        if encode := self._system.encode:
            encode(self._now.reshape(-1), self._layout.window)
            self._fill_halo()
        return self._play(np.zeros((1, 3), np.int64))[0]  # An empty segment only counts.

    def move(self, stops: Positions) -> Tallies:
        """Play from the first position through the others, and return the whole lattice's tallies
        at each of those. It ends early at one where all sites are alike and must stay so."""
        return self._play(self.timetable.segments(stops))

    def roll_back(self) -> None:
        """Go back to before the last move. This works only once."""
        self._swap_copies()

    def _swap_copies(self) -> None:
        self._now, self._before = self._before, self._now

    def _play(self, segments: np.ndarray) -> Tallies:
        """Doubtful sites are not tallied. So if the tallies fall short of the lattice, doubt has
        reached some patch, and all are played again with wider margins."""
        system, states = self._system, self._system.census.states
        fixed = self.timetable.schedule, self._keys, segments, system.census
        stop_at = self._sites if len(segments) > 1 and system.absorbs_when_uniform else -1
        while True:
            totals = np.zeros((len(segments), states + system.census.has_bonds), np.int64)
            for patch in self._patches:
                sites = patch.load(self._now)
                totals = totals[: play(system.rules, sites, patch.window, *fixed, totals, stop_at)]
                patch.store(self._before)
            self._stopwatch.charge("compute")
            self._comm.allreduce_sum(totals)
            if totals[-1, :states].sum() == self._sites:
                break
            self._widen()
        self._swap_copies()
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
