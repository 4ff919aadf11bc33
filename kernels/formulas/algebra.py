"""Small symbolic helpers for building expression trees, and for splitting them into terms and
factors.

Stencils and Jacobians are assembled from many parts, most of which are 0 or 1 in any one model.
These helpers drop such parts, so a kernel computes nothing for a term that its model lacks, and a
caller can test `tree == ZERO` to see that there is none.
"""

from collections.abc import Iterable
from functools import reduce

from kernels.formulas.tree import ONE, ZERO, Node, Number, call

MINUS = Number(-1.0)


def total_of(terms: Iterable[Node]) -> Node:
    """The sum, without the terms that are ZERO."""
    return reduce(Node.__add__, [term for term in terms if term != ZERO] or [ZERO])


def product(*factors: Node) -> Node:
    """The product, without the factors that are ONE. It is ZERO if any factor is."""
    if ZERO in factors:
        return ZERO
    return reduce(Node.__mul__, [factor for factor in factors if factor != ONE] or [ONE])


def abs_of(node: Node) -> Node:
    return node if node == ZERO else call("abs", node)


def larger(a: Node, b: Node) -> Node:
    """max(a, b) in one machine instruction. Unlike the operation `max`, it ignores a NaN in `a`."""
    return call("where", call("greater", a, b), a, b)


def smaller(a: Node, b: Node) -> Node:
    """min(a, b), in the same way as `larger`."""
    return call("where", call("less", a, b), a, b)


def not_below_zero(node: Node) -> Node:
    """max(node, 0) for a value that may be NaN, which stays NaN."""
    return call("where", call("less", node, 0), 0, node)


def any_of(tests: Iterable[Node]) -> Node:
    """The logical or, without the tests that are ZERO."""
    tests = [test for test in tests if test != ZERO]
    return reduce(lambda one, other: call("or", one, other), tests or [ZERO])


def fused(node: Node) -> Node:
    """a * b + c or a^2 + c as one fused multiply-add. Any other tree is returned as it is."""
    for one, other in (node.args, node.args[::-1]) if node.op == "add" else ():
        if one.op == "multiply":
            return call("multiply_add", *one.args, other)
        if one.op == "power" and one.args[1] == Number(2.0):
            return call("multiply_add", one.args[0], one.args[0], other)
    return node


def sum_of_products(node: Node, factors: list[Node]) -> list[list[Node]]:
    """Split a sum into its terms, and each term into its factors, with `factors` put in front.

    So a * u - v gives [[a, u], [-1, v]]. Brackets are not multiplied out, and a part that is
    constant in time stays one factor.
    """
    if node.is_static:
        return [[*factors, node]]
    if node.op in ("add", "subtract"):
        signed = factors + [MINUS] * (node.op == "subtract")
        return sum_of_products(node.args[0], factors) + sum_of_products(node.args[1], signed)
    return [factors + factors_of(node)]


def factors_of(node: Node) -> list[Node]:
    """Split a product. A minus sign is the factor -1, and a divisor that is constant in time is the
    factor 1 / divisor."""
    if node.op == "multiply":
        return factors_of(node.args[0]) + factors_of(node.args[1])
    if node.op == "negative":
        return [MINUS, *factors_of(node.args[0])]
    if node.op == "divide" and node.args[1].is_static:
        return [*factors_of(node.args[0]), ONE / node.args[1]]
    return [node]
