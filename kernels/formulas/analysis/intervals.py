"""Interval arithmetic in numbers: bounds on a formula whose leaves lie in given intervals.

Each operation maps the intervals of its arguments to one that contains all its results. The bounds
are safe but may be wide: u - u for u in [0, 1] gives [-1, 1]. An operation with no rule here gives
(-inf, inf). This proves facts about a model before it runs, such as that a term is never negative,
or that a forcing has ended.

`spans` does interval arithmetic inside kernels. It shares the table in `shapes`, but not these
rules: here the ends may be infinite and a NaN must widen the bounds, which a kernel cannot afford.
"""

from collections.abc import Callable, Sequence
from itertools import product
from math import inf, isnan, pi

import numpy as np

from kernels.formulas.analysis.shapes import Trend, shape_of
from kernels.formulas.operations import OPERATIONS
from kernels.formulas.tree import Node, Number, Parameter, Time

Interval = tuple[float, float]
Leaves = Callable[[Node], Interval]

ANYTHING = (-inf, inf)
_FALSE_OR_TRUE = (0.0, 1.0)
_ROUNDING = 1e-14  # A relative change this small counts as none.
_LATEST = 1e60  # A formula that still changes at this time never stops.

# These rise with one argument and fall with the other.
_DIFFERENCES = ("subtract", "less", "less_equal", "greater", "greater_equal")
_WHOLE_RANGE = {"sin": (-1.0, 1.0), "cos": (-1.0, 1.0), "atan2": (-pi, pi)}


def bounds(node: Node, leaves: Leaves) -> Interval:
    """An interval that contains every value of the formula, wherever no test in it is given a NaN.
    `leaves` gives the interval of each leaf but numbers and parameters."""
    if isinstance(node, Number | Parameter):
        return node.value, node.value
    if not node.args:
        return leaves(node)
    op, args = node.op, [bounds(arg, leaves) for arg in node.args]
    a, b = args[0], args[-1]
    if op == "where":
        taken = [args[1] if test else args[2] for test in _truth(a)]
        return min(low for low, _ in taken), max(high for _, high in taken)
    trend = shape_of(op).trend
    is_monotonic = trend in (Trend.INCREASING, Trend.DECREASING) or op in _DIFFERENCES
    if is_monotonic or all(low == high for low, high in args):
        return _at_corners(op, args)
    if trend is Trend.EVEN:
        return _at_corners(op, list(map(_magnitude, args)))
    match op:
        case "multiply":
            products = [x * y if x and y else 0.0 for x, y in product(a, b)]  # 0 * inf is 0
            return min(products), max(products)
        case "multiply_add":
            return bounds(node.args[0] * node.args[1] + node.args[2], leaves)
        case "divide":
            return _at_corners(op, args) if b[0] > 0 or b[1] < 0 else ANYTHING
        case "power" if b[0] == b[1] and b[0] % 2 == 0:
            return _at_corners(op, [_magnitude(a), b])
        case "power" if a[0] >= 0:
            return _at_corners(op, args)
        case "and" | "or" | "not":
            return _at_corners(op, list(map(_truth, args)))
        case "equal" | "not_equal":
            return _at_corners(op, args) if a[1] < b[0] or b[1] < a[0] else _FALSE_OR_TRUE
        case "mod" if b[0] > 0:
            return 0.0, b[1]
    return _WHOLE_RANGE.get(op, ANYTHING)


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


def _at_corners(op: str, args: list[Interval]) -> Interval:
    """The range of an operation that is monotonic in each argument, whose extremes are therefore at
    the corners of the box of its arguments."""
    with np.errstate(all="ignore"):
        values = [float(OPERATIONS[op](*map(np.float64, corner))) for corner in product(*args)]
    return ANYTHING if any(map(isnan, values)) else (min(values), max(values))


def _magnitude(interval: Interval) -> Interval:
    """The range of |x|."""
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)


def _truth(interval: Interval) -> Interval:
    """The range of the test x != 0, whose values are 0 and 1."""
    least, most = _magnitude(interval)
    return float(least > 0), float(most > 0)
