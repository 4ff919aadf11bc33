"""Sums of float64 values with no rounding, so that their order, and the ranks, change no bit.

A sum is a fixed-point number wide enough for any float64: an array of DIGITS integers, each worth
2^24 times the one before. The last instead counts the values that were not finite. Two sums are
added digit by digit, as by MPI, and carries are settled only when the result is taken.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import helper, inlined, kernel
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import (
    WIDTH,
    absolute,
    lane_numbers,
    lane_sum,
    load,
    spread,
    store,
    where,
)

_BITS = 24  # of a digit, before carries
_LOWEST = -1074
_LARGEST = 1e290
DIGITS = 90
_UNITS = np.ldexp(1.0, np.arange(_LOWEST, 1024, _BITS))


@inlined
def _exponent(value: float) -> int:
    """Its size is under 2^(this + 1). The C library's frexp would take as long as a short row."""
    return int((np.float64(value).view(np.int64) >> 52 & 2047) - 1023)


@inlined
def _add(digits: NDArray[np.int64], value: float) -> None:
    place = (_exponent(value) - _LOWEST) // _BITS
    while value:
        digit = int(value / _UNITS[place])
        digits[place] += digit
        value, place = value - digit * _UNITS[place], place - 1


@inlined
def _pivot_above(bound: float) -> float:
    """A power of two, from 4 to 8 times as large."""
    if bound < 2.0**-1022:
        return math.ldexp(4.0, math.frexp(bound)[1])
    return float(np.int64(_exponent(bound) + 1026 << 52).view(np.float64))


@helper
def add_row(digits: NDArray[np.int64], address: int, count: int) -> None:
    """Add `count` values from that address. It overwrites them, and the rest of their last vector.

    Each round cuts the leading bits off them all, at one place, so that those add up exactly (Rump,
    Ogita and Oishi 2008).
    """
    left = spread(0.0)
    for i in range(0, count, WIDTH):
        value = where(lane_numbers(i) < count, load(address + 8 * i), 0.0)
        left = left + absolute(store(address + 8 * i, value))
    bound = lane_sum(left)
    while bound != 0:
        if not bound < _LARGEST:
            digits[-1] += 1
            return
        pivot = _pivot_above(bound)
        total, left = spread(0.0), spread(0.0)
        for at in range(address, address + 8 * count, 8 * WIDTH):
            value = load(at)
            leading = (value + pivot) - pivot
            total, left = total + leading, left + absolute(store(at, value - leading))
        _add(digits, lane_sum(total))
        bound = lane_sum(left)


def add_values(digits: NDArray[np.int64], values: NDArray[np.float64]) -> None:
    _add_padded(digits, np.append(values, np.zeros(WIDTH)))


@kernel
def _add_padded(digits: NDArray[np.int64], values: NDArray[np.float64]) -> None:
    add_row(digits, address_of(values), len(values) - WIDTH)


@kernel
def take_sum(digits: NDArray[np.int64]) -> float:
    """The sum as a float64, which depends only on its exact value and is within a rounding of it.
    The digits are cleared."""
    low, top, sign = 0, DIGITS - 2, 1
    while top and not digits[np.uint64(top)]:
        top -= 1
    while low < top and not digits[np.uint64(low)]:
        low += 1
    top = min(top + 3, DIGITS - 2)  # with room for carries
    for _ in range(2):
        for place in range(low, top):
            digits[place + 1] += digits[place] >> _BITS
            digits[place] &= (1 << _BITS) - 1
        if digits[top] >= 0:
            break
        sign = -1
        for place in range(low, top + 1):
            digits[place] = -digits[place]
    total, digits[-1] = math.nan if digits[-1] else 0.0, 0
    for place in range(low, top + 1):
        if digits[place]:
            total += digits[place] * _UNITS[place]
            digits[place] = 0
    return sign * total
