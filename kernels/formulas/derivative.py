"""The derivative of a formula with respect to one of its leaves, as another tree."""

from collections.abc import Callable, Collection
from functools import cache
from math import log

from kernels.formulas.operations import STEPS
from kernels.formulas.tree import ONE, ZERO, Node, Number, ProperExponent, call

# Of a function of one argument, given that argument and the function's value.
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
    """Steps, such as comparisons, count as flat, as do the parts in `flat`.

    A root grows ever steeper toward zero. It counts as flat too where a change of `near` in the
    leaf would take its argument there.
    """

    @cache
    def of(part: Node) -> Node:
        if not part.args or part.op in STEPS or part in flat or leaf not in part.leaves:
            return ONE if part == leaf else ZERO
        return _chain_rule(part, list(map(of, part.args)), near)

    return of(node)


def _chain_rule(node: Node, slopes: list[Node], near: Node | None) -> Node:
    if all(slope == ZERO for slope in slopes[node.op == "where" :]):
        return ZERO
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    match node.op:
        case "add":
            return _plus(da, db)
        case "subtract":
            return _minus(da, db)
        case "multiply":
            return _plus(_times(da, b), _times(db, a))
        case "multiply_add":
            return _plus(_plus(_times(da, node.args[1]), _times(slopes[1], a)), db)
        case "divide":
            return _minus(da, _times(db, node)) / b
        case "where":
            return call("where", a, slopes[1], slopes[2])
        case "min" | "max":
            return call("where", call("equal", node, a), da, db)
        case "mod":
            return _minus(da, _times(db, call("floor", a / b)))
        case "hypot":
            return _plus(_times(da, a), _times(db, b)) / node
        case "atan2":
            return _minus(_times(da, b), _times(db, a)) / (a * a + b * b)
        case "sqrt":
            return _power_rule(node, a, Number(0.5), da, near)
        case "power":
            in_exponent = call("where", node, node * call("log", a), 0)
            return _plus(_power_rule(node, a, b, da, near), _times(db, in_exponent))
    return _times(da, _SLOPES[node.op](a, node))


def _power_rule(power: Node, base: Node, exponent: Node, slope: Node, near: Node | None) -> Node:
    if slope == ZERO:
        return ZERO
    if isinstance(exponent, Number) and exponent.value.is_integer():
        return _times(slope, exponent * call("power", base, exponent.value - 1))
    # Through the power itself, which the caller has computed already.
    result = _times(slope, exponent * power / base)
    is_root = isinstance(exponent, Number) and exponent.value < 1
    if not (is_root or isinstance(exponent, ProperExponent)):
        # At a base of 0 that is 0 / 0, though only a root has no slope there.
        is_sound = call("or", base, call("less", exponent, 1))
        result = call("where", is_sound, result, _times(slope, call("equal", exponent, 1)))
    if near is None:
        return result
    close = call("less_equal", call("abs", base), _times(call("abs", slope), near))
    return call("where", close * call("less", exponent, 1), 0, result)


def _plus(a: Node, b: Node) -> Node:
    return b if a == ZERO else a if b == ZERO else a + b


def _minus(a: Node, b: Node) -> Node:
    return a if b == ZERO else call("negative", b) if a == ZERO else a - b


def _times(slope: Node, factor: Node) -> Node:
    return ZERO if slope == ZERO else factor if slope == ONE else slope * factor
