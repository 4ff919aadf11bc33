"""The fixed points of a mean field, sought among each set of states that makes no other."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postprocess.theory.mean_field.equations import MeanField, Rates

MOST_STATES_SEARCHED_FULLY = 8
_STARTS, _ITERATIONS = 80, 80
_SMALLEST_SHARE = 1e-9  # Below it, a search is on its way to a smaller set of states.
_BALANCE = 1e-11  # of gains and losses
_ZERO = 1e-12  # an eigenvalue, relative to the largest slope of any term
_FLAT = 1e-9  # the same along a continuum
_SPLIT = 1e-6  # Rounding parts a double eigenvalue by less.


def fixed_points(field: MeanField, states: Sequence[str]) -> dict[str, dict[str, Any]]:
    """By the states that are present, and numbered if several have the same."""
    found: dict[str, dict[str, Any]] = {}
    for present in _closed_sets(field, len(states)):
        label, points = "+".join(states[each] for each in present), _solve(field, present, states)
        is_flat = [_rank(field, shares, present) < len(present) - 1 for shares in points]
        if sum(is_flat) > 1:
            found[label] = {"shares": None, "stability": "a continuum of fixed points"}
            points = [shares for shares, flat in zip(points, is_flat, strict=True) if not flat]
        for number, shares in enumerate(points, 1):
            name = f"{label} ({number})" if len(points) > 1 or label in found else label
            found[name] = {"shares": dict(zip(states, shares, strict=True))}
            found[name] |= _stability(field, shares)
    return found


def _closed_sets(field: MeanField, count: int) -> Iterator[list[int]]:
    sizes = range(1, count + 1) if count <= MOST_STATES_SEARCHED_FULLY else (1, 2, count)
    for size in sizes:
        for present in map(list, combinations(range(count), size)):
            shares = np.zeros(count)
            shares[present] = 1 / size
            if not np.delete(field.rates(shares), present).any():
                yield present


def _slopes(rates: Rates, shares: NDArray) -> NDArray:
    """[..., rate, share], by complex steps."""
    nudged = shares[..., None, :] + 1e-30j * np.eye(shares.shape[-1])
    return rates(nudged).imag.swapaxes(-1, -2) * 1e30


def _solve(field: MeanField, present: list[int], states: Sequence[str]) -> list[NDArray]:
    """Newton's method from many starts at once, in steps that keep the shares positive.

    Half of them are damped, as by Levenberg and Marquardt, or all would slide off a continuum.
    """
    damping = 0.3 * (np.arange(_STARTS) % 2)[:, None, None] * np.eye(len(present))
    shares = np.zeros((_STARTS, len(states)))
    shares[:, present] = np.random.default_rng(0).dirichlet([0.7] * len(present), _STARTS)
    for _ in range(_ITERATIONS):
        scale = np.maximum(field.turnover(shares), 1e-300)[:, present]
        residuals = field.rates(shares)[:, present] / scale
        slopes = _slopes(field.rates, shares)[:, present][:, :, present] / scale[..., None]
        here = shares[:, present]
        damped = damping * abs(residuals).max(axis=1)[:, None, None]
        system = np.concatenate([slopes * here[:, None], here[:, None], damped], axis=1)
        inverse = np.linalg.pinv(system, 1e-12)[..., : len(present)]
        steps = -np.einsum("nij,nj->ni", inverse, residuals)
        if (longest := abs(steps).max(axis=1, keepdims=True)).max() < 1e-14:
            break
        here = here * (1 + steps / np.maximum(1, longest / 0.6))
        shares[:, present] = here / here.sum(axis=1, keepdims=True)
    shares /= shares.sum(axis=1, keepdims=True)
    is_fixed = (abs(field.rates(shares)) <= _BALANCE * field.turnover(shares)).all(axis=1)
    points: list[NDArray] = []
    for point in sorted(shares[is_fixed], key=tuple):
        is_new = not any(np.allclose(point, other, rtol=1e-4, atol=0) for other in points)
        if is_new and point[present].min() > _SMALLEST_SHARE:
            points.append(point)
    return points


def _within(slopes: NDArray) -> NDArray:
    """The Jacobian in all shares but the first, which makes up their sum."""
    return slopes[1:, 1:] - slopes[1:, :1]


def _rank(field: MeanField, shares: NDArray, present: list[int]) -> int:
    scaled = _slopes(field.rates, shares) / np.maximum(field.turnover(shares), 1e-300)[:, None]
    by_logarithm = np.vstack([scaled[present], np.ones(len(shares))])[:, present] * shares[present]
    return int(np.linalg.matrix_rank(by_logarithm, _FLAT)) - 1


def _stability(field: MeanField, shares: NDArray) -> dict[str, Any]:
    slopes, largest = _slopes(field.rates, shares), abs(_slopes(field.turnover, shares)).max()
    eigenvalues = np.sort_complex(np.linalg.eigvals(_within(slopes)))[::-1]
    growth = np.where(abs(eigenvalues.real) > _ZERO * largest, eigenvalues.real, 0)
    if growth.max() > 0:
        kind = "saddle" if growth.min() < 0 else "unstable"
    else:
        kind = "stable" if growth.max() < 0 else "marginal"
    turning = np.where(abs(eigenvalues.imag) > _SPLIT * abs(eigenvalues), eigenvalues.imag, 0)
    return {"stability": kind, "eigenvalues": growth + 1j * turning}
