"""The direct sum. A rank owns a stretch of the prey by number, and sees all others as sources."""

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.sums.method import PairSums, Ranks
from kernels.swarm.local_swarm import Holding
from kernels.swarm.sums.direct import Doubles, direct_sums
from kernels.swarm.sums.general_laws import sum_all_pairs
from kernels.swarm.sums.symmetric import (
    SUITABLE_COUNTS,
    mutual_digits,
    read_digits,
    room_for_digits,
)


class AllPairs(PairSums):
    def compile(self, held: Holding, prey: int, is_shared: bool) -> None:
        self.sum(held)
        if not self._rules.has_own_pairs and prey >= SUITABLE_COUNTS.start:
            self._digits = room_for_digits(2)
            self._sum_mutually(held.trial[0, :2], held.trial[1, :2], held)

    def homes(self, held: Holding) -> Ranks:
        places = np.searchsorted(np.sort(self._sharing.join(held.ids)), held.ids)
        return places * self._sharing.size // held.all_prey

    def order(self, held: Holding) -> NDArray[np.integer]:
        return np.argsort(held.ids)

    def adopt(self, held: Holding, counts: list[int]) -> bool:
        self._counts, self._first = counts, sum(counts[: self._sharing.rank])
        self._is_mutual = not self._rules.has_own_pairs and held.all_prey in SUITABLE_COUNTS
        self._digits = room_for_digits(held.all_prey * self._is_mutual)
        return self._is_mutual or self._sharing.size > 1

    def sum(self, held: Holding) -> None:
        prey, count = held.trial, held.all_prey
        if self._sharing.size > 1:
            own = prey[: self._rules.pairs.rows(), : held.prey].T
            prey = self._sharing.join(own, self._counts).T.copy()
        if self._rules.has_own_pairs:
            sum_all_pairs(self._rules.pairs, prey, count, self._first, held.sums, held.scratch)
        elif not (self._is_mutual and self._sum_mutually(prey[0, :count], prey[1, :count], held)):
            direct_sums(prey, count, self._first, held.sums, held.scratch)

    def _sum_mutually(self, xs: Doubles, ys: Doubles, held: Holding) -> bool:
        """Returns False, on all ranks alike, where that method does not serve."""
        mutual_digits(xs, ys, self._sharing.rank, self._sharing.size, self._digits)
        self._sharing.add_up(self._digits)
        return bool(read_digits(xs, ys, self._digits, self._first, held.sums))
