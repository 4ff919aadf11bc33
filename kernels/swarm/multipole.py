"""The repulsion sums of `pairs`, by an adaptive fast multipole method.

Every rank builds the same tree and multipoles. It then walks down only the branches that hold its
targets. A node's arithmetic depends on the tree alone, so shares change no bit.
"""

from functools import cache
from math import ceil, comb, log

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import helper, inlined, kernel
from kernels.lanes import WIDTH
from kernels.swarm.expansions import (
    TERMS_AT_ONCE,
    local_to_points,
    multipoles_to_local,
    points_to_multipole,
    shift_local,
    shift_multipoles,
)
from kernels.swarm.pairs import Doubles, add_pairs
from kernels.swarm.tree import (
    CHILD,
    FIRST,
    LEAF_SIZE,
    RADIUS,
    STOP,
    Tree,
    X,
    Y,
    build_tree,
    room_for_tree,
)

# Two discs interact through series only if each term is at most this share of the one before.
_CONVERGENCE = 0.42
_NEAR_SOURCES = 1024  # gathered at once

Nodes = NDArray[np.int32]


@cache
def _binomials(terms: int) -> Doubles:
    return np.array([[float(comb(m + n, n)) for m in range(terms)] for n in range(terms)])


class Multipoles:
    """Keeps its memory between calls: faulting it in would be half of what every rank repeats."""

    def __init__(self, tolerance: float) -> None:
        # As many terms as bring the worst pair of discs within the tolerance.
        terms = TERMS_AT_ONCE * ceil(log(tolerance) / log(_CONVERGENCE) / TERMS_AT_ONCE)
        self._binomials = _binomials(terms)
        self._room, self._series = room_for_tree(0), np.empty((0, terms, 2))

    def sums(self, xs: Doubles, ys: Doubles, first: int, stop: int, sums: Doubles) -> Nodes:
        """Set sums[j] = (x, y) for first <= j < stop, counting points in the tree's order.

        Returns the original index of each j, which is valid until the next call.
        """
        if len(self._room.order) < len(xs):
            self._room = room_for_tree(len(xs))
        room, nodes = self._room, build_tree(xs, ys, self._room)
        if len(self._series) < nodes:
            self._series = np.empty((nodes + nodes // 4, *self._series.shape[1:]))
        tree = room._replace(links=room.links[:nodes], discs=room.discs[:nodes])
        _evaluate(tree, self._series, first, stop, self._binomials, sums)
        return room.order[: len(xs)]


@helper
def _upward(tree: Tree, multipoles: Doubles, work: Doubles) -> None:
    """Set all nodes' multipoles. Discs shrink from their boxes to their points on the way."""
    links, discs = tree.links, tree.discs
    for node in range(len(links) - 1, -1, -1):
        child, disc, reach = links[node, CHILD], discs[node], 0.0
        if child:
            for inner in (discs[child], discs[child + 1]):
                apart = np.sqrt((inner[X] - disc[X]) ** 2 + (inner[Y] - disc[Y]) ** 2)
                reach = max(reach, apart + inner[RADIUS])
            disc[RADIUS] = min(disc[RADIUS], reach)
            shift_multipoles(multipoles[child:], discs[child:], disc, multipoles[node], work)
        else:
            xs = tree.xs[links[node, FIRST] : links[node, STOP]]
            ys = tree.ys[links[node, FIRST] : links[node, STOP]]
            for index in range(xs.size):
                reach = max(reach, (xs[index] - disc[X]) ** 2 + (ys[index] - disc[Y]) ** 2)
            disc[RADIUS] = max(np.sqrt(reach), disc[RADIUS] / 2)
            points_to_multipole(xs, ys, disc, multipoles[node], work)


@inlined
def _sort_sources(
    tree: Tree, node: int, pending: Nodes, count: int, far: Nodes, near: Nodes
) -> tuple[int, int]:
    """Empty `pending` into those far enough for series and those left for the node's children.

    A source that is too near is opened if it is the larger, or if the target is a leaf.
    """
    links, discs = tree.links, tree.discs
    x, y, radius = discs[node, X], discs[node, Y], discs[node, RADIUS]
    is_leaf = links[node, CHILD] == 0
    far_count = near_count = 0
    while count:
        count -= 1
        source = np.uint64(pending[count])
        theirs, child = discs[source, RADIUS], links[source, CHILD]
        enough = max(radius, theirs) * (1 / _CONVERGENCE) + min(radius, theirs)
        if (x - discs[source, X]) ** 2 + (y - discs[source, Y]) ** 2 >= enough**2:
            far[far_count] = source
            far_count += 1
        elif child and (is_leaf or theirs > radius):
            pending[count], pending[count + 1] = child, child + 1
            count += 2
        else:
            near[near_count] = source
            near_count += 1
    return far_count, near_count


@inlined
def _add_near_field(
    tree: Tree, leaves: Nodes, targets: Doubles, count: int, gathered: Doubles
) -> None:
    xs, ys, filled = gathered[0], gathered[1], 0
    for leaf in leaves:
        first, stop = np.uint64(tree.links[leaf, FIRST]), np.uint64(tree.links[leaf, STOP])
        shift = np.uint64(filled) - first
        for index in range(first, stop):
            xs[index + shift], ys[index + shift] = tree.xs[index], tree.ys[index]
        filled += int(np.int64(stop - first))
        if filled >= _NEAR_SOURCES:
            add_pairs(targets, count, xs[:filled], ys[:filled])
            filled = 0
    add_pairs(targets, count, xs[:filled], ys[:filled])


@helper
def _height(links: Nodes) -> int:
    depths = np.zeros(len(links), np.int32)
    for node in range(len(links)):
        child = links[node, CHILD]
        if child:
            depths[child] = depths[child + 1] = depths[node] + 1
    return int(depths.max()) + 1


@kernel
def _evaluate(
    tree: Tree, multipoles: Doubles, first: int, stop: int, binomials: Doubles, sums: Doubles
) -> None:
    links, discs, terms = tree.links, tree.discs, len(binomials)
    work, height = np.empty((2 * terms + 2, 2, WIDTH)), _height(links)
    _upward(tree, multipoles, work)

    # Depth first. Level 0 is a parent of the root, and each level keeps what its children inherit.
    locals_, path = np.zeros((height + 1, terms, 2)), np.zeros(height + 1, np.int32)
    inherited, ends = np.zeros(2 * len(links) + 1, np.int32), np.zeros(height + 2, np.int64)
    pending, far = np.empty(len(links) + 1, np.int32), np.empty(len(links), np.int32)
    targets, gathered = np.zeros((4, LEAF_SIZE + WIDTH)), np.empty((2, _NEAR_SOURCES + LEAF_SIZE))
    waiting = np.empty((height + 1, 2), np.int32)
    waiting[0, 0], waiting[0, 1], ends[1], count = 0, 1, 1, 1
    while count:
        count -= 1
        node, level = waiting[count, 0], waiting[count, 1]
        low, high = links[node, FIRST], links[node, STOP]
        if high <= first or low >= stop:
            continue
        if ends[level] + len(links) > inherited.size:
            inherited = np.concatenate((inherited, inherited))
        for index in range(ends[level - 1], ends[level]):
            pending[index - ends[level - 1]] = inherited[index]
        near = inherited[ends[level] :]
        far_count, near_count = _sort_sources(
            tree, node, pending, ends[level] - ends[level - 1], far, near
        )
        ends[level + 1], path[level], series = ends[level] + near_count, node, locals_[level]
        shift_local(locals_[level - 1], discs[path[level - 1]], discs[node], series)
        multipoles_to_local(
            multipoles, discs, far[:far_count], discs[node], binomials, series, work
        )
        child = links[node, CHILD]
        if child:
            waiting[count, 0], waiting[count + 1, 0] = child + 1, child
            waiting[count, 1] = waiting[count + 1, 1] = level + 1
            count += 2
            continue
        for index in range(high - low + WIDTH):
            point = min(low + index, high - 1)
            targets[0, index], targets[1, index] = tree.xs[point], tree.ys[point]
        local_to_points(series, discs[node], targets, high - low)
        _add_near_field(tree, near[:near_count], targets, high - low, gathered)
        for point in range(max(low, first), min(high, stop)):
            sums[point, 0], sums[point, 1] = targets[2, point - low], targets[3, point - low]
