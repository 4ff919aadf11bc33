"""Finds the peaks and dips of a formula of place, however narrow they are, and measures them.

The points of a quadrature find a peak, and lines through it give its width.
"""

from collections.abc import Iterator
from math import ceil, inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.keys import GridDomain
from kernels.formulas.analysis.quadrature import quadrature
from kernels.formulas.analysis.roughness import AXES, Boxes, Features, Kind, values_at
from kernels.formulas.tree import Node

_PARTS = 32  # along each side of the domain. What is smooth within one is not narrow.
_STEPS = np.geomspace(1e-10, 1, 500)  # from a peak, as shares of the domain's longer side


class Peak(NamedTuple):
    widths: NDArray  # along each axis, at half its height
    centre: NDArray
    usual: float  # the formula's value away from it
    jumps: bool  # whether the formula does


def peaks_of(shape: Node, domain: GridDomain, cell: float | None = None) -> Iterator[Peak]:
    """Its highest peak and its deepest dip, if it jumps or is narrow in a cell of this width, or
    else in a part of the domain. A slope or a step is neither."""
    region, ndim = Boxes.single(domain.corner, domain.size), len(domain.size)
    is_wide, features = region.sides[:, 0] > 0, Features([shape], region)
    parts = region.split(np.where(is_wide, _PARTS, 1).tolist()).numbered()
    sides = ((cell or max(domain.size) / _PARTS) * is_wide).tolist()
    if not len(rough := np.flatnonzero(is_rough := features.unresolved(parts, {}, sides))):
        return
    rough = rough[:: ceil(len(rough) / _PARTS)]  # Where many are rough, some are enough.
    rules = quadrature(features, parts.only(rough).numbered(), {})
    points = np.hstack([(parts.low + parts.high) / 2, *(rule.points for rule in rules)])
    values = at_points(shape, points)
    if not (is_defined := np.isfinite(values)).any():
        return
    points, values = points[:, is_defined], values[is_defined]
    usual, steps = float(np.median(values[: len(is_rough)])), _STEPS * max(domain.size)
    for peak in {int(values.argmin()), int(values.argmax())}:
        centre, widths = points[:, peak].copy(), np.full(2, inf)
        # The first line may only graze it. Each goes through the middle of the one before.
        for axis in (0, 1, 0, 1)[: 3 * ndim - 2] if values[peak] != usual else ():
            line = centre[:, None] + np.outer(np.eye(2)[axis], np.append(-steps, steps))
            heights = (at_points(shape, line).reshape(2, -1) - usual) / (values[peak] - usual)
            back, ahead = np.where(heights < 0.5, steps, inf).min(axis=1)
            widths[axis] = back + ahead
            centre[axis] += (ahead - back) / 2 if widths[axis] < inf else 0
        if widths.min() < inf:
            yield Peak(widths[:ndim], centre[:ndim], usual, Kind.JUMP in features.kinds.values())


def is_of_place(part: Node, *others: Node) -> bool:
    """Whether it depends on nothing but x, y and these other leaves."""
    return all(leaf.is_constant or leaf in (*AXES, *others) for leaf in part.leaves)


def at_points(shape: Node, points: NDArray) -> NDArray:
    """A formula of place, at points [(x, y), point]."""
    return values_at(shape, points, np.zeros(points.shape[1], int), {})
