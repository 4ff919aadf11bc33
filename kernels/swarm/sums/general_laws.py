"""Sums over pairs of prey under a case's own laws. With d = x_j - x_k and r = |d|, prey j gets

    Σ_k F(r) d / r + alignment(r) (v_k - v_j)    over 0 < r <= range, or under Vicsek's rule
    Σ_k v_k                                      over r <= range.

As in `direct.py`, the lanes of a vector hold different targets. A source that is out of range adds
exactly 0, so a sum depends on the order of the sources in range, and on nothing else. A law is a
function that is called by its address, so it is given the distances of many sources at once.
"""

from typing import Any

import numpy as np

from kernels.compile.arrays import Doubles, Doubles2D
from kernels.compile.decorators import borrowing, borrowing_kernel, inlined
from kernels.compile.hints import never_inline
from kernels.compile.intrinsics import address_of, doubles_at
from kernels.compile.lanes import WIDTH, load, multiply_add, sqrt, store, where
from kernels.swarm.laws import apply_law
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.rules import PairRules
from kernels.swarm.space import minimum_images

_SOURCES_AT_ONCE = 48
_VECTOR = 8 * WIDTH  # bytes
_BATCH = _VECTOR * _SOURCES_AT_ONCE

# `work` is the address of `scratch.for_pair_sums`, and these are offsets from it in bytes. There is
# one vector for each row of the targets' state and for their two sums,
_X, _Y, _VX, _VY, _SUM_X, _SUM_Y = range(0, 6 * _VECTOR, _VECTOR)
# and then for each of these, one vector for each source of a batch.
_DX, _DY, _R, _FORCE, _ALIGNMENT = range(6 * _VECTOR, 6 * _VECTOR + 5 * _BATCH, _BATCH)


@borrowing_kernel
def sum_all_pairs(swarm: LocalSwarm, all_prey: Doubles2D, first_target: int) -> None:
    """Set `swarm.pair_sums`. This rank's prey are those from `first_target` on in `all_prey`
    [row, prey]. In a box, a pair acts once, by its nearest images."""
    rules, sums, count = swarm.rules.pairs, swarm.pair_sums, swarm.local_prey
    work = address_of(swarm.scratch.for_pair_sums)
    for j in range(0, count, WIDTH):
        load_targets(all_prey, first_target + j, first_target + count - 1, work)
        add_sources(rules, all_prey, 0, swarm.total_prey, work)
        for lane in range(min(WIDTH, count - j)):
            store_sums(work, lane, sums, j + lane)


@inlined
def load_targets(prey: Doubles, first: int, last: int, work: int) -> None:
    """Begin the sums of one vector of prey. Lanes beyond the `last` repeat it."""
    for row in range(len(prey)):
        lanes = doubles_at(work + row * _VECTOR)
        for lane in range(WIDTH):
            lanes[lane] = prey[row, np.uint64(min(first + lane, last))]
    store(work + _SUM_X, 0.0)
    store(work + _SUM_Y, 0.0)


@inlined
def store_sums(work: int, lane: int, sums: Doubles, target: int) -> None:
    """Copy one lane's result into `sums` [axis, target]."""
    sums[0, np.uint64(target)] = doubles_at(work + _SUM_X)[lane]
    sums[1, np.uint64(target)] = doubles_at(work + _SUM_Y)[lane]


@inlined
def add_sources(rules: PairRules, prey: Doubles, first: int, stop: int, work: int) -> None:
    """Add the terms of `prey[:, first:stop]` to the sums of the targets in `work`."""
    row, begin = prey.strides[0], address_of(prey)
    if not rules.sums_velocities:
        for k in range(first, stop, _SOURCES_AT_ONCE):
            _add_forces(rules, begin + 8 * k, row, min(_SOURCES_AT_ONCE, stop - k), work)
        return
    sum_x, sum_y = load(work + _SUM_X), load(work + _SUM_Y)
    for source in range(begin + 8 * first, begin + 8 * stop, 8):
        in_range = _separation(rules, work, source, row)[2] <= rules.range * rules.range
        sum_x = sum_x + where(in_range, doubles_at(source + 2 * row)[0], 0.0)
        sum_y = sum_y + where(in_range, doubles_at(source + 3 * row)[0], 0.0)
    store(work + _SUM_X, sum_x)
    store(work + _SUM_Y, sum_y)


@inlined
def _separation(rules: PairRules, work: int, source: int, row: int) -> tuple[Any, Any, Any]:
    """dx, dy and the squared distance to the targets. `source` is the address of a prey's x, and
    `row` the number of bytes from there to its y."""
    dx = minimum_images(load(work + _X) - doubles_at(source)[0], rules.box.width)
    dy = minimum_images(load(work + _Y) - doubles_at(source + row)[0], rules.box.height)
    return dx, dy, multiply_add(dx, dx, dy * dy)


@borrowing
def _add_forces(rules: PairRules, sources: int, row: int, count: int, work: int) -> None:
    """For one batch. A pair that does not act is given r = inf, and what the laws make of that is
    dropped."""
    never_inline()
    for k in range(count):
        dx, dy, squared = _separation(rules, work, sources + 8 * k, row)
        acts = (squared > 0.0) & (squared <= rules.range * rules.range)
        at = work + k * _VECTOR
        store(at + _DX, dx)
        store(at + _DY, dy)
        store(at + _R, where(acts, sqrt(squared), np.inf))
    apply_law(rules.force, work + _R, work + _FORCE, count * WIDTH)
    if rules.alignment.function:
        apply_law(rules.alignment, work + _R, work + _ALIGNMENT, count * WIDTH)
    sum_x, sum_y = load(work + _SUM_X), load(work + _SUM_Y)
    for k in range(count):
        at = work + k * _VECTOR
        r = load(at + _R)
        force_over_r = load(at + _FORCE) / r
        x, y = force_over_r * load(at + _DX), force_over_r * load(at + _DY)
        if rules.alignment.function:
            weight, source = load(at + _ALIGNMENT), sources + 8 * k
            x = x + weight * (doubles_at(source + 2 * row)[0] - load(work + _VX))
            y = y + weight * (doubles_at(source + 3 * row)[0] - load(work + _VY))
        sum_x, sum_y = sum_x + where(r < np.inf, x, 0.0), sum_y + where(r < np.inf, y, 0.0)
    store(work + _SUM_X, sum_x)
    store(work + _SUM_Y, sum_y)
