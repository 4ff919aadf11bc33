"""The fast multipole method, on one rank or on several. Its kernels explain the method itself.

The tree is built anew for every stage of a step, and is the same on any number of ranks.
"""

from typing import Any

import numpy as np

from hpc.models.swarm.messages import Messages, as_rows
from hpc.models.swarm.sums.method import Ranks, SummationMethod
from kernels.compile.arrays import Doubles, Indices, with_room_for
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.rules import Rules
from kernels.swarm.sums.multipole.essential import (
    GROUP_SIZE,
    find_largest_leaves,
    graft_parcel,
    pack_parcels,
    record_size,
)
from kernels.swarm.sums.multipole.passes import downward_pass, new_workspace, terms_for, upward_pass
from kernels.swarm.sums.multipole.tree import CHILD, RADIUS, grow, new_tree
from kernels.swarm.sums.multipole.trunk import fill_branches, measure_level, new_trunk, split_level

_USUAL_LEVELS = 64  # of a tree. The workspace grows for a deeper one.


class MultipoleSum(SummationMethod):
    """For one rank, which grows the whole tree from its root."""

    def __init__(self, rules: Rules, messages: Messages, tolerance: float) -> None:
        super().__init__(rules, messages)
        self._terms = terms_for(tolerance)
        self._tree, self._work = new_tree(self._terms), new_workspace(self._terms, _USUAL_LEVELS, 0)
        self.pairs = self.expansions = 0  # the work that this rank has done so far

    def kernels(self, total_prey: int) -> list[Any]:
        return [grow, upward_pass, downward_pass]

    def sum(self, swarm: LocalSwarm) -> None:
        tree, prey = self._tree, swarm.local_prey
        tree.make_room(prey, 2 * prey)  # Most of those nodes are never touched.
        tree.plant(swarm.trial, prey)
        grow(tree, 0)
        self._upward(np.arange(tree.nodes, dtype=np.int32))
        self._downward(prey, swarm.pair_sums, np.empty((0, 2)))

    def _upward(self, nodes: Indices) -> None:
        self._tree.make_room_for_multipoles(self._tree.nodes)
        upward_pass(self._tree, nodes, self._work)
        self.expansions += len(nodes)

    def _downward(self, targets: int, sums: Doubles, guests_sums: Doubles) -> None:
        while not downward_pass(self._tree, targets, self._work, sums, guests_sums):
            levels, nodes = 2 * len(self._work.ancestors), len(self._work.near)
            self._work = new_workspace(self._terms, levels, max(nodes, self._tree.nodes))
        self.pairs += self._work.pairs
        self.expansions += self._work.expansions


class SharedMultipoleSum(MultipoleSum):
    """For several ranks. They build the tree's trunk together, and each grows its own branches.

    A prey that lies in another rank's branch is a *stray* to its owner and a *guest* to that rank.
    Its position is sent there, and its sum comes back.
    """

    def __init__(self, rules: Rules, messages: Messages, tolerance: float) -> None:
        super().__init__(rules, messages, tolerance)
        self._trunk, self._parcels = new_trunk(messages.size), np.empty(0)

    def kernels(self, total_prey: int) -> list[Any]:
        for_the_trunk = [measure_level, split_level, fill_branches]
        for_parcels = [find_largest_leaves, pack_parcels, graft_parcel]
        return [*super().kernels(total_prey), *for_the_trunk, *for_parcels]

    def best_owners(self, swarm: LocalSwarm) -> Ranks:
        owners = super().best_owners(swarm)
        self._build_trunk(swarm.state, swarm.local_prey)
        for rank, strays in self._strays().items():
            owners[strays[:, 3].astype(int)] = rank
        return owners

    def sum(self, swarm: LocalSwarm) -> None:
        self._build_trunk(swarm.trial, swarm.local_prey)
        strays = self._strays()
        arrived = self._messages.exchange({rank: rows[:, :3] for rank, rows in strays.items()})
        guests = as_rows(arrived, 3)
        own_nodes = self._grow_branches(guests)
        targets, guests_sums = self._tree.points, np.empty((len(guests), 2))
        self._graft(self._exchange_parcels(self._complete_trunk(own_nodes)))
        self._downward(targets, swarm.pair_sums, guests_sums)
        answers = {}
        for rank, parcel in arrived.items():
            answers[rank], guests_sums = np.split(guests_sums, [len(parcel) // 3])
        for rank, sums in self._messages.exchange(answers, strays).items():
            swarm.pair_sums[:, strays[rank][:, 3].astype(int)] = sums.reshape(-1, 2).T

    def _build_trunk(self, state: Doubles, prey: int) -> None:
        """A level at a time. It then lists the branches along the path, with their owners."""
        trunk, top = self._trunk, self._trunk.tree
        top.make_room(prey, len(trunk.counts))
        top.plant(state, prey)
        parents = first = 0
        while first < (stop := top.nodes):
            measure_level(trunk, first, stop)
            self._messages.allreduce_max(trunk.bounds[first:stop])
            self._messages.allreduce_sum(trunk.counts[first:stop])
            split_level(trunk, parents, first, stop)
            parents, first = first, stop
        is_branch = top.links[: top.nodes, CHILD] == 0
        self._forks, branches = np.flatnonzero(~is_branch), np.flatnonzero(is_branch)
        self._branches = branches[np.argsort(trunk.before[branches])].astype(np.int32)
        self._owners = trunk.owners[self._branches, 0]
        self._own_branches = self._branches[self._owners == self._messages.rank]

    def _strays(self) -> dict[int, Doubles]:
        """By the rank whose branches they lie in: [prey, x or y or branch or index]."""
        top, strays = self._trunk.tree, dict[int, list[Doubles]]()
        firsts, stops, _ = top.links[self._branches].T
        for place in np.flatnonzero((stops > firsts) & (self._owners != self._messages.rank)):
            run = slice(firsts[place], stops[place])
            branch = np.full(run.stop - run.start, self._branches[place])
            rows = np.column_stack([top.xs[run], top.ys[run], branch, top.order[run]])
            strays.setdefault(int(self._owners[place]), []).append(rows)
        return {rank: np.concatenate(parts) for rank, parts in strays.items()}

    def _grow_branches(self, guests: Doubles) -> Indices:
        """Grow this rank's branches and work out their multipoles. Returns all their nodes."""
        tree, trunk_nodes = self._tree, self._trunk.tree.nodes
        points = int(self._trunk.counts[self._own_branches].sum())
        tree.make_room(points, trunk_nodes + 2 * points)
        fill_branches(self._trunk, self._messages.rank, guests, tree)
        for branch in self._own_branches.tolist():
            grow(tree, branch)
        below = np.arange(trunk_nodes, tree.nodes, dtype=np.int32)
        self._upward(own_nodes := np.concatenate([self._own_branches, below]))
        return own_nodes

    def _complete_trunk(self, own_nodes: Indices) -> Doubles:
        """Tell all ranks the radius and the multipole of each branch, from which each works out the
        trunk's. Returns the radius of each branch's largest leaf, by node."""
        tree, own, branches = self._tree, self._own_branches, self._branches
        series, leaves = tree.multipoles.reshape(len(tree.multipoles), -1), np.zeros(tree.nodes)
        find_largest_leaves(tree, own_nodes, leaves)
        summaries = self._messages.allgather(
            np.column_stack([tree.discs[own, RADIUS], leaves[own], series[own]]),
            np.bincount(self._owners, minlength=self._messages.size).tolist(),
        )
        tree.discs[branches, RADIUS], leaves[branches] = summaries[:, :2].T
        series[branches] = summaries[:, 2:]
        self._upward(self._forks.astype(np.int32))
        return leaves

    def _exchange_parcels(self, largest_leaves: Doubles) -> dict[int, Doubles]:
        """Send other ranks the parts of this one's branches that they need, and receive theirs."""
        trunk, tree, own = self._trunk, self._tree, self._own_branches
        groups, ends = np.empty((trunk.tree.nodes, GROUP_SIZE)), np.zeros(trunk.ranks, np.int64)
        while True:
            pack_parcels(trunk, tree, largest_leaves, own, groups, self._parcels, ends)
            if ends[-1] <= len(self._parcels):
                break
            self._parcels = with_room_for(ends[-1], np.empty(0))
        parcels = enumerate(np.split(self._parcels[: ends[-1]], ends[:-1]))
        return self._messages.exchange({rank: parcel for rank, parcel in parcels if len(parcel)})

    def _graft(self, parcels: dict[int, Doubles]) -> None:
        tree, numbers = self._tree, sum(map(len, parcels.values()))
        most_nodes = tree.nodes + numbers // record_size(self._terms)
        tree.make_room(tree.points + numbers // 2, most_nodes)
        tree.make_room_for_multipoles(most_nodes)
        for parcel in parcels.values():
            graft_parcel(parcel, tree)
