"""The roots λ of the characteristic equation of a linear system with delays τ:

    det(λ - Σ M exp(-λτ)) = 0

`matrices` has one M for each of `delays`, which increase from 0. With no other delay than that, the
roots are simply the eigenvalues of M.
"""

from functools import lru_cache
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BarycentricInterpolator

UNRESOLVED = "a delay spans too many turns of a wave"

_MOST_RADIANS = 90  # of an oscillation within the longest delay, that can be resolved
_UNKNOWN = np.array([np.nan])


def spectral_radius_bound(matrix: NDArray) -> float:
    """The spectral radius of |matrix|. It bounds that of the matrix and, unlike a norm, does not
    depend on the species' units."""
    return float(abs(np.linalg.eigvals(abs(matrix))).max(initial=0))


def roots(matrices: NDArray, delays: NDArray, growing_suffices: bool = False) -> NDArray:
    """The rightmost roots, to five digits or more, for matrices [delay, species, species].

    The history over the longest delay is represented at Chebyshev points, which turns the delay
    equation into an eigenvalue problem (Breda, Maset and Vermiglio 2005). If a delay spans too many
    oscillations for that, the result is NaN. With `growing_suffices`, the roots are returned even
    then, provided that one of them grows.
    """
    if not matrices[1:].any():
        return np.linalg.eigvals(matrices[0])
    now = matrices[0]
    # By Gershgorin's theorem, no growing solution has a higher frequency than this bound.
    sizes = abs(now - np.diag(now.diagonal().real)) + abs(matrices[1:]).sum(axis=0)
    radians = ceil(delays[-1] * spectral_radius_bound(sizes))
    # By the same theorem, none grows if each species' own loss outweighs all the rest.
    losses = -now.diagonal().real[:, None]
    is_damped = (losses > 0).all() and spectral_radius_bound(sizes / losses) < 1
    is_resolved = is_damped or radians < _MOST_RADIANS
    if is_damped or not is_resolved:
        radians = min(radians, 8)
    # About one node resolves a radian. More are needed where all solutions decay quickly.
    for nodes in (radians + 14, radians + 44):
        if len(found := _collocated(matrices, delays, nodes)):
            return found if is_resolved or (growing_suffices and found.real.max() > 0) else _UNKNOWN
    return _UNKNOWN


def characteristic_matrix(
    matrices: NDArray, delays: NDArray, root: NDArray
) -> tuple[NDArray, NDArray]:
    """λ - Σ M exp(-λτ) at λ = `root`, and its derivative in λ. Leading axes are broadcast."""
    terms = np.exp(-np.multiply.outer(root, delays))[..., None, None] * matrices
    unit = np.eye(matrices.shape[-1])
    slope = unit + (delays[:, None, None] * terms).sum(axis=-3)
    return root[..., None, None] * unit - terms.sum(axis=-3), slope


def roots_near(matrices: NDArray, delays: NDArray, guess: complex) -> NDArray:
    """For each of matrices [wave, delay, species, species], the root nearest to a guess, or NaN.
    With delays it is found by the method of successive linear problems (Ruhe 1973)."""
    if len(delays) == 1:
        found = np.linalg.eigvals(matrices[:, 0])
        return found[np.arange(len(found)), abs(found - guess).argmin(axis=1)].astype(complex)
    root = np.full(len(matrices), complex(guess))
    for _ in range(12):
        if not (root.real * delays[-1] > -200).all():
            break
        steps = _newton_steps(matrices, delays, root)
        root -= (step := steps[np.arange(len(steps)), abs(steps).argmin(axis=1)])
        if (abs(step) <= 1e-9 * (abs(root) + 1e-2 / delays[-1])).all():
            return root
    return np.full(len(matrices), complex(np.nan))


@lru_cache(maxsize=64)
def chebyshev(nodes: int) -> tuple[BarycentricInterpolator, NDArray]:
    """For a polynomial given by its values at the Chebyshev points from 0 to 1: a function that
    gives the weights of those values at any places, and the matrix that differentiates it."""
    places = (1 - np.cos(np.linspace(0, np.pi, nodes))) / 2
    weights = (-1.0) ** np.arange(nodes) * np.r_[0.5, np.ones(nodes - 2), 0.5]
    basis = BarycentricInterpolator(places, np.eye(nodes), wi=weights)
    return basis, basis.derivative(places)


@lru_cache(maxsize=64)
def _history_matrices(nodes: int, delays: tuple[float, ...]) -> tuple[NDArray, NDArray]:
    """For a history of length 1, held at Chebyshev points that go back in time: the matrices that
    give its derivative in time, and its values at the delays."""
    basis, differentiation = chebyshev(nodes)
    return -differentiation, basis(np.array(delays))


def _collocated(matrices: NDArray, delays: NDArray, nodes: int) -> NDArray:
    """The roots that collocation at this many points resolves."""
    count = matrices.shape[-1]
    derivative, delayed = _history_matrices(nodes, tuple(delays / delays[-1]))
    generator = np.kron(derivative / delays[-1], np.eye(count)).astype(matrices.dtype)
    generator[:count] = np.einsum("dn,dsq->snq", delayed, matrices).reshape(count, -1)
    found = np.linalg.eigvals(generator)
    # Eigenvalues that the points do not resolve are spurious: Newton's method would move them.
    found = found[found.real * delays[-1] > -600]
    residuals = abs(_newton_steps(matrices, delays, found)).min(axis=1)
    return found[residuals <= 1e-5 * (abs(found) + 1 / delays[-1])]


def _newton_steps(matrices: NDArray, delays: NDArray, root: NDArray) -> NDArray:
    """For each of `root`, the steps to the roots of the equation linearised about it."""
    matrix, slope = characteristic_matrix(matrices, delays, root)
    try:
        return np.linalg.eigvals(np.linalg.solve(slope, matrix))
    except np.linalg.LinAlgError:
        return np.linalg.eigvals(np.linalg.pinv(slope) @ matrix)
