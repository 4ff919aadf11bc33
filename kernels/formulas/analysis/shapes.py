"""The shape of the graph of each function of one argument: all that this package knows of it.

Interval arithmetic needs to know where a function's extremes lie, and the search for events needs
to know whether it can act as a switch. A new function gets one line in `SHAPES`. Without that line
`shape_of` raises an error, since a guess could let a time step miss a pulse.
"""

from enum import Enum, auto
from math import inf
from typing import NamedTuple

from kernels.formulas.operations import FUNCTIONS


class Trend(Enum):
    INCREASING = auto()  # not necessarily strictly
    DECREASING = auto()
    EVEN = auto()  # an increasing function of |x|
    # Any other function needs rules of its own in `spans` and `stops`, as sin and cos have.
    OTHER = auto()


class Shape(NamedTuple):
    trend: Trend
    # It is smooth, but grows, saturates or oscillates on a scale of about 1 in its argument. So
    # f(x / width) can come as close to a jump or a pulse as one likes.
    is_steep: bool = False
    least_argument: float = -inf  # Below this, it is undefined.
    # A monotonic function that changes sign somewhere other than at x = 0, as log does at 1.
    has_offset_zero: bool = False


_LOGARITHM = Shape(Trend.INCREASING, least_argument=0, has_offset_zero=True)

SHAPES = {
    "abs": Shape(Trend.EVEN),
    "sqrt": Shape(Trend.INCREASING, least_argument=0),
    "exp": Shape(Trend.INCREASING, is_steep=True),
    "log": _LOGARITHM,
    "log10": _LOGARITHM,
    "sin": Shape(Trend.OTHER, is_steep=True),
    "cos": Shape(Trend.OTHER, is_steep=True),
    "tan": Shape(Trend.OTHER),
    "asin": Shape(Trend.INCREASING, least_argument=-1),
    "acos": Shape(Trend.DECREASING, least_argument=-1),
    "atan": Shape(Trend.INCREASING, is_steep=True),
    "sinh": Shape(Trend.INCREASING, is_steep=True),
    "cosh": Shape(Trend.EVEN, is_steep=True),
    "tanh": Shape(Trend.INCREASING, is_steep=True),
    "floor": Shape(Trend.INCREASING),
    "ceil": Shape(Trend.INCREASING),
    "sign": Shape(Trend.INCREASING),
}

# These operators have one trend in all their arguments, and so share the functions' rules.
_OPERATORS = {
    **dict.fromkeys(("add", "min", "max"), Shape(Trend.INCREASING)),
    "negative": Shape(Trend.DECREASING),
    "hypot": Shape(Trend.EVEN),
}


def shape_of(op: str) -> Shape:
    """The shape of any operation. Those of several arguments mostly have `Trend.OTHER`."""
    if FUNCTIONS.get(op) == 1 and op not in SHAPES:
        raise NotImplementedError(f"the function {op} needs a line in SHAPES, in {__file__}")
    return SHAPES.get(op) or _OPERATORS.get(op) or Shape(Trend.OTHER)
