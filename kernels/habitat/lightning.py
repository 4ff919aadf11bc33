"""Solves the full nonlinear habitat problem by the lightning method (Gopal and Trefethen 2019).

The density is the real part of a rational function: a polynomial, plus simple poles that cluster
outside each corner and each junction of protected and hunted boundary (`poles`). That satisfies
Laplace's equation exactly, so only the boundary conditions remain. The coefficients are fitted to
those by least squares at sample points, with Newton's method for the nonlinear loss. Poles are then
added where the residual is large, until it is within the tolerance.

A *break* is a corner or a junction.
"""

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
_RIDGE = 1e-14  # Tikhonov regularisation, since the basis is redundant by design

# For tests, a manufactured solution: from points and their normals, it gives u and ∂u/∂n.
Exact = Callable[[Points, Points], tuple[NDArray, NDArray]]


class NoSolution(Exception):
    """Newton's method diverged, or left the branch of solutions that begins at alpha = 0."""


@dataclass(frozen=True)
class Solution:
    """A fit, with its largest weighted residual on the boundary, and where that is."""

    density: Rational
    residual: float
    worst_point: complex


class _Conditions:
    """The boundary conditions at some positions, each weighted by its effect on the interior.

    An error in a flux is weighted by the distance to the nearest break, over which it acts. Near a
    break that touches a protected stretch, an error reaches the interior only as the square root of
    that distance, and is weighted by that too. So the fit need not resolve the singularity to the
    last digit.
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
        """The real matrices that take the coefficients' real and imaginary parts to u, and to
        ∂u/∂n."""
        values, slopes = basis.at(self.points)
        return values.conj().view(float), (slopes * self._normals[:, None]).conj().view(float)

    def residuals(self, u: NDArray, flux: NDArray, alpha: float) -> NDArray:
        """The weighted misfit at each position, given u and ∂u/∂n there."""
        fixed, balance = u - PROTECTED_DENSITY, flux + loss(u, self._q0, alpha)
        if self._exact:
            fixed = u - self._exact[0]
            balance -= self._exact[1] + loss(self._exact[0], self._q0, alpha)
        return self._weights * np.where(self._protected, fixed, balance)

    def linearised(
        self, matrices: tuple[NDArray, NDArray], u: NDArray, alpha: float
    ) -> tuple[NDArray, NDArray]:
        """The matrix and the right side of a Newton step about the values `u`. Its least-squares
        solution is the new coefficients themselves, and not their change."""
        slope = np.where(self._protected, 1, loss_slope(u, self._q0, alpha))
        matrix = slope[:, None] * matrices[0] + ~self._protected[:, None] * matrices[1]
        right = self._weights * slope * u - self.residuals(u, 0 * u, alpha)
        return self._weights[:, None] * matrix, right


def _least_squares(matrix: NDArray, right: NDArray) -> NDArray:
    """By QR, with the columns scaled to length 1 and a small ridge."""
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
    """The coefficients that fit the conditions, by Gauss-Newton iteration from the boundary values
    `u`."""
    for _ in range(_MOST_NEWTON_STEPS):
        coefficients = _least_squares(*conditions.linearised(matrices, u, alpha))
        earlier, u = u, matrices[0] @ coefficients
        if not abs(u).max() < 1e6:
            break
        # Stop once the true residual agrees with the linearised one. What is left is then the
        # error of the basis, which no further step could remove.
        flux = matrices[1] @ coefficients
        matrix, right = conditions.linearised((u[:, None], flux[:, None]), earlier, alpha)
        if abs(conditions.residuals(u, flux, alpha) - (matrix[:, 0] - right)).max() <= accuracy:
            return coefficients
    raise NoSolution


def residuals_at(
    habitat: Habitat, density: Rational, positions: NDArray, q0: float, alpha: float
) -> NDArray:
    """The absolute weighted misfit of a solution at these positions along the outline."""
    return _measure(_Conditions(habitat, positions, q0, None), density, alpha)


def _measure(conditions: _Conditions, density: Rational, alpha: float) -> NDArray:
    u, flux = (
        matrix @ density.coefficients.view(float) for matrix in conditions.matrices(density.basis)
    )
    return abs(conditions.residuals(u, flux, alpha))


def solve(
    habitat: Habitat, q0: float, alpha: float, tolerance: float, exact: Exact | None = None
) -> Solution:
    """Fit with more and more poles, until the residual is within the tolerance or stops falling.

    The residual is taken at points other than those fitted, and over twice as many. Returns the
    best solution, which the caller must compare with the tolerance. The first fit raises alpha from
    0 in steps, so as to stay on that branch of solutions.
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
        # Add poles at the breaks near which the fit is poor, and raise the degree.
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
    """The integral of the density over the habitat, and that of the loss over the hunted boundary.

    Both are integrals along the outline. By Green's theorem, that of an analytic f over the habitat
    is ∮ f z̄ dz / 2i.
    """
    outline, (positions, weights) = habitat.outline, habitat.quadrature()
    points, steps = outline.point(positions), outline.tangent(positions) * weights
    values = density(points)
    prey = outline.turning * (values * (points - outline.centre).conj() * steps).sum().imag / 2
    lost = (loss(values.real, q0, alpha) * abs(steps))[~habitat.protects(positions)].sum()
    return float(prey), float(lost)
