"""Prey in a partly protected habitat: the model of Khan and Ghaleb (2003).

    ∇²u = 0 inside,   u = 2 on the protected boundary,   ∂u/∂n = -loss(u) on the hunted boundary.

Points are complex numbers, and u is the real part of an analytic function.
"""

from numpy.typing import NDArray

PROTECTED_DENSITY = 2.0


def loss(u: NDArray, q0: float, alpha: float) -> NDArray:
    """The flux of prey through the hunted boundary."""
    return q0 * (1 - alpha * u**2) * (u - 1)


def loss_slope(u: NDArray, q0: float, alpha: float) -> NDArray:
    return q0 * (1 - alpha * u * (3 * u - 2))
