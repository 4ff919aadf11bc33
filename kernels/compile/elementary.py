"""exp, log, tanh, sin, cos and powers of vectors, as LLVM IR. The C library's take one number at a
time.

Each reduces its argument to a short range, by powers of two or quarter turns, and sums a Taylor
series there. Each is right to a few units in the last place (ulp), with or without fused
multiply-add, and treats zeros, infinities and NaN as NumPy does. A lane's result depends on that
lane alone: where the C library steps in, it does so by lane.
"""

import math
from fractions import Fraction
from math import factorial, inf, nan

from kernels.compile.builder import Operand, Value
from kernels.compile.vectors import (
    absolute,
    as_subroutine,
    bits_of,
    copy_sign,
    from_bits,
    from_c_library,
    multiply_add,
    round_down,
    where,
    where_rarely,
)


def _odd_series(x: Fraction, sign: int) -> Fraction:
    """atanh x if the sign is 1, and atan x if it is -1. To 160 bits, for x up to ½."""
    return sum((sign**k * x ** (2 * k + 1) / (2 * k + 1) for k in range(80)), Fraction())


def _pieces(value: Fraction, *places: int) -> tuple[float, ...]:
    """Terms that add up to it. All but the last end at a binary place, to multiply exactly."""
    if not places:
        return (float(value),)
    head = value - value % Fraction(1, 2 ** places[0])
    return float(head), *_pieces(value - head, *places[1:])


_LN2 = 2 * _odd_series(Fraction(1, 3), 1)
_LN10 = 3 * _LN2 + 2 * _odd_series(Fraction(1, 9), 1)
_HALF_PI = 2 * (_odd_series(Fraction(1, 2), -1) + _odd_series(Fraction(1, 3), -1))
_LN2_HIGH, _LN2_LOW = _pieces(_LN2, 16)
_LOG10_E_HIGH, _LOG10_E_LOW = _pieces(1 / _LN10, 26)
_HALF_PI_PIECES = _pieces(_HALF_PI, 29, 59, 89)
_LOG2_E, _LOG10_E, _TWO_OVER_PI = float(1 / _LN2), float(1 / _LN10), float(1 / _HALF_PI)
_ROOT_TWO = math.sqrt(2.0)

_INTEGER_STEP = 2.0**52  # From here on, the low bits of a float64 count whole numbers.
_ROUNDER = 1.5 * _INTEGER_STEP  # Adding it rounds a number of either sign to a whole one.
_EXPONENT_BIAS = 1023.0
_MANTISSA_BITS = 52
_BITS_OF_ONE, _BITS_OF_INTEGER_STEP = 1023 << _MANTISSA_BITS, 1023 + 52 << _MANTISSA_BITS
_SMALLEST_NORMAL = 2.0**-1022
_LARGEST_ANGLE = 2.0**23  # Its quarter turns times a 30-bit piece of π/2 are still exact.
_LARGEST_EXPONENT = 100.0  # Beyond, it would magnify the logarithm's error to several ulp.

# Taylor series, highest order first, cut where the next term is below rounding.
_LOG2_SERIES = tuple(2 / math.log(2) / (2 * order + 1) for order in reversed(range(10)))
_EXP2_SERIES = tuple(math.log(2) ** order / factorial(order) for order in reversed(range(14)))
# These lack their leading terms, which are added last so that they are rounded only once.
_EXP_TAIL = tuple(1 / factorial(order) for order in range(13, 1, -1))
_LOG_TAIL = tuple(2 / order for order in range(21, 1, -2))
_SIN_TAIL = tuple((-1) ** k / factorial(2 * k + 1) for k in range(8, 0, -1))
_COS_TAIL = tuple((-1) ** k / factorial(2 * k) for k in range(8, 0, -1))


def _polynomial(coefficients: tuple[float, ...], x: Value) -> Value:
    """By Horner's rule."""
    total = multiply_add(coefficients[0], x, coefficients[1])
    for coefficient in coefficients[2:]:
        total = multiply_add(total, x, coefficient)
    return total


def _polynomial_in_pairs(coefficients: tuple[float, ...], x: Value) -> Value:
    """For an even number of terms. Half as many steps wait for one another."""
    total, square = multiply_add(coefficients[0], x, coefficients[1]), x * x
    for index in range(2, len(coefficients), 2):
        pair = multiply_add(coefficients[index], x, coefficients[index + 1])
        total = multiply_add(total, square, pair)
    return total


def _power_of_two(biased: Value) -> Value:
    """2^n, from a number whose lowest bits hold n plus the bias of a float64's exponent."""
    return from_bits(bits_of(biased) << _MANTISSA_BITS)


def _leading_half(x: Value) -> Value:
    """Its first 26 bits, so that the product of two is exact."""
    return from_bits(bits_of(x) & -1 << 27)


def _mantissa_and_exponent(x: Value) -> tuple[Value, Value]:
    """m and n, such that a normal x > 0 is m 2^n with m between √½ and √2."""
    bits = bits_of(x)
    n = from_bits(bits >> _MANTISSA_BITS | _BITS_OF_INTEGER_STEP) - (_INTEGER_STEP + _EXPONENT_BIAS)
    m = from_bits(bits & (1 << _MANTISSA_BITS) - 1 | _BITS_OF_ONE)
    large = m > _ROOT_TWO
    return where(large, m * 0.5, m), where(large, n + 1.0, n)


def _reduced_exp(high: Value, low: Operand) -> tuple[Value, Value]:
    """q and a whole k, such that exp(high + low) is (1 + q) 2^k."""
    k = multiply_add(high + low, _LOG2_E, _ROUNDER) - _ROUNDER
    r = multiply_add(k, -_LN2_HIGH, high) + multiply_add(k, -_LN2_LOW, low)
    return multiply_add(r * r, _polynomial_in_pairs(_EXP_TAIL, r), r), k


def _exp_of_sum(high: Value, low: Operand) -> Value:
    """exp(high + low), with no rounding of the sum. `low` is at most about 1 in size."""
    high = where(high > 800.0, 800.0, where(high < -800.0, -800.0, high))
    q, k = _reduced_exp(high, low)
    # 2^k comes in two factors, so that the product overflows and underflows as it should.
    half = multiply_add(k, 0.5, _ROUNDER + _EXPONENT_BIAS)
    first = _power_of_two(half)
    second = _power_of_two(k - (half - (_ROUNDER + 2 * _EXPONENT_BIAS)) + _ROUNDER)
    return multiply_add(q, first, first) * second


def _log_as_sum(x: Value) -> tuple[Value, Value]:
    """log x for finite x > 0, as a part of 26 bits and a small rest.

    log m = 2 atanh s, with s = (m - 1) / (m + 1). The leading term 2s is taken as a coarse part
    and the remainder of that division, which short factors make exact.
    """
    subnormal = x < _SMALLEST_NORMAL
    m, n = _mantissa_and_exponent(where(subnormal, x * 2.0**52, x))
    n = where(subnormal, n - 52.0, n)
    f = m - 1.0
    s = f / (m + 1.0)
    coarse = (s + _ROUNDER * 2.0**-17) - _ROUNDER * 2.0**-17
    f_high = _leading_half(f)
    remainder = multiply_add(coarse, -2.0 - f_high, f)
    remainder = multiply_add(coarse, f_high - f, remainder)
    # The remainder counts 2 / (m + 1) = 1 - s times.
    low = remainder + multiply_add(remainder, -s, n * _LN2_LOW)
    square = s * s
    low = multiply_add(s * square, _polynomial_in_pairs(_LOG_TAIL, square), low)
    return multiply_add(n, _LN2_HIGH, coarse + coarse), low


def _where_log_is_finite(x: Value, value: Value) -> Value:
    return where(x > 0.0, where(x < inf, value, x), where(x == 0.0, -inf, nan))


def _turned_sine(x: Value, quarter_turns: float) -> Value:
    """sin(x + quarter_turns π/2), for x up to `_LARGEST_ANGLE` in size."""
    rounded = multiply_add(x, _TWO_OVER_PI, _ROUNDER)
    k, r = rounded - _ROUNDER, x
    for piece in _HALF_PI_PIECES:
        r = multiply_add(k, -piece, r)
    square = r * r
    sine = multiply_add(r * square, _polynomial_in_pairs(_SIN_TAIL, square), r)
    sine = copy_sign(sine, r)  # The sine of -0 is -0.
    cosine = multiply_add(square, _polynomial_in_pairs(_COS_TAIL, square), 1.0)
    quadrant = from_bits(bits_of(rounded + quarter_turns) << 62)  # 0, 2, -0 or -2
    return where(quadrant == 0.0, sine, cosine) * copy_sign(1.0, quadrant)


@as_subroutine
def exp(x: Value) -> Value:
    return _exp_of_sum(x, -0.0)  # Adding -0 compiles to nothing.


@as_subroutine
def log(x: Value) -> Value:
    high, low = _log_as_sum(x)
    return _where_log_is_finite(x, high + low)


@as_subroutine
def log10(x: Value) -> Value:
    """Exact at the powers of ten."""
    high, low = _log_as_sum(x)
    head = _leading_half(high + low)  # Near x = 1, `low` is most of it.
    rest = multiply_add((high - head) + low, _LOG10_E, head * _LOG10_E_LOW)
    return _where_log_is_finite(x, multiply_add(head, _LOG10_E_HIGH, rest))


@as_subroutine
def tanh(x: Value) -> Value:
    twice = 2.0 * absolute(x)
    q, k = _reduced_exp(where(twice > 40.0, 40.0, twice), -0.0)  # There it rounds to 1.
    scale = _power_of_two(k + (_ROUNDER + _EXPONENT_BIAS))
    less_one = multiply_add(q, scale, scale - 1.0)  # exp(2|x|) - 1, with no cancellation near 0
    return copy_sign(less_one / (less_one + 2.0), x)


@as_subroutine
def sin(x: Value) -> Value:
    result, huge = _turned_sine(x, 0.0), absolute(x) > _LARGEST_ANGLE
    return where_rarely(huge, lambda: from_c_library("sin")(x), result)


@as_subroutine
def cos(x: Value) -> Value:
    result, huge = _turned_sine(x, 1.0), absolute(x) > _LARGEST_ANGLE
    return where_rarely(huge, lambda: from_c_library("cos")(x), result)


@as_subroutine
def power(x: Value, y: Value) -> Value:
    """exp(y log x), with the product's leading part exact, since exp magnifies its error."""
    size = absolute(x)
    high, low = _log_as_sum(size)
    y_high = _leading_half(y)
    result = _exp_of_sum(y_high * high, multiply_add(y, low, (y - y_high) * high))
    result = where(size == 0.0, where(y > 0.0, 0.0, where(y < 0.0, inf, 1.0)), result)
    parity = y - 2.0 * round_down(0.5 * y)
    if_negative = where(round_down(y) == y, 1.0, nan)
    result = result * where(parity == 1.0, copy_sign(1.0, x), where(x < 0.0, if_negative, 1.0))
    rare = (size == inf) | (x != x) | (absolute(y) > _LARGEST_EXPONENT) | (y != y)
    return where_rarely(rare, lambda: from_c_library("pow")(x, y), result)


@as_subroutine
def proper_power(x: Value, exponent: Value) -> Value:
    """A quicker `power` for finite x >= 0 and 0 < exponent <= 1; subnormal x counts as zero.

    With x = m 2^n and m near 1, this is 2^(exponent (n + log2 m)). The relative error is a few
    roundings, plus |n| 2^-53 on a CPU with no fused multiply-add.
    """
    m, n = _mantissa_and_exponent(x)
    s = (m - 1.0) / (m + 1.0)
    fraction = exponent * s * _polynomial(_LOG2_SERIES, s * s)
    biased = multiply_add(exponent, n, fraction) + (_INTEGER_STEP + _EXPONENT_BIAS)
    remainder = multiply_add(exponent, n, (_INTEGER_STEP + _EXPONENT_BIAS) - biased) + fraction
    result = _polynomial(_EXP2_SERIES, remainder) * _power_of_two(biased)
    return where(x < _SMALLEST_NORMAL, 0.0, result)
