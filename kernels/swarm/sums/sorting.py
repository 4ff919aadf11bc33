"""Sorts in linear time, for keys that are spread out or clustered at any scale."""

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, uncounted
from kernels.swarm.space import extent
from kernels.swarm.sums.direct import Doubles

Indices = NDArray[np.int32]

_FEW = 24


@borrowing
def sort_few(keys: Doubles, ties: Doubles, order: Indices, first: int, stop: int) -> None:
    """By insertion, so also for many that are nearly in order. `ties` ranks equal keys."""
    one = np.uint64(1)
    for index in range(first + 1, stop):
        at = np.uint64(index)
        key, tie, item = keys[at], ties[at], order[at]
        while at > np.uint64(first) and (
            keys[at - one] > key or (keys[at - one] == key and ties[at - one] > tie)
        ):
            keys[at], ties[at], order[at] = keys[at - one], ties[at - one], order[at - one]
            at -= one
        keys[at], ties[at], order[at] = key, tie, item


@borrowing
def sort_roughly(
    keys: Doubles, order: Indices, finest: float, spare_keys: Doubles, spare: Indices
) -> None:
    """Into buckets, and crowded buckets again. With `finest` = 1, whole numbers end up in order;
    with 0, what is out of order is in groups of a few. `spare` is [3, at least as many + 2]."""
    waiting, depth = spare[2], 2
    waiting[0], waiting[1] = 0, len(keys)
    while depth:
        depth -= 2
        first, stop = waiting[depth], waiting[depth + 1]
        low, high = extent(keys, first, stop)
        if not high - low > 1e-290:
            continue
        is_exact = high - low < finest * (stop - first)
        scale = 1 / finest if is_exact else (stop - first - 0.5) / (high - low)
        ends = spare[1, : int((high - low) * scale) + 1]
        _distribute(keys[first:stop], order[first:stop], low, scale, ends, spare_keys, spare[0])
        begin = first
        for end in ends[: 0 if is_exact else len(ends)]:
            if first + end - begin > (1 if finest else _FEW):
                waiting[depth], waiting[depth + 1] = begin, first + end
                depth += 2
            begin = first + end


@uncounted
def _distribute(
    keys: Doubles,
    order: Indices,
    low: float,
    scale: float,
    ends: Indices,
    spare_keys: Doubles,
    spare: Indices,
) -> None:
    ends[:] = 0
    for key in keys:
        ends[np.uint32((key - low) * scale)] += 1
    before = 0
    for bucket in range(len(ends)):
        ends[bucket], before = before, before + ends[bucket]
    for index in range(len(keys)):
        own = np.uint32((keys[index] - low) * scale)
        at = np.uint32(ends[own])
        spare_keys[at], spare[at], ends[own] = keys[index], order[index], at + 1
    for index in range(len(keys)):
        keys[index] = spare_keys[index]
    for index in range(len(keys)):
        order[index] = spare[index]
