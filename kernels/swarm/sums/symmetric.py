"""The sum of `direct.py` at half the cost, by Newton's third law: each pair is worked out once.

Prey are cut into tiles. Each tile *meets* itself and the half of the other tiles that follow it,
cyclically, and ranks share those meetings out. A prey then gets parts of its sum from several
meetings, in an order that depends on the ranks. So each part is turned into a fixed-point number of
two integer digits, whose total is the same in any order.
"""

from math import frexp, ldexp
from typing import Any

import numpy as np

from kernels.compile.arrays import (
    Doubles,
    Doubles2D,
    Integers2D,
    aligned_zeros,
    min_and_max,
    row_from,
    values_from,
)
from kernels.compile.decorators import borrowing, borrowing_kernel, inlined
from kernels.compile.hints import never_inline
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, lane_sum, load, spread, store
from kernels.compile.structs import Struct
from kernels.swarm.sums.direct import separation

# With fewer prey the digits cost more than they save, and with more their total could overflow.
SUITABLE_COUNTS = range(500, 1 << 22)
_BASE = 2.0**48  # of the digits
_UNIT_BITS = 10  # A high digit's unit is this many bits below the smallest possible term.
_FAR_AWAY = 1e70  # where the unused lanes of the last tile are


class Tiling(Struct):
    """The tiles of a given number of prey, and room for their sums."""

    prey: int
    tile_length: int
    targets: Doubles2D  # a tile, with the rows x, y and the two sums
    sources: Doubles2D
    digits: Integers2D  # [high x, high y, low x, low y; prey]. A last column counts overflows.
    scale: float = 0.0  # a power of two, by which sums are multiplied to give digits


def new_tiling(prey: int) -> Tiling:
    # Longer tiles waste less at their ends, and shorter ones can be shared among more ranks.
    tiles = (prey - 1) // min(1024, max(256, prey // 8)) + 1
    length = ((prey - 1) // (8 * tiles) + 1) * 8  # whole vectors on any CPU
    targets, sources = aligned_zeros(2, 4, length + 8)
    digits = np.empty((4, prey + 1), np.int64)
    return Tiling(prey=prey, tile_length=length, targets=targets, sources=sources, digits=digits)


@borrowing_kernel
def sum_into_digits(tiling: Tiling, positions: Doubles2D, rank: int, ranks: int) -> None:
    """Set `tiling.digits` to one rank's share of the meetings, of all prey [axis, prey].

    The caller adds those up over the ranks, and then calls `read_digits`.
    """
    prey, length, digits = tiling.prey, tiling.tile_length, values_from(tiling.digits, 0)
    left, right = min_and_max(positions[0], prey)
    bottom, top = min_and_max(positions[1], prey)
    tiling.scale = ldexp(1.0, frexp(right - left + top - bottom)[1] + _UNIT_BITS)
    for index in range(tiling.digits.size):
        digits[index] = 0
    tiles = (prey - 1) // length + 1
    partners = tiles // 2 + 1  # of each tile, itself included
    for meeting in range(tiles * partners * rank // ranks, tiles * partners * (rank + 1) // ranks):
        tile, ahead = meeting // partners, meeting % partners
        # Opposite tiles each follow the other. They take turns at being the one that counts.
        if 2 * ahead == tiles and tile % ahead % 2 == tile // ahead:
            continue
        first_target, first_source = tile * length, (tile + ahead) % tiles * length
        targets, sources = min(length, prey - first_target), min(length, prey - first_source)
        _load_tile(tiling.targets, positions, first_target, targets)
        _load_tile(tiling.sources, positions, first_source, sources)
        _meet(tiling.targets, targets, tiling.sources, sources, ahead == 0)
        _add_to_digits(tiling, tiling.targets, first_target, targets)
        _add_to_digits(tiling, tiling.sources, first_source, sources)


@borrowing_kernel
def read_digits(tiling: Tiling, first: int, sums: Doubles2D) -> bool:
    """Set `sums` [axis, target] for the targets from `first` on.

    Returns False if any prey's sum was too large for its digits, which takes two prey nearer than
    1e-11 of the swarm's width.
    """
    unit = 1 / tiling.scale
    for axis in range(2):
        high, low = row_from(tiling.digits, axis, first), row_from(tiling.digits, 2 + axis, first)
        for j in range(sums.shape[1]):
            sums[axis, j] = (high[j] + low[j] * (1 / _BASE)) * unit
    return bool(tiling.digits[0, -1] == 0)


@borrowing
def _load_tile(tile: Doubles, positions: Doubles, first: int, count: int) -> None:
    never_inline()
    for axis in range(2):
        coordinates = row_from(positions, axis, first)
        for k in range(count):
            tile[axis, k], tile[2 + axis, k] = coordinates[k], 0.0
        store(address_of(tile[axis]) + 8 * count, _FAR_AWAY)
        store(address_of(tile[2 + axis]) + 8 * count, 0.0)


@borrowing
def _meet(
    targets: Doubles, target_count: int, sources: Doubles, source_count: int, is_itself: bool
) -> None:
    """Add each pair's term to the target's sums, and take it from the source's.

    Two sources, a and b, are taken at a time. A tile that meets itself takes only the pairs in
    which the target comes later.
    """
    row, begin = targets.strides[0], address_of(targets)
    for pair in range((source_count + 1) // 2):
        a, b = np.uint64(2 * pair), np.uint64(2 * pair + 1)
        xa, ya, xb, yb = sources[0, a], sources[1, a], sources[0, b], sources[1, b]
        first = begin
        if is_itself:  # Within the sources' own vector, each target gathers its own terms.
            first += 8 * WIDTH * (2 * pair // WIDTH)
            _push_targets(first, row, xa, ya, xb, yb)
            first += 8 * WIDTH
        on_ax = on_ay = on_bx = on_by = spread(0.0)
        for at in range(first, begin + 8 * target_count, 8 * WIDTH):
            ax, ay, bx, by = _push_targets(at, row, xa, ya, xb, yb)
            on_ax, on_ay, on_bx, on_by = on_ax - ax, on_ay - ay, on_bx - bx, on_by - by
        sources[2, a], sources[3, a] = lane_sum(on_ax), lane_sum(on_ay)
        sources[2, b], sources[3, b] = lane_sum(on_bx), lane_sum(on_by)


@inlined
def _push_targets(at: int, row: int, xa: float, ya: float, xb: float, yb: float) -> tuple[Any, ...]:
    """Add the terms of two sources to the vector of targets at an address, and return them."""
    ax, ay, a = separation(load(at), load(at + row), xa, ya)
    bx, by, b = separation(load(at), load(at + row), xb, yb)
    if WIDTH > 4:  # Only wide vectors divide so slowly that it pays to share one division.
        inverse = 1.0 / (a * b)
        over_a, over_b = inverse * b, inverse * a
    else:
        over_a, over_b = 1.0 / a, 1.0 / b
    ax, ay, bx, by = ax * over_a, ay * over_a, bx * over_b, by * over_b
    store(at + 2 * row, load(at + 2 * row) + (ax + bx))
    store(at + 3 * row, load(at + 3 * row) + (ay + by))
    return ax, ay, bx, by


@borrowing
def _add_to_digits(tiling: Tiling, tile: Doubles, first: int, count: int) -> None:
    never_inline()
    fits, scale = True, tiling.scale
    for axis in range(2):
        high, low = row_from(tiling.digits, axis, first), row_from(tiling.digits, 2 + axis, first)
        for k in range(count):
            value = scale * tile[2 + axis, k]
            fits &= abs(value) < _BASE
            value = value if abs(value) < _BASE else 0.0
            whole = np.rint(value)
            high[k] += np.int64(whole)
            low[k] += np.int64((value - whole) * _BASE)
    if not fits:
        tiling.digits[0, -1] += 1
