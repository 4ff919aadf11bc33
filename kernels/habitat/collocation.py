"""The paper's own method, for the unit disc with its left half protected.

The density is expanded in powers of alpha, u = Σ_k alpha^k u_k, which makes each order's boundary
condition linear. Each u_k is a sum of N harmonics rⁿ cos nθ, fitted by least squares at the M
angles m π / M. The true solution has a square-root singularity where the protected and the hunted
arc meet, so this converges slowly. It is here to reproduce the paper; `elements` is the default.

Below, `terms` is N and `points` is M.
"""

import numpy as np
from numpy.typing import NDArray

from kernels.habitat import PROTECTED_DENSITY, loss

Doubles = NDArray[np.float64]

_FINE_ANGLES = np.linspace(0, np.pi, 1441)  # at which a fit is judged


def angles(points: int) -> Doubles:
    """The angles at which the boundary conditions are fitted."""
    return np.pi * (np.arange(points) / points)


def _hunted(theta: Doubles) -> NDArray[np.bool_]:
    return np.cos(theta) > 1e-12


def _cosines(theta: Doubles, terms: int) -> Doubles:
    """cos nθ, as [angle, n]."""
    return np.cos(np.outer(theta, np.arange(terms)))


def collocate(q0: float, alpha: float, terms: int, points: int, order: int) -> Doubles:
    """The coefficients of rⁿ cos nθ, summed over the powers of alpha up to `order`.

    On the hunted arc, ∂u_k/∂n / q0 + u_k is 1 for k = 0, and then order k - 1 of u³ - u².
    """
    cosines, hunted = _cosines(angles(points), terms), _hunted(angles(points))
    inverse = np.linalg.pinv(cosines * (1 + hunted[:, None] * np.arange(terms) / q0))
    total = inverse @ np.where(hunted, 1, PROTECTED_DENSITY)
    # Each order is kept with its power of alpha, so that a high one cannot overflow on its own.
    u, squared = [cosines @ total], []
    for _ in range(order):
        squared.append(sum(a * b for a, b in zip(u, reversed(u), strict=True)))
        cubed = sum(a * b for a, b in zip(squared, reversed(u), strict=True))
        correction = inverse @ (alpha * hunted * (cubed - squared[-1]))
        u.append(cosines @ correction)
        total = total + correction
    return total


def density(coefficients: Doubles, points: NDArray[np.complex128]) -> Doubles:
    """By Horner's rule in real numbers. NumPy's complex products may round differently along an
    array, and the field would then depend on the number of ranks."""
    x, y = points.real, points.imag
    real, imaginary = np.zeros((2, *points.shape))
    for coefficient in coefficients[::-1]:
        real, imaginary = real * x - imaginary * y + coefficient, real * y + imaginary * x
    return real


def error_curve(
    coefficients: Doubles, q0: float, alpha: float, theta: Doubles, cosines: Doubles | None = None
) -> Doubles:
    """The paper's ER(θ): the misfit of u = 2, or of the nonlinear condition divided by q0.
    `cosines` may be given to save computing them."""
    terms = len(coefficients)
    cosines = _cosines(theta, terms) if cosines is None else cosines[:, :terms]
    u, flux = cosines @ coefficients, cosines @ (np.arange(terms) * coefficients)
    return abs(np.where(_hunted(theta), (flux + loss(u, q0, alpha)) / q0, u - PROTECTED_DENSITY))


def largest_error(coefficients: Doubles, q0: float, alpha: float) -> float:
    """The paper's ε: the highest point of the error curve, between the fitted angles too."""
    return float(error_curve(coefficients, q0, alpha, _FINE_ANGLES).max())


def search(
    q0: float, alpha: float, most_terms: int, most_points: int, order: int
) -> tuple[int, int]:
    """The N and M > N with the least ε, found by trying all pairs."""
    cosines = _cosines(_FINE_ANGLES, most_terms)

    def error(pair: tuple[int, int]) -> float:
        return float(
            error_curve(collocate(q0, alpha, *pair, order), q0, alpha, _FINE_ANGLES, cosines).max()
        )

    pairs = ((n, m) for n in range(1, most_terms + 1) for m in range(n + 1, most_points + 1))
    return min(pairs, key=error)
