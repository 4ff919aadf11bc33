"""A cell's value on one of its faces, by a slope that makes no new peak or trough."""

from kernels.formulas.algebra import larger, smaller
from kernels.formulas.tree import ZERO, Node, call


def koren(far: Node, near: Node) -> Node:
    """From a cell's value to that on a face, given the rises across its other face and that one."""
    third_order = call("multiply_add", far, 1 / 6, near * (1 / 3))
    least, most = smaller(larger(far, near), ZERO), larger(smaller(far, near), ZERO)
    return smaller(larger(third_order, least), most)


def minmod(one: Node, other: Node) -> Node:
    """The one that is nearer to 0, or 0 if their signs differ."""
    return larger(smaller(one, other), ZERO) + smaller(larger(one, other), ZERO)
