"""Interval arithmetic in numbers: bounds on a formula whose leaves lie in given intervals.

Each operation maps the intervals of its arguments to one that contains all its results. The bounds
are safe but may be wide: u - u for u in [0, 1] gives [-1, 1]. An operation with no rule here gives
(-inf, inf). This proves facts about a model before it runs, such as that a term is never negative,
or that a forcing has ended. Over arrays of boxes, it finds the cells in which a formula may jump.

`spans` does interval arithmetic inside kernels. It shares the table in `shapes`, but not these
rules: here the ends may be infinite and a NaN must widen the bounds, which a kernel cannot afford.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from math import inf, nan, pi
from typing import Any

import numpy as np

from kernels.formulas.analysis.shapes import Trend, shape_of
from kernels.formulas.operations import COMPARISONS, OPERATIONS
from kernels.formulas.tree import Node, Number, Parameter, Time

Interval = tuple[float, float]
Leaves = Callable[[Node], Interval]
Intervals = tuple[Any, Any]  # arrays of the low ends and of the high ends, which broadcast

ANYTHING = (-inf, inf)
_ROUNDING = 1e-14  # A relative change this small counts as none.
_LATEST = 1e60  # A formula that still changes at this time never stops.
_PHASE_OF_PEAK = {"cos": 0.0, "sin": 0.25}  # where the maximum lies, in periods


class BoxBounds:
    """Bounds on formulas over many boxes at once.

    `leaves` gives the intervals of each leaf but numbers and parameters, as arrays with an entry
    for each box, or as numbers. A known value is an interval whose ends are equal. Calling this
    with a formula gives intervals that contain all its values, wherever no test in it is given a
    NaN. Both ends are NaN in a box where it is sure to be undefined throughout, and a comparison
    with that is decided as NumPy would. The bounds of all parts are kept for later calls.
    """

    def __init__(self, leaves: Callable[[Node], Intervals]) -> None:
        self._leaves = leaves
        self._known: dict[Node, Intervals] = {}

    def __call__(self, node: Node) -> Intervals:
        with np.errstate(all="ignore"):
            return self._of(node)

    def _of(self, node: Node) -> Intervals:
        if node not in self._known:
            self._known[node] = self._worked_out(node)
        return self._known[node]

    def _worked_out(self, node: Node) -> Intervals:
        if isinstance(node, Number | Parameter):
            value = np.float64(node.value)
            return value, value
        if not node.args:
            low, high = self._leaves(node)
            return np.asarray(low, float), np.asarray(high, float)
        if node.op == "multiply_add":
            return self._of(node.args[0] * node.args[1] + node.args[2])
        args = [self._of(arg) for arg in node.args]
        if all(low is high for low, high in args) and node.op != "multiply":
            value = OPERATIONS[node.op](*(low for low, _ in args))
            return value, value
        if node.op == "multiply" and node.args[0] == node.args[1]:
            args = [magnitude(args[0])] * 2
        if node.op in ("where", "and", "or", "not", *COMPARISONS.values()):
            return _of_test(node.op, args)
        low, high = _of_arithmetic(node.op, args)
        if not np.isnan(low + high).any():
            return low, high
        # A NaN at an end, as of inf - inf, leaves the result open, unless it is sure.
        is_undefined = reduce(np.logical_or, [np.isnan(least) for least, _ in args])
        is_undefined = is_undefined | _is_out_of_domain(node.op, args)
        is_open = np.isnan(low) | np.isnan(high)
        return _unless(is_undefined, (nan, nan), _unless(is_open, ANYTHING, (low, high)))


def bounds(node: Node, leaves: Leaves) -> Interval:
    """The same for one box, with (-inf, inf) for a formula that is undefined."""
    low, high = map(float, BoxBounds(leaves)(node))
    return (low, high) if low <= high else ANYTHING


def constant_from(nodes: Sequence[Node], leaves: Leaves) -> float:
    """A time from which none of the formulas depends on t any more, or infinity.

    It is 50 for u * (t > 50). Since the bounds are wide, it may be later than the true time, but
    never earlier. It is found by bisection.
    """

    def changes_after(time: float) -> bool:
        return any(_changes(node, from_time(time, leaves)) for node in nodes)

    if not changes_after(0.0):
        return 0.0
    if changes_after(_LATEST):
        return inf
    # Positive floats are in the order of their bits, so this ends after 64 halvings.
    early, late = 0, int(np.float64(_LATEST).view(np.int64))
    while (middle := (early + late) // 2) > early:
        still = changes_after(float(np.int64(middle).view(np.float64)))
        early, late = (middle, late) if still else (early, middle)
    return float(np.int64(late).view(np.float64))


def from_time(time: float, leaves: Leaves) -> Leaves:
    """The same intervals for the leaves, but with t in [time, inf)."""
    return lambda leaf: (time, inf) if leaf == Time() else leaves(leaf)


def _changes(node: Node, leaves: Leaves) -> bool:
    """Whether the formula may depend on t within these intervals. A branch of `where`, `min` or
    `max` that is never taken does not count."""
    if not node.has(Time):
        return False
    low, high = bounds(node, leaves)
    if high - low <= _ROUNDING * min(abs(low), abs(high)) < inf:
        return False
    parts = list(node.args)
    if node.op == "where" and len(tests := set(_truth(bounds(parts[0], leaves)))) == 1:
        parts = [parts[1] if tests.pop() else parts[2]]
    elif node.op in ("min", "max"):
        lower, upper = sorted(parts, key=lambda part: bounds(part, leaves))
        if bounds(lower, leaves)[1] <= bounds(upper, leaves)[0]:
            parts = [lower if node.op == "min" else upper]
    return node == Time() or any(_changes(part, leaves) for part in parts)


def _of_test(op: str, args: list[Intervals]) -> Intervals:
    """The range of a comparison, a logical operation, or a choice by `where`."""
    a, b, test = args[0], args[-1], OPERATIONS[op]
    match op:
        case "where":
            always, ever = _truth(a)
            either = np.minimum(args[1][0], b[0]), np.maximum(args[1][1], b[1])
            either = _unless(np.isnan(either[0]), ANYTHING, either)
            return _unless(always, args[1], _unless(ever, either, b))
        case "and" | "or" | "not":
            return _at_ends(op, list(map(_truth, args)))
        case "less" | "less_equal":
            return test(a[1], b[0]), test(a[0], b[1])
        case "greater" | "greater_equal":
            return test(a[0], b[1]), test(a[1], b[0])
    always, ever = 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))
    return (always, ever) if op == "equal" else (1 - ever, 1 - always)


def _of_arithmetic(op: str, args: list[Intervals]) -> Intervals:
    """The range of any other operation. An end is NaN where the operation gives that."""
    a, b, trend = args[0], args[-1], shape_of(op).trend
    if trend is not Trend.OTHER:
        return _at_ends(op, list(map(magnitude, args)) if trend is Trend.EVEN else args)
    match op:
        case "subtract":
            return a[0] - b[1], a[1] - b[0]
        case "multiply":
            ends = _at_corners(op, args)
            if np.isnan(ends[0]).any():  # 0 * inf is 0
                ends = _hull([np.where((x == 0) | (y == 0), 0, x * y) for x, y in product(a, b)])
            return ends
        case "divide":
            return _unless(_has_zero(b), ANYTHING, _at_corners(op, args))
        case "power":
            return _power(a, b)
        case "sin" | "cos":
            (low, high), peak = _at_corners(op, args), _PHASE_OF_PEAK[op]
            return np.where(_passes(a, peak + 0.5), -1, low), np.where(_passes(a, peak), 1, high)
        case "tan":
            return _unless(_passes(a, 0.25) | _passes(a, 0.75), ANYTHING, _at_ends(op, args))
        case "atan2":  # It jumps across the negative x axis.
            return _unless(_has_zero(a) & (b[0] <= 0), (-pi, pi), _at_corners(op, args))
        case "mod":
            first, last = _at_ends("floor", [_of_arithmetic("divide", args)])
            whole = np.minimum(b[0], 0), np.maximum(b[1], 0)
            return _unless(last - first == 0, _at_corners(op, args), whole)
    return np.float64(-inf), np.float64(inf)


def _power(base: Intervals, exponent: Intervals) -> Intervals:
    """Only a whole exponent allows a negative base."""
    is_fixed = exponent[0] == exponent[1]
    is_even, is_odd = (is_fixed & (exponent[0] % 2 == rest) for rest in (0, 1))
    base = _unless(is_even, magnitude(base), base)
    is_open = np.where(is_odd, (exponent[0] < 0) & _has_zero(base), (base[0] < 0) & ~is_fixed)
    return _unless(is_open, ANYTHING, _at_corners("power", [base, exponent]))


def _is_out_of_domain(op: str, args: list[Intervals]) -> Any:
    """Whether a root, a logarithm or the like is undefined for all these arguments."""
    (low, high), exponent = args[0], args[-1]
    if op == "power":
        return (high < 0) & (exponent[0] == exponent[1]) & (exponent[0] % 1 != 0)
    return (high < shape_of(op).least_argument) | ((op in ("asin", "acos")) & (low > 1))


def _at_ends(op: str, args: list[Intervals]) -> Intervals:
    """The range of an operation that rises with all its arguments, or falls with all."""
    at_lows, at_highs = (OPERATIONS[op](*ends) for ends in zip(*args, strict=True))
    falls = op == "not" or shape_of(op).trend is Trend.DECREASING
    return (at_highs, at_lows) if falls else (at_lows, at_highs)


def _at_corners(op: str, args: list[Intervals]) -> Intervals:
    """The range of an operation that is monotonic in each argument, whose extremes are therefore at
    the corners of the box of its arguments."""
    ends = [(low,) if low is high else (low, high) for low, high in args]
    return _hull([OPERATIONS[op](*corner) for corner in product(*ends)])


def _hull(values: list[Any]) -> Intervals:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _unless(test: Any, then: Intervals, otherwise: Intervals) -> Intervals:
    if not np.ndim(test):
        low, high = then if test else otherwise
        return np.asarray(low), np.asarray(high)
    return np.where(test, then[0], otherwise[0]), np.where(test, then[1], otherwise[1])


def _passes(angle: Intervals, turns: float) -> Any:
    """Whether the angle reaches this share of a full turn, in any period."""
    return np.ceil(angle[0] / (2 * pi) - turns) <= np.floor(angle[1] / (2 * pi) - turns)


def _has_zero(interval: Intervals) -> Any:
    return (interval[0] <= 0) & (interval[1] >= 0)


def magnitude(interval: Intervals) -> Intervals:
    """The range of |x|."""
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _truth(interval: Intervals) -> Intervals:
    """The range of the test x != 0, whose values are 0 and 1."""
    least, most = magnitude(interval)
    return 1.0 * (least != 0), 1.0 * (most != 0)
