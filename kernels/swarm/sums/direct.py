"""The repulsion between prey, summed pair by pair: for each target z, Σ (z - z_k) / |z - z_k|²."""

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, borrowing_kernel, inlined
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, load, multiply_add, store

Doubles = NDArray[np.float64]

# Added to every squared distance, so that a particle's push on itself is 0 and not 0 / 0. It is
# lost in rounding for distances above 1e-27, and a product of two is still a normal number.
_SOFTENING = 1e-70
_SOURCES_IN_CACHE = 1024


@inlined
def separation(x: float, y: float, source_x: float, source_y: float) -> tuple[float, float, float]:
    dx, dy = x - source_x, y - source_y
    return dx, dy, multiply_add(dx, dx, multiply_add(dy, dy, _SOFTENING))


@borrowing
def add_pairs(targets: Doubles, count: int, xs: Doubles, ys: Doubles) -> None:
    """`targets` has rows x, y, and the two sums to add to, with room for a last whole vector.

    The vectors run over targets, so each target's sum keeps the order of the sources wherever a
    share begins. Division is the slowest step, so two sources share one.
    """
    row = targets.strides[0]
    for at in range(address_of(targets), address_of(targets) + 8 * count, 8 * WIDTH):
        x, y, sum_x, sum_y = load(at), load(at + row), load(at + 2 * row), load(at + 3 * row)
        for pair in range(xs.size // 2):
            k = np.uint64(2 * pair)
            ax, ay, a = separation(x, y, xs[k], ys[k])
            bx, by, b = separation(x, y, xs[k + np.uint64(1)], ys[k + np.uint64(1)])
            both = 1.0 / (a * b)
            sum_x = multiply_add(multiply_add(ax, b, bx * a), both, sum_x)
            sum_y = multiply_add(multiply_add(ay, b, by * a), both, sum_y)
        if xs.size % 2:
            ax, ay, a = separation(x, y, xs[xs.size - 1], ys[xs.size - 1])
            sum_x, sum_y = sum_x + ax / a, sum_y + ay / a
        store(at + 2 * row, sum_x)
        store(at + 3 * row, sum_y)


@borrowing_kernel
def direct_sums(prey: Doubles, count: int, first: int, sums: Doubles, work: Doubles) -> None:
    """Set `sums` [axis, target] for the targets from `first` on, of `count` prey [axis, prey].
    `work` has four rows, each of several vectors."""
    at_once = work.shape[1] - WIDTH
    for begin in range(0, sums.shape[1], at_once):
        wanted = min(at_once, sums.shape[1] - begin)
        work[2:4, : wanted + WIDTH] = 0.0
        for axis in range(2):
            places = prey[axis, first + begin :]
            for j in range(wanted):
                work[axis, j] = places[j]
        for k in range(0, count, _SOURCES_IN_CACHE):
            stop = min(count, k + _SOURCES_IN_CACHE)
            add_pairs(work, wanted, prey[0, k:stop], prey[1, k:stop])
        for axis in range(2):
            found = sums[axis, begin:]
            for j in range(wanted):
                found[j] = work[2 + axis, j]
