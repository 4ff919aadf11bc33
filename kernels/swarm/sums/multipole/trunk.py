"""The top of the tree, which all ranks build together, a level at a time.

Nodes are lined up along a path through the swarm, and each rank is due an equal stretch of the prey
on it. A node stays in the trunk only while it straddles two stretches. Any other is a *branch*,
which one rank owns and grows alone. Ranks thus decide who builds a node, but not what it is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import kernel, uncounted
from kernels.swarm.sums.direct import Doubles
from kernels.swarm.sums.multipole.tree import (
    CHILD,
    ELSEWHERE,
    FIRST,
    LEAF_SIZE,
    RADIUS,
    STOP,
    Bounds,
    Tree,
    X,
    Y,
    bounds_of,
    enclose,
    grow,
    room_for_tree,
    split,
)
from kernels.swarm.sums.sorting import Indices

_MOST_LEVELS = 64
_SLACK = 0.005  # of a rank's stretch, by which a branch may overlap the next


class Trunk(NamedTuple):
    tree: Tree  # Its links are to this rank's own prey, wherever they belong.
    bounds: Doubles  # [node, -left or right or -bottom or top], so that all are maxima
    counts: NDArray[np.int64]  # of prey, on all ranks
    before: NDArray[np.int64]  # the prey that precede a node on the path
    path: Doubles  # [node, where the path comes from or goes to, axis]
    owners: Indices  # [node, first or last] of its branches' ranks


def room_for_trunk(points: int, ranks: int) -> Trunk:
    nodes = 2 * (ranks - 1) * _MOST_LEVELS + 1
    counts, before = np.empty((2, nodes), np.int64)
    path, owners = np.empty((nodes, 2, 2)), np.empty((nodes, 2), np.int32)
    return Trunk(room_for_tree(points, nodes), np.empty((nodes, 4)), counts, before, path, owners)


@kernel
def begin_trunk(state: Doubles, prey: int, trunk: Trunk) -> None:
    tree = trunk.tree
    for j in range(prey):
        tree.xs[j], tree.ys[j], tree.order[j] = state[0, j], state[1, j], j
    tree.links[0, FIRST], tree.links[0, STOP], tree.discs[0, RADIUS] = 0, prey, 0.0
    trunk.before[0] = 0
    _measure(trunk, 0)


@uncounted
def box_of(trunk: Trunk, node: int) -> Bounds:
    bounds = trunk.bounds[node]
    return -bounds[0], bounds[1], -bounds[2], bounds[3]


@uncounted
def _measure(trunk: Trunk, node: int) -> None:
    left, right, bottom, top = bounds_of(trunk.tree, node)
    bounds = trunk.bounds[node]
    bounds[0], bounds[1], bounds[2], bounds[3] = -left, right, -bottom, top
    trunk.counts[node] = trunk.tree.links[node, STOP] - trunk.tree.links[node, FIRST]


@kernel
def extend_trunk(trunk: Trunk, above: int, first: int, stop: int, ranks: int) -> int:
    """Take the level of nodes from `first` to `stop`, whose bounds and counts are now those of all
    ranks, and whose parents' level begins at `above`. Returns the end of the next level."""
    tree, bounds, nodes = trunk.tree, trunk.bounds, stop
    for node in range(first, stop):
        enclose(tree, node, box_of(trunk, node))
    if not first:  # The path is a loop, as suits a round swarm, from the middle of the bottom.
        trunk.path[0, :, X], trunk.path[0, :, Y] = tree.discs[0, X], -bounds[0, 2]
    for parent in range(above, first):
        if tree.links[parent, CHILD]:
            _line_up(trunk, parent)
    for node in range(first, stop):
        begins = trunk.before[node] * ranks / trunk.counts[0]
        ends = (trunk.before[node] + trunk.counts[node]) * ranks / trunk.counts[0]
        trunk.owners[node, :] = int((begins + ends) / 2)
        box = box_of(trunk, node)
        has_parts = trunk.counts[node] > LEAF_SIZE and (box[0] < box[1] or box[2] < box[3])
        straddles = int(begins + _SLACK) < int(ends - _SLACK)
        if has_parts and straddles and nodes + 2 <= len(bounds):
            split(tree, node, box, nodes)
            _measure(trunk, nodes)
            _measure(trunk, nodes + 1)
            nodes += 2
    for node in range(stop - 1 if nodes == stop else -1, -1, -1):
        child = tree.links[node, CHILD]
        if child:
            trunk.owners[node, 0] = min(trunk.owners[child, 0], trunk.owners[child + 1, 0])
            trunk.owners[node, 1] = max(trunk.owners[child, 1], trunk.owners[child + 1, 1])
    return nodes


@uncounted
def _line_up(trunk: Trunk, parent: int) -> None:
    """Order two children so that the path is short, which keeps each rank's prey together."""
    discs, path, first = trunk.tree.discs, trunk.path, trunk.tree.links[parent, CHILD]
    second, gain = first + 1, 0.0
    for axis in range(2):
        gain += (path[parent, 1, axis] - path[parent, 0, axis]) * (
            discs[second, axis] - discs[first, axis]
        )
    if gain < 0:
        first, second = second, first
    trunk.before[first] = trunk.before[parent]
    trunk.before[second] = trunk.before[parent] + trunk.counts[first]
    for axis in range(2):
        path[first, 0, axis], path[first, 1, axis] = path[parent, 0, axis], discs[second, axis]
        path[second, 0, axis], path[second, 1, axis] = discs[first, axis], path[parent, 1, axis]


@kernel
def grow_branches(trunk: Trunk, nodes: int, rank: int, guests: Doubles, tree: Tree) -> int:
    """Copy the trunk's `nodes` into `tree`, grow this rank's branches, and count all nodes.

    `guests` [point, x or y or branch] are other ranks' prey that lie in those branches. They are
    numbered after this rank's own.
    """
    own, links = trunk.tree, tree.links
    filled = 0
    for node in range(nodes):
        for part in range(3):
            tree.discs[node, part] = own.discs[node, part]
        is_here = trunk.owners[node, 0] <= rank <= trunk.owners[node, 1]
        links[node, FIRST] = links[node, STOP] = 0 if is_here else ELSEWHERE
        links[node, CHILD] = own.links[node, CHILD]
        if own.links[node, CHILD]:
            continue
        if not is_here:
            links[node, CHILD] = ELSEWHERE if trunk.counts[node] > LEAF_SIZE else 0
            continue
        first, count = own.links[node, FIRST], own.links[node, STOP] - own.links[node, FIRST]
        for j in range(count):
            at, source = np.uint64(filled + j), np.uint64(first + j)
            tree.xs[at], tree.ys[at], tree.order[at] = (
                own.xs[source],
                own.ys[source],
                own.order[source],
            )
        links[node, FIRST], links[node, STOP] = filled, filled + count
        filled += trunk.counts[node]
    for guest in range(len(guests)):
        node = int(guests[guest, 2])
        at = links[node, STOP]
        tree.xs[at], tree.ys[at] = guests[guest, 0], guests[guest, 1]
        tree.order[at], links[node, STOP] = own.links[0, STOP] + guest, at + 1
    grown = nodes
    for node in range(nodes):
        if not own.links[node, CHILD] and trunk.owners[node, 0] == rank:
            grown = grow(tree, node, grown)
    return grown
