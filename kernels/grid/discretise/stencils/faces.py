"""What the stencils share about the face between two cells: limiters, and the mask's border.

A limiter reconstructs a cell's value on one of its faces, by a slope that makes no new peak or
trough. So the scheme is of high order where the field is smooth, and does not oscillate at a front.
"""

from collections.abc import Callable

from kernels.formulas.algebra import larger, smaller
from kernels.formulas.tree import ZERO, Node, Offset, call

Rewrite = Callable[[Node], Node]


def if_open(value: Node, mask: Node | None, toward: Offset) -> Node:
    """The value if this cell and its neighbour are both in the habitat, and else 0."""
    if not mask:
        return value
    return call("where", mask, call("where", mask.moved(toward), value, 0), 0)


def koren(far: Node, near: Node) -> Node:
    """Koren's limiter: the change from a cell's value to that on one of its faces.

    `near` is the rise across that face, and `far` the rise across the opposite one. The third-order
    estimate far / 6 + near / 3 is limited to the smaller rise, and is 0 at a peak or a trough.
    """
    third_order = call("multiply_add", far, 1 / 6, near * (1 / 3))
    least, most = smaller(larger(far, near), ZERO), larger(smaller(far, near), ZERO)
    return smaller(larger(third_order, least), most)


def minmod(one: Node, other: Node) -> Node:
    """The one that is nearer to 0, or 0 if their signs differ."""
    return larger(smaller(one, other), ZERO) + smaller(larger(one, other), ZERO)
