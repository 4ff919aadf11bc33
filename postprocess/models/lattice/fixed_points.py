"""The fixed points of a mean field, sought among each set of states that makes no other."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postprocess.models.lattice.mean_field import MeanField

MOST_STATES_SEARCHED_FULLY = 8
_STARTS, _ITERATIONS = 40, 80
_SMALLEST_SHARE = 1e-9  # Below it, a search is on its way to a smaller set of states.
_BALANCE = 1e-11  # of gains and losses
_ZERO = 1e-9  # an eigenvalue, relative to the largest slope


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


def _slopes(field: MeanField, shares: NDArray) -> NDArray:
    """[..., rate, share], by complex steps."""
    nudged = shares[..., None, :] + 1e-30j * np.eye(shares.shape[-1])
    return field.rates(nudged).imag.swapaxes(-1, -2) * 1e30


def _solve(field: MeanField, present: list[int], states: Sequence[str]) -> list[NDArray]:
    """Newton's method from many starts at once, in steps that keep the shares positive."""
    shares = np.zeros((_STARTS, len(states)))
    shares[:, present] = np.random.default_rng(0).dirichlet([0.7] * len(present), _STARTS)
    for _ in range(_ITERATIONS):
        scale = np.maximum(field.turnover(shares), 1e-300)[:, present]
        residuals = field.rates(shares)[:, present] / scale
        slopes = _slopes(field, shares)[:, present][:, :, present] / scale[..., None]
        here = shares[:, present]
        system = np.concatenate([slopes * here[:, None], here[:, None]], axis=1)
        steps = -np.einsum("nij,nj->ni", np.linalg.pinv(system, 1e-12)[..., :-1], residuals)
        if (longest := abs(steps).max(axis=1, keepdims=True)).max() < 1e-14:
            break
        here = here * (1 + steps / np.maximum(1, longest / 0.6))
        shares[:, present] = here / here.sum(axis=1, keepdims=True)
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
    scaled = _slopes(field, shares) / np.maximum(field.turnover(shares), 1e-300)[:, None]
    within = _within(scaled[np.ix_(present, present)])
    return int(np.linalg.matrix_rank(within, _ZERO)) if within.size else 0


def _stability(field: MeanField, shares: NDArray) -> dict[str, Any]:
    slopes = _slopes(field, shares)
    eigenvalues = np.sort_complex(np.linalg.eigvals(_within(slopes)))[::-1]
    growth = np.where(abs(eigenvalues.real) > _ZERO * abs(slopes).max(), eigenvalues.real, 0)
    if growth.max() > 0:
        kind = "saddle" if growth.min() < 0 else "unstable"
    else:
        kind = "stable" if growth.max() < 0 else "marginal"
    return {"stability": kind, "eigenvalues": growth + 1j * eigenvalues.imag}
