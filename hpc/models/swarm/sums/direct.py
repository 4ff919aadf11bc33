"""The direct sum over all pairs. Each rank owns a stretch of the ids, and gathers all prey."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.sums.method import Ranks, SummationMethod
from kernels.compile.arrays import Doubles
from kernels.compile.structs import ABSENT
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.sums.direct import sum_repulsion
from kernels.swarm.sums.general_laws import sum_all_pairs
from kernels.swarm.sums.symmetric import (
    SUITABLE_COUNTS,
    Tiling,
    new_tiling,
    read_digits,
    sum_into_digits,
)


class DirectSum(SummationMethod):
    """The paper's repulsion between enough prey is summed symmetrically, at half the cost."""

    def kernels(self, total_prey: int) -> list[Any]:
        return [sum_into_digits, read_digits] if self._is_symmetric(total_prey) else [self._plain]

    def _is_symmetric(self, total_prey: int) -> bool:
        return not self._rules.has_own_pairs and total_prey in SUITABLE_COUNTS

    @property
    def _plain(self) -> Any:
        return sum_all_pairs if self._rules.has_own_pairs else sum_repulsion

    def best_owners(self, swarm: LocalSwarm) -> Ranks:
        places = np.searchsorted(np.sort(self._messages.allgather(swarm.ids)), swarm.ids)
        return places * self._messages.size // swarm.total_prey

    def best_order(self, swarm: LocalSwarm) -> NDArray[np.integer]:
        """By id, so that the sources come in the same order on any number of ranks."""
        return np.argsort(swarm.ids)

    def redistributed(self, counts: list[int]) -> None:
        self._counts, self._first_own = counts, sum(counts[: self._messages.rank])
        self._tiling = new_tiling(sum(counts)) if self._is_symmetric(sum(counts)) else None

    def kernel_for_whole_sum(self) -> Any:
        return ABSENT if self._tiling or self._is_shared else self._plain

    def sum(self, swarm: LocalSwarm) -> None:
        all_prey = swarm.trial
        if self._is_shared:
            own = all_prey[: self._rules.pairs.rows(), : swarm.local_prey].T
            all_prey = self._messages.allgather(own, self._counts).T.copy()
        if not (self._tiling and self._sum_symmetrically(self._tiling, all_prey, swarm.pair_sums)):
            self._plain(swarm, all_prey, self._first_own)

    def _sum_symmetrically(self, tiling: Tiling, all_prey: Doubles, sums: Doubles) -> bool:
        """Returns False, on all ranks alike, if two prey are too close for its digits."""
        sum_into_digits(tiling, all_prey, self._messages.rank, self._messages.size)
        self._messages.allreduce_sum(tiling.digits)
        return bool(read_digits(tiling, self._first_own, sums))
