"""Solves the boundary equations at a cost about in proportion to their number, by recursive
skeletonisation (Martinsson and Rokhlin 2005).

Every node acts on every other, so the matrix is full. But seen from outside, a box of panels acts
like a few of its own unknowns, and feels the rest only as a few of its own nodes do. Those are its
*skeleton*. So each box is solved for its response to a field from outside. Pairs of boxes are then
joined, with their skeletons as the new unknowns, until one is left.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, lu_factor, lu_solve, qr, solve_triangular

from kernels.habitat.panels import NODES, Places, boxes
from kernels.habitat.potentials import Layers
from kernels.habitat.shapes import Points

_FEWEST_PANELS = 12  # in a box of the lowest level
_ACCURACY = 1e-11  # of a skeleton. Newton's method makes up for the rest.
# All that lies beyond a circle around a box is stood in for by these points on it, in radii.
_RING = 2 * np.exp(np.linspace(0, 2j * np.pi, 64, endpoint=False))


class _Box(NamedTuple):
    """Its unknowns x obey: matrix x = right side - B (the field at its skeleton's nodes).
    At the lowest level B is `spread`. Above it, x are the strengths of its halves' skeletons, and B
    is `spread` followed by their scattering."""

    factors: tuple[NDArray, NDArray]  # of the matrix
    gather: NDArray  # from x to the strengths of its skeleton
    spread: NDArray  # from the field at its skeleton's nodes to that at all its nodes
    response: NDArray  # matrix⁻¹ B
    coupling: NDArray | None  # from x to the field that each half has from the other


def _skeleton(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """Some of its columns, in order, and the factors that give all columns from those."""
    count = matrix.shape[1]
    if len(matrix) > 2 * count:  # This is much faster without pivots.
        matrix = qr(matrix, mode="raw", check_finite=False)[1]
    _, triangle, order = qr(matrix, mode="raw", pivoting=True, check_finite=False)
    rank = max(1, (abs(triangle.diagonal()) > _ACCURACY).sum())
    factors = np.empty((rank, count))
    factors[:, order] = solve_triangular(
        triangle[:rank, :rank], triangle[:rank], check_finite=False
    )
    return np.sort(order[:rank]), factors[order[:rank].argsort()]


class Inverse:
    """Of the matrix whose column j is the field of sources[j] at the nodes, less diagonal[j]."""

    def __init__(self, layers: Layers, sources: Points, diagonal: NDArray) -> None:
        self._layers, self._sources, panels = layers, sources, layers.panels
        depth = max(0, (len(panels) // _FEWEST_PANELS).bit_length() - 1)
        self._cuts = len(NODES) * boxes(len(panels), depth)[1:-1]
        self._levels: list[list[_Box]] = []
        # The nodes and the unknowns that are still in some skeleton.
        rows = columns = np.arange(len(sources))
        scatterings: list[NDArray] = []  # of each box: from the field at its skeleton to strengths
        for level in range(depth, -1, -1):
            below, scatterings, made = scatterings, [], []
            bounds = len(NODES) * boxes(len(panels), level)
            for index, (centre, radius) in enumerate(zip(*panels.circles(level), strict=True)):
                own_rows, own_columns = (
                    slice(*np.searchsorted(each, bounds[index : index + 2]))
                    for each in (rows, columns)
                )
                matrix, coupling = self._entries(rows[own_rows], columns[own_columns]), None
                if below:
                    first, second = below[2 * index : 2 * index + 2]
                    coupling, scattering = matrix, block_diag(first, second)
                    coupling[: first.shape[1], : len(first)] = 0
                    coupling[first.shape[1] :, len(first) :] = 0
                    matrix = np.eye(len(scattering)) + scattering @ coupling
                else:
                    matrix -= np.diag(diagonal[columns[own_columns]])
                rows, columns, spread, gather = self._thinned(
                    rows, columns, own_rows, own_columns, centre, radius
                )
                factors = lu_factor(matrix, check_finite=False)
                response = lu_solve(factors, scattering @ spread if below else spread)
                made.append(_Box(factors, gather, spread, response, coupling))
                scatterings.append(gather @ response)
            self._levels.append(made)

    def _entries(self, rows: NDArray | Places, columns: NDArray) -> NDArray[np.float64]:
        places = rows if isinstance(rows, Places) else self._layers.nodes.take(rows)
        return self._layers.matrix(places, self._sources[columns], columns // len(NODES))

    def _thinned(
        self,
        rows: NDArray,
        columns: NDArray,
        own_rows: slice,
        own_columns: slice,
        centre: complex,
        radius: float,
    ) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The rows and the columns with only a box's skeleton left of it; its spread and gather."""
        panels, ring = self._layers.panels, radius * _RING
        start, along = panels.anchors - centre + panels.starts, panels.stops - panels.starts
        is_near = abs(start + along * (-start / along).real.clip(0, 1)) < 1.1 * abs(ring[0])
        near_rows, near_columns = (
            others[is_near[others // len(NODES)]]
            for others in (np.delete(rows, own_rows), np.delete(columns, own_columns))
        )
        nodes = self._layers.nodes.take(rows[own_rows])
        away = (nodes.anchors - centre + nodes.offsets) - ring[:, None]
        from_ring = np.log(abs(away) / radius) + (nodes.inward / away).real
        felt = np.vstack([self._entries(nodes, near_columns).T, from_ring / len(ring)])
        kept_rows, spread = _skeleton(felt)
        targets = near_rows, Places.off_the_outline(np.array(centre), ring)
        kept_columns, gather = _skeleton(
            np.vstack([self._entries(each, columns[own_columns]) for each in targets])
        )
        rows, columns = (
            np.concatenate([each[: own.start], each[own][kept], each[own.stop :]])
            for each, own, kept in (
                (rows, own_rows, kept_rows),
                (columns, own_columns, kept_columns),
            )
        )
        return rows, columns, spread.T, gather

    def __call__(self, right: NDArray) -> NDArray[np.float64]:
        """Up the levels, each box is solved as if alone. Down them, it is given the field of the
        others."""
        parts, alone = np.split(right, self._cuts), []
        for level in self._levels:
            alone.append([lu_solve(box.factors, x) for box, x in zip(level, parts, strict=True)])
            strengths = [box.gather @ x for box, x in zip(level, alone[-1], strict=True)]
            parts = [np.concatenate(strengths[k : k + 2]) for k in range(0, len(level), 2)]
        field = np.zeros(self._levels[-1][0].spread.shape[1])
        for level, solved in zip(self._levels[::-1], alone[::-1], strict=True):
            felt, found = np.split(field, np.cumsum([box.spread.shape[1] for box in level])), []
            for box, x, outer in zip(level, solved, felt, strict=False):
                x = x - box.response @ outer
                found.append(x if box.coupling is None else box.coupling @ x + box.spread @ outer)
            field = np.concatenate(found)
        return field
