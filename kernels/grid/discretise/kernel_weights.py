"""The weights of a mean within a radius, such that they spread as far as the kernel does.

A kernel's values at the centres serve if it is wide and smooth. One that is narrow, or has a cusp,
a pole or a jump, is integrated instead. Each point shares its weight among the nearest cells by
quadratic interpolation, which keeps the total, the mean and the variance. That can leave small
negative weights. They are dropped, and a Gaussian factor then restores the variance.
"""

from functools import lru_cache
from itertools import product
from math import ceil, nan, sqrt

import numpy as np

from kernels.compile.arrays import Doubles
from kernels.formulas.analysis.quadrature import Rule, quadrature
from kernels.formulas.analysis.roughness import AXES, Boxes, Features
from kernels.formulas.language.parser import DISTANCE
from kernels.formulas.tree import Node, Offset, call
from kernels.grid.discretise.discs import disc_weights

_OCTAVES = 400  # The radius is halved this often, to follow a pole at r = 0.
_CLOSE = 1e-3  # Values at the centres are kept if their variance is this close to the true one.
_LEAST_REACH = 256  # cells over which the variance is matched, also on a smaller grid
_AT_ONCE = 2**12  # cells


@lru_cache(maxsize=64)
def kernel_variance(radius: float, weight: Node, ndim: int) -> float:
    """Along one axis. It is NaN for a weight that is negative somewhere, or has no finite total
    above 0."""
    ends = np.outer([1, 0], radius * 0.5 ** np.arange(_OCTAVES + 1))
    octaves = Boxes(ends[:, 1:], ends[:, :-1], np.arange(_OCTAVES))
    weight = weight.replaced({DISTANCE: AXES[0]})
    features = Features([weight], Boxes(ends[:, -1:], ends[:, :1], np.arange(1)))
    rule = Rule(*map(np.hstack, zip(*quadrature(features, octaves, {}), strict=True)))
    r = rule.points[0] / radius
    with np.errstate(all="ignore"):
        masses = rule.values(weight, {}) * rule.weights * 0.5**rule.owner * r ** (ndim - 1)
        total, innermost = masses.sum(), masses[rule.owner == _OCTAVES - 1].sum()
        if not (masses.min() >= 0 and innermost < 1e-6 * total < np.inf):
            return nan
    return float((masses * r**2).sum() / total) * radius**2 / ndim


@lru_cache(maxsize=8)
def kernel_weights(radius: float, spacing: float, weight: Node, furthest: Offset) -> Doubles:
    """As `disc_weights`, for a kernel that has a variance. A plain disc that is wider than a cell
    keeps its equal weights, which are much quicker to apply."""
    ndim = 2 if furthest[0] else 1
    variance = kernel_variance(radius, weight, ndim) / spacing**2
    if weight.is_constant and variance >= 1:
        return disc_weights(radius, spacing, weight, furthest)
    reach = (max(furthest[0], _LEAST_REACH) * (ndim - 1), max(furthest[1], _LEAST_REACH))
    is_whole = min(radius / spacing + 1, 20 * sqrt(variance)) <= min(reach[2 - ndim :])
    weights = disc_weights(radius, spacing, weight, reach)
    is_usable = np.isfinite(weights).all() and weights.any()
    if not is_usable or (is_whole and abs(_variance(weights) / variance - 1) > _CLOSE):
        weights = _integrated(
            radius / spacing, weight.replaced({DISTANCE: DISTANCE * spacing}), reach
        )
        weights = _with_variance(weights, variance) if is_whole else weights
        rows, columns = np.nonzero(weights)
        weights = weights[: rows.max() + 1, : columns.max() + 1]
    return np.ascontiguousarray(weights[: furthest[0] + 1, : furthest[1] + 1])


def _variance(weights: Doubles) -> float:
    """Along x, in cells, from the weights of one quadrant."""
    down, across = (np.minimum(np.arange(length) + 1, 2) for length in weights.shape)
    by_column = (weights * down[:, None]).sum(axis=0) * across
    return float((by_column * np.arange(len(across)) ** 2).sum() / by_column.sum())


def _integrated(radius: float, weight: Node, reach: Offset) -> Doubles:
    """The weights of one quadrant, with the radius and the distance in cells."""
    is_plane, (x, y) = bool(reach[0]), AXES
    distance = call("hypot", x, y) if is_plane else x
    kernel = call("where", call("less", distance, radius), weight.replaced({DISTANCE: distance}), 0)
    rows, columns = (min(ceil(radius - 0.5), most) + 1 for most in reach)
    centres = np.indices((rows, columns)).reshape(2, -1)[::-1]
    half = np.array([[0.5], [0.5 * is_plane]])
    low, high = np.maximum(centres - half, 0), centres + half
    features = Features([kernel], Boxes(low[:, :1], high[:, -1:], np.arange(1)))
    weights = np.zeros((rows + 1, columns + 1))
    for first in range(0, rows * columns, _AT_ONCE):
        batch = slice(first, first + _AT_ONCE)
        cells = Boxes(low[:, batch], high[:, batch], np.arange(len(low[0, batch])))
        areas, (column, row) = cells.sides[: 1 + is_plane].prod(axis=0), centres[:, batch]
        for rule in quadrature(features, cells, {}):
            masses = rule.values(kernel, {}) * rule.weights * areas[rule.owner]
            s = rule.points - centres[:, batch][:, rule.owner]
            shares = {-1: s * (s - 1) / 2, 0: 1 - s * s, 1: s * (s + 1) / 2}
            for up, right in product(shares, repeat=2):
                sums = np.bincount(rule.owner, masses * shares[right][0] * shares[up][1], len(row))
                # What goes to the mirror image of a cell comes back from that of this quadrant.
                np.add.at(weights, (abs(row + up), abs(column + right)), sums)
    weights[0] *= 2
    weights[:, 0] *= 2
    if is_plane and rows == columns:  # The quadrature treats x and y alike only to its accuracy.
        weights = weights + weights.T
    return np.maximum(weights / weights.max(), 0)


def _with_variance(weights: Doubles, variance: float) -> Doubles:
    """The weights times the exp(c r²) that gives them this variance."""
    from scipy.optimize import brentq

    squares = (np.indices(weights.shape) ** 2).sum(axis=0) / max(variance, 1)
    with np.errstate(divide="ignore"):
        logarithms = np.log(weights)

    def tilted(c: float) -> Doubles:
        exponents = logarithms + c * squares
        return np.exp(exponents - exponents.max())

    def excess(c: float) -> float:
        return _variance(tilted(c)) / variance - 1

    for limit in 2.0 ** np.arange(-10, 8):
        if excess(-limit) < 0 < excess(limit):
            return tilted(brentq(excess, -limit, limit, xtol=1e-14))
    return weights
