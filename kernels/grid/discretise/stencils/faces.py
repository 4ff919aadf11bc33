"""What the stencils share about the face between two cells: limiters, and the mask's border.

A limiter reconstructs a cell's value on one of its faces, by a slope that makes no new peak or
trough. So the scheme is of high order where the field is smooth, and does not oscillate at a front.
"""

from collections.abc import Callable

from kernels.formulas.algebra import larger, smaller
from kernels.formulas.tree import ONE, ZERO, Node, Offset, call
from kernels.grid.discretise.habitat import Habitat

Rewrite = Callable[[Node], Node]


def if_open(value: Node, mask: Node | None, toward: Offset) -> Node:
    """The value if this cell and its neighbour are both in the habitat, and else 0."""
    if not mask:
        return value
    return call("where", mask, call("where", mask.moved(toward), value, 0), 0)


class OpenFaces:
    """How far a mask leaves the faces of a cell open. `mask` is not 0 in the habitat, and `prepare`
    may turn a formula of place into a plane."""

    def __init__(self, habitat: Habitat | None, mask: Node | None, prepare: Rewrite) -> None:
        self._cut, self._mask, self._prepare = (
            habitat if habitat and habitat.is_cut else None,
            mask,
            prepare,
        )

    def opening(self, toward: Offset) -> Node:
        """Of a face that is not closed."""
        if not self._cut:
            return ONE
        if sum(toward) < 0:  # One plane serves both cells.
            return self.opening((-toward[0], -toward[1])).moved(toward)
        return self._prepare(self._cut.opening(toward))

    @property
    def share(self) -> Node:
        return self._prepare(self._cut.share) if self._cut else ONE

    def if_open(self, value: Node, toward: Offset) -> Node:
        """The value, or 0 if the face toward that neighbour is closed."""
        if self._cut:
            return call("where", self.opening(toward), value, 0)
        return if_open(value, self._mask, toward)

    def if_leads_on(self, value: Node, start: Offset, toward: Offset) -> Node:
        """The same for a face of another cell, which is known to be in the habitat."""
        if self._cut:
            return call("where", self.opening(toward).moved(start), value, 0)
        return (
            call("where", self._mask.moved(start).moved(toward), value, 0) if self._mask else value
        )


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
