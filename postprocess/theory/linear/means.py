"""The effect of a spatial mean on a wave: the Fourier transform of its kernel.

A plain mean over a radius R multiplies a wave by sin(kR) / kR on a line, and by 2 J₁(kR) / kR on a
plane. A weighted mean is written as a sum of plain means over many radii.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import j1

from kernels.formulas.language.distant import Mean
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import Node, evaluate

_RINGS = 768  # between two jumps
_SAMPLES = 4096  # of a weight, to find its jumps and its reach


def transfer_function(mean: Mean, k: NDArray, ndim: int) -> NDArray:
    """The factor by which the mean multiplies a wave, for each wavenumber. A mean over the whole
    habitat has no radius, and removes every wave."""
    if not mean.radius:
        return (k == 0).astype(float)
    if not (radius := mean.radius.constant()):
        return np.ones(len(k))
    rims, shares = _rings(mean.weight, radius, ndim)
    phases = np.maximum(np.outer(k, rims), 1e-100)
    return (np.sin(phases) if ndim == 1 else 2 * j1(phases)) / phases @ shares


@lru_cache(maxsize=16)
def _rings(weight: Node, radius: float, ndim: int) -> tuple[NDArray, NDArray]:
    """A weighted mean as a sum of plain means: their radii, and the share of each.

    The weight counts as constant across each of many thin rings, whose borders include its jumps.
    Rings of three widths are combined by Richardson extrapolation, to cancel the error of that.
    """
    if weight.is_constant:
        return np.array([radius]), np.ones(1)
    sizes = abs(_values(weight, (np.arange(_SAMPLES) + 0.5) * radius / _SAMPLES))
    # Leave out the far tail, where the weight is negligible.
    radius *= min(1, (np.flatnonzero(sizes >= 1e-14 * sizes.max()).max(initial=0) + 2) / _SAMPLES)
    ends = np.array([0, *_jumps(weight, radius), radius])
    rims = np.linspace(ends[:-1], ends[1:], _RINGS + 1, axis=1)
    weights = sum(
        factor
        * np.repeat(_values(weight, (rims[:, :-width:width] + rims[:, width::width]) / 2), width, 1)
        for width, factor in ((1, 64), (2, -20), (4, 1))
    )
    shares = -np.diff(np.append(weights, 0)) * (outer := rims[:, 1:].ravel()) ** ndim
    return outer, shares / shares.sum()


def _jumps(weight: Node, radius: float) -> NDArray:
    """The distances at which a step function in the weight switches, found by bisection."""
    steps: list[Node] = []
    weight.rewritten(lambda node: steps.append(node) if node.op in STEPS else None)

    def pieces(distances: NDArray) -> NDArray:
        return np.array([_values(step, distances) for step in steps]).reshape(-1, len(distances))

    samples = np.linspace(0, radius, _SAMPLES)[1:-1]
    where = np.flatnonzero(np.diff(pieces(samples)).any(axis=0))[:32]
    low, high = samples[where], samples[where + 1]
    for _ in range(40 * bool(len(where))):
        is_before = (pieces(middle := (low + high) / 2) == pieces(low)).all(axis=0)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return low


def _values(tree: Node, distances: NDArray) -> NDArray:
    return np.broadcast_to(evaluate(tree, lambda _distance: distances), distances.shape)
