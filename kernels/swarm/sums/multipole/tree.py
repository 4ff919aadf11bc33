"""Sorts points into a binary tree of tight boxes, each halved across its longer side.

Boxes shrink to their points, so empty space and the scale of a cluster cost no depth. The tree
depends on the set of points alone, and not on the order in which they come. Of a node's box, only
the disc around it is kept, which is what decides where a series converges.
"""

import numpy as np

from kernels.compile.arrays import (
    Doubles,
    Doubles1D,
    Doubles2D,
    Doubles3D,
    Indices,
    Indices1D,
    Indices2D,
    min_and_max,
    with_room_for,
)
from kernels.compile.decorators import borrowing, borrowing_kernel, inlined
from kernels.compile.structs import Struct
from kernels.swarm.sums.sorting import insertion_sort

LEAF_SIZE = 40  # the most points of a node that is not split
FIRST, STOP, CHILD = range(3)  # A node's links. Its second child follows the first; a leaf has 0.
ELSEWHERE = -1  # as FIRST or CHILD: those points or children are on another rank
X, Y, RADIUS = range(3)  # of a node's disc
_SMALLEST_SHARE = 1e-3  # of its parent's radius, so that a lone point's expansions have a scale
# A box is cut across y only if it is this much higher than wide. Round swarms have square boxes,
# whose cuts would otherwise turn at every step and send prey to other ranks.
_TALL = 1.1

Bounds = tuple[float, float, float, float]  # left, right, bottom, top


class Tree(Struct):
    """Parents come before their children, and each node holds a run of the sorted points.

    Its arrays have room to spare, and are kept from one tree to the next. Touching new memory would
    cost a tenth of a sum.
    """

    points: int = 0  # the number in use
    xs: Doubles1D
    ys: Doubles1D
    order: Indices1D  # each sorted point's original index

    nodes: int = 0  # the number in use
    links: Indices2D  # [node, FIRST or STOP or CHILD]
    discs: Doubles2D  # [node, X or Y or RADIUS], around its points
    multipoles: Doubles3D  # [node, term, real or imaginary]; see `expansions.py`
    stack: Indices1D  # working space, for a walk through the nodes

    def make_room(self, points: int, nodes: int) -> None:
        """For so many in all, though not yet for their multipoles. What is there is kept."""
        if points >= len(self.xs):
            self.xs, self.ys = with_room_for(points, self.xs), with_room_for(points, self.ys)
            self.order = with_room_for(points, self.order)
        if nodes >= len(self.links):
            self.links, self.discs = (with_room_for(nodes, old) for old in (self.links, self.discs))
            self.stack = np.empty(len(self.links) + 2, np.int32)

    def make_room_for_multipoles(self, nodes: int) -> None:
        if nodes >= len(self.multipoles):
            self.multipoles = with_room_for(nodes, self.multipoles)

    def plant(self, state: Doubles, prey: int) -> None:
        """Begin anew with only a root, which holds the first `prey` of a state."""
        self.xs[:prey], self.ys[:prey] = state[0, :prey], state[1, :prey]
        self.order[:prey] = np.arange(prey, dtype=np.int32)
        self.links[0], self.discs[0, RADIUS] = (0, prey, 0), 0.0
        self.points, self.nodes = prey, 1


def new_tree(terms: int) -> Tree:
    """An empty one, for series of so many terms."""
    return Tree(
        xs=np.empty(0),
        ys=np.empty(0),
        order=np.empty(0, np.int32),
        links=np.empty((0, 3), np.int32),
        discs=np.empty((0, 3)),
        multipoles=np.empty((0, terms, 2)),
        stack=np.empty(0, np.int32),
    )


@borrowing_kernel
def grow(tree: Tree, root: int) -> None:
    """Split a node, and all below it, down to leaves. That takes under two nodes for each point."""
    links, stack = tree.links, tree.stack
    stack[0], depth = root, 1
    while depth:
        depth -= 1
        node = np.int64(stack[depth])
        first, stop = np.int64(links[node, FIRST]), np.int64(links[node, STOP])
        bounds = bounds_of(tree, node)
        enclose(tree, node, bounds)
        if stop - first <= LEAF_SIZE:
            insertion_sort(tree.xs, tree.ys, tree.order, first, stop)
            continue
        stack[depth], stack[depth + 1], depth = tree.nodes + 1, tree.nodes, depth + 2
        split(tree, node, bounds)


@borrowing
def bounds_of(tree: Tree, node: int) -> Bounds:
    """The tight box around a node's points."""
    first, stop = tree.links[node, FIRST], tree.links[node, STOP]
    left, right = min_and_max(tree.xs[first:], stop - first)
    bottom, top = min_and_max(tree.ys[first:], stop - first)
    return left, right, bottom, top


@inlined
def _half_diagonal(bounds: Bounds) -> float:
    width, height = bounds[1] - bounds[0], bounds[3] - bounds[2]
    return float(np.sqrt(width * width + height * height) / 2)


@borrowing
def enclose(tree: Tree, node: int, bounds: Bounds) -> None:
    """Make a node a leaf, with a disc around those bounds. The radius that it has is a minimum."""
    disc = tree.discs[node]
    disc[X], disc[Y] = (bounds[0] + bounds[1]) / 2, (bounds[2] + bounds[3]) / 2
    disc[RADIUS] = max(max(_half_diagonal(bounds), disc[RADIUS]), 1e-100)
    tree.links[node, CHILD] = 0


@borrowing
def split(tree: Tree, node: int, bounds: Bounds) -> None:
    """Add two children, one for each half of a node's box."""
    (left, right, bottom, top), links, child = bounds, tree.links, tree.nodes
    first, stop = np.int64(links[node, FIRST]), np.int64(links[node, STOP])
    if top - bottom > _TALL * (right - left):
        middle = _partition(tree.ys, tree.xs, tree.order, first, stop, bottom, top)
    elif right > left:
        middle = _partition(tree.xs, tree.ys, tree.order, first, stop, left, right)
    else:  # They are all in one place.
        middle = (first + stop) // 2
    links[node, CHILD], tree.nodes = child, child + 2
    links[child, FIRST], links[child, STOP] = first, middle
    links[child + 1, FIRST], links[child + 1, STOP] = middle, stop
    least = _SMALLEST_SHARE * _half_diagonal(bounds)
    tree.discs[child, RADIUS] = tree.discs[child + 1, RADIUS] = least


@borrowing
def _partition(
    keys: Doubles, others: Doubles, order: Indices, first: int, stop: int, low: float, high: float
) -> int:
    """Move the points whose keys are nearer to `low` than to `high` to the front, and return where
    the rest begin. It swaps every point, which is faster than a branch that is hard to predict."""
    front, cut = np.uint64(first), (low + high) / 2 if (low + high) / 2 > low else high
    for signed in range(first, stop):
        index = np.uint64(signed)
        key = keys[index]
        keys[index], keys[front] = keys[front], key
        others[index], others[front] = others[front], others[index]
        order[index], order[front] = order[front], order[index]
        front += np.uint64(key < cut)
    return np.int64(front)  # type: ignore[return-value]
