"""A mask as the stencils see it: trees for what each cell and each face has of the habitat.

A mask from a formula or an outline *cuts* cells. Each has its *share* of habitat, and each face its
*opening*. A flux through a face is multiplied by the opening, and what a cell gains is divided by
its share, so the sum of share times density is conserved. A cell's value still belongs to its
centre, even if that lies outside. That makes a density that varies linearly exact, and the scheme
of second order.

The cells of a raster are whole or empty, so its shares and openings are 1 or 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from kernels.formulas.algebra import abs_of, larger, smaller
from kernels.formulas.tree import ONE, ZERO, Coordinate, Node, Offset, call


class Measure(Enum):
    """What is known of each cell. Lengths are in cells."""

    INSIDE = auto()  # 1 if it has a density, and else 0
    SHARE = auto()
    ANCHOR_X = auto()  # from its centre to a place in its habitat; 0 if the centre is one
    ANCHOR_Y = auto()
    BEYOND_X = auto()  # the same for the habitat beyond a fence through it, if it has one
    BEYOND_Y = auto()
    LENGTH = auto()  # of the border through which it gains and loses
    DEPTH = auto()  # of its centre from that border; below 0 if it lies outside
    FOOT_X = auto()  # from its centre to the nearest place on that border
    FOOT_Y = auto()
    # These are for each face.
    OPENING = auto()
    SHIFT_X = auto()  # from its middle to that of the opening
    SHIFT_Y = auto()
    ALONG = auto()  # These four are for `Habitat.current`.
    ASKEW = auto()
    MOST_ALONG = auto()
    MOST_ASKEW = auto()


@dataclass(frozen=True)
class Habitat:
    """`measure` gives the tree for a measure of a cell, or of its face toward a neighbour."""

    inside: Node
    measure: Callable[[Measure, Offset | None], Node]
    is_cut: bool
    guides_currents: bool  # If not, a current meets the border as a staircase.

    def of_cell(self, what: Measure) -> Node:
        return self.measure(what, None)

    @property
    def share(self) -> Node:
        """In the cells that are inside."""
        return self.of_cell(Measure.SHARE) if self.is_cut else ONE

    def opening(self, toward: Offset) -> Node:
        if self.is_cut:
            return self.measure(Measure.OPENING, toward)
        return self.inside * self.inside.moved(toward)

    def facing(self, toward: Offset) -> Node:
        """How much of the border a cell has on that side."""
        own, opposite = self.opening(toward), self.opening((-toward[0], -toward[1]))
        if not self.is_cut:
            return self.inside - own
        return call("where", own + opposite, larger(opposite - own, ZERO), self.share)

    def at_opening(self, tree: Node, toward: Offset) -> Node:
        """A formula, with its x and y shifted as from the middle of a face to that of its
        opening."""
        shifts = {"x": Measure.SHIFT_X, "y": Measure.SHIFT_Y}
        return tree.replaced(
            {leaf: leaf + self.measure(shifts[leaf.axis], toward) for leaf in tree.find(Coordinate)}
        )

    def current(self, along: Node, across: Node, toward: Offset) -> Node:
        """What crosses a face toward larger x or y, for a velocity with these parts along that axis
        and along the other. It is limited, so that no small cell is emptied within a step."""
        of_along, of_across, most_along, most_across = (
            self.measure(what, toward)
            for what in (Measure.ALONG, Measure.ASKEW, Measure.MOST_ALONG, Measure.MOST_ASKEW)
        )
        if across == ZERO:
            return along * smaller(of_along, most_along)
        most = most_along * abs_of(along) + most_across * abs_of(across)
        return larger(smaller(of_along * along + of_across * across, most), -most)
