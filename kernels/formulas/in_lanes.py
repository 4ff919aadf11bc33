"""The operations of a formula that take more than one instruction, for generated kernels."""

from math import nan
from typing import Any

from kernels.compiling import inlined
from kernels.lanes import library_pow, round_down, spread, sqrt, where
from kernels.power import power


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
    if 0 < exponent < 1:
        return where((x >= 0.0) & (x < 1e308), power(x, exponent), where(x < 0.0, nan, x))
    return library_pow(x, exponent)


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
