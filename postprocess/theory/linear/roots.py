"""The roots λ of det(λ - Σ matrix exp(-λ delay)). The first delay is 0; alone, it leaves the
eigenvalues of its matrix."""

from functools import lru_cache
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BarycentricInterpolator

UNRESOLVED = "a delay spans too many turns of a wave"

_MOST_RADIANS = 90  # that a wave may turn within a delay
_UNKNOWN = np.array([np.nan])


def spectral_bound(matrix: NDArray) -> float:
    """A bound on its eigenvalues that does not depend on the species' units."""
    return float(abs(np.linalg.eigvals(abs(matrix))).max(initial=0))


def roots(matrices: NDArray, delays: NDArray, beyond_reach: bool = False) -> NDArray:
    """Of [delay, species, species], by collocation of the past at Chebyshev points (Breda, Maset
    and Vermiglio 2005). Those furthest right have five digits or more; NaN if they cannot.

    With `beyond_reach`, a root that grows is given even if others may have been missed.
    """
    if not matrices[1:].any():
        return np.linalg.eigvals(matrices[0])
    now = matrices[0]
    # By Gershgorin's theorem, no wave that grows turns faster.
    sizes = abs(now - np.diag(now.diagonal().real)) + abs(matrices[1:]).sum(axis=0)
    turns = ceil(delays[-1] * spectral_bound(sizes))
    # By the same theorem, none grows if each species' own loss outweighs all the rest.
    losses = -now.diagonal().real[:, None]
    is_damped = (losses > 0).all() and spectral_bound(sizes / losses) < 1
    is_resolved = is_damped or turns < _MOST_RADIANS
    turns = turns if turns < _MOST_RADIANS and not is_damped else min(turns, 8)
    # More are needed where all waves decay quickly.
    for nodes in (turns + 14, turns + 44):
        if len(found := _collocated(matrices, delays, nodes)):
            return found if is_resolved or (beyond_reach and found.real.max() > 0) else _UNKNOWN
    return _UNKNOWN


def characteristic_matrix(
    matrices: NDArray, delays: NDArray, root: NDArray
) -> tuple[NDArray, NDArray]:
    """For [..., delay, species, species]: the matrix of that determinant, and its slope in λ."""
    terms = np.exp(-np.multiply.outer(root, delays))[..., None, None] * matrices
    unit = np.eye(matrices.shape[-1])
    slope = unit + (delays[:, None, None] * terms).sum(axis=-3)
    return root[..., None, None] * unit - terms.sum(axis=-3), slope


def roots_near(matrices: NDArray, delays: NDArray, guess: complex) -> NDArray:
    """One for each of [wave, delay, species, species], by successive linear problems (Ruhe 1973).
    NaN where none is found."""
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
def _collocation(nodes: int, delays: tuple[float, ...]) -> tuple[NDArray, NDArray]:
    """On a past of length 1: the derivative at the points, and the values at those delays."""
    times = (np.cos(np.linspace(0, np.pi, nodes)) - 1) / 2
    signs = (-1.0) ** np.arange(nodes) * np.r_[0.5, np.ones(nodes - 2), 0.5]
    past = BarycentricInterpolator(times, np.eye(nodes), wi=signs)
    return past.derivative(times), past(-np.array(delays))


def _collocated(matrices: NDArray, delays: NDArray, nodes: int) -> NDArray:
    count = matrices.shape[-1]
    derivative, delayed = _collocation(nodes, tuple(delays / delays[-1]))
    generator = np.kron(derivative / delays[-1], np.eye(count)).astype(matrices.dtype)
    generator[:count] = np.einsum("dn,dsq->snq", delayed, matrices).reshape(count, -1)
    found = np.linalg.eigvals(generator)
    # Those that the points cannot resolve are no roots.
    found = found[found.real * delays[-1] > -600]
    residuals = abs(_newton_steps(matrices, delays, found)).min(axis=1)
    return found[residuals <= 1e-5 * (abs(found) + 1 / delays[-1])]


def _newton_steps(matrices: NDArray, delays: NDArray, root: NDArray) -> NDArray:
    """For each, the distances to the roots of the problem that is linear about it."""
    matrix, slope = characteristic_matrix(matrices, delays, root)
    try:
        return np.linalg.eigvals(np.linalg.solve(slope, matrix))
    except np.linalg.LinAlgError:
        return np.linalg.eigvals(np.linalg.pinv(slope) @ matrix)
