"""Finds what a formula may have done within a step that its values at both ends do not show.

A *switch* is a part of a formula that can turn on or off abruptly: a test, a remainder, a kink such
as `max`, or a function that can be as steep as one, such as `exp`. A switch *fires* in a step if it
jumps or bends there, or if its argument moves so far that the step does not resolve it.

Two switches, or one whose argument turns round, can make a pulse that lies wholly inside a step.
So where any fires, interval arithmetic bounds the formula with those switches over their whole
range, and with all else as at the step's end. What that bound has beyond the values at the two ends
is *hidden*. In a cell in which nothing fires it is exactly 0.

Parts in t alone are no switches here, since `stops` makes steps land on them.
"""

from collections.abc import Callable, Collection
from functools import cache, partial, reduce
from typing import NamedTuple

from kernels.formulas.algebra import abs_of, larger, smaller
from kernels.formulas.analysis.spans import Span, hull, span_of, wraps
from kernels.formulas.derivative import derivative
from kernels.formulas.operations import COMPARISONS
from kernels.formulas.tree import ZERO, Field, Node, Placed, Time, call

JUMPS = (*COMPARISONS.values(), "floor", "ceil", "sign", "mod")
_KINKS = ("abs", "min", "max")
_STEEP = ("exp", "tanh", "atan", "sinh", "cosh", "sin", "cos")
_RESOLVED_WIDTH = 1.0  # by which the argument of such a function may move in a step
_RESOLVED_RATIO = 3.0  # and by which a power or a denominator may change
_GENTLE_EXPONENT = 4  # The methods are exact for polynomials up to here.


class Leaf(NamedTuple):
    """A species or the time in one step."""

    start: Node
    end: Node
    span: Span
    ahead: Node  # where its rate at the end would take it in another step
    or_else: Node  # the same the other way, if its direction is not known


class Passage(NamedTuple):
    """What a formula did in a step, through its switches."""

    has_jumped: Node  # not 0 where a switch has, or may have in some stage
    seen: Node  # the size of the change that they made between the step's ends
    hidden: Node
    hidden_rise: Node  # as far as that is upward
    size: Node  # the most that it can have been


def switches_in(tree: Node, signed: Collection[Node]) -> list[Node]:
    """Outer ones come after those within them. `signed` are the fields that may be negative."""
    found: dict[Node, bool] = {}

    def visit(node: Node) -> None:
        if node not in found and node.has(Placed) and not node.is_static:
            for arg in node.args:
                visit(arg)
            found[node] = _is_switch(node, signed)

    visit(tree)
    return [node for node, is_switch in found.items() if is_switch]


def can_hide(tree: Node, signed: Collection[Node]) -> bool:
    """Whether it needs watching. One smooth switch that only rises or falls, as in Ivlev's
    1 - exp(-a * prey), shows all that it does at the ends of a step."""
    switches = switches_in(tree, signed)
    if len(switches) != 1 or switches[0].op not in ("exp", "tanh", "atan", "sinh"):
        return bool(switches)
    (argument,) = switches[0].args
    changing = [leaf for leaf in argument.leaves if not leaf.is_static]
    return len(changing) > 1 or not derivative(argument, changing[0]).is_static


def _is_switch(node: Node, signed: Collection[Node]) -> bool:
    def may_dip(part: Node) -> bool:
        """Whether it can come close to 0 on its way. A sum of densities cannot."""
        if part.is_static:
            return False
        is_signed = part in signed or part == Time() or part.op in ("subtract", "negative")
        return is_signed or part.op in ("log", "log10") or any(map(may_dip, part.args))

    if node.op == "divide":
        return may_dip(node.args[1])
    if node.op == "power":
        base, exponent = node.args
        if not exponent.is_constant:
            return True
        value = exponent.constant()
        return abs(value) > _GENTLE_EXPONENT or (value < 0 and may_dip(base))
    return node.op in (*JUMPS, *_KINKS, *_STEEP)


def passage(tree: Node, signed: Collection[Node], leaves: Callable[[Node], Leaf]) -> Passage:
    switches = switches_in(tree, signed)

    def at(moment: str, node: Node) -> Node:
        return node.rewritten(
            lambda part: getattr(leaves(part), moment) if isinstance(part, Field | Time) else None
        )

    at_start, at_end = partial(at, "start"), partial(at, "end")

    @cache
    def whole_span(node: Node, side: int = 0) -> Span:
        if node.is_static or not node.args:
            return hull(node) if node.is_static else leaves(node).span
        # What changes smoothly is equal to a value for no time at all.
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
            return reduce(_or, (call("not_equal", *whole_span(switch, side)) for side in sides))
        if switch.op in _KINKS:
            apart = switch.args[0] if switch.op == "abs" else switch.args[0] - switch.args[1]
            return whole_span(apart).has_zero_inside
        if switch.op in _STEEP:
            return call("greater", first.high - first.low, _RESOLVED_WIDTH)
        least, most = (last if switch.op == "divide" else own).magnitude
        return call("greater", most, least * _RESOLVED_RATIO)

    def fires(node: Node) -> Node:
        return reduce(_or, map(fires_itself, switches_in(node, signed)))

    @cache
    def bound(node: Node, side: int) -> Span:
        end = at_end(node)
        if node in switches:
            return Span(*(call("where", fires(node), each, end) for each in whole_span(node, side)))
        if not switches_in(node, signed):
            return hull(end)
        found = span_of(node.op, [bound(arg, side) for arg in node.args], side)
        return found or hull(before(node), end)

    def before(node: Node) -> Node:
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
    # A density that is held at a threshold crosses it in the stages, and may end where it began.
    tests = [switch for switch in switches if switch.op in JUMPS and switch.op != "mod"]
    probes = {(at(way, test), at_end(test)): 0 for test in tests for way in ("ahead", "or_else")}
    jumps += [call("not_equal", *pair) for pair in probes]
    return Passage(
        has_jumped=reduce(_or, jumps) if jumps else ZERO,
        seen=ends.high - ends.low,
        hidden=call("where", fires(tree), larger(high - ends.high, ends.low - low), 0),
        hidden_rise=call("where", fires(tree), high - ends.high, 0),
        size=larger(abs_of(low), abs_of(high)),
    )


def _or(one: Node, other: Node) -> Node:
    return call("or", one, other)


def cancellation_scale(tree: Node) -> Node:
    """The size of the terms that are rounded in a switch such as 1 + tanh(...) or max(T - 10, 0).
    As it turns on, nothing but their rounding is left. It is 0 without such a switch."""

    def size(node: Node) -> Node:
        if node.is_static:
            return abs_of(node)
        if node.op in ("add", "subtract", "multiply", "min", "max"):
            return call("multiply" if node.op == "multiply" else "add", *map(size, node.args))
        if node.op == "divide":
            return size(node.args[0]) / abs_of(node.args[1])
        return size(node.args[0]) if node.op in ("negative", "abs") else abs_of(node)

    return ZERO if tree.is_static or tree.ops.isdisjoint((*_STEEP, *_KINKS)) else size(tree)
