"""The algebra of powers that keeps a derivative finite where the base of a power is 0.

Densities are often exactly 0. There the product rule gives u * sqrt(u) the derivative
sqrt(u) + u * 0.5 u^(-1/2), which is 0 times infinity, or NaN. So, as one would by hand, the factor
u is cancelled against the negative power before anything is evaluated.

Only factors that the formula shows are cancelled. sqrt(u) * sin(sqrt(u)) has the slope 1 at 0, but
that takes a limit to find, and its derivative is NaN there.
"""

from functools import cache
from typing import NamedTuple

from kernels.formulas.algebra import product
from kernels.formulas.tree import ONE, Node, Number, ProperExponent, call


class Power(NamedTuple):
    base: Node
    exponent: Node


def is_integer(exponent: Node) -> bool:
    """Whether it is known to be one. A parameter is not, since its value may change."""
    return isinstance(exponent, Number) and exponent.value.is_integer()


def is_below_one(exponent: Node) -> bool:
    """Whether it is known to be, as that of a root is."""
    if isinstance(exponent, Number):
        return exponent.value < 1
    return isinstance(exponent, ProperExponent)


def as_power(node: Node) -> Power | None:
    """The base and exponent of a power, a square root, or a tree that `lowered` made."""
    if node.op == "sqrt":
        return _without_nesting(node.args[0], Number(0.5))
    if node.op == "power":
        return _without_nesting(*node.args)
    if higher := _before_lowering(node):
        base, exponent = higher[1]
        return Power(base, _arithmetic("subtract", exponent, ONE))
    return None


def lowered(node: Node, power: Power) -> Node:
    """base^(exponent - 1), where `node` is base^exponent.

    It is written as node / base, because a kernel has computed `node` already and a division is
    far cheaper than a second power. At a base of 0 the limit is put in, if that is finite.
    """
    base, exponent = power
    if is_integer(exponent):
        return call("power", base, _arithmetic("subtract", exponent, ONE))
    if is_below_one(exponent):
        return node / base
    if isinstance(exponent, Number):
        return call("where", base, node / base, 0)
    must_divide = call("or", base, call("less", exponent, 1))
    return call("where", must_divide, node / base, call("equal", exponent, 1))


def cancelled_product(slope: Node, factor: Node) -> Node | None:
    """slope * factor, with the factor cancelled against the negative powers in `slope`. None if
    nothing cancels."""

    @cache
    def cancelled(term: Node) -> Node | None:
        if term.ops.isdisjoint(("power", "sqrt")):
            return None
        if higher := _before_lowering(term):
            return _cancelled_power(term, *higher, factor)
        first, last = term.args[0], term.args[-1]
        match term.op:
            case "negative" | "divide" | "multiply" if new := cancelled(first):
                return call(term.op, new, *term.args[1:])
            case "multiply" if new := cancelled(last):
                return first * new
            case "add" | "subtract" | "where" if any(map(cancelled, term.args[-2:])):
                parts = (cancelled(part) or product(part, factor) for part in term.args[-2:])
                return call(term.op, *term.args[:-2], *parts)
        return None

    return cancelled(slope)


def _cancelled_power(term: Node, higher: Node, power: Power, factor: Node) -> Node | None:
    """term * factor, where `higher` is base^exponent and `term` is base^(exponent - 1)."""
    base, exponent = power
    if isinstance(exponent, Number) and exponent.value >= 1:
        return None  # The term is finite as it is.
    factors = _factors(factor)
    for index, each in enumerate(factors):
        others = factors[:index] + factors[index + 1 :]
        # u^(p - 1) * u^q = u^(p - 1 + q)
        if (other := as_power(each)) and other.base == base and not is_integer(other.exponent):
            total = _arithmetic("subtract", _arithmetic("add", exponent, other.exponent), ONE)
            return product(call("power", base, total), *others)
        # u^(p - 1) * (a + b), if it cancels against both
        if each.op in ("add", "subtract"):
            left, right = (_cancelled_power(term, higher, power, part) for part in each.args)
            if left and right:
                return product(call(each.op, left, right), *others)
    for common in (base, *_factors(base)):
        # (c u)^(p - 1) * u = (c u)^p / c
        if not common.is_constant and (rest := _divided(factor, common)):
            c = _divided(base, common)
            assert c
            raised = cancelled_product(higher, rest) or product(higher, rest)
            return raised if c == ONE else call("where", c, raised / c, term * factor)
    return None


def _before_lowering(node: Node) -> tuple[Node, Power] | None:
    """The arguments from which `lowered` made this quotient, if it did."""
    quotient = node.args[1] if node.op == "where" else node
    if quotient.op != "divide":
        return None
    higher = quotient.args[0]
    power = as_power(higher)
    return (higher, power) if power and lowered(higher, power) == node else None


def _without_nesting(base: Node, exponent: Node) -> Power:
    """(u^p)^q as one power, if it is one for either sign of u."""
    inner = as_power(base)
    if not inner or (is_integer(inner.exponent) and is_integer(exponent)):
        return Power(base, exponent)
    if not (isinstance(inner.exponent, Number) or is_integer(exponent)):
        return Power(base, exponent)
    total = _arithmetic("multiply", inner.exponent, exponent)
    loses_sign = _is_even(inner.exponent) and not _is_even(total)
    return Power(call("abs", inner.base) if loses_sign else inner.base, total)


def _is_even(exponent: Node) -> bool:
    return isinstance(exponent, Number) and exponent.value % 2 == 0


def _arithmetic(op: str, a: Node, b: Node) -> Node:
    """Of exponents. Numbers give a number, so that it is known whether that is an integer."""
    result = call(op, a, b)
    return Number(result.constant()) if isinstance(a, Number) and isinstance(b, Number) else result


def _factors(node: Node) -> list[Node]:
    """Trees whose product it is."""
    match node.op:
        case "multiply":
            return _factors(node.args[0]) + _factors(node.args[1])
        case "divide" if not as_power(node):
            return [*_factors(node.args[0]), ONE / node.args[1]]
        case "negative":
            return [Number(-1.0), *_factors(node.args[0])]
    return [node]


def _divided(node: Node, divisor: Node) -> Node | None:
    """node / divisor without a division, or None if `divisor` is no factor of `node`."""
    if node == divisor:
        return ONE
    if not divisor.leaves <= node.leaves:
        return None
    if power := as_power(node):
        rest = None if is_below_one(power.exponent) else _divided(power.base, divisor)
        return rest and product(rest, lowered(node, power))
    factors = _factors(node)
    for index, each in enumerate(factors):
        if each != node and (rest := _divided(each, divisor)):
            return product(*factors[:index], rest, *factors[index + 1 :])
    return None
