"""Sorts points into a binary tree of tight boxes, each halved across its longer side.

Boxes shrink to their points, so empty space and the scale of a cluster cost no depth. The tree
depends on the set of points alone, and not on the order in which they come.
"""

from typing import NamedTuple

import numpy as np

from kernels.compile.decorators import borrowing, helper, inlined, uncounted
from kernels.swarm.space import extent
from kernels.swarm.sums.direct import Doubles
from kernels.swarm.sums.sorting import Indices, sort_few

LEAF_SIZE = 40
FIRST, STOP, CHILD = range(3)  # A node's links. Its second child follows the first; a leaf has 0.
ELSEWHERE = -1  # as FIRST or CHILD: those points or children are on another rank
X, Y, RADIUS = range(3)  # of a node's disc
_SMALLEST_SHARE = 1e-3  # of its parent's radius, so that a lone point's expansions have a scale
# Round swarms have square boxes. Their cuts must not turn at every step, or prey change ranks.
_TALL = 1.1

Bounds = tuple[float, float, float, float]  # left, right, bottom, top


class Tree(NamedTuple):
    """Parents come before their children, and each node holds a run of the sorted points."""

    xs: Doubles
    ys: Doubles
    order: Indices  # each sorted point's original index
    links: Indices  # [node, FIRST or STOP or CHILD]
    discs: Doubles  # [node, X or Y or RADIUS], around its points


def room_for_tree(points: int, nodes: int) -> Tree:
    xs, ys = np.empty((2, points))
    links, discs = np.empty((nodes, 3), np.int32), np.empty((nodes, 3))
    return Tree(xs, ys, np.empty(points, np.int32), links, discs)


@uncounted
def bounds_of(tree: Tree, node: int) -> Bounds:
    first, stop = tree.links[node, FIRST], tree.links[node, STOP]
    return (*extent(tree.xs, first, stop), *extent(tree.ys, first, stop))


@inlined
def _half_diagonal(bounds: Bounds) -> float:
    return float(np.sqrt((bounds[1] - bounds[0]) ** 2 + (bounds[3] - bounds[2]) ** 2) / 2)


@uncounted
def enclose(tree: Tree, node: int, bounds: Bounds) -> None:
    """Set a node's disc, whose radius is so far the least that it may be."""
    disc = tree.discs[node]
    disc[X], disc[Y] = (bounds[0] + bounds[1]) / 2, (bounds[2] + bounds[3]) / 2
    disc[RADIUS] = max(_half_diagonal(bounds), disc[RADIUS], 1e-100)
    tree.links[node, CHILD] = 0


@borrowing
def split(tree: Tree, node: int, bounds: Bounds, child: int) -> None:
    (left, right, bottom, top), links = bounds, tree.links
    first, stop = links[node, FIRST], links[node, STOP]
    if top - bottom > _TALL * (right - left):
        middle = _partition(tree.ys, tree.xs, tree.order, first, stop, bottom, top)
    elif right > left:
        middle = _partition(tree.xs, tree.ys, tree.order, first, stop, left, right)
    else:  # They are all in one place.
        middle = (first + stop) // 2
    links[node, CHILD] = child
    links[child, FIRST], links[child, STOP] = first, middle
    links[child + 1, FIRST], links[child + 1, STOP] = middle, stop
    least = _SMALLEST_SHARE * _half_diagonal(bounds)
    tree.discs[child, RADIUS] = tree.discs[child + 1, RADIUS] = least


@uncounted
def _partition(
    keys: Doubles, others: Doubles, order: Indices, first: int, stop: int, low: float, high: float
) -> int:
    """Move the lower half's points to the front. Swapping always is faster than guessing wrong."""
    front, cut = np.uint64(first), (low + high) / 2 if (low + high) / 2 > low else high
    for signed in range(first, stop):
        index = np.uint64(signed)
        key = keys[index]
        keys[index], keys[front] = keys[front], key
        others[index], others[front] = others[front], others[index]
        order[index], order[front] = order[front], order[index]
        front += np.uint64(key < cut)
    return int(np.int64(front))


@helper
def grow(tree: Tree, root: int, nodes: int) -> int:
    """Build all below a node, in the places from `nodes` on. Returns the new number of nodes."""
    links = tree.links
    waiting = np.empty(links[root, STOP] - links[root, FIRST] + 1, np.int32)
    waiting[0], depth = root, 1
    while depth:
        depth -= 1
        node = waiting[depth]
        bounds = bounds_of(tree, node)
        enclose(tree, node, bounds)
        if links[node, STOP] - links[node, FIRST] <= LEAF_SIZE:
            sort_few(tree.xs, tree.ys, tree.order, links[node, FIRST], links[node, STOP])
            continue
        split(tree, node, bounds, nodes)
        waiting[depth], waiting[depth + 1] = nodes + 1, nodes
        depth, nodes = depth + 2, nodes + 2
    return nodes
