"""The two passes of an adaptive fast multipole method, for the repulsion of `sums/direct.py`.

The upward pass gives each node a multipole series: the field of its points, seen from afar. The
downward pass gives each node a local series: the field of all distant points, seen from inside it.
A node inherits its parent's local series, and the list of the sources that were too near for that.
What is still too near at a leaf is summed pair by pair.

A rank walks down only those parts of the tree that hold its targets. A node's arithmetic depends on
the tree alone, so ranks change no bit.
"""

from math import ceil, comb, log

import numpy as np

from kernels.compile.arrays import (
    Doubles2D,
    Doubles3D,
    Indices1D,
    Indices2D,
    Integers1D,
    aligned_zeros,
    row_from,
)
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.lanes import WIDTH
from kernels.compile.structs import Struct
from kernels.swarm.sums.direct import add_repulsion
from kernels.swarm.sums.multipole.expansions import (
    TERMS_AT_ONCE,
    local_to_local,
    local_to_points,
    multipoles_to_local,
    multipoles_to_multipole,
    points_to_multipole,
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

# Two discs interact through series only if each term is at most this share of the one before.
CONVERGENCE = 0.42
_NEAR_SOURCES = 1024  # points that are gathered for one direct sum
_NOT_SENT = "a part of the tree that is needed was not sent"


def terms_for(tolerance: float) -> int:
    """The length of series that brings the worst pair of discs within the tolerance."""
    return TERMS_AT_ONCE * ceil(log(tolerance) / log(CONVERGENCE) / TERMS_AT_ONCE)


class Workspace(Struct):
    """For the passes. Levels count from the root at 1, and level 0 is an empty parent of it."""

    binomials: Doubles2D  # [n, m]: C(m + n, n)
    lanes: Doubles3D  # the scratch of `expansions.py`

    # By level, on the way from the root to the present node:
    ancestors: Indices1D
    local_series: Doubles3D
    near_ends: Integers1D  # A level's near sources are `near[near_ends[level]:near_ends[level+1]]`.
    near: Indices1D
    stack: Indices2D  # [entry, node or level], of the nodes that are yet to be visited

    far: Indices1D  # the sources that reach the present node by their multipoles
    targets: Doubles2D  # of a leaf, as `add_repulsion` takes them
    sources: Doubles2D  # [axis, point], of the near leaves

    pairs: int = 0  # These two count the work of the last downward pass.
    expansions: int = 0


def new_workspace(terms: int, levels: int, nodes: int) -> Workspace:
    return Workspace(
        binomials=np.array([[float(comb(m + n, n)) for m in range(terms)] for n in range(terms)]),
        lanes=aligned_zeros(2 * terms + 2, 2, WIDTH),
        ancestors=np.zeros(levels + 1, np.int32),
        local_series=np.zeros((levels + 1, terms, 2)),
        near_ends=np.zeros(levels + 2, np.int64),
        near=np.zeros(2 * nodes + 1, np.int32),
        stack=np.empty((levels + 2, 2), np.int32),
        far=np.empty(2 * nodes + 1, np.int32),
        targets=aligned_zeros(4, LEAF_SIZE + WIDTH),
        sources=np.empty((2, _NEAR_SOURCES + LEAF_SIZE)),
    )


@borrowing_kernel
def upward_pass(tree: Tree, nodes: Indices1D, work: Workspace) -> None:
    """Set these nodes' multipoles, the last first, so children must come after their parents.

    It also shrinks each disc from around the node's box to around its contents.
    """
    links, discs, xs, ys = tree.links, tree.discs, tree.xs, tree.ys
    for place in range(len(nodes) - 1, -1, -1):
        node = np.int64(nodes[place])
        child, disc, furthest = links[node, CHILD], discs[node], 0.0
        if child:
            for inner in range(child, child + 2):
                dx, dy = discs[inner, X] - disc[X], discs[inner, Y] - disc[Y]
                furthest = max(furthest, np.sqrt(dx * dx + dy * dy) + discs[inner, RADIUS])
            disc[RADIUS] = min(disc[RADIUS], furthest)
            multipoles_to_multipole(tree, node, work.lanes)
        else:
            for point in range(np.uint64(links[node, FIRST]), np.uint64(links[node, STOP])):
                dx, dy = xs[point] - disc[X], ys[point] - disc[Y]
                furthest = max(furthest, dx * dx + dy * dy)
            disc[RADIUS] = max(np.sqrt(furthest), disc[RADIUS] / 2)
            points_to_multipole(tree, node, work.lanes)


@borrowing_kernel
def downward_pass(
    tree: Tree, targets: int, work: Workspace, sums: Doubles2D, guests_sums: Doubles2D
) -> bool:
    """Sum for the tree's first `targets` points. Returns False if the workspace is too small.

    By its original index, a point's result goes into `sums` [axis, prey], or if it lies beyond
    those into `guests_sums` [prey, axis].
    """
    links, discs, stack, near_ends = tree.links, tree.discs, work.stack, work.near_ends
    work.pairs = work.expansions = 0
    stack[0, 0], stack[0, 1], depth = 0, 1, 1
    near_ends[1] = 1  # The root inherits itself as its one near source.
    while depth:
        depth -= 1
        node, level = np.int64(stack[depth, 0]), np.int64(stack[depth, 1])
        if not 0 <= links[node, FIRST] < targets:
            continue
        if level >= len(work.ancestors) or near_ends[level] + tree.nodes > len(work.near):
            return False
        far_count = _classify_sources(tree, node, level, work)
        work.ancestors[level], series = node, work.local_series[level]
        parent = work.ancestors[level - 1]
        local_to_local(work.local_series[level - 1], discs[parent], discs[node], series)
        multipoles_to_local(tree, work.far, far_count, node, work.binomials, series, work.lanes)
        work.expansions += 1 + far_count
        child = links[node, CHILD]
        if child:
            stack[depth, 0], stack[depth + 1, 0] = child + 1, child
            stack[depth, 1] = stack[depth + 1, 1] = level + 1
            depth += 2
        else:
            _sum_at_leaf(tree, node, level, work, sums, guests_sums)
    return True


@borrowing
def _classify_sources(tree: Tree, node: int, level: int, work: Workspace) -> int:
    """Sort the sources that a node inherits into `work.far`, whose number is returned, and this
    level's near ones.

    A source that is too near for series is replaced by its children if it is larger than the
    target, or if the target is a leaf. Otherwise it is left to the target's children.
    """
    links, discs, pending, far, near = tree.links, tree.discs, tree.stack, work.far, work.near
    inherited, near_end = work.near_ends[level - 1], work.near_ends[level]
    count, far_count = near_end - inherited, 0
    for index in range(count):
        pending[index] = near[np.uint64(inherited + index)]
    x, y, radius = discs[node, X], discs[node, Y], discs[node, RADIUS]
    is_leaf = links[node, CHILD] == 0
    while count:
        count -= 1
        source = np.uint64(pending[count])
        dx, dy, its_radius = x - discs[source, X], y - discs[source, Y], discs[source, RADIUS]
        far_enough = max(radius, its_radius) * (1 / CONVERGENCE) + min(radius, its_radius)
        child = links[source, CHILD]
        if dx * dx + dy * dy >= far_enough * far_enough:
            far[far_count] = source
            far_count += 1
        elif child and (is_leaf or its_radius > radius):
            if child == ELSEWHERE:
                raise RuntimeError(_NOT_SENT)
            pending[count], pending[count + 1] = child, child + 1
            count += 2
        else:
            near[near_end] = source
            near_end += 1
    work.near_ends[level + 1] = near_end
    return far_count


@borrowing
def _sum_at_leaf(
    tree: Tree, leaf: int, level: int, work: Workspace, sums: Doubles2D, guests_sums: Doubles2D
) -> None:
    """The far field from the leaf's local series, and the near field pair by pair."""
    links, xs, ys, targets = tree.links, tree.xs, tree.ys, work.targets
    first = np.int64(links[leaf, FIRST])
    count = links[leaf, STOP] - first
    for index in range(count + WIDTH):  # Lanes past the end repeat the last point.
        target = np.uint64(first + min(index, count - 1))
        targets[0, index], targets[1, index] = xs[target], ys[target]
    local_to_points(work.local_series[level], tree.discs[leaf], targets, count)

    near_xs, near_ys = row_from(work.sources, 0, 0), row_from(work.sources, 1, 0)
    near, last, gathered = work.near, work.near_ends[level + 1] - 1, np.int64(0)
    for place in range(work.near_ends[level], last + 1):
        source = np.uint64(near[place])
        if links[source, FIRST] == ELSEWHERE:
            raise RuntimeError(_NOT_SENT)
        for point in range(np.uint64(links[source, FIRST]), np.uint64(links[source, STOP])):
            near_xs[gathered], near_ys[gathered] = xs[point], ys[point]
            gathered += 1
        if gathered >= _NEAR_SOURCES or place == last:
            add_repulsion(targets, count, near_xs, near_ys, gathered)
            work.pairs += count * gathered
            gathered = np.int64(0)

    order, own_prey = tree.order, sums.shape[1]
    for index in range(count):
        j, x, y = order[first + index], targets[2, index], targets[3, index]
        if j < own_prey:
            sums[0, j], sums[1, j] = x, y
        else:
            guests_sums[j - own_prey, 0], guests_sums[j - own_prey, 1] = x, y
