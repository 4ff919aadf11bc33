"""Rational functions of a complex variable: a polynomial plus simple poles.

With its poles outside the habitat, such a function is analytic there, so its real part solves
Laplace's equation. `lightning` fits the coefficients.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import kernel
from kernels.habitat.shapes import Points


@dataclass(frozen=True)
class Basis:
    """The polynomials q_k(w) in w = (z - centre) / size, and then reach / (z - pole) for each pole.

    Plain powers of w are nearly dependent on any outline but a circle, and a fit would lose all
    accuracy. So the q_k are made orthogonal on the boundary's sample points, by Arnoldi's process.
    They are kept as its recurrence:

        w q_k = Σ_{j <= k + 1} recurrence[j, k] q_j

    A pole's reach is about its distance from the outline, so that its term is at most about 1
    there.
    """

    centre: complex
    size: float
    recurrence: Points
    poles: Points
    reaches: NDArray[np.float64]

    @classmethod
    def fitted_to(
        cls,
        boundary: Points,
        centre: complex,
        size: float,
        degree: int,
        poles: Points,
        reaches: NDArray,
    ) -> "Basis":
        """The basis whose polynomials are orthogonal on these boundary points."""
        scaled = (boundary - centre) / size
        values = np.ones((degree + 1, len(scaled)), complex)
        recurrence = np.zeros((degree + 1, degree), complex)
        for k in range(degree):
            newest = scaled * values[k]
            for _ in range(2):  # Gram-Schmidt must be repeated to be orthogonal to rounding.
                overlaps = (values[: k + 1] @ newest.conj()).conj() / len(scaled)
                newest -= overlaps @ values[: k + 1]
                recurrence[: k + 1, k] += overlaps
            recurrence[k + 1, k] = np.linalg.norm(newest) / np.sqrt(len(scaled))
            values[k + 1] = newest / recurrence[k + 1, k]
        return cls(centre, size, recurrence, poles, reaches)

    @classmethod
    def powers(cls, count: int) -> "Basis":
        """The plain powers 1, z, z², ... with no poles, which suit the unit disc."""
        return cls(
            0j, 1.0, np.eye(count, count - 1, -1, complex), np.zeros(0, complex), np.zeros(0)
        )

    def at(self, points: Points) -> tuple[Points, Points]:
        """The values and the derivatives of the basis functions, each as [point, function]."""
        scaled, count = (points - self.centre) / self.size, len(self.recurrence)
        values = np.ones((count, len(points)), complex)
        slopes = np.zeros((count, len(points)), complex)
        for k, column in enumerate(self.recurrence.T):
            earlier, norm = column[: k + 1], column[k + 1]
            values[k + 1] = (scaled * values[k] - earlier @ values[: k + 1]) / norm
            slopes[k + 1] = (scaled * slopes[k] + values[k] - earlier @ slopes[: k + 1]) / norm
        inverse = 1 / (points[:, None] - self.poles)
        fractions = self.reaches * inverse
        return np.hstack([values.T, fractions]), np.hstack(
            [slopes.T / self.size, -fractions * inverse]
        )


@dataclass(frozen=True)
class Rational:
    """A sum of a basis's functions, with complex coefficients."""

    basis: Basis
    coefficients: Points

    def __call__(self, points: Points) -> Points:
        """Its complex values, whose real parts are the density."""
        basis, flat = self.basis, np.ascontiguousarray(points, complex).ravel()
        count = len(basis.recurrence)
        residues = self.coefficients[count:] * basis.reaches
        recurrence = np.ascontiguousarray(basis.recurrence.T)
        scaled = (flat - basis.centre) / basis.size
        return _evaluate(
            flat, scaled, recurrence, self.coefficients, basis.poles, residues
        ).reshape(points.shape)


@kernel
def _evaluate(
    points: Points,
    scaled: Points,
    recurrence: Points,
    coefficients: Points,
    poles: Points,
    residues: Points,
) -> Points:
    """One point at a time. A matrix product would round differently for different sets of points,
    and the field would then depend on the number of ranks."""
    result, values = np.empty_like(points), np.ones(len(recurrence) + 1, np.complex128)
    for index in range(points.size):
        total = coefficients[0]
        for k in range(len(recurrence)):
            value = scaled[index] * values[k]
            for j in range(k + 1):
                value -= recurrence[k, j] * values[j]
            values[k + 1] = value * (1 / recurrence[k, k + 1].real)
            total += coefficients[k + 1] * values[k + 1]
        for k in range(poles.size):
            apart = points[index] - poles[k]
            total += residues[k] * apart.conjugate() * (1 / (apart.real**2 + apart.imag**2))
        result[index] = total
    return result
