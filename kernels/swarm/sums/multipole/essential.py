"""What one rank needs of another's branches: its locally essential tree (Warren and Salmon 1992).

All ranks learn each branch's disc, its multipole and the radius of its largest leaf. From those, a
branch's owner can tell which of its nodes another rank may have to *open*, that is, to replace by
their children or points. It sends those contents unasked, as a *parcel* of numbers:

    for each branch that may be opened: its index, and then depth first, for each open node,
        of a leaf:     the number of its points, their x, and their y
        of any other:  for each child, its disc, whether it is a leaf, whether it is open, and its
                       multipole
"""

from typing import Any

import numpy as np

from kernels.compile.arrays import (
    Doubles,
    Doubles1D,
    Doubles2D,
    Indices1D,
    Integers1D,
    row_from,
    values_from,
)
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.hints import never_inline
from kernels.swarm.sums.multipole.passes import CONVERGENCE
from kernels.swarm.sums.multipole.tree import CHILD, ELSEWHERE, FIRST, RADIUS, STOP, Tree, X, Y
from kernels.swarm.sums.multipole.trunk import Trunk, box_of

# A *group* bounds some of another rank's target nodes: the box that holds their centres, the radius
# of the largest, and that of the largest leaf, or 0 if none is a leaf.
_LEFT, _RIGHT, _BOTTOM, _TOP, _LARGEST, _LARGEST_LEAF, GROUP_SIZE = range(7)
_IS_LEAF, _IS_OPEN, _MULTIPOLE = 3, 4, 5  # places in a child's record, after its disc
_MARGIN = 1 + 1e-9  # for rounding


def record_size(terms: int) -> int:
    """The numbers that a parcel has for each child."""
    return _MULTIPOLE + 2 * terms


@borrowing_kernel
def find_largest_leaves(tree: Tree, nodes: Indices1D, radii: Doubles1D) -> None:
    """Set `radii`, by node, to that of the largest leaf below each of `nodes`. Children must come
    after their parents."""
    for place in range(len(nodes) - 1, -1, -1):
        node = nodes[place]
        child = tree.links[node, CHILD]
        radii[node] = max(radii[child], radii[child + 1]) if child else tree.discs[node, RADIUS]


@borrowing_kernel
def pack_parcels(
    trunk: Trunk,
    tree: Tree,
    largest_leaves: Doubles1D,
    branches: Indices1D,
    groups: Doubles2D,
    parcels: Doubles1D,
    ends: Integers1D,
) -> None:
    """Write into `parcels` what each other rank needs of this rank's `branches`, and into `ends`
    where that rank's parcel ends. If room runs out, it only goes on counting.

    `groups` is working space, with a row for each node of the trunk.
    """
    links, discs, stack, at = tree.links, tree.discs, tree.stack, 0
    for rank in range(trunk.ranks):
        count = _list_groups(trunk, tree, largest_leaves, rank, groups)
        for branch in branches:
            if trunk.owners[branch, 0] == rank or not _may_open(groups, count, discs[branch]):
                continue
            stack[0], depth, at = branch, 1, _put_number(parcels, at, float(branch))
            while depth:
                depth -= 1
                first, child = links[stack[depth], FIRST], links[stack[depth], CHILD]
                if not child:
                    points = links[stack[depth], STOP] - first
                    at = _put_number(parcels, at, float(points))
                    at = _put(parcels, at, values_from(tree.xs, first), points)
                    at = _put(parcels, at, values_from(tree.ys, first), points)
                    continue
                for node in range(child, child + 2):
                    is_open, series = _may_open(groups, count, discs[node]), tree.multipoles[node]
                    at = _put(parcels, at, row_from(discs, node, 0), 3)
                    at = _put_number(parcels, at, 0.0 if links[node, CHILD] else 1.0)
                    at = _put_number(parcels, at, 1.0 if is_open else 0.0)
                    at = _put(parcels, at, values_from(series, 0), series.size)
                    if is_open:
                        stack[depth], depth = node, depth + 1
        ends[rank] = at


@borrowing
def _list_groups(
    trunk: Trunk, tree: Tree, largest_leaves: Doubles, rank: int, groups: Doubles
) -> int:
    """Write a group for each of a rank's branches, and for each node of the trunk above them.
    Returns their number."""
    discs, stack = tree.discs, tree.stack
    stack[0], depth, count = 0, 1, 0
    while depth:
        depth -= 1
        node = np.int64(stack[depth])
        if not trunk.owners[node, 0] <= rank <= trunk.owners[node, 1]:
            continue
        group, child = groups[count], trunk.tree.links[node, CHILD]
        if child:
            stack[depth], stack[depth + 1], depth = child, child + 1, depth + 2
            group[_LEFT] = group[_RIGHT] = discs[node, X]
            group[_BOTTOM] = group[_TOP] = discs[node, Y]
        else:
            group[_LEFT], group[_RIGHT], group[_BOTTOM], group[_TOP] = box_of(trunk, node)
        group[_LARGEST] = discs[node, RADIUS]
        group[_LARGEST_LEAF] = 0.0 if child else largest_leaves[node]
        count += 1
    return count


@borrowing
def _may_open(groups: Doubles, count: int, disc: Doubles) -> bool:
    """Whether any target in the first `count` groups could open a source with that disc.

    This bounds the test in `passes.py`, where a target opens a source that is too near for series
    if the target is a leaf, or is the smaller.
    """
    never_inline()
    radius = disc[RADIUS]
    for index in range(count):
        group = groups[index]
        if group[_LARGEST_LEAF] or radius > group[_LARGEST]:
            dx = max(max(group[_LEFT] - disc[X], disc[X] - group[_RIGHT]), 0.0)
            dy = max(max(group[_BOTTOM] - disc[Y], disc[Y] - group[_TOP]), 0.0)
            larger, smaller = max(radius, group[_LARGEST_LEAF]), min(radius, group[_LARGEST])
            far_enough = _MARGIN * (larger / CONVERGENCE + smaller)
            if dx * dx + dy * dy <= far_enough * far_enough:
                return True
    return False


@borrowing_kernel
def graft_parcel(parcel: Doubles1D, tree: Tree) -> None:
    """Add a parcel's nodes and points to the tree, which must have room for them."""
    links, stack, at = tree.links, tree.stack, 0
    while at < len(parcel):
        stack[0], depth, at = int(parcel[at]), 1, at + 1
        while depth:
            depth -= 1
            node = stack[depth]
            if not links[node, CHILD]:
                count, at = int(parcel[at]), at + 1
                links[node, FIRST], links[node, STOP] = tree.points, tree.points + count
                _put(tree.xs, tree.points, values_from(parcel, at), count)
                _put(tree.ys, tree.points, values_from(parcel, at + count), count)
                at, tree.points = at + 2 * count, tree.points + count
                continue
            links[node, CHILD] = tree.nodes
            for child in range(tree.nodes, tree.nodes + 2):
                record, series = values_from(parcel, at), tree.multipoles[child]
                _put(tree.discs[child], 0, record, 3)
                _put(series, 0, values_from(parcel, at + _MULTIPOLE), series.size)
                links[child, FIRST] = links[child, STOP] = ELSEWHERE  # unless its points follow
                links[child, CHILD] = 0 if record[_IS_LEAF] else ELSEWHERE
                if record[_IS_OPEN]:
                    stack[depth], depth = child, depth + 1
                at += _MULTIPOLE + series.size
            tree.nodes += 2


@borrowing
def _put(to: Doubles, at: int, values: Any, count: int) -> int:
    """Copy numbers from a pointer into a flattened array, if they fit. Returns where they end."""
    never_inline()
    if at + count <= to.size:
        room = values_from(to, at)
        for index in range(count):
            room[index] = values[index]
    return at + count


@borrowing
def _put_number(to: Doubles, at: int, value: float) -> int:
    if at < len(to):
        to[at] = value
    return at + 1
