"""Takes trees apart into terms and factors, and puts them together without idle operations."""

from collections.abc import Iterable
from functools import reduce

from kernels.formulas.tree import ONE, ZERO, Node, Number, call

MINUS = Number(-1.0)


def total_of(terms: Iterable[Node]) -> Node:
    return reduce(Node.__add__, [term for term in terms if term != ZERO] or [ZERO])


def product(*factors: Node) -> Node:
    if ZERO in factors:
        return ZERO
    return reduce(Node.__mul__, [factor for factor in factors if factor != ONE] or [ONE])


def abs_of(node: Node) -> Node:
    return node if node == ZERO else call("abs", node)


def larger(a: Node, b: Node) -> Node:
    """In one instruction, unlike `max`, since it need not pass on a NaN in `a`."""
    return call("where", call("greater", a, b), a, b)


def smaller(a: Node, b: Node) -> Node:
    return call("where", call("less", a, b), a, b)


def fused(node: Node) -> Node:
    """A sum with a product or a square in it, as one instruction."""
    for one, other in (node.args, node.args[::-1]) if node.op == "add" else ():
        if one.op == "multiply":
            return call("multiply_add", *one.args, other)
        if one.op == "power" and one.args[1] == Number(2.0):
            return call("multiply_add", one.args[0], one.args[0], other)
    return node


def sum_of_products(node: Node, factors: list[Node]) -> list[list[Node]]:
    """The factors of each term, with these first. Nothing is multiplied out."""
    if node.is_static:
        return [[*factors, node]]
    if node.op in ("add", "subtract"):
        signed = factors + [MINUS] * (node.op == "subtract")
        return sum_of_products(node.args[0], factors) + sum_of_products(node.args[1], signed)
    return [factors + factors_of(node)]


def factors_of(node: Node) -> list[Node]:
    if node.op == "multiply":
        return factors_of(node.args[0]) + factors_of(node.args[1])
    if node.op == "negative":
        return [MINUS, *factors_of(node.args[0])]
    if node.op == "divide" and node.args[1].is_static:
        return [*factors_of(node.args[0]), ONE / node.args[1]]
    return [node]
