"""The repulsion between prey, summed pair by pair: for each target z, Σ (z - z_k) / |z - z_k|².

Here and in the other sums, a *target* is a prey whose sum is wanted, and a *source* is one that
contributes a term. The lanes of a vector hold different targets. So each target adds up its sources
in their given order, wherever a rank's share of the targets begins.
"""

from typing import Any

from kernels.compile.arrays import Doubles, Doubles2D, row_from
from kernels.compile.decorators import borrowing, borrowing_kernel, inlined
from kernels.compile.hints import keep_small, never_inline
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, load, multiply_add, store
from kernels.swarm.local_swarm import CHUNK, LocalSwarm, chunk_length

# Added to every squared distance, so that a particle's push on itself is 0 and not 0 / 0. It is
# lost in rounding for distances above 1e-27, and a product of two is still a normal number.
_SOFTENING = 1e-70
_SOURCES_IN_CACHE = 1024


@borrowing_kernel
def sum_repulsion(swarm: LocalSwarm, all_prey: Doubles2D, first_target: int) -> None:
    """Set `swarm.pair_sums`. This rank's prey are those from `first_target` on in `all_prey`
    [axis, prey]."""
    keep_small()
    targets = swarm.scratch.for_pair_sums
    for first in range(0, swarm.local_prey, CHUNK):
        count = chunk_length(swarm, first)
        for axis in range(2):
            coordinates = row_from(all_prey, axis, first_target + first)
            for j in range(count):
                targets[axis, j] = coordinates[j]
            for j in range(count + WIDTH):
                targets[2 + axis, j] = 0.0
        for k in range(0, swarm.total_prey, _SOURCES_IN_CACHE):
            xs, ys = row_from(all_prey, 0, k), row_from(all_prey, 1, k)
            add_repulsion(targets, count, xs, ys, min(_SOURCES_IN_CACHE, swarm.total_prey - k))
        for axis in range(2):
            sums = row_from(swarm.pair_sums, axis, first)
            for j in range(count):
                sums[j] = targets[2 + axis, j]


@borrowing
def add_repulsion(targets: Doubles, count: int, xs: Any, ys: Any, sources: int) -> None:
    """Add the terms of so many `sources`, at the pointers xs and ys, to `count` targets.

    `targets` has the rows x, y and the two sums, with room for a last whole vector. Division is the
    slowest operation, so two sources share one: p / a + q / b = (p b + q a) / (a b).
    """
    never_inline()
    row = targets.strides[0]
    for at in range(address_of(targets), address_of(targets) + 8 * count, 8 * WIDTH):
        x, y, sum_x, sum_y = load(at), load(at + row), load(at + 2 * row), load(at + 3 * row)
        for pair in range(sources // 2):
            ax, ay, a = separation(x, y, xs[2 * pair], ys[2 * pair])
            bx, by, b = separation(x, y, xs[2 * pair + 1], ys[2 * pair + 1])
            inverse = 1.0 / (a * b)
            sum_x = multiply_add(multiply_add(ax, b, bx * a), inverse, sum_x)
            sum_y = multiply_add(multiply_add(ay, b, by * a), inverse, sum_y)
        if sources % 2:
            ax, ay, a = separation(x, y, xs[sources - 1], ys[sources - 1])
            sum_x, sum_y = sum_x + ax / a, sum_y + ay / a
        store(at + 2 * row, sum_x)
        store(at + 3 * row, sum_y)


@inlined
def separation(x: Any, y: Any, source_x: float, source_y: float) -> tuple[Any, Any, Any]:
    """dx, dy and the squared distance, from one source to a vector of targets."""
    dx, dy = x - source_x, y - source_y
    return dx, dy, multiply_add(dx, dx, multiply_add(dy, dy, _SOFTENING))
