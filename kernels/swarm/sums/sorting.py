"""Sorts in linear time, for keys that are spread out or clustered at any scale.

Each sorts a stretch of an array of keys, and moves the entries of `order` along with them. Indices
are made unsigned in the inner loops, or numba would test each for a negative value.
"""

import numpy as np

from kernels.compile.arrays import Doubles, Doubles1D, Indices, Indices1D, min_and_max
from kernels.compile.decorators import borrowing
from kernels.compile.hints import never_inline
from kernels.compile.structs import Struct

_FEW = 24  # keys in a bucket, which are left to an insertion sort


class SortingRoom(Struct):
    """Working space for `bucket_sort`."""

    keys: Doubles1D
    order: Indices1D
    bucket_ends: Indices1D
    stack: Indices1D  # the first and stop of each stretch that is yet to be sorted


def new_sorting_room(keys: int) -> SortingRoom:
    order, bucket_ends, stack = np.empty((3, keys + 2), np.int32)
    return SortingRoom(keys=np.empty(keys), order=order, bucket_ends=bucket_ends, stack=stack)


@borrowing
def insertion_sort(keys: Doubles, ties: Doubles, order: Indices, first: int, stop: int) -> None:
    """For a few keys, or for many that are nearly in order. `ties` ranks those that are equal."""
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
def bucket_sort(
    keys: Doubles, order: Indices, count: int, are_whole: bool, room: SortingRoom
) -> None:
    """Distribute `count` keys into buckets of equal width, and those of a crowded bucket again.

    Keys that `are_whole` numbers end up in order. Others are left in small unsorted groups, for
    `insertion_sort` to finish.
    """
    never_inline()
    stack, bucket_ends, depth = room.stack, room.bucket_ends, 2
    stack[0], stack[1] = 0, count
    while depth:
        depth -= 2
        begin, end = np.int64(stack[depth]), np.int64(stack[depth + 1])
        low, high = min_and_max(keys[begin:], end - begin)
        if not high - low > 1e-290:  # They are equal, or too close for a finite scale.
            continue
        one_bucket_each = are_whole and high - low < end - begin
        scale = 1.0 if one_bucket_each else (end - begin - 0.5) / (high - low)
        buckets = np.int64((high - low) * scale) + 1
        _distribute(keys, order, begin, end, low, scale, buckets, room)
        start = 0
        for bucket in range(0 if one_bucket_each else buckets):
            if bucket_ends[bucket] - start > (1 if are_whole else _FEW):
                stack[depth], stack[depth + 1] = begin + start, begin + bucket_ends[bucket]
                depth += 2
            start = bucket_ends[bucket]


@borrowing
def _distribute(
    keys: Doubles,
    order: Indices,
    first: int,
    stop: int,
    low: float,
    scale: float,
    buckets: int,
    room: SortingRoom,
) -> None:
    """A counting sort by the whole part of (key - low) × scale. It leaves in `room.bucket_ends`
    where each bucket ends, counted from `first`."""
    ends, sorted_keys, sorted_order = room.bucket_ends, room.keys, room.order
    stretch = range(np.uint64(first), np.uint64(stop))
    for bucket in range(buckets):
        ends[bucket] = 0
    for index in stretch:
        ends[np.uint32((keys[index] - low) * scale)] += 1
    before = 0
    for bucket in range(buckets):  # from counts to the places where the buckets begin
        ends[bucket], before = before, before + ends[bucket]
    for index in stretch:
        own_bucket = np.uint32((keys[index] - low) * scale)
        at = np.uint32(ends[own_bucket])
        sorted_keys[at], sorted_order[at], ends[own_bucket] = keys[index], order[index], at + 1
    for j in range(stop - first):
        keys[np.uint64(first + j)], order[np.uint64(first + j)] = sorted_keys[j], sorted_order[j]
