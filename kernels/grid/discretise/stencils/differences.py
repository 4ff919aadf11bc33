"""The weights of central differences of order 2, 4 and 6, and what they become at a border.

The second difference over k cells has an error in even powers of k. A sum of those over 1, 2 and 3
cells cancels the first of them. So a cell exchanges with each cell up to order / 2 away, through a
*link* that both ends share, and nothing is lost whatever the diffusivity.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.tree import ONE, Node, Number, Offset

# By order: of the links over 1, 2, ... cells.
WEIGHTS = {2: (1.0,), 4: (4 / 3, -1 / 12), 6: (3 / 2, -3 / 20, 1 / 90)}


def times(offset: Offset, cells: int) -> Offset:
    return offset[0] * cells, offset[1] * cells


def link_weights(order: int, mask: Node | None, toward: Offset) -> list[Node]:
    """A link that meets the mask's border is reflected there, as at a wall, and so ends nearer."""
    if mask is None:
        return list(map(Number, WEIGHTS[order]))

    def walks(at: int, heading: int, steps: int, so_far: Node) -> Iterator[tuple[int, Node]]:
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
    """How many an open edge needs to keep the order. A slope takes one more than a value."""
    return order - is_held


def edge_weights(order: int, cells: int) -> tuple[NDArray, NDArray]:
    """Beyond an open edge, the field is the polynomial through its value there and in these cells.

    Both results apply to those values, the edge's first. One is the inward slope on the edge. The
    other has, for each cell that reaches beyond, what its second difference gains over that with
    the mirror image.
    """
    places = np.array([0, *(np.arange(cells) + 0.5)])
    to_coefficients = np.linalg.inv(np.vander(places, increasing=True))
    gains = np.zeros((order // 2, len(places)))
    for depth in range(order // 2):
        for beyond, weight in enumerate(WEIGHTS[order][depth:]):
            gains[depth] += weight * (-0.5 - beyond) ** np.arange(len(places)) @ to_coefficients
            gains[depth, 1 + beyond] -= weight
    return to_coefficients[1], gains
