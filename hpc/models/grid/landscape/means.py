"""Lays a case's means on its grid.

A mean within a radius becomes a table of weights for the cells around each cell. A mean over the
whole habitat and a delay need no such table.
"""

from math import inf, isnan, prod, sqrt

import numpy as np

from hpc.errors import InputError
from hpc.models.grid.keys import GridDomain
from kernels.formulas.language.distant import Delayed, DistantFields, Mean
from kernels.formulas.tree import Field
from kernels.grid.discretise.derived import Derived, HabitatMean, NearMean
from kernels.grid.discretise.discs import disc_weights
from kernels.grid.discretise.kernel_weights import kernel_variance, kernel_weights

_MOST_WEIGHTS_IN_DRAFT = 2**18


def on_grid(
    distant: DistantFields, domain: GridDomain, is_draft: bool = False
) -> dict[Field, Derived]:
    """For each leaf that stands for a mean or a delay, how the kernels work it out. It raises
    InputError for a mean that cannot be taken.

    A draft is made before the memory is checked. A large table of weights then has only its shape.
    """
    return {
        leaf: field
        if isinstance(field, Delayed)
        else _mean(distant.names[leaf.species], field, domain, is_draft)
        for leaf, field in distant.fields.items()
    }


def kernel_width(mean: Mean, ndim: int) -> float:
    """The standard deviation of a mean's kernel along one axis, in the case's units. It is infinite
    for a mean over the whole habitat, and NaN for a weight that `on_grid` refuses."""
    return sqrt(kernel_variance(mean.radius.constant(), mean.weight, ndim)) if mean.radius else inf


def _mean(name: str, mean: Mean, domain: GridDomain, is_draft: bool) -> Derived:
    if not mean.radius:
        return HabitatMean(mean.operand)
    radius, lengths = mean.radius.constant(), [axis.length for axis in domain.axes]
    wraps = [domain.is_periodic(axis.name) for axis in domain.axes]
    if any(wraps) and radius > max(domain.size):
        raise InputError(
            f"{name} has a radius of {radius:g}, which goes more than once around the periodic "
            "domain. For the mean over all of it, leave the radius out"
        )
    # Between walls, no cell is further away than the grid is long.
    lengths = [max(lengths) if is_ring else n for n, is_ring in zip(lengths, wraps, strict=True)]
    furthest = lengths[0] * (len(lengths) - 1), lengths[-1]
    shape = [min(round(radius / domain.cell_width), most) + 1 for most in furthest]
    if domain.samples_whole_cells and isnan(kernel_width(mean, len(lengths))):
        raise InputError(
            f"the weight of {name} must be at least 0 from r = 0 to the radius, and have a finite "
            "total above 0. For one that changes sign, subtract one mean from another"
        )
    if is_draft and prod(shape) > _MOST_WEIGHTS_IN_DRAFT:
        return NearMean(mean.operand, np.broadcast_to(1.0, shape))
    weigh = kernel_weights if domain.samples_whole_cells else disc_weights
    weights = weigh(radius, domain.cell_width, mean.weight, furthest)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError(
            f"the weight of {name} must be finite and at least 0 from r = 0 to the radius, and "
            "above 0 in some cell. For one that changes sign, subtract one mean from another"
        )
    return NearMean(mean.operand, weights)
