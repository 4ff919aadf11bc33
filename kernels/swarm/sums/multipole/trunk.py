"""The top of the tree, which all ranks build together, a level at a time.

The nodes are lined up along a space-filling path through the swarm, and each rank is due an equal
stretch of the prey on it. A node is split within this *trunk* only while it straddles two
stretches. Any other is a *branch*, which one rank owns and grows alone. Ranks thus decide who
builds a node, but not what it is.
"""

import numpy as np

from kernels.compile.arrays import Doubles2D, Doubles3D, Indices2D, Integers1D
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.structs import Struct
from kernels.swarm.sums.multipole.tree import (
    CHILD,
    ELSEWHERE,
    FIRST,
    LEAF_SIZE,
    STOP,
    Bounds,
    Tree,
    X,
    bounds_of,
    enclose,
    new_tree,
    split,
)

_MOST_LEVELS = 64
_SLACK = 0.005  # of a rank's stretch, by which a branch may overlap the next


class Trunk(Struct):
    tree: Tree  # Its points are this rank's own prey, in whichever rank's branch they lie.
    ranks: int

    # By node:
    bounds: Doubles2D  # [node, -left or right or -bottom or top], so that all are maxima
    counts: Integers1D  # of prey
    before: Integers1D  # the number of prey that precede it on the path
    path: Doubles3D  # [node, where the path comes from or goes to, axis]
    owners: Indices2D  # [node, first or last] of the ranks that own the branches below it


def new_trunk(ranks: int) -> Trunk:
    nodes = 2 * (ranks - 1) * _MOST_LEVELS + 1
    return Trunk(
        tree=new_tree(0),
        ranks=ranks,
        bounds=np.empty((nodes, 4)),
        counts=np.empty(nodes, np.int64),
        before=np.zeros(nodes, np.int64),
        path=np.empty((nodes, 2, 2)),
        owners=np.empty((nodes, 2), np.int32),
    )


@borrowing_kernel
def measure_level(trunk: Trunk, first: int, stop: int) -> None:
    """Set the bounds and counts of those nodes from this rank's prey. The caller then takes the
    maxima and the sums over all ranks."""
    links, bounds = trunk.tree.links, trunk.bounds
    for node in range(first, stop):
        left, right, bottom, top = bounds_of(trunk.tree, node)
        bounds[node, 0], bounds[node, 1], bounds[node, 2], bounds[node, 3] = (
            -left,
            right,
            -bottom,
            top,
        )
        trunk.counts[node] = links[node, STOP] - links[node, FIRST]


@borrowing
def box_of(trunk: Trunk, node: int) -> Bounds:
    bounds = trunk.bounds[node]
    return -bounds[0], bounds[1], -bounds[2], bounds[3]


@borrowing_kernel
def split_level(trunk: Trunk, parents: int, first: int, stop: int) -> None:
    """Give each node of a level its owner, or else two children, which make up the next level.

    The level runs from `first` to `stop`, and has the bounds and counts of all ranks. The level
    above it begins at `parents`.
    """
    tree, counts, owners = trunk.tree, trunk.counts, trunk.owners
    for node in range(first, stop):
        enclose(tree, node, box_of(trunk, node))
    if not first:  # The path is a loop, as suits a round swarm, from the middle of the bottom.
        for end in range(2):
            trunk.path[0, end, 0], trunk.path[0, end, 1] = tree.discs[0, X], -trunk.bounds[0, 2]
    for parent in range(parents, first):
        if tree.links[parent, CHILD]:
            _line_up(trunk, parent)
    for node in range(first, stop):
        begins = trunk.before[node] * trunk.ranks / counts[0]  # on the path, in ranks' stretches
        ends = (trunk.before[node] + counts[node]) * trunk.ranks / counts[0]
        owners[node, 0] = owners[node, 1] = np.int64((begins + ends) / 2)
        box = box_of(trunk, node)
        can_split = counts[node] > LEAF_SIZE and (box[0] < box[1] or box[2] < box[3])
        straddles = np.int64(begins + _SLACK) < np.int64(ends - _SLACK)
        if can_split and straddles and tree.nodes + 2 <= len(counts):
            split(tree, node, box)
    if tree.nodes == stop:  # The trunk is complete.
        for node in range(stop - 1, -1, -1):
            child = tree.links[node, CHILD]
            if child:
                owners[node, 0] = min(owners[child, 0], owners[child + 1, 0])
                owners[node, 1] = max(owners[child, 1], owners[child + 1, 1])


@borrowing
def _line_up(trunk: Trunk, parent: int) -> None:
    """Order two children so that the path is short, which keeps each rank's prey together."""
    discs, path, first = trunk.tree.discs, trunk.path, trunk.tree.links[parent, CHILD]
    second, gain = first + 1, 0.0  # The gain is above 0 if the second lies further along the path.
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


@borrowing_kernel
def fill_branches(trunk: Trunk, rank: int, guests: Doubles2D, tree: Tree) -> None:
    """Copy the trunk into `tree`, with all points of this rank's branches, which can then grow.

    `guests` [point, x or y or branch] are other ranks' prey that lie in those branches. They are
    numbered after this rank's own.
    """
    top, links = trunk.tree, tree.links
    xs, ys, order, own_xs, own_ys, own_order = (
        tree.xs,
        tree.ys,
        tree.order,
        top.xs,
        top.ys,
        top.order,
    )
    tree.points, tree.nodes = 0, top.nodes
    for node in range(top.nodes):
        for part in range(3):
            tree.discs[node, part] = top.discs[node, part]
        is_here = trunk.owners[node, 0] <= rank <= trunk.owners[node, 1]
        links[node, FIRST] = links[node, STOP] = 0 if is_here else ELSEWHERE
        links[node, CHILD] = top.links[node, CHILD]
        if top.links[node, CHILD]:
            continue
        if not is_here:
            links[node, CHILD] = ELSEWHERE if trunk.counts[node] > LEAF_SIZE else 0
            continue
        first, filled = top.links[node, FIRST], tree.points
        count = top.links[node, STOP] - first
        for j in range(count):
            at, source = np.uint64(filled + j), np.uint64(first + j)
            xs[at], ys[at], order[at] = own_xs[source], own_ys[source], own_order[source]
        links[node, FIRST], links[node, STOP] = filled, filled + count
        tree.points += trunk.counts[node]  # That leaves room for the branch's guests.
    for guest in range(len(guests)):
        branch = np.int64(guests[guest, 2])
        end = links[branch, STOP]
        xs[end], ys[end], order[end] = guests[guest, 0], guests[guest, 1], top.points + guest
        links[branch, STOP] += 1
