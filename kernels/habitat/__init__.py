"""Prey in a partly protected habitat: the model of Khan and Ghaleb (J. Theor. Biol. 223, 2003).

    ∇²u = 0 inside,   u = 2 on the protected boundary,   ∂u/∂n = -loss(u) on the hunted boundary.

Points of the plane are complex numbers. `elements` solves this on any of the `shapes`, and
`collocation` is the paper's own method for a disc.
"""

from numpy.typing import NDArray

PROTECTED_DENSITY = 2.0


def loss(u: NDArray, q0: float, alpha: float) -> NDArray:
    """The flux of prey through the hunted boundary. q0 is the rate of predation, and alpha the
    strength of group defence."""
    return q0 * (1 - alpha * u**2) * (u - 1)


def loss_slope(u: NDArray, q0: float, alpha: float) -> NDArray:
    """The derivative of `loss` by u."""
    return q0 * (1 - alpha * u * (3 * u - 2))
