"""Sums over pairs of prey under a case's own laws. With d = x_j - x_k and r = |d|, prey j gets

    Σ_k F(r) d / r + w(r) (v_k - v_j)    over 0 < r <= range, or for Vicsek's rule
    Σ_k v_k                              over r <= range.

Prey are [row, prey], with the rows of a state. The vectors run over targets, and a source that is
out of range adds exactly 0. So a sum depends on the order of the sources, and on nothing else.
"""

from typing import Any

import numpy as np

from kernels.compile.decorators import borrowing, borrowing_kernel, inlined, uncounted
from kernels.compile.intrinsics import address_of, doubles_at
from kernels.compile.lanes import WIDTH, load, multiply_add, sqrt, store, where
from kernels.swarm.laws import apply_law
from kernels.swarm.rules import PairRules
from kernels.swarm.space import nearest_images
from kernels.swarm.sums.direct import Doubles

_SOURCES_AT_ONCE = 48
_VECTOR, _ROW = 8 * WIDTH, 8 * WIDTH * _SOURCES_AT_ONCE  # bytes
# Where things are in `work`: the targets' rows, their two sums, and five rows for the sources.
_SUMS = 4 * _VECTOR
_DX, _DY, _R, _PUSH, _WEIGHT, _END = range(6 * _VECTOR, 6 * _VECTOR + 6 * _ROW, _ROW)
WORK_SIZE = _END // 8


@uncounted
def take_targets(prey: Doubles, first: int, last: int, work: Doubles) -> None:
    """Up to a vector of them, with sums of 0."""
    for row in range(len(prey)):
        for lane in range(WIDTH):
            work[row * WIDTH + lane] = prey[row, np.uint64(min(first + lane, last))]
    store(address_of(work) + _SUMS, 0.0)
    store(address_of(work) + _SUMS + _VECTOR, 0.0)


@uncounted
def give_sums(work: Doubles, lane: int, sums: Doubles, target: int) -> None:
    at, place = np.uint64(_SUMS // 8 + lane), np.uint64(target)
    sums[0, place], sums[1, place] = work[at], work[at + np.uint64(WIDTH)]


@inlined
def _apart(rules: PairRules, work: int, sources: int, row: int) -> tuple[Any, Any, Any]:
    dx = nearest_images(load(work) - doubles_at(sources)[0], rules.box.width)
    dy = nearest_images(load(work + _VECTOR) - doubles_at(sources + row)[0], rules.box.height)
    return dx, dy, multiply_add(dx, dx, dy * dy)


@uncounted
def add_sources(rules: PairRules, prey: Doubles, first: int, stop: int, work: Doubles) -> None:
    at, row, begin = address_of(work), prey.strides[0], address_of(prey)
    if not rules.sums_velocities:
        for k in range(first, stop, _SOURCES_AT_ONCE):
            _add_forces(rules, begin + 8 * k, row, min(_SOURCES_AT_ONCE, stop - k), at)
        return
    sum_x, sum_y = load(at + _SUMS), load(at + _SUMS + _VECTOR)
    for source in range(begin + 8 * first, begin + 8 * stop, 8):
        near = _apart(rules, at, source, row)[2] <= rules.range * rules.range
        sum_x = sum_x + where(near, doubles_at(source + 2 * row)[0], 0.0)
        sum_y = sum_y + where(near, doubles_at(source + 3 * row)[0], 0.0)
    store(at + _SUMS, sum_x)
    store(at + _SUMS + _VECTOR, sum_y)


@borrowing
def _add_forces(rules: PairRules, sources: int, row: int, count: int, work: int) -> None:
    """A pair that does not act is given r = inf, and what the laws make of that is dropped."""
    for k in range(count):
        dx, dy, squared = _apart(rules, work, sources + 8 * k, row)
        acts = (squared > 0.0) & (squared <= rules.range * rules.range)
        at = work + k * _VECTOR
        store(at + _DX, dx)
        store(at + _DY, dy)
        store(at + _R, where(acts, sqrt(squared), np.inf))
    apply_law(rules.repulsion, work + _R, work + _PUSH, count * WIDTH)
    if rules.alignment.function:
        apply_law(rules.alignment, work + _R, work + _WEIGHT, count * WIDTH)
    sum_x, sum_y = load(work + _SUMS), load(work + _SUMS + _VECTOR)
    for k in range(count):
        at = work + k * _VECTOR
        r = load(at + _R)
        push = load(at + _PUSH) / r
        x, y = push * load(at + _DX), push * load(at + _DY)
        if rules.alignment.function:
            weight, source = load(at + _WEIGHT), sources + 8 * k
            x = x + weight * (doubles_at(source + 2 * row)[0] - load(work + 2 * _VECTOR))
            y = y + weight * (doubles_at(source + 3 * row)[0] - load(work + 3 * _VECTOR))
        sum_x, sum_y = sum_x + where(r < np.inf, x, 0.0), sum_y + where(r < np.inf, y, 0.0)
    store(work + _SUMS, sum_x)
    store(work + _SUMS + _VECTOR, sum_y)


@borrowing_kernel
def sum_all_pairs(
    rules: PairRules, prey: Doubles, count: int, first: int, sums: Doubles, scratch: Doubles
) -> None:
    """Like `direct_sums`. In a box, a pair acts once, by its nearest images. `scratch` has at
    least WORK_SIZE numbers."""
    work, wanted = scratch.reshape(-1), sums.shape[1]
    for j in range(0, wanted, WIDTH):
        take_targets(prey, first + j, first + wanted - 1, work)
        add_sources(rules, prey, 0, count, work)
        for lane in range(min(WIDTH, wanted - j)):
            give_sums(work, lane, sums, j + lane)
