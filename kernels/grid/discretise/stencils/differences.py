"""The weights of central second differences of order 2, 4 and 6, and what they become at a border.

The difference (u[i + k] - 2 u[i] + u[i - k]) / (k dx)² has an error in even powers of k dx. A
weighted sum of those for k = 1, 2 and 3 cancels the leading terms. So a cell exchanges with each
cell up to order / 2 away, through a *link*. Both ends of a link use the same weight, so mass is
conserved whatever the diffusivity.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.tree import ONE, Node, Number, Offset

# By order: the weights of the links over 1, 2, ... cells.
WEIGHTS = {2: (1.0,), 4: (4 / 3, -1 / 12), 6: (3 / 2, -3 / 20, 1 / 90)}


def times(offset: Offset, cells: int) -> Offset:
    """The offset of that many steps in one direction."""
    return offset[0] * cells, offset[1] * cells


def link_weights(order: int, mask: Node | None, toward: Offset) -> list[Node]:
    """Trees for the weights of the links over 1, 2, ... cells in one direction. `mask` is 1 in the
    habitat and 0 outside.

    A link that meets the mask's border is reflected there, as in the method of images for a wall.
    It then ends at a nearer cell, and adds its weight to the link to that cell.
    """
    if mask is None:
        return list(map(Number, WEIGHTS[order]))

    def walks(at: int, heading: int, steps: int, so_far: Node) -> Iterator[tuple[int, Node]]:
        """Each place where a walk that bounces off the border may end, with a tree that is `so_far`
        if it does and 0 if not."""
        if not steps:
            yield at, so_far
            return
        is_open = mask.moved(times(toward, at + heading))
        yield from walks(at + heading, heading, steps - 1, so_far * is_open)
        yield from walks(at, -heading, steps - 1, so_far * (ONE - is_open))

    ends = [
        (end, share)
        for steps, weight in enumerate(WEIGHTS[order], 1)
        for heading in (1, -1)
        for end, share in walks(0, heading, steps, mask * weight)
    ]
    return [
        reduce(add, (share for end, share in ends if end == cells))
        for cells in range(1, order // 2 + 1)
    ]


def cells_at_edge(order: int, is_held: bool) -> int:
    """How many cells an open edge needs to keep the order. One that holds the value (Dirichlet)
    needs one fewer than one that involves the slope."""
    return order - is_held


def edge_weights(order: int, cells: int) -> tuple[NDArray, NDArray]:
    """Weights for an open edge, beyond which the field is continued as a polynomial.

    The polynomial passes through the value on the edge and those in the first `cells` cells. Both
    results are weights of these values, the edge's first. One gives the inward slope on the edge,
    times dx. The other has a row for each cell whose stencil reaches beyond the edge: what its
    second difference gains over the one that assumes a wall's mirror image.
    """
    places = np.array([0, *(np.arange(cells) + 0.5)])
    to_coefficients = np.linalg.inv(np.vander(places, increasing=True))
    gains = np.zeros((order // 2, len(places)))
    for depth in range(order // 2):
        for beyond, weight in enumerate(WEIGHTS[order][depth:]):
            gains[depth] += weight * (-0.5 - beyond) ** np.arange(len(places)) @ to_coefficients
            gains[depth, 1 + beyond] -= weight
    return to_coefficients[1], gains
