"""The weights of central second differences of order 2, 4 and 6, and what they become at a border.

The difference (u[i + k] - 2 u[i] + u[i - k]) / (k dx)² has an error in even powers of k dx. A
weighted sum of those for k = 1, 2 and 3 cancels the leading terms. So a cell exchanges with each
cell up to order / 2 away, through a *link*. Both ends of a link use the same weight, so mass is
conserved whatever the diffusivity.
"""

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.algebra import product, total_of
from kernels.formulas.tree import ONE, ZERO, Node, Number, Offset, call
from kernels.grid.discretise.habitat import Habitat

# By order: the weights of the links over 1, 2, ... cells.
WEIGHTS = {2: (1.0,), 4: (4 / 3, -1 / 12), 6: (3 / 2, -3 / 20, 1 / 90)}


def times(offset: Offset, cells: int) -> Offset:
    """The offset of that many steps in one direction."""
    return offset[0] * cells, offset[1] * cells


def link_weights(order: int, habitat: Habitat | None, toward: Offset, is_wall: bool) -> list[Node]:
    """Trees for the weights of the links over 1, 2, ... cells in one direction.

    With L for the second difference, the stencil of order 6 is L - L² / 12 + L³ / 90. At a mask's
    border, L has the openings of the faces. Where those are open or closed, that is the method of
    images for a wall. The higher terms are left out at cut cells, and at a border unless that
    `is_wall`. The links stay symmetric, since L² is a sum of squares of second differences,
    and L³ of their differences.
    """
    if habitat is None:
        return list(map(Number, WEIGHTS[order]))
    cells = range(-order // 2, order // 2 + 1)
    opening = {k: habitat.opening(toward).moved(times(toward, k)) for k in range(-order, order)}

    def second(at: int, of: int) -> Node:
        """The weight of one cell in the second difference at another."""
        weights = {-1: opening[at - 1], 0: -(opening[at - 1] + opening[at]), 1: opening[at]}
        return weights.get(of - at, ZERO)

    def third(face: int, of: int) -> Node:
        return total_of([second(face + 1, of), product(second(face, of), -ONE)])

    def is_whole(at: int) -> Node:
        faces = opening[at - 1], opening[at]
        tests = [] if is_wall else [call("equal", each, 1) for each in faces]
        if habitat.is_cut:
            tests += [call("equal", each, each * each) for each in faces if is_wall]
            tests.append(call("equal", habitat.share.moved(times(toward, at)), 1))
        return product(*tests)

    weights = []
    for other in range(1, order // 2 + 1):
        squares = [product(second(k, 0), second(k, other), is_whole(k)) for k in cells]
        cubes = [
            product(third(k, 0), third(k, other), opening[k], is_whole(k), is_whole(k + 1))
            for k in (cells if order == 6 else ())
        ]
        higher = [
            product(total_of(each), Number(-1 / n)) for each, n in ((squares, 12), (cubes, 90))
        ]
        weights.append(total_of([opening[0] if other == 1 else ZERO, *higher]))
    return weights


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
