"""x to a fractional power, in lanes. The C library's `pow` takes one number at a time."""

from math import factorial, log, sqrt
from typing import Any

from kernels.compiling import inlined
from kernels.lanes import (
    bits_or,
    exponent_to_low_bits,
    low_bits_to_exponent,
    mantissa_bits,
    multiply_add,
    spread,
    where,
)

_INTEGER_STEP = 2.0**52  # From here on, the low bits of a float64 count whole numbers.
_EXPONENT_BIAS = 1023.0
_SMALLEST_NORMAL = 2.0**-1022
_ROOT_TWO = sqrt(2.0)
# Taylor series, highest order first, cut where the next term is below rounding.
_LOG2_SERIES = tuple(2 / log(2) / (2 * order + 1) for order in reversed(range(10)))
_EXP2_SERIES = tuple(log(2) ** order / factorial(order) for order in reversed(range(14)))


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    total = spread(coefficients[0])
    for index in range(1, len(coefficients)):
        total = multiply_add(total, x, coefficients[index])
    return total


@inlined
def power(x: Any, exponent: float) -> Any:
    """x ** exponent for finite x >= 0 and 0 < exponent <= 1; subnormal x counts as zero.

    With x = m 2^n and m near 1, this is 2^(exponent (n + log2 m)). The relative error is a few
    roundings, plus |n| 2^-53 on a CPU with no fused multiply-add.
    """
    n = bits_or(exponent_to_low_bits(x), _INTEGER_STEP) - (_INTEGER_STEP + _EXPONENT_BIAS)
    m = bits_or(mantissa_bits(x), 1.0)
    large = m > _ROOT_TWO
    n = where(large, n + 1.0, n)
    m = where(large, m * 0.5, m)
    s = (m - 1.0) / (m + 1.0)
    fraction = exponent * s * _polynomial(_LOG2_SERIES, s * s)
    biased = multiply_add(exponent, n, fraction) + (_INTEGER_STEP + _EXPONENT_BIAS)
    remainder = multiply_add(exponent, n, (_INTEGER_STEP + _EXPONENT_BIAS) - biased) + fraction
    result = _polynomial(_EXP2_SERIES, remainder) * low_bits_to_exponent(biased)
    return where(x < _SMALLEST_NORMAL, 0.0, result)
