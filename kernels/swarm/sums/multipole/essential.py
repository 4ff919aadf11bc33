"""What one rank needs of another's branches: its locally essential tree (Warren and Salmon 1992).

All ranks learn each branch's disc, its multipole and the radius of its largest leaf. From those, a
branch's owner can tell which of its nodes another rank may have to open, and sends their contents
unasked. A *parcel* is a run of numbers. For each branch that is opened it has the branch's index,
and then depth first, for each open node, its points or a record of each child.
"""

import numpy as np

from kernels.compile.decorators import borrowing, kernel, uncounted
from kernels.swarm.sums.direct import Doubles
from kernels.swarm.sums.multipole.passes import CONVERGENCE
from kernels.swarm.sums.multipole.tree import CHILD, ELSEWHERE, FIRST, RADIUS, STOP, Tree, X, Y
from kernels.swarm.sums.multipole.trunk import Trunk, box_of
from kernels.swarm.sums.sorting import Indices

_LEFT, _RIGHT, _BOTTOM, _TOP, _LARGEST, _LARGEST_LEAF = range(6)  # of a group of targets
_IS_LEAF, _IS_OPEN, _SERIES = 3, 4, 5  # in a child's record, after its disc
_SAFELY = 1 + 1e-9


@kernel
def largest_leaves(tree: Tree, nodes: Indices) -> Doubles:
    """By node, for those given, which have their children after them."""
    radii = np.zeros(len(tree.links))
    for node in nodes[::-1]:
        child = tree.links[node, CHILD]
        radii[node] = max(radii[child], radii[child + 1]) if child else tree.discs[node, RADIUS]
    return radii


@borrowing
def _list_targets(
    trunk: Trunk, discs: Doubles, leaves: Doubles, rank: int, waiting: Indices, groups: Doubles
) -> int:
    """A group for each of a rank's branches, and for each node of the trunk above them."""
    waiting[0], depth, count = 0, 1, 0
    while depth:
        depth -= 1
        node = waiting[depth]
        if not trunk.owners[node, 0] <= rank <= trunk.owners[node, 1]:
            continue
        box, leaf = box_of(trunk, node), leaves[node]
        child = trunk.tree.links[node, CHILD]
        if child:
            waiting[depth], waiting[depth + 1], depth = child, child + 1, depth + 2
            box, leaf = (discs[node, X], discs[node, X], discs[node, Y], discs[node, Y]), 0.0
        for part, value in enumerate((*box, discs[node, RADIUS], leaf)):
            groups[count, part] = value
        count += 1
    return count


@borrowing
def _may_open(groups: Doubles, disc: Doubles) -> bool:
    """A bound on the test in `multipole`: a target opens a source that is too near for series, if
    the target is a leaf or the smaller."""
    radius = disc[RADIUS]
    for index in range(len(groups)):
        group = groups[index]
        if group[_LARGEST_LEAF] or radius > group[_LARGEST]:
            dx = max(group[_LEFT] - disc[X], disc[X] - group[_RIGHT], 0.0)
            dy = max(group[_BOTTOM] - disc[Y], disc[Y] - group[_TOP], 0.0)
            enough = max(radius, group[_LARGEST_LEAF]) / CONVERGENCE + min(radius, group[_LARGEST])
            if dx * dx + dy * dy <= (_SAFELY * enough) ** 2:
                return True
    return False


@uncounted
def _put(parcels: Doubles, at: int, values: Doubles) -> int:
    for index in range(len(values) if at + len(values) <= len(parcels) else 0):
        parcels[at + index] = values[index]
    return at + len(values)


@kernel
def pack(
    trunk: Trunk,
    tree: Tree,
    multipoles: Doubles,
    leaves: Doubles,
    branches: Indices,
    rank: int,
    parcels: Doubles,
    ends: Indices,
) -> None:
    """Write what each other rank needs of these branches, and where its parcel ends. `leaves` has
    the trunk's `largest_leaves`. Where `parcels` has no more room, it only counts."""
    links, discs, series = tree.links, tree.discs, multipoles.reshape(len(multipoles), -1)
    waiting, room = np.empty(len(links) + 2, np.int32), np.empty((len(leaves), 6))
    at, notes = 0, np.empty(2)
    for other in range(len(ends)):
        count = 0 if other == rank else _list_targets(trunk, discs, leaves, other, waiting, room)
        groups = room[:count]
        for branch in branches:
            waiting[0], notes[0], depth = branch, branch, int(_may_open(groups, discs[branch]))
            at = _put(parcels, at, notes[:depth])
            while depth:
                depth -= 1
                first, stop, child = links[waiting[depth]]
                if not child:
                    notes[0] = stop - first
                    at = _put(parcels, at, notes[:1])
                    at = _put(parcels, _put(parcels, at, tree.xs[first:stop]), tree.ys[first:stop])
                    continue
                for node in range(child, child + 2):
                    notes[0], notes[1] = links[node, CHILD] == 0, _may_open(groups, discs[node])
                    at = _put(parcels, _put(parcels, at, discs[node]), notes)
                    at = _put(parcels, at, series[node])
                    waiting[depth], depth = node, depth + int(notes[1])
        ends[other] = at


def most_nodes_in(parcel: Doubles, terms: int) -> int:
    return len(parcel) // (_SERIES + 2 * terms)


@kernel
def graft(
    parcel: Doubles, tree: Tree, multipoles: Doubles, nodes: int, points: int
) -> tuple[int, int]:
    """Add a parcel's nodes and points after so many. Returns the new numbers of both."""
    links, series = tree.links, multipoles.reshape(len(multipoles), -1)
    waiting, at, size = np.empty(len(links) + 1, np.int32), 0, _SERIES + series.shape[1]
    while at < len(parcel):
        waiting[0], depth, at = int(parcel[at]), 1, at + 1
        while depth:
            depth -= 1
            node = waiting[depth]
            if not links[node, CHILD]:
                count = int(parcel[at])
                _put(tree.xs, points, parcel[at + 1 : at + 1 + count])
                _put(tree.ys, points, parcel[at + 1 + count : at + 1 + 2 * count])
                links[node, FIRST], links[node, STOP] = points, points + count
                at, points = at + 1 + 2 * count, points + count
                continue
            links[node, CHILD] = nodes
            for child in (nodes, nodes + 1):
                record, at = parcel[at : at + size], at + size
                _put(tree.discs[child], 0, record[:3])
                _put(series[child], 0, record[_SERIES:])
                links[child, FIRST] = links[child, STOP] = ELSEWHERE
                links[child, CHILD] = 0 if record[_IS_LEAF] else ELSEWHERE
                waiting[depth], depth = child, depth + int(record[_IS_OPEN])
            nodes += 2
    return nodes, points
