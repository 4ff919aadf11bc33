"""The multipole method on one tree, of which each rank builds its own branches."""

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.messages import Sharing, as_rows
from hpc.models.swarm.sums.method import PairSums, Ranks
from kernels.swarm.local_swarm import Holding
from kernels.swarm.rules import Rules
from kernels.swarm.sums.direct import Doubles
from kernels.swarm.sums.multipole.essential import graft, largest_leaves, most_nodes_in, pack
from kernels.swarm.sums.multipole.passes import binomials_for, downward, upward
from kernels.swarm.sums.multipole.tree import CHILD, RADIUS, Tree, room_for_tree
from kernels.swarm.sums.multipole.trunk import (
    begin_trunk,
    extend_trunk,
    grow_branches,
    room_for_trunk,
)
from kernels.swarm.sums.sorting import Indices


class Multipoles(PairSums):
    """It keeps its memory between calls, since faulting that in would cost a tenth of each.

    The tree is built anew for every stage of a step. A prey that has strayed into another rank's
    branch is that rank's guest: its position is sent there, and its sum comes back.
    """

    def __init__(self, rules: Rules, sharing: Sharing, tolerance: float) -> None:
        super().__init__(rules, sharing)
        self._binomials = binomials_for(tolerance)
        self._trunk, self._tree = room_for_trunk(0, sharing.size), room_for_tree(0, 0)
        self._series, self._parcels = np.empty((0, len(self._binomials), 2)), np.empty(0)
        self.pairs = self.expansions = 0  # that this rank has worked out

    def compile(self, held: Holding, prey: int, is_shared: bool) -> None:
        self.sum(held)
        if is_shared:
            self._graft(self._essentials(1) | {0: np.empty(0)}, 1, 2)

    def homes(self, held: Holding) -> Ranks:
        homes = np.full(held.prey, self._sharing.rank)
        self._build_trunk(held.state, held.prey)
        for rank, rows in self._strays().items():
            homes[rows[:, 3].astype(int)] = rank
        return homes

    def sum(self, held: Holding) -> None:
        sharing = self._sharing
        self._build_trunk(held.trial, held.prey)
        strays = self._strays() if sharing.size > 1 else {}
        visiting = sharing.exchange({rank: rows[:, :3] for rank, rows in strays.items()})
        guests = as_rows(visiting, 3)
        points = int(self._trunk.counts[self._own_branches].sum())
        nodes = self._grow(guests, points)
        if sharing.size > 1:
            nodes = self._graft(self._essentials(nodes), nodes, points)
        tree, guests_sums = self._cut_to(nodes), np.empty((len(guests), 2))
        work = downward(tree, self._series, points, self._binomials, held.sums, guests_sums)
        self.pairs, self.expansions = self.pairs + work[0], self.expansions + work[1]
        answers = {}
        for rank, parcel in visiting.items():
            answers[rank], guests_sums = np.split(guests_sums, [len(parcel) // 3])
        for rank, sums in sharing.exchange(answers, strays).items():
            held.sums[:, strays[rank][:, 3].astype(int)] = sums.reshape(-1, 2).T

    def _build_trunk(self, state: Doubles, prey: int) -> None:
        sharing = self._sharing
        if len(self._trunk.tree.order) < prey:
            self._trunk = room_for_trunk(_with_spare(prey), sharing.size)
        begin_trunk(state, prey, trunk := self._trunk)
        above, first, stop = 0, 0, 1
        while first < stop:
            sharing.take_largest(trunk.bounds[first:stop])
            sharing.add_up(trunk.counts[first:stop])
            above, first, stop = first, stop, extend_trunk(trunk, above, first, stop, sharing.size)
        is_branch, self._trunk_nodes = trunk.tree.links[:stop, CHILD] == 0, stop
        self._forks, branches = (np.flatnonzero(is_branch == kind) for kind in (False, True))
        self._branches = branches[np.argsort(trunk.before[branches])].astype(np.int32)
        self._owners = trunk.owners[self._branches, 0]
        self._own_branches = self._branches[self._owners == sharing.rank]

    def _strays(self) -> dict[int, Doubles]:
        """This rank's prey in others' branches, by rank: [prey, x or y or branch or index]."""
        tree, strays = self._trunk.tree, dict[int, list[Doubles]]()
        firsts, stops, _ = tree.links[self._branches].T
        for place in np.flatnonzero((stops > firsts) & (self._owners != self._sharing.rank)):
            run = slice(firsts[place], stops[place])
            branch = np.full(run.stop - run.start, self._branches[place])
            rows = np.column_stack([tree.xs[run], tree.ys[run], branch, tree.order[run]])
            strays.setdefault(int(self._owners[place]), []).append(rows)
        return {rank: np.concatenate(parts) for rank, parts in strays.items()}

    def _grow(self, guests: Doubles, points: int) -> int:
        """This rank's branches, with their multipoles. Returns the number of nodes."""
        self._make_room(points, self._trunk_nodes + 2 * points)  # Most of that is never touched.
        rank = self._sharing.rank
        nodes = int(grow_branches(self._trunk, self._trunk_nodes, rank, guests, self._tree))
        self._make_room_for_series(nodes)
        below = np.arange(self._trunk_nodes, nodes, dtype=np.int32)
        self._own_nodes = np.concatenate([self._own_branches, below])
        self._upward(self._own_nodes)
        return nodes

    def _upward(self, nodes: Indices) -> None:
        upward(self._tree, nodes, self._series)
        self.expansions += len(nodes)

    def _essentials(self, nodes: int) -> dict[int, Doubles]:
        """Complete the trunk, and trade the parts of branches that other ranks need."""
        sharing, tree, own = self._sharing, self._cut_to(nodes), self._own_branches
        series = self._series.reshape(len(self._series), -1)
        leaves = largest_leaves(tree, self._own_nodes)[: self._trunk_nodes]
        summaries = sharing.join(
            np.column_stack([tree.discs[own, RADIUS], leaves[own], series[own]]),
            np.bincount(self._owners, minlength=sharing.size).tolist(),
        )
        tree.discs[self._branches, RADIUS], leaves[self._branches] = summaries[:, :2].T
        series[self._branches] = summaries[:, 2:]
        self._upward(self._forks.astype(np.int32))
        ends = np.zeros(sharing.size, np.int64)
        while True:
            pack(self._trunk, tree, self._series, leaves, own, sharing.rank, self._parcels, ends)
            if ends[-1] <= len(self._parcels):
                break
            self._parcels = np.empty(_with_spare(ends[-1]))
        sizes = np.diff(ends, prepend=0)
        wanted = np.flatnonzero(sizes).tolist()
        return sharing.exchange({r: self._parcels[ends[r] - sizes[r] : ends[r]] for r in wanted})

    def _graft(self, parcels: dict[int, Doubles], nodes: int, points: int) -> int:
        more = sum(most_nodes_in(parcel, len(self._binomials)) for parcel in parcels.values())
        self._make_room(points + sum(map(len, parcels.values())) // 2, nodes + more)
        self._make_room_for_series(nodes + more)
        for parcel in parcels.values():
            nodes, points = graft(parcel, self._tree, self._series, nodes, points)
        return nodes

    def _cut_to(self, nodes: int) -> Tree:
        return self._tree._replace(links=self._tree.links[:nodes], discs=self._tree.discs[:nodes])

    def _make_room(self, points: int, nodes: int) -> None:
        xs, ys, order, links, discs = self._tree
        self._tree = Tree(
            *(_at_least(points, values) for values in (xs, ys, order)),
            *(_at_least(nodes, values) for values in (links, discs)),
        )

    def _make_room_for_series(self, nodes: int) -> None:
        self._series = _at_least(nodes, self._series)


def _with_spare(count: int) -> int:
    return count + count // 8 + 8


def _at_least(count: int, values: NDArray) -> NDArray:
    """The same values, in an array with so many rows."""
    if len(values) > count:
        return values
    larger = np.empty((_with_spare(count), *values.shape[1:]), values.dtype)
    larger[: len(values)] = values
    return larger
