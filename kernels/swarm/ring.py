"""The ring of prey around a confused predator, in the limit of many prey.

It is the steady state of Chen and Kolokolnikov (2014), for a predator at rest in the centre. Prey
attract one another with the strength a, and the predator repels them by b / r^(q - 1). The theory
and the preset start "ring" both use it.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def inner_radius(a: float, b: float, q: float) -> float:
    """Where the predator's push balances the prey's attraction."""
    return float((b / a) ** (1 / q))


def share_within(radius: ArrayLike, a: float, b: float, q: float) -> NDArray[np.float64]:
    """The share of prey inside a radius of the ring: the integral of the paper's Eq. (4.3)."""
    radius = np.asarray(radius, float)
    return a * radius**2 - (b * radius ** (2 - q) if b else 0)


def radius_holding(shares: ArrayLike, a: float, b: float, q: float) -> NDArray[np.float64]:
    """The inverse of `share_within`, by bisection. A share of 1 gives the outer radius; a > 0."""
    shares = np.asarray(shares, float)
    low = inner_radius(a, b, q)
    high = max(low, a**-0.5)
    while share_within(high, a, b, q) < 1:
        high *= 2
    radii, width = np.full(shares.shape, low), high - low
    for _ in range(55):
        width /= 2
        radii += width * (share_within(radii + width, a, b, q) <= shares)
    return radii
