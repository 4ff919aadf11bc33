"""Short-range sums. A rank owns the prey of a territory, and trades those near its border."""

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.messages import Sharing, as_rows
from hpc.models.swarm.sums.method import PairSums, Ranks
from hpc.models.swarm.sums.subdomains import Territories
from kernels.swarm.local_swarm import Holding
from kernels.swarm.rules import Rules
from kernels.swarm.sums.cell_lists import (
    REACH,
    order_by_cells,
    room_for_cells,
    sum_by_cells,
    take_points,
)
from kernels.swarm.sums.direct import Doubles

_SAMPLE, _LEAST_EACH = 1 << 15, 512  # prey from which territories are cut: in all, and per rank
_UNEVEN = 1.05  # They are cut anew once the busiest rank's share has grown by this factor.
_STEPS_IN_ORDER = 32  # Prey are put in order now and then, to keep neighbours close in memory.
_TOO_FAR = 2  # ranges: once a prey has strayed so far from its territory, all go home at once


class CellLists(PairSums):
    def __init__(self, rules: Rules, sharing: Sharing) -> None:
        super().__init__(rules, sharing)
        self._cells, self._costs = room_for_cells(rules.pairs.rows(), 0), np.empty(0)
        self._territories: Territories | None = None
        self._evenest = np.inf

    def homes(self, held: Holding) -> Ranks:
        places = self._take(held, held.state)[:2]
        loads = np.array(self._sharing.counts(int(self._costs.sum())))
        uneven = loads.max() / loads.mean()
        self._evenest = min(self._evenest, uneven)
        if not self._territories or uneven > _UNEVEN * min(self._evenest, _UNEVEN):
            self._territories, self._evenest = self._cut(places), np.inf
        homes = np.full(held.prey, self._sharing.rank)
        strays = self._territories.near_border(self._sharing.rank, places, 0.0)
        homes[strays] = self._territories.owners(places[:, strays])
        return homes

    def _cut(self, places: Doubles) -> Territories:
        count, ranks = places.shape[1], self._sharing.size
        wanted = min(count, max(_SAMPLE // ranks, _LEAST_EACH))
        chosen = np.arange(wanted) * count // max(wanted, 1)
        sample = np.column_stack([*places[:, chosen], self._costs[chosen] * count / max(wanted, 1)])
        return Territories(self._sharing.join(sample), ranks, self._rules.pairs.box)

    def order(self, held: Holding) -> NDArray[np.integer]:
        self._take(held, held.state)
        return order_by_cells(self._cells, held.prey, self._rules.pairs.range)

    def adopt(self, held: Holding, counts: list[int]) -> bool:
        self.steps_at_home = _STEPS_IN_ORDER
        count = held.prey * (self._sharing.size > 1)
        self._costs = np.full(count, self._costs.mean() if len(self._costs) else 1.0)
        return True

    def sum(self, held: Holding) -> None:
        points = self._take(held, held.trial)
        guests = self._trade(points) if self._sharing.size > 1 else points[:, :0]
        needed = count = held.prey + guests.shape[1]
        while True:
            if needed > len(self._cells.order):
                self._take(held, held.trial, needed)
            self._cells.points[:, held.prey : count] = guests
            needed = sum_by_cells(self._rules.pairs, self._cells, count, held.sums, self._costs)
            if needed <= len(self._cells.order):
                return

    def _take(self, held: Holding, state: Doubles, room: int = 0) -> Doubles:
        if (room := max(room, held.prey)) > len(self._cells.order):
            self._cells = room_for_cells(self._rules.pairs.rows(), room + room // 8)
        take_points(state, held.ids, self._rules.pairs.box, self._cells.points)
        return self._cells.points[:, : held.prey]

    def _trade(self, points: Doubles) -> Doubles:
        """The prey of other ranks that may be within range of this one's.

        Prey leave their owner's territory between moves, so the margin is widened by the furthest
        that any has strayed.
        """
        territories, rank = self._territories, self._sharing.rank
        assert territories
        outside = points[:2, territories.near_border(rank, points[:2], 0.0)].T
        strayed = np.array([territories.gaps(rank, outside, outside).max(initial=0)])
        self._sharing.take_largest(strayed)
        if strayed[0] > _TOO_FAR * self._rules.pairs.range:
            self.steps_at_home = 1
        margin = REACH * (self._rules.pairs.range + strayed[0])
        rim = points[:, territories.near_border(rank, points[:2], margin)].T
        gaps = territories.gaps(rank, *territories.corners.swapaxes(0, 1))
        neighbours = [r for r in np.flatnonzero(gaps <= margin + strayed).tolist() if r != rank]
        parcels = {
            r: rim[territories.gaps(r, rim[:, :2], rim[:, :2]) <= margin] for r in neighbours
        }
        return as_rows(self._sharing.exchange(parcels, neighbours), len(points)).T
