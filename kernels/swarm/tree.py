"""Sorts points into a binary tree of tight boxes, each halved across its longer side.

Boxes shrink to their points, so empty space and the scale of a cluster cost no depth.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import inlined, kernel
from kernels.intrinsics import address_of
from kernels.lanes import WIDTH, load, spread, store, where
from kernels.swarm.pairs import Doubles

LEAF_SIZE = 40
FIRST, STOP, CHILD = range(3)  # A node's links. Its second child follows the first; a leaf has 0.
X, Y, RADIUS = range(3)  # of a node's disc
_SMALLEST_SHARE = 1e-3  # of its parent's radius, so that a lone point's expansions have a scale


class Tree(NamedTuple):
    """Parents come before their children, and each node holds a run of the sorted points."""

    xs: Doubles  # with room for a last whole vector
    ys: Doubles
    order: NDArray[np.int32]  # each sorted point's original index
    links: NDArray[np.int32]  # [node, FIRST or STOP or CHILD]
    discs: Doubles  # [node, X or Y or RADIUS], around its points


@inlined
def _extent(values: Doubles, first: int, stop: int, lanes: Doubles) -> tuple[float, float]:
    least = most = spread(values[first])
    whole = stop - (stop - first) % WIDTH
    for index in range(first, whole, WIDTH):
        value = load(address_of(values) + 8 * index)
        least, most = where(least < value, least, value), where(most > value, most, value)
    store(address_of(lanes), least)
    store(address_of(lanes) + 8 * WIDTH, most)
    low = high = values[first]
    for lane in range(WIDTH):
        low, high = min(low, lanes[lane]), max(high, lanes[WIDTH + lane])
    for index in range(whole, stop):
        low, high = min(low, values[index]), max(high, values[index])
    return low, high


@inlined
def _partition(
    keys: Doubles, others: Doubles, order: NDArray[np.int32], first: int, stop: int, cut: float
) -> int:
    """Move the points below the cut to the front. Swapping always is faster than guessing wrong."""
    front = np.uint64(first)
    for signed in range(first, stop):
        index = np.uint64(signed)
        key = keys[index]
        keys[index], keys[front] = keys[front], key
        others[index], others[front] = others[front], others[index]
        order[index], order[front] = order[front], order[index]
        front += np.uint64(key < cut)
    return int(np.int64(front))


def room_for_tree(count: int) -> Tree:
    """For the worst case, most of which is never touched."""
    xs, ys = np.zeros((2, count + WIDTH))
    links, discs = np.empty((2 * count, 3), np.int32), np.empty((2 * count, 3))
    return Tree(xs, ys, np.empty(count, np.int32), links, discs)


@kernel
def build_tree(given_xs: Doubles, given_ys: Doubles, tree: Tree) -> int:
    """Fill a tree from `room_for_tree`, and return its number of nodes."""
    count, (xs, ys, order, links, discs) = given_xs.size, tree
    for index in range(count):
        xs[index], ys[index], order[index] = given_xs[index], given_ys[index], index
    waiting, lanes = np.empty(count + 1, np.int32), np.empty(2 * WIDTH)
    links[0, FIRST], links[0, STOP], discs[0, RADIUS] = 0, count, 0.0
    waiting[0], depth, nodes = 0, 1, 1
    while depth:
        depth -= 1
        node = waiting[depth]
        first, stop = links[node, FIRST], links[node, STOP]
        (left, right) = _extent(xs, first, stop, lanes)
        (bottom, top) = _extent(ys, first, stop, lanes)
        x, y = (left + right) / 2, (bottom + top) / 2
        radius = np.sqrt((right - left) ** 2 + (top - bottom) ** 2) / 2
        discs[node, X], discs[node, Y] = x, y
        discs[node, RADIUS] = max(radius, discs[node, RADIUS], 1e-100)
        links[node, CHILD] = 0
        if stop - first <= LEAF_SIZE:
            continue
        if right - left >= top - bottom:
            middle = _partition(xs, ys, order, first, stop, x)
        else:
            middle = _partition(ys, xs, order, first, stop, y)
        if not first < middle < stop:  # only for points that rounding cannot tell apart
            middle = (first + stop) // 2
        links[node, CHILD] = nodes
        links[nodes, FIRST], links[nodes, STOP] = first, middle
        links[nodes + 1, FIRST], links[nodes + 1, STOP] = middle, stop
        discs[nodes, RADIUS] = discs[nodes + 1, RADIUS] = _SMALLEST_SHARE * radius
        waiting[depth], waiting[depth + 1] = nodes + 1, nodes
        depth, nodes = depth + 2, nodes + 2
    return nodes
