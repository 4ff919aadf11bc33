"""The fixed points of a lattice's mean field, and their stability.

Shares lie on a simplex. Each of its faces, a set of states that are present, is searched in turn if
the dynamics stay on it. Unlike the equilibria of a grid, these are not tied to the start's totals:
only the sum of the shares is fixed, so a continuum of fixed points is reported as one.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.tree import call
from postprocess.theory.mean_field.equations import MeanField
from postprocess.theory.uniform.equilibria import equilibria_from
from postprocess.theory.uniform.system import UniformSystem

MOST_STATES_SEARCHED_FULLY = 8
_GUESSES = 240  # on each face
_SMALLEST_SHARE = 1e-9
_BALANCE = 2e-10  # the largest rate at a fixed point, relative to the gross rate
_ROUNDING = 1e-14  # a rate, relative to the gross rate, that counts as 0
_ZERO = 1e-12  # an eigenvalue that counts as 0, relative to the gross rates' largest slope
_SINGULAR = 1e-9  # a singular value of the scaled Jacobian that shows a continuum
_SPLIT = 1e-6  # Rounding splits a double eigenvalue by less than this share.


def fixed_points(field: MeanField) -> dict[str, dict[str, Any]]:
    """Each is named after the states that are present, and numbered if several have the same."""
    system, searched = _on_simplex(field), _on_simplex(_without_rounding(field))
    found: dict[str, dict[str, Any]] = {}
    for present in _invariant_faces(system):
        label = "+".join(field.states[each] for each in present)
        points = _points_on_face(field, searched, present)
        isolated = [shares for shares in points if _is_isolated(field, system, shares, present)]
        if len(points) - len(isolated) > 1:
            found[label] = {"shares": None, "stability": "a continuum of fixed points"}
            points = isolated
        for number, shares in enumerate(points, 1):
            name = f"{label} ({number})" if len(points) > 1 or label in found else label
            found[name] = {"shares": dict(zip(field.states, shares, strict=True))}
            found[name] |= _stability(field, system, shares)
    return found


def _on_simplex(field: MeanField) -> UniformSystem:
    count = len(field.states)
    return field.system(np.full(count, 1 / count), conserved=np.ones((1, count)))


def _without_rounding(field: MeanField) -> MeanField:
    """With each rate set to 0 where gains and losses are equal to rounding. Rates of 0.1 + 0.2 one
    way and 0.3 the other should give a continuum, and not a drift for Newton's method to follow."""
    rates = [
        call("where", call("greater", call("abs", net), gross * _ROUNDING), net, 0)
        for net, gross in zip(field.rates, field.gross_rates, strict=True)
    ]
    return field._replace(rates=rates)


def _invariant_faces(system: UniformSystem) -> Iterator[list[int]]:
    """The sets of states that give rise to no other state."""
    count = len(system.names)
    sizes = range(1, count + 1) if count <= MOST_STATES_SEARCHED_FULLY else (1, 2, count)
    for size in sizes:
        for present in map(list, combinations(range(count), size)):
            shares = np.zeros(count)
            shares[present] = 1 / size
            if not np.delete(system.rates(shares), present).any():
                yield present


def _points_on_face(field: MeanField, system: UniformSystem, present: list[int]) -> list[NDArray]:
    guesses = np.zeros((len(system.names), _GUESSES))
    random = np.random.default_rng(0)
    guesses[present] = random.dirichlet([0.7] * len(present), _GUESSES).T
    # Two thirds lie near the face's borders, where rare mutations put fixed points.
    guesses[:, 1::3] **= 3
    guesses[:, 2::3] *= random.choice([1, 1e-3], guesses[:, 2::3].shape)
    if field.payoffs:
        guesses[present, -1] = abs(_with_equal_payoffs(field, system, present))
    guesses /= guesses.sum(axis=0)
    damping = np.where(np.arange(_GUESSES) % 4 == 0, 0.3, 0)  # These find any continuum.
    points = [shares / shares.sum() for shares in equilibria_from(system, guesses, damping)]

    def imbalance(shares: NDArray) -> float:
        gross = np.maximum(system.values(field.gross_rates, shares), 1e-300)
        return float((abs(system.rates(shares)) / gross).max())

    # At a threshold Newton's method converges slowly. It may then stop short of a smaller face, or
    # at several places around one fixed point.
    kept: list[NDArray] = []
    for shares in sorted(points, key=imbalance):
        is_inside = shares[present].min() > _SMALLEST_SHARE and imbalance(shares) < _BALANCE
        if is_inside and not any(np.allclose(shares, other, rtol=1e-3, atol=0) for other in kept):
            kept.append(shares)
    return sorted(kept, key=lambda shares: shares.round(12).tolist())


def _with_equal_payoffs(field: MeanField, system: UniformSystem, present: list[int]) -> NDArray:
    """The shares at which these strategies all earn the same, so that none gains by imitation.

    At a low temperature the rates are steep there and flat elsewhere, so random guesses miss it.
    """
    pure = np.eye(len(field.states))[present]
    against = np.transpose([system.values(field.payoffs, each)[present] for each in pure])
    leads_and_sum = np.vstack([against[1:] - against[0], np.ones(len(present))])
    return np.linalg.lstsq(leads_and_sum, np.eye(len(present))[-1])[0]


def _is_isolated(
    field: MeanField, system: UniformSystem, shares: NDArray, present: list[int]
) -> bool:
    """Whether the Jacobian within the face has full rank. It is taken with respect to the shares'
    logarithms and relative to the gross rates, so that rare states and slow rates count alike."""
    gross = np.maximum(system.values(field.gross_rates, shares), 1e-300)
    relative = system.jacobian(shares) / gross[:, None]
    with_sum = np.vstack([relative[present], np.ones(len(shares))])[:, present] * shares[present]
    return int(np.linalg.matrix_rank(with_sum, _SINGULAR)) == len(present)


def _stability(field: MeanField, system: UniformSystem, shares: NDArray) -> dict[str, Any]:
    jacobian = system.jacobian(shares)
    on_simplex = jacobian[1:, 1:] - jacobian[1:, :1]  # The first share is 1 less the others.
    eigenvalues = np.sort_complex(np.linalg.eigvals(on_simplex))[::-1]
    scale = abs(system.gradients(field.gross_rates, shares)).max()
    growth = np.where(abs(eigenvalues.real) > _ZERO * scale, eigenvalues.real, 0)
    if growth.max() > 0:
        kind = "saddle" if growth.min() < 0 else "unstable"
    else:
        kind = "stable" if growth.max() < 0 else "marginal"
    frequencies = np.where(abs(eigenvalues.imag) > _SPLIT * abs(eigenvalues), eigenvalues.imag, 0)
    return {"stability": kind, "eigenvalues": growth + 1j * frequencies}
