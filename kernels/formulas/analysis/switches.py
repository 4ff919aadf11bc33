"""Detects events within a time step: what a rate may have done that its values at the two ends of
the step do not show.

The error estimate of a Runge-Kutta method assumes a smooth rate. It misjudges a jump, and misses a
pulse such as (1 < u) * (u < 1.01) altogether if u crosses that range between two stages.

A *switch* is a part of a formula that can turn on or off abruptly: a comparison, a remainder, a
kink such as `max`, or a smooth function that can be as steep as one, such as `tanh`. A switch
*fires* in a step if it jumps or bends there, or if its argument moves so far that the step does not
resolve it.

Where any switch fires, interval arithmetic (`spans`) bounds the formula, with those switches over
their whole range in the step and all else as at the step's end. Whatever that bound has beyond the
values at the two ends is *hidden*, and counts as an error. In a cell in which nothing fires it is
exactly 0. All results are trees, which `grid/indicators/events.py` hands to a kernel.

Parts in t alone are no switches here, since `stops` makes steps land on them.
"""

from collections.abc import Callable, Collection
from functools import cache, partial, reduce
from typing import NamedTuple

from kernels.formulas.algebra import abs_of, any_of, larger, smaller
from kernels.formulas.analysis.shapes import Trend, shape_of
from kernels.formulas.analysis.spans import Span, hull, span_of, wraps
from kernels.formulas.derivative import derivative
from kernels.formulas.operations import COMPARISONS
from kernels.formulas.tree import ZERO, Field, Node, Placed, Time, call

JUMPS = (*COMPARISONS.values(), "floor", "ceil", "sign", "mod")
_KINKS = ("abs", "min", "max")
_RESOLVED_WIDTH = 1.0  # how far the argument of a steep function may move in a step
_RESOLVED_RATIO = 3.0  # the factor by which a power or a denominator may change in a step
_GENTLE_EXPONENT = 4  # The methods are exact for polynomials up to this degree.


class LeafInStep(NamedTuple):
    """What is known of a species, or of the time, over one step."""

    start: Node
    end: Node
    span: Span  # all values that it may have taken
    ahead: Node  # extrapolated one more step, at its rate at the end
    behind: Node  # extrapolated the other way if its direction is unknown, and else as `ahead`


class StepReport(NamedTuple):
    """What the switches of one formula did in a step."""

    has_jumped: Node  # not 0 where a switch has, or may have in some stage
    seen: Node  # the size of the change that they made between the step's ends
    hidden: Node  # how far the formula may have gone beyond its values at the ends
    hidden_rise: Node  # the same, but only upward
    size: Node  # a bound on the formula's absolute value


def switches_in(tree: Node, signed: Collection[Node]) -> list[Node]:
    """The switches of a formula, each after those within it. `signed` are the fields that may be
    negative."""
    found: dict[Node, bool] = {}

    def visit(node: Node) -> None:
        if node not in found and node.has(Placed) and not node.is_static:
            for arg in node.args:
                visit(arg)
            found[node] = _is_switch(node, signed)

    visit(tree)
    return [node for node, is_switch in found.items() if is_switch]


def can_hide(tree: Node, signed: Collection[Node]) -> bool:
    """Whether a step must watch this formula for events.

    It must if there is any switch, with one exception: a single smooth, increasing function of an
    argument that is linear in one species, as in Ivlev's 1 - exp(-a * prey). That shows all that it
    does at the ends of a step.
    """
    switches = switches_in(tree, signed)
    if len(switches) != 1:
        return bool(switches)
    shape = shape_of(switches[0].op)
    if not (shape.is_steep and shape.trend is Trend.INCREASING):
        return True
    (argument,) = switches[0].args
    changing = [leaf for leaf in argument.leaves if not leaf.is_static]
    return len(changing) > 1 or not derivative(argument, changing[0]).is_static


def _is_switch(node: Node, signed: Collection[Node]) -> bool:
    """Whether this operation itself can change abruptly, whatever lies within it."""

    def may_near_zero(part: Node) -> bool:
        """Whether it can pass close to 0 in the middle of a step. A sum of densities cannot."""
        if part.is_static:
            return False
        is_signed = part in signed or part == Time() or part.op in ("subtract", "negative")
        return is_signed or shape_of(part.op).has_offset_zero or any(map(may_near_zero, part.args))

    if node.op == "divide":
        return may_near_zero(node.args[1])
    if node.op == "power":
        base, exponent = node.args
        if not exponent.is_constant:
            return True
        value = exponent.constant()
        return abs(value) > _GENTLE_EXPONENT or (value < 0 and may_near_zero(base))
    return node.op in (*JUMPS, *_KINKS) or shape_of(node.op).is_steep


def report_on_step(
    tree: Node, signed: Collection[Node], leaves: Callable[[Node], LeafInStep]
) -> StepReport:
    """Trees for what a formula with switches did in a step. `leaves` describes each field, and the
    time, over that step."""
    switches = switches_in(tree, signed)

    def at(moment: str, node: Node) -> Node:
        """The node with its leaves taken at a moment, which is the name of a field of
        LeafInStep."""
        return node.rewritten(
            lambda part: getattr(leaves(part), moment) if isinstance(part, Field | Time) else None
        )

    at_start, at_end = partial(at, "start"), partial(at, "end")

    @cache
    def whole_span(node: Node, side: int = 0) -> Span:
        """Its span as all leaves range over the step. `side` is as in `span_of`."""
        if node.is_static or not node.args:
            return hull(node) if node.is_static else leaves(node).span
        # A continuous quantity equals a given value only for an instant, which has no effect.
        is_fleeting = node.op in ("equal", "not_equal") and not any(
            arg.ops.intersection(JUMPS) for arg in node.args
        )
        args = [whole_span(arg, side) for arg in node.args]
        found = None if is_fleeting else span_of(node.op, args, side)
        return found or hull(at_start(node), at_end(node))

    def fires_itself(switch: Node) -> Node:
        own, first, last = (whole_span(each) for each in (switch, switch.args[0], switch.args[-1]))
        if switch.op == "mod":
            return wraps(first, last.low)
        if switch.op in JUMPS:
            return any_of(call("not_equal", *whole_span(switch, side)) for side in sides)
        if switch.op in _KINKS:
            apart = switch.args[0] if switch.op == "abs" else switch.args[0] - switch.args[1]
            return whole_span(apart).has_zero_inside
        if shape_of(switch.op).is_steep:
            return call("greater", first.high - first.low, _RESOLVED_WIDTH)
        least, most = (last if switch.op == "divide" else own).magnitude
        return call("greater", most, least * _RESOLVED_RATIO)

    def fires(node: Node) -> Node:
        """Whether any switch within the node fires."""
        return any_of(map(fires_itself, switches_in(node, signed)))

    @cache
    def bound(node: Node, side: int) -> Span:
        """Its span with the switches that fire over their whole range, and all else at the end."""
        end = at_end(node)
        if node in switches:
            return Span(*(call("where", fires(node), each, end) for each in whole_span(node, side)))
        if not switches_in(node, signed):
            return hull(end)
        found = span_of(node.op, [bound(arg, side) for arg in node.args], side)
        return found or hull(before(node), end)

    def before(node: Node) -> Node:
        """Its value with the switches that fire as at the start, and all else at the end."""

        def rule(part: Node) -> Node | None:
            if part in switches:
                return call("where", fires(part), at_start(part), at_end(part))
            return None if part.args else at_end(part)

        return node.rewritten(rule)

    sides = range(1 + any(switch.op == "mod" for switch in switches))
    low = reduce(smaller, (bound(tree, side).low for side in sides))
    high = reduce(larger, (bound(tree, side).high for side in sides))
    ends = hull(before(tree), at_end(tree))
    jumps = [fires_itself(switch) for switch in switches if switch.op in JUMPS]
    # A density that slides along a threshold crosses it in the stages, yet may end on the side
    # where it began. So a test also counts as having jumped if it would within one more step.
    tests = [switch for switch in switches if switch.op in JUMPS and switch.op != "mod"]
    probes = {(at(way, test), at_end(test)): 0 for test in tests for way in ("ahead", "behind")}
    jumps += [call("not_equal", *pair) for pair in probes]
    return StepReport(
        has_jumped=any_of(jumps),
        seen=ends.high - ends.low,
        hidden=call("where", fires(tree), larger(high - ends.high, ends.low - low), 0),
        hidden_rise=call("where", fires(tree), high - ends.high, 0),
        size=larger(abs_of(low), abs_of(high)),
    )


def cancellation_scale(tree: Node) -> Node:
    """The scale of the formula's rounding error: its value with every term taken as positive.

    As a switch such as 1 + tanh(...) or max(T - 10, 0) turns on, large terms cancel, and the result
    is mostly their rounding error. Step control must not try to resolve that. The scale is 0 for a
    formula with no kink and no steep function.
    """

    def size(node: Node) -> Node:
        if node.is_static:
            return abs_of(node)
        if node.op in ("add", "subtract", "multiply", "min", "max"):
            return call("multiply" if node.op == "multiply" else "add", *map(size, node.args))
        if node.op == "divide":
            return size(node.args[0]) / abs_of(node.args[1])
        return size(node.args[0]) if node.op in ("negative", "abs") else abs_of(node)

    may_cancel = any(op in _KINKS or shape_of(op).is_steep for op in tree.ops)
    return size(tree) if may_cancel and not tree.is_static else ZERO
