"""The repulsion sums of `pairs` at half the cost: each pair is worked out once, for both its prey.

Prey are cut into tiles. A tile of targets meets itself and the half of the other tiles that follow
it, and ranks share those meetings out by target. A meeting's sums are turned into integers, whose
total is the same in any order, so shares change no bit.
"""

from math import frexp, ldexp

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import helper, inlined, kernel
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, lane_sum, load, spread, store
from kernels.swarm.space import extent
from kernels.swarm.sums.direct import Doubles, separation

Digits = NDArray[np.int64]  # [high x, high y, low x, low y; prey], and a last column for overflows

# With fewer prey the digits cost more than they save, and with more their total could overflow.
SUITABLE_COUNTS = range(500, 1 << 22)
_DIGIT = 2.0**48
_UNIT_BITS = 10  # A high digit's unit is this many bits below the smallest possible term.
_FAR_AWAY = 1e70  # where the unused lanes of the last tile are


def room_for_digits(prey: int) -> Digits:
    return np.empty((4, prey + 1), np.int64)


@inlined
def _scale(xs: Doubles, ys: Doubles) -> float:
    (left, right), (bottom, top) = extent(xs, 0, xs.size), extent(ys, 0, ys.size)
    return ldexp(1.0, frexp(right - left + top - bottom)[1] + _UNIT_BITS)


@inlined
def _pushes(at: int, row: int, xa: float, ya: float, xb: float, yb: float) -> tuple[float, ...]:
    """Of two sources on a vector of targets. Only wide vectors divide so slowly that it pays to
    share one division."""
    ax, ay, a = separation(load(at), load(at + row), xa, ya)
    bx, by, b = separation(load(at), load(at + row), xb, yb)
    if WIDTH > 4:
        both = 1.0 / (a * b)
        over_a, over_b = both * b, both * a
    else:
        over_a, over_b = 1.0 / a, 1.0 / b
    return ax * over_a, ay * over_a, bx * over_b, by * over_b


@inlined
def _add_to(at: int, values: float) -> None:
    store(at, load(at) + values)


@helper
def _meet(targets: Doubles, count: int, sources: Doubles, how_many: int, itself: bool) -> None:
    """Tiles have rows x, y and the two sums."""
    row, begin = targets.strides[0], address_of(targets)
    for pair in range((how_many + 1) // 2):
        a, b = np.uint64(2 * pair), np.uint64(2 * pair + 1)
        xa, ya, xb, yb = sources[0, a], sources[1, a], sources[0, b], sources[1, b]
        first = begin
        if itself:  # Within the sources' own vector, each target gathers for itself.
            first += 8 * WIDTH * (2 * pair // WIDTH)
            ax, ay, bx, by = _pushes(first, row, xa, ya, xb, yb)
            _add_to(first + 2 * row, ax + bx)
            _add_to(first + 3 * row, ay + by)
            first += 8 * WIDTH
        on_ax = on_ay = on_bx = on_by = spread(0.0)
        for at in range(first, begin + 8 * count, 8 * WIDTH):
            ax, ay, bx, by = _pushes(at, row, xa, ya, xb, yb)
            _add_to(at + 2 * row, ax + bx)
            _add_to(at + 3 * row, ay + by)
            on_ax, on_ay, on_bx, on_by = on_ax - ax, on_ay - ay, on_bx - bx, on_by - by
        sources[2, a], sources[3, a] = lane_sum(on_ax), lane_sum(on_ay)
        sources[2, b], sources[3, b] = lane_sum(on_bx), lane_sum(on_by)


@helper
def _take_up(tile: Doubles, xs: Doubles, ys: Doubles) -> None:
    for k in range(xs.size):
        tile[0, k], tile[1, k], tile[2, k], tile[3, k] = xs[k], ys[k], 0.0, 0.0
    for k in range(xs.size, xs.size + WIDTH):
        tile[0, k], tile[1, k], tile[2, k], tile[3, k] = _FAR_AWAY, _FAR_AWAY, 0.0, 0.0


@helper
def _add_digits(tile: Doubles, first: int, count: int, scale: float, digits: Digits) -> None:
    fits = True
    for axis in range(2):
        sums, high, low = tile[2 + axis], digits[axis, first:], digits[2 + axis, first:]
        for k in range(count):
            value = scale * sums[k]
            fits &= abs(value) < _DIGIT
            value = value if abs(value) < _DIGIT else 0.0
            whole = np.rint(value)
            high[k] += np.int64(whole)
            low[k] += np.int64((value - whole) * _DIGIT)
    digits[0, -1] += not fits


@kernel
def mutual_digits(xs: Doubles, ys: Doubles, part: int, parts: int, digits: Digits) -> None:
    """Set `digits` to this part's contribution. Their total over parts goes to `read_digits`."""
    # Longer tiles waste less at their ends, and shorter ones can be shared among more ranks.
    tiles = (xs.size - 1) // min(1024, max(256, xs.size // 8)) + 1
    side = ((xs.size - 1) // (8 * tiles) + 1) * 8
    tiles = (xs.size - 1) // side + 1
    reach, scale, size = tiles // 2 + 1, _scale(xs, ys), 4 * (side + 8)
    room = np.empty(2 * size + 8)
    skip = -(address_of(room) // 8) % 8  # to the start of a cache line
    both = room[skip : skip + 2 * size].reshape(2, 4, side + 8)
    targets, sources = both[0], both[1]
    digits[...] = 0
    for meeting in range(tiles * reach * part // parts, tiles * reach * (part + 1) // parts):
        own, ahead = divmod(meeting, reach)
        # Opposite tiles each follow the other, and take turns at being the target.
        if 2 * ahead == tiles and own % ahead % 2 == own // ahead:
            continue
        i, j = own * side, (own + ahead) % tiles * side
        count, how_many = min(side, xs.size - i), min(side, xs.size - j)
        _take_up(targets, xs[i : i + count], ys[i : i + count])
        _take_up(sources, xs[j : j + how_many], ys[j : j + how_many])
        _meet(targets, count, sources, how_many, ahead == 0)
        _add_digits(targets, i, count, scale, digits)
        _add_digits(sources, j, how_many, scale, digits)


@kernel
def read_digits(xs: Doubles, ys: Doubles, digits: Digits, first: int, sums: Doubles) -> bool:
    """Set `sums` [axis, target] for the targets from `first` on. Returns False if any prey's sum
    was too large for its digits, which takes two nearer than 1e-11 of the swarm's width."""
    unit = 1 / _scale(xs, ys)
    for axis in range(2):
        high, low = digits[axis, first:], digits[2 + axis, first:]
        for j in range(sums.shape[1]):
            sums[axis, j] = (high[j] + low[j] * (1 / _DIGIT)) * unit
    return bool(digits[0, -1] == 0)
