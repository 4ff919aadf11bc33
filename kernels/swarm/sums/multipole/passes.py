"""The repulsion sums of `pairs`, by an adaptive fast multipole method.

Multipoles are worked out from the leaves up. A rank then walks down those parts of the tree that
hold its targets. A node's arithmetic depends on the tree alone, so ranks change no bit.
"""

from functools import cache
from math import ceil, comb, log

import numpy as np

from kernels.compile.decorators import helper, inlined, kernel
from kernels.compile.lanes import WIDTH
from kernels.swarm.sums.direct import Doubles, add_pairs
from kernels.swarm.sums.multipole.expansions import (
    TERMS_AT_ONCE,
    local_to_points,
    multipoles_to_local,
    points_to_multipole,
    shift_local,
    shift_multipoles,
)
from kernels.swarm.sums.multipole.tree import (
    CHILD,
    ELSEWHERE,
    FIRST,
    LEAF_SIZE,
    RADIUS,
    STOP,
    Tree,
    X,
    Y,
)
from kernels.swarm.sums.sorting import Indices

# Two discs interact through series only if each term is at most this share of the one before.
CONVERGENCE = 0.42
_NEAR_SOURCES = 1024  # gathered at once
_NOT_SENT = "a part of the tree that is needed was not sent"


@cache
def binomials_for(tolerance: float) -> Doubles:
    """For as many terms as bring the worst pair of discs within the tolerance."""
    terms = TERMS_AT_ONCE * ceil(log(tolerance) / log(CONVERGENCE) / TERMS_AT_ONCE)
    return np.array([[float(comb(m + n, n)) for m in range(terms)] for n in range(terms)])


@kernel
def upward(tree: Tree, nodes: Indices, multipoles: Doubles) -> None:
    """Set these nodes' multipoles, the last first. Their discs shrink from boxes to points."""
    links, discs = tree.links, tree.discs
    work = np.empty((2 * multipoles.shape[1] + 2, 2, WIDTH))
    for node in nodes[::-1]:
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
    tree: Tree, node: int, pending: Indices, count: int, far: Indices, near: Indices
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
        enough = max(radius, theirs) * (1 / CONVERGENCE) + min(radius, theirs)
        if (x - discs[source, X]) ** 2 + (y - discs[source, Y]) ** 2 >= enough**2:
            far[far_count] = source
            far_count += 1
        elif child and (is_leaf or theirs > radius):
            if child == ELSEWHERE:
                raise RuntimeError(_NOT_SENT)
            pending[count], pending[count + 1] = child, child + 1
            count += 2
        else:
            near[near_count] = source
            near_count += 1
    return far_count, near_count


@inlined
def _add_near_field(
    tree: Tree, leaves: Indices, targets: Doubles, count: int, gathered: Doubles
) -> int:
    """Returns the number of sources."""
    xs, ys, filled, used = gathered[0], gathered[1], 0, 0
    for leaf in leaves:
        if tree.links[leaf, FIRST] == ELSEWHERE:
            raise RuntimeError(_NOT_SENT)
        first, stop = np.uint64(tree.links[leaf, FIRST]), np.uint64(tree.links[leaf, STOP])
        shift = np.uint64(filled) - first
        for index in range(first, stop):
            xs[index + shift], ys[index + shift] = tree.xs[index], tree.ys[index]
        filled += int(np.int64(stop - first))
        if filled >= _NEAR_SOURCES:
            add_pairs(targets, count, xs[:filled], ys[:filled])
            filled, used = 0, used + filled
    add_pairs(targets, count, xs[:filled], ys[:filled])
    return used + filled


@helper
def _height(links: Indices) -> int:
    depths = np.zeros(len(links), np.int32)
    for node in range(len(links)):
        child = links[node, CHILD]
        if child > 0:
            depths[child] = depths[child + 1] = depths[node] + 1
    return int(depths.max()) + 1


@kernel
def downward(
    tree: Tree, multipoles: Doubles, points: int, binomials: Doubles, sums: Doubles, guests: Doubles
) -> tuple[int, int]:
    """Sum for the tree's first `points`, by their original index: into `sums` [axis, prey], and
    those beyond it into `guests` [prey, axis]. Returns the pairs and expansions that it took."""
    links, discs, terms = tree.links, tree.discs, len(binomials)
    work, height = np.empty((2 * terms + 2, 2, WIDTH)), _height(links)
    pairs = expansions = 0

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
        if not 0 <= low < points:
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
        child, expansions = links[node, CHILD], expansions + 1 + far_count
        if child:
            waiting[count, 0], waiting[count + 1, 0] = child + 1, child
            waiting[count, 1] = waiting[count + 1, 1] = level + 1
            count += 2
            continue
        for index in range(high - low + WIDTH):
            point = min(low + index, high - 1)
            targets[0, index], targets[1, index] = tree.xs[point], tree.ys[point]
        local_to_points(series, discs[node], targets, high - low)
        pairs += (high - low) * _add_near_field(
            tree, near[:near_count], targets, high - low, gathered
        )
        for index in range(high - low):
            j, x, y = tree.order[low + index], targets[2, index], targets[3, index]
            if j < sums.shape[1]:
                sums[0, j], sums[1, j] = x, y
            else:
                guests[j - sums.shape[1], 0], guests[j - sums.shape[1], 1] = x, y
    return pairs, expansions
