"""Numbers count as the user meant them: 3 cells of 0.1, or 300 steps of 1/300, are exact."""

from fractions import Fraction
from functools import lru_cache

_TYPED_DIGITS = 12  # A number with more was computed, and may have a rounding error.
_ROUNDING = 1e-15


@lru_cache(maxsize=256)
def as_typed(number: float) -> Fraction:
    decimal = Fraction(repr(number))
    if float(f"{number:.{_TYPED_DIGITS}g}") == number:
        return decimal
    for meant in (Fraction(f"{number:.{_TYPED_DIGITS}g}"), decimal.limit_denominator(10**7)):
        if abs(meant - decimal) <= _ROUNDING * abs(decimal):
            return meant
    return decimal
