"""The operations of a formula that take more than one instruction, for generated kernels."""

from math import nan
from typing import Any

from kernels.compile.decorators import inlined
from kernels.compile.elementary import power
from kernels.compile.lanes import absolute, round_down, spread, sqrt, where

_MOST_FACTORS = 8  # Each adds a rounding.


@inlined
def whole_power(x: Any, exponent: int) -> Any:
    result, remaining = spread(1.0), abs(exponent)
    while remaining:
        if remaining & 1:
            result = result * x
        x, remaining = x * x, remaining >> 1
    return result if exponent >= 0 else 1.0 / result


@inlined
def uniform_power(x: Any, exponent: float) -> Any:
    """The choice is made at run time, so that a parameter's new value compiles nothing."""
    if exponent == 0.5:
        return sqrt(x)
    if exponent == 2:
        return x * x
    if not (abs(exponent) <= _MOST_FACTORS and exponent == int(exponent)):
        return power(x, spread(exponent))
    if exponent >= 0:
        return whole_power(x, int(exponent))
    # Scaled toward 1, since the denominator may be out of range where the quotient is not.
    scale = where(absolute(x) > 1.0, 2.0**-64, 2.0**64)
    return whole_power(scale, int(-exponent)) / whole_power(scale * x, int(-exponent))


@inlined
def sign(x: Any) -> Any:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))


@inlined
def smaller(a: Any, b: Any) -> Any:
    """NaN if either is, as in NumPy."""
    return where(a < b, a, where(a >= b, b, nan))


@inlined
def larger(a: Any, b: Any) -> Any:
    return where(a > b, a, where(a <= b, b, nan))


@inlined
def remainder(a: Any, b: Any) -> Any:
    return a - b * round_down(a / b)
