"""Reads back the values of a species that is stored magnified.

A species may fall far below the floor of 1e-100, and still grow back later. While it is that rare
its equation is linear, so it is stored multiplied by 2^doublings, which changes no digit.
"""

from math import copysign, exp, ldexp, log

from kernels.compile.arrays import Doubles
from kernels.compile.decorators import borrowing, inlined, kernel

# A stored value above this has come from a source since the magnifying, and so is not magnified.
MOST_MAGNIFIED = 1e-25
_SQUEEZED_BELOW, _SQUEEZE = log(1e-100), 20.0


@inlined
def true_value(held: float, doublings: int) -> float:
    return ldexp(held, -doublings) if doublings and abs(held) <= MOST_MAGNIFIED else held


@borrowing
def observed_value(held: float, doublings: int) -> float:
    """For judging outcomes and regimes, where a trace must not pass for 0, and must be seen to rise
    or fall. Below 1e-100 the logarithm is squeezed, so that even the faintest is a float."""
    if not (doublings and held) or abs(held) > MOST_MAGNIFIED:
        return held
    logarithm = log(abs(held)) - doublings * log(2.0)
    squeezed = _SQUEEZED_BELOW + (logarithm - _SQUEEZED_BELOW) / _SQUEEZE
    return copysign(exp(max(logarithm, squeezed)), held)


@kernel
def observe_in_place(values: Doubles, doublings: int) -> None:
    for index, held in enumerate(values):
        values[index] = observed_value(held, doublings)
