"""Harmonic functions as the real part of a polynomial plus simple poles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import kernel
from kernels.habitat.shapes import Points


@dataclass(frozen=True)
class Basis:
    """Polynomials q_k in (z - centre) / size, and then reach / (z - pole) for each pole.

    z q_k = Σ_{j <= k + 1} recurrence[j, k] q_j, from Arnoldi's process on the boundary. Plain
    powers would lose all accuracy on anything but a disc.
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
        scaled = (boundary - centre) / size
        values = np.ones((degree + 1, len(scaled)), complex)
        recurrence = np.zeros((degree + 1, degree), complex)
        for k in range(degree):
            newest = scaled * values[k]
            for _ in range(2):
                overlaps = (values[: k + 1] @ newest.conj()).conj() / len(scaled)
                newest -= overlaps @ values[: k + 1]
                recurrence[: k + 1, k] += overlaps
            recurrence[k + 1, k] = np.linalg.norm(newest) / np.sqrt(len(scaled))
            values[k + 1] = newest / recurrence[k + 1, k]
        return cls(centre, size, recurrence, poles, reaches)

    @classmethod
    def powers(cls, count: int) -> "Basis":
        return cls(
            0j, 1.0, np.eye(count, count - 1, -1, complex), np.zeros(0, complex), np.zeros(0)
        )

    def at(self, points: Points) -> tuple[Points, Points]:
        """[point, function]: the values and the derivatives."""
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
    basis: Basis
    coefficients: Points

    def __call__(self, points: Points) -> Points:
        """The analytic function. A point's value does not depend on which others are asked for."""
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
