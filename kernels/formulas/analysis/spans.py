"""Interval arithmetic for kernels: trees for the least and the most that a formula can be.

`intervals` answers the same question once, in numbers. These trees answer it in every cell.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import pi
from typing import NamedTuple

from kernels.formulas.algebra import abs_of, larger, smaller
from kernels.formulas.operations import COMPARISONS
from kernels.formulas.tree import ONE, ZERO, Node, Number, call

_UNBOUNDED = Number(1e100)  # It is finite, so that 0 times it is 0.
_RISING = ("exp", "asin", "atan", "sinh", "tanh", "floor", "ceil", "sign", "min", "max", "add")
_RISING_FROM_ZERO = ("sqrt", "log", "log10")
_TESTS = (*COMPARISONS.values(), "and", "or", "not")
_TURNS_TO_PEAK = {"cos": 0.0, "sin": 0.25}


class Span(NamedTuple):
    low: Node
    high: Node

    @property
    def is_point(self) -> bool:
        return self.low == self.high

    @property
    def has_zero_inside(self) -> Node:
        return call("and", call("less", self.low, 0), call("greater", self.high, 0))

    @property
    def magnitude(self) -> "Span":
        if self.is_point:
            return hull(abs_of(self.low))
        return Span(larger(larger(self.low, -self.high), ZERO), larger(-self.low, self.high))

    @property
    def truth(self) -> "Span":
        """Whether all of it is other than 0, and whether any is."""
        if self.low.op in _TESTS and self.high.op in _TESTS:
            return self
        return Span(*(call("greater", end, 0) for end in self.magnitude))


def hull(*values: Node) -> Span:
    distinct = list(dict.fromkeys(values))
    return Span(reduce(smaller, distinct), reduce(larger, distinct))


def span_of(op: str, args: Sequence[Span], side_of_wrap: int = 0) -> Span | None:
    """Of an operation whose arguments lie in these spans; None if there is no rule for it.

    A remainder that wraps once has two spans, before the wrap (side 0) and after it (side 1).
    """
    a, b = args[0], args[-1]
    if all(arg.is_point for arg in args):
        return hull(call(op, *(arg.low for arg in args)))
    if op in _RISING:
        return Span(*(call(op, *ends) for ends in zip(*args, strict=True)))
    if op in _RISING_FROM_ZERO:
        return Span(call(op, larger(a.low, ZERO)), call(op, a.high))
    match op:
        case "negative" | "acos":
            return Span(call(op, a.high), call(op, a.low))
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
        case "abs":
            return a.magnitude
        case "cosh" | "hypot":
            sizes = zip(*(arg.magnitude for arg in args), strict=True)
            return Span(*(call(op, *ends) for ends in sizes))
        case "sin" | "cos":
            return _wave(op, a)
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
            return _either(a.truth, args[1], b)
    return None


def wraps(span: Span, period: Node) -> Node:
    """How often a remainder does."""
    return call("floor", span.high / period) - call("floor", span.low / period)


def _difference(a: Span, b: Span) -> Span:
    return Span(a.low - b.high, a.high - b.low)


def _at_corners(op: str, a: Span, b: Span) -> Span:
    return hull(*(call(op, x, y) for x in a for y in b))


def _unless_pole(denominator: Span, otherwise: Span) -> Span:
    if denominator.is_point:
        return otherwise
    is_clear = denominator.truth.low
    return Span(
        call("where", is_clear, otherwise.low, -_UNBOUNDED),
        call("where", is_clear, otherwise.high, _UNBOUNDED),
    )


def _power(base: Span, exponent: Span) -> Span:
    if not (exponent.low.is_constant and exponent.is_point and exponent.low.constant() % 1 == 0):
        return _at_corners("power", Span(larger(base.low, ZERO), base.high), exponent)
    if exponent.low.constant() % 2 == 0:
        return _at_corners("power", base.magnitude, exponent)
    ends = _at_corners("power", base, exponent)
    return ends if exponent.low.constant() > 0 else _unless_pole(base, ends)


def _wave(op: str, angle: Span) -> Span:
    def passes(turns: float) -> Node:
        return wraps(Span(*(end - 2 * pi * turns for end in angle)), Number(2 * pi))

    ends, peak = hull(*(call(op, end) for end in angle)), _TURNS_TO_PEAK[op]
    return Span(
        call("where", passes(peak + 0.5), -ONE, ends.low),
        call("where", passes(peak), ONE, ends.high),
    )


def _remainder(span: Span, period: Node, side: int) -> Span:
    count = wraps(span, period)
    first, last = (call("mod", end, period) for end in span)
    often = call("greater", abs_of(count), 1)
    if side:
        return hull(call("where", count, 0, first), call("where", often, period, last))
    return hull(call("where", often, 0, first), call("where", count, period, last))


def _either(test: Span, yes: Span, no: Span) -> Span:
    def end(pick: Callable[[Node, Node], Node], of_yes: Node, of_no: Node) -> Node:
        if test.is_point:
            return call("where", test.low, of_yes, of_no)
        return call("where", test.low, of_yes, call("where", test.high, pick(of_yes, of_no), of_no))

    return Span(end(smaller, yes.low, no.low), end(larger, yes.high, no.high))
