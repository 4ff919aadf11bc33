"""The full nonlinear problem on any shape: rational least squares, with Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr_multiply, solve_triangular

from kernels.habitat import PROTECTED_DENSITY, loss, loss_slope
from kernels.habitat.poles import PoleSites, Resolution
from kernels.habitat.rational import Basis, Rational
from kernels.habitat.shapes import Habitat, Points

_MOST_UNKNOWNS = 3600
_MOST_DEGREE = 200
_MOST_NEWTON_STEPS = 30
_RIDGE = 1e-14  # The basis is redundant by design; this keeps its coefficients small.

# A manufactured solution: from points and normals, u and ∂u/∂n there.
Exact = Callable[[Points, Points], tuple[NDArray, NDArray]]


class NoSolution(Exception):
    """Newton's method found none."""


@dataclass(frozen=True)
class Solution:
    density: Rational
    residual: float
    worst_point: complex


class _Conditions:
    """The boundary conditions at some positions, each weighted by its effect on the interior.

    A flux counts over the distance to the nearest break. Beside a protected stretch, errors reach
    the interior only as the root of that distance, which lets the fit ignore the very last digits.
    """

    def __init__(
        self, habitat: Habitat, positions: NDArray, q0: float, exact: Exact | None
    ) -> None:
        outline, arcs = habitat.outline, habitat.arcs
        self.points, self._normals = outline.point(positions), outline.normal(positions)
        starts = np.array([arc.start for arc in arcs])
        protected = np.array([arc.protected for arc in arcs])
        self._protected = protected[
            np.searchsorted(starts, (positions - starts[0]) % outline.period + starts[0], "right")
            - 1
        ]
        distances = abs(self.points[:, None] - outline.point(starts))
        self.nearest_break = distances.argmin(axis=1)
        reach = np.minimum(np.inf if habitat.smooth else distances.min(axis=1), outline.size)
        shielded = (protected | np.roll(protected, 1))[self.nearest_break]
        self._weights = np.where(shielded, np.sqrt(reach / outline.size), 1)
        self._weights = self._weights * np.where(self._protected, 1, reach / (1 + q0 * reach))
        self._q0, self._exact = q0, exact and exact(self.points, self._normals)

    def matrices(self, basis: Basis) -> tuple[NDArray, NDArray]:
        """From the coefficients' real and imaginary parts to u and to ∂u/∂n."""
        values, slopes = basis.at(self.points)
        return values.conj().view(float), (slopes * self._normals[:, None]).conj().view(float)

    def residuals(self, u: NDArray, flux: NDArray, alpha: float) -> NDArray:
        fixed, balance = u - PROTECTED_DENSITY, flux + loss(u, self._q0, alpha)
        if self._exact:
            fixed = u - self._exact[0]
            balance -= self._exact[1] + loss(self._exact[0], self._q0, alpha)
        return self._weights * np.where(self._protected, fixed, balance)

    def linearised(
        self, matrices: tuple[NDArray, NDArray], u: NDArray, alpha: float
    ) -> tuple[NDArray, NDArray]:
        """The least-squares problem for the whole solution, linearised about the values `u`."""
        slope = np.where(self._protected, 1, loss_slope(u, self._q0, alpha))
        matrix = slope[:, None] * matrices[0] + ~self._protected[:, None] * matrices[1]
        right = self._weights * slope * u - self.residuals(u, 0 * u, alpha)
        return self._weights[:, None] * matrix, right


def _least_squares(matrix: NDArray, right: NDArray) -> NDArray:
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    stacked = np.vstack([matrix / norms, _RIDGE * np.eye(len(norms))])
    projected, triangle = qr_multiply(stacked, np.pad(right, (0, len(norms))), overwrite_a=True)
    return solve_triangular(triangle, projected) / norms


def _newton(
    conditions: _Conditions,
    matrices: tuple[NDArray, NDArray],
    u: NDArray,
    alpha: float,
    accuracy: float,
) -> NDArray:
    for _ in range(_MOST_NEWTON_STEPS):
        coefficients = _least_squares(*conditions.linearised(matrices, u, alpha))
        earlier, u = u, matrices[0] @ coefficients
        if not abs(u).max() < 1e6:
            break
        # What linearising neglected is all that another step could remove.
        flux = matrices[1] @ coefficients
        matrix, right = conditions.linearised((u[:, None], flux[:, None]), earlier, alpha)
        if abs(conditions.residuals(u, flux, alpha) - (matrix[:, 0] - right)).max() <= accuracy:
            return coefficients
    raise NoSolution


def residuals_at(
    habitat: Habitat, density: Rational, positions: NDArray, q0: float, alpha: float
) -> NDArray:
    return _measure(_Conditions(habitat, positions, q0, None), density, alpha)


def _measure(conditions: _Conditions, density: Rational, alpha: float) -> NDArray:
    u, flux = (
        matrix @ density.coefficients.view(float) for matrix in conditions.matrices(density.basis)
    )
    return abs(conditions.residuals(u, flux, alpha))


def solve(
    habitat: Habitat, q0: float, alpha: float, tolerance: float, exact: Exact | None = None
) -> Solution:
    """Refine where the residual is, until it is within the tolerance or stops falling.

    The residual is taken at points other than those fitted, and twice as many. Returns the best
    solution, on the branch that continues from alpha = 0.
    """
    outline, sites = habitat.outline, PoleSites(habitat)
    resolution = Resolution(10, (0 if habitat.smooth else 8,) * len(habitat.arcs))
    best: Solution | None = None
    setbacks = 0
    while True:
        fitted = _Conditions(habitat, sites.positions(resolution, 3), q0, exact)
        poles, reaches = sites.poles(resolution)
        if best and 2 * (len(poles) + resolution.degree) > _MOST_UNKNOWNS:
            return best
        basis = Basis.fitted_to(
            fitted.points, outline.centre, outline.size, resolution.degree, poles, reaches
        )
        matrices = fitted.matrices(basis)
        flat = np.full(len(fitted.points), PROTECTED_DENSITY)
        u = best.density(fitted.points).real if best else flat
        for share in (1,) if best else np.linspace(0, 1, 5):
            accuracy = max(tolerance / 10, best.residual / 1000 if best else 1e-6)
            coefficients = _newton(fitted, matrices, u, share * alpha, accuracy)
            earlier, u = u, matrices[0] @ coefficients
            # Along the branch, more defence means more prey. A drop is a jump to another one.
            if share and alpha > 0 and not (best or exact) and u.mean() < earlier.mean() - 1e-3:
                raise NoSolution
        density = Rational(basis, coefficients.view(complex))

        checked = _Conditions(habitat, sites.positions(resolution, 7), q0, exact)
        residuals = _measure(checked, density, alpha)
        solution = Solution(
            density, float(residuals.max()), complex(checked.points[residuals.argmax()])
        )
        setbacks = setbacks + 1 if best and solution.residual > 0.7 * best.residual else 0
        best = min(best or solution, solution, key=lambda each: each.residual)
        if best.residual <= tolerance or setbacks == 3:
            return best
        poor = set(
            checked.nearest_break[residuals > max(tolerance / 2, solution.residual / 30)].tolist()
        )
        counts = (
            count + round(2.2 * np.sqrt(count)) * (index in poor)
            for index, count in enumerate(resolution.counts)
        )
        resolution = Resolution(
            min(_MOST_DEGREE, round(1.15 * resolution.degree) + 5), tuple(counts)
        )


def totals(habitat: Habitat, density: Rational, q0: float, alpha: float) -> tuple[float, float]:
    """All the prey, and all their loss through the hunted boundary.

    By Green's theorem, the integral of an analytic f over the habitat is ∮ f z̄ dz / 2i.
    """
    outline, (positions, weights) = habitat.outline, habitat.quadrature()
    points, steps = outline.point(positions), outline.tangent(positions) * weights
    values = density(points)
    prey = outline.turning * (values * (points - outline.centre).conj() * steps).sum().imag / 2
    lost = (loss(values.real, q0, alpha) * abs(steps))[~habitat.protects(positions)].sum()
    return float(prey), float(lost)
