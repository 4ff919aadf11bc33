"""Short-range sums by cell lists, with a spatial decomposition.

Each rank owns the prey in a rectangle, its *subdomain*. For each sum it receives from its
neighbours copies of the prey within range of that, its *ghosts*.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.messages import Messages, as_rows
from hpc.models.swarm.sums.method import Ranks, SummationMethod
from hpc.models.swarm.sums.subdomains import Subdomains
from kernels.compile.arrays import Doubles
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.rules import Rules
from kernels.swarm.sums.cell_lists import (
    SEARCH_FACTOR,
    add_periodic_images,
    load_points,
    new_cells,
    sort_into_strips,
    sum_over_strips,
)

_SAMPLE, _LEAST_SAMPLE_EACH = 1 << 15, 512  # prey by which subdomains are cut: in all, and per rank
_IMBALANCE = 1.05  # They are cut anew once the busiest rank's share has grown by this factor.
_STEPS_BETWEEN_SORTS = 32  # Even one rank sorts its prey, to keep neighbours close in memory.
_TOO_FAR = 2  # ranges. Once a prey is so far outside its subdomain, all migrate after this step.


class CellListSum(SummationMethod):
    def __init__(self, rules: Rules, messages: Messages) -> None:
        super().__init__(rules, messages)
        self._cells, self._range = new_cells(rules.pairs.rows(), 0), rules.pairs.range
        self._costs = np.empty(0)  # of each prey in the last sum, if there are several ranks
        self._subdomains: Subdomains | None = None
        self._least_imbalance = np.inf  # since they were cut

    def kernels(self, total_prey: int) -> list[Any]:
        for_a_box = [add_periodic_images] if self._rules.box.width else []
        return [load_points, sort_into_strips, sum_over_strips, *for_a_box]

    def best_owners(self, swarm: LocalSwarm) -> Ranks:
        positions = self._load(swarm, swarm.state)[:2]
        loads = np.array(self._messages.allgather_count(int(self._costs.sum())))
        imbalance = loads.max() / loads.mean()
        self._least_imbalance = min(self._least_imbalance, imbalance)
        if not self._subdomains or imbalance > _IMBALANCE * min(self._least_imbalance, _IMBALANCE):
            self._subdomains, self._least_imbalance = self._cut_subdomains(positions), np.inf
        owners = super().best_owners(swarm)
        outside = self._subdomains.near_border(self._messages.rank, positions, 0.0)
        owners[outside] = self._subdomains.owners(positions[:, outside])
        return owners

    def _cut_subdomains(self, positions: Doubles) -> Subdomains:
        """From a sample of each rank's prey, weighted by the cost of the prey they stand for."""
        count, ranks = positions.shape[1], self._messages.size
        wanted = min(count, max(_SAMPLE // ranks, _LEAST_SAMPLE_EACH))
        chosen = np.arange(wanted) * count // max(wanted, 1)
        weights = self._costs[chosen] * count / max(wanted, 1)
        sample = np.column_stack([*positions[:, chosen], weights])
        return Subdomains(self._messages.allgather(sample), ranks, self._rules.box)

    def best_order(self, swarm: LocalSwarm) -> NDArray[np.integer]:
        self._load(swarm, swarm.state)
        sort_into_strips(self._cells, self._range)
        return self._cells.order[: swarm.local_prey]

    def redistributed(self, counts: list[int]) -> None:
        self.steps_between_migrations = _STEPS_BETWEEN_SORTS
        if self._is_shared:
            mean_cost = self._costs.mean() if len(self._costs) else 1.0
            self._costs = np.full(counts[self._messages.rank], mean_cost)

    def sum(self, swarm: LocalSwarm) -> None:
        own, reach = self._load(swarm, swarm.trial), SEARCH_FACTOR * self._range
        ghosts = self._exchange_ghosts(own) if self._is_shared else own[:, :0]
        while not self._add_ghosts_and_images(ghosts, reach):
            self._load(swarm, swarm.trial, room=self._cells.count)
        sort_into_strips(self._cells, reach)
        sum_over_strips(self._cells, swarm, self._costs)

    def _load(self, swarm: LocalSwarm, state: Doubles, room: int = 0) -> Doubles:
        """Make this rank's prey the cells' only points, and return them: [row or id, prey]."""
        if (room := max(room, swarm.local_prey)) > len(self._cells.order):
            self._cells = new_cells(self._rules.pairs.rows(), room + room // 8)
        load_points(self._cells, swarm, state)
        return self._cells.points[:, : swarm.local_prey]

    def _add_ghosts_and_images(self, ghosts: Doubles, reach: float) -> bool:
        """Returns False if there is no room. The cells' count is then how much is needed so far."""
        cells, first = self._cells, self._cells.count
        cells.count = first + ghosts.shape[1]
        if cells.count <= len(cells.order):
            cells.points[:, first : cells.count] = ghosts
            if self._rules.box.width:
                add_periodic_images(cells, self._rules.box, reach)
        return cells.count <= len(cells.order)

    def _exchange_ghosts(self, own: Doubles) -> Doubles:
        """The prey of other ranks that may be within range of this one's.

        Prey stray from their owner's subdomain between migrations, so the margin is widened by the
        furthest that any has.
        """
        subdomains, rank = self._subdomains, self._messages.rank
        assert subdomains
        outside = own[:2, subdomains.near_border(rank, own[:2], 0.0)].T
        strayed = np.array([subdomains.gaps(rank, outside, outside).max(initial=0)])
        self._messages.allreduce_max(strayed)
        if strayed[0] > _TOO_FAR * self._range:
            self.steps_between_migrations = 1
        margin = SEARCH_FACTOR * (self._range + strayed[0])
        rim = own[:, subdomains.near_border(rank, own[:2], margin)].T
        gaps = subdomains.gaps(rank, *subdomains.corners.swapaxes(0, 1))
        neighbours = [r for r in np.flatnonzero(gaps <= margin + strayed).tolist() if r != rank]
        parcels = {r: rim[subdomains.gaps(r, rim[:, :2], rim[:, :2]) <= margin] for r in neighbours}
        return as_rows(self._messages.exchange(parcels, neighbours), len(own)).T
