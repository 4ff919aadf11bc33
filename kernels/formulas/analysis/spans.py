"""Interval arithmetic in trees: formulas for the lower and the upper bound of a formula.

A *span* is an interval whose two ends are trees, so a kernel can evaluate it in every cell and
step. `switches` uses this to bound what a rate may have done between the two ends of a time step.
`intervals` answers such questions once, in numbers, before a run.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import inf, pi
from typing import NamedTuple

from kernels.formulas.algebra import abs_of, larger, smaller
from kernels.formulas.analysis.shapes import Trend, shape_of
from kernels.formulas.operations import COMPARISONS
from kernels.formulas.tree import ONE, ZERO, Node, Number, call

_UNBOUNDED = Number(1e100)  # It is finite, so that 0 times it is 0.
_TESTS = (*COMPARISONS.values(), "and", "or", "not")
_PHASE_OF_PEAK = {"cos": 0.0, "sin": 0.25}  # where the maximum lies, in periods


class Span(NamedTuple):
    """An interval whose ends are trees."""

    low: Node
    high: Node

    @property
    def is_point(self) -> bool:
        """Whether both ends are the same tree, so that the value is known exactly."""
        return self.low == self.high

    @property
    def has_zero_inside(self) -> Node:
        return call("and", call("less", self.low, 0), call("greater", self.high, 0))

    @property
    def magnitude(self) -> "Span":
        """The span of |x|."""
        if self.is_point:
            return hull(abs_of(self.low))
        return Span(larger(larger(self.low, -self.high), ZERO), larger(-self.low, self.high))

    @property
    def truth(self) -> "Span":
        """The span of the test x != 0. Its low end says whether that holds throughout, and its high
        end whether it holds anywhere."""
        if self.low.op in _TESTS and self.high.op in _TESTS:
            return self
        return Span(*(call("greater", end, 0) for end in self.magnitude))


def hull(*values: Node) -> Span:
    """The smallest span that contains these values."""
    distinct = list(dict.fromkeys(values))
    return Span(reduce(smaller, distinct), reduce(larger, distinct))


def span_of(op: str, args: Sequence[Span], side_of_wrap: int = 0) -> Span | None:
    """The span of an operation whose arguments lie in these spans. It is None where there is no
    rule: for `tan`, `atan2`, and `mod` with a period that changes.

    When mod(x, period) wraps once, its values form two intervals, [first, period] and [0, last].
    Their hull would be the whole period, so `side_of_wrap` picks one: 0 for that before the wrap,
    and 1 for that after it.
    """
    a, b = args[0], args[-1]
    if all(arg.is_point for arg in args):
        return hull(call(op, *(arg.low for arg in args)))
    shape = shape_of(op)
    if shape.least_argument > -inf:
        args = [Span(larger(a.low, Number(float(shape.least_argument))), a.high)]
    if shape.trend is Trend.EVEN:
        args = [arg.magnitude for arg in args]
    if op == "abs":
        return args[0]
    if shape.trend is not Trend.OTHER:
        at_lows, at_highs = (call(op, *ends) for ends in zip(*args, strict=True))
        is_decreasing = shape.trend is Trend.DECREASING
        return Span(at_highs, at_lows) if is_decreasing else Span(at_lows, at_highs)
    match op:
        case "subtract" | "greater" | "greater_equal":
            return Span(call(op, a.low, b.high), call(op, a.high, b.low))
        case "less" | "less_equal":
            return Span(call(op, a.high, b.low), call(op, a.low, b.high))
        case "multiply":
            return _at_corners(op, a, b)
        case "multiply_add":
            return span_of("add", [_at_corners("multiply", a, args[1]), b])
        case "divide":
            return _unless_pole(b, _at_corners(op, a, b))
        case "power":
            return _power(a, b)
        case "sin" | "cos":
            return _sinusoid(op, a)
        case "mod" if b.is_point:
            return _remainder(a, b.low, side_of_wrap)
        case "and" | "or":
            return Span(*(call(op, *ends) for ends in zip(a.truth, b.truth, strict=True)))
        case "not":
            return Span(call(op, a.truth.high), call(op, a.truth.low))
        case "equal" | "not_equal":
            differs = _difference(a, b).truth
            return differs if op == "not_equal" else span_of("not", [differs])
        case "where":
            return _where(a.truth, args[1], b)
    return None


def wraps(span: Span, period: Node) -> Node:
    """How many times mod(x, period) wraps as x crosses the span."""
    return call("floor", span.high / period) - call("floor", span.low / period)


def _difference(a: Span, b: Span) -> Span:
    return Span(a.low - b.high, a.high - b.low)


def _at_corners(op: str, a: Span, b: Span) -> Span:
    """The span of an operation that is monotonic in each of its two arguments."""
    return hull(*(call(op, x, y) for x in a for y in b))


def _unless_pole(denominator: Span, otherwise: Span) -> Span:
    """`otherwise`, but unbounded where the denominator's span contains 0."""
    if denominator.is_point:
        return otherwise
    is_clear = denominator.truth.low
    return Span(
        call("where", is_clear, otherwise.low, -_UNBOUNDED),
        call("where", is_clear, otherwise.high, _UNBOUNDED),
    )


def _power(base: Span, exponent: Span) -> Span:
    """Only a constant, whole exponent allows a negative base."""
    if not (exponent.low.is_constant and exponent.is_point and exponent.low.constant() % 1 == 0):
        return _at_corners("power", Span(larger(base.low, ZERO), base.high), exponent)
    if exponent.low.constant() % 2 == 0:
        return _at_corners("power", base.magnitude, exponent)
    ends = _at_corners("power", base, exponent)
    return ends if exponent.low.constant() > 0 else _unless_pole(base, ends)


def _sinusoid(op: str, angle: Span) -> Span:
    """The values at the ends, widened to 1 or -1 if the angle passes a peak or a trough."""

    def passes(turns: float) -> Node:
        return wraps(Span(*(end - 2 * pi * turns for end in angle)), Number(2 * pi))

    ends, peak = hull(*(call(op, end) for end in angle)), _PHASE_OF_PEAK[op]
    return Span(
        call("where", passes(peak + 0.5), -ONE, ends.low),
        call("where", passes(peak), ONE, ends.high),
    )


def _remainder(span: Span, period: Node, side: int) -> Span:
    """One side of the wrap, as in `span_of`. After two wraps, either side is the whole period."""
    count = wraps(span, period)
    first, last = (call("mod", end, period) for end in span)
    often = call("greater", abs_of(count), 1)
    if side:
        return hull(call("where", count, 0, first), call("where", often, period, last))
    return hull(call("where", often, 0, first), call("where", count, period, last))


def _where(test: Span, yes: Span, no: Span) -> Span:
    """The branch that the test selects, or the hull of both where it can go either way."""

    def end(pick: Callable[[Node, Node], Node], of_yes: Node, of_no: Node) -> Node:
        if test.is_point:
            return call("where", test.low, of_yes, of_no)
        return call("where", test.low, of_yes, call("where", test.high, pick(of_yes, of_no), of_no))

    return Span(end(smaller, yes.low, no.low), end(larger, yes.high, no.high))
