"""Symbolic differentiation: the derivative of a formula's tree, as another tree.

The grid's kernels use it for the Jacobians that limit a time step, and `herdsim analyze` for linear
stability. Terms that are 0 are left out as the tree is built, and the rules reuse the value of the
function itself where they can, since a kernel has computed that already.
"""

from collections.abc import Callable, Collection
from functools import cache
from math import log

from kernels.formulas.operations import STEPS
from kernels.formulas.powers import (
    Power,
    as_power,
    cancelled_product,
    is_below_one,
    is_integer,
    lowered,
)
from kernels.formulas.tree import ONE, ZERO, Node, Number, ProperExponent, call

# The derivative of each function of one argument, given that argument a and the value f = f(a).
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "negative": lambda a, f: Number(-1.0),
    "abs": lambda a, f: call("sign", a),
    "exp": lambda a, f: f,
    "log": lambda a, f: ONE / a,
    "log10": lambda a, f: Number(1 / log(10)) / a,
    "sin": lambda a, f: call("cos", a),
    "cos": lambda a, f: call("negative", call("sin", a)),
    "tan": lambda a, f: ONE + f * f,
    "asin": lambda a, f: ONE / call("sqrt", ONE - a * a),
    "acos": lambda a, f: Number(-1.0) / call("sqrt", ONE - a * a),
    "atan": lambda a, f: ONE / (ONE + a * a),
    "sinh": lambda a, f: call("cosh", a),
    "cosh": lambda a, f: call("sinh", a),
    "tanh": lambda a, f: ONE - f * f,
}


def derivative(
    node: Node, leaf: Node, near: Node | None = None, flat: Collection[Node] = ()
) -> Node:
    """The partial derivative of `node` with respect to `leaf`.

    Step functions, such as comparisons, count as constant, and so do the parts listed in `flat`.
    At a kink, `abs` has the slope 0, and `min` and `max` that of their first argument.

    The slope of a root grows without bound toward 0, where it comes out as NaN. With `near`, it is
    taken as 0 instead, wherever changing the leaf by `near` could bring the root's argument to 0.
    """
    # With `near` no root has an infinite slope, so there is nothing to cancel.
    times = _times_with_cancelling if near is None else _times

    @cache
    def slope_of(part: Node) -> Node:
        if not part.args or part.op in STEPS or part in flat or leaf not in part.leaves:
            return ONE if part == leaf else ZERO
        slopes = list(map(slope_of, part.args))
        values = slopes[1:] if part.op == "where" else slopes  # without the condition
        if all(slope == ZERO for slope in values):
            return ZERO
        if power := as_power(part):
            in_base = _slope_through_base(part, power, slope_of(power.base), near)
            # u^p log u tends to 0 with u.
            in_exponent = call("where", part, part * call("log", power.base), 0)
            return _plus(in_base, _times(slope_of(power.exponent), in_exponent))
        return _chain_rule(part, slopes, times)

    return slope_of(node)


def _chain_rule(node: Node, slopes: list[Node], times: Callable[[Node, Node], Node]) -> Node:
    """The derivative of one operation, given those of its arguments."""
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    match node.op:
        case "add":
            return _plus(da, db)
        case "subtract":
            return _minus(da, db)
        case "multiply":
            return _plus(times(da, b), times(db, a))
        case "multiply_add":
            return _plus(_plus(times(da, node.args[1]), times(slopes[1], a)), db)
        case "divide":
            return _minus(da, times(db, node)) / b
        case "where":
            return call("where", a, slopes[1], slopes[2])
        case "min" | "max":
            return call("where", call("equal", node, a), da, db)
        case "mod":
            return _minus(da, times(db, call("floor", a / b)))
        case "hypot":
            return _plus(times(da, a), times(db, b)) / node
        case "atan2":
            return _minus(times(da, b), times(db, a)) / (a * a + b * b)
    return times(da, _SLOPES[node.op](a, node))


def _slope_through_base(node: Node, power: Power, base_slope: Node, near: Node | None) -> Node:
    """The power rule, (u^p)' = p u^(p - 1) u'."""
    base, exponent = power
    if base_slope == ZERO or exponent == ZERO:
        return ZERO
    slope = _times(base_slope, exponent * lowered(node, power))
    is_number = isinstance(exponent, Number)
    if is_integer(exponent) or (is_number and not is_below_one(exponent)):
        return slope
    if near is not None:
        is_close = call("less_equal", call("abs", base), _times(call("abs", base_slope), near))
        return call("where", is_close * call("less", exponent, 1), 0, slope)
    if is_number or isinstance(exponent, ProperExponent):
        return slope
    return call("where", exponent, slope, 0)  # u^0 has the slope 0 also at u = 0.


def _plus(a: Node, b: Node) -> Node:
    return b if a == ZERO else a if b == ZERO else a + b


def _minus(a: Node, b: Node) -> Node:
    return a if b == ZERO else call("negative", b) if a == ZERO else a - b


def _times(slope: Node, factor: Node) -> Node:
    return ZERO if slope == ZERO else factor if slope == ONE else slope * factor


def _times_with_cancelling(slope: Node, factor: Node) -> Node:
    return cancelled_product(slope, factor) or _times(slope, factor)
