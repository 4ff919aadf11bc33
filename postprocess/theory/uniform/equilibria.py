"""Finds the uniform equilibria of any model, by Newton's method from many guesses at once.

Grids, the mean fields of lattices, and the search for thresholds all use this. A species that is
absent from a guess stays absent, and one that is present stays positive. So equilibria with every
combination of species are found, and none with a negative density. The guesses are random but
seeded, and all sizes are judged in the system's natural units, so that results are reproducible and
do not depend on the user's units.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from postprocess.theory.uniform.system import UniformSystem

UNBOUNDED = 1e20  # in natural units: a state this large has run off to infinity

_ITERATIONS = 60
_DIFFERENCE_STEP = 1e-7  # relative, of the finite differences that give Newton's matrix
_MOST_FOUND = 64  # So many are taken for a continuum, and the search ends.


def find_equilibria(system: UniformSystem, guesses_per_species: int = 400) -> list[NDArray]:
    """All that can be found, sorted by the first species' density, then the second's, and so on."""
    with np.errstate(all="ignore"):
        guesses = _guesses(system, guesses_per_species * len(system.names))
    found = equilibria_from(system, guesses)
    # Rounding must not decide the order of those that have a density in common.
    return sorted(found, key=lambda state: [float(f"{u:.7g}") for u in state / system.units])


def equilibria_from(
    system: UniformSystem, guesses: NDArray, damping: ArrayLike = 0
) -> list[NDArray]:
    """The different equilibria that are reached from these guesses [species, guess].

    Plain Newton steps tend to slide along a continuum of equilibria, until a species vanishes. A
    guess with a `damping` above 0 takes Levenberg-Marquardt steps, which go to the nearest point of
    it.
    """
    with np.errstate(all="ignore"):
        found = _distinct(system, _solutions(system, guesses, damping))
        # Of several that lie close together, guesses from afar reach only the outer ones.
        known = 1
        while known < len(found) < _MOST_FOUND:
            known, midpoints = len(found), [(a + b) / 2 for a, b in combinations(found, 2)]
            found = _distinct(system, [*found, *_solutions(system, np.transpose(midpoints))])
    return found


def equilibria_anywhere(
    system_at: Callable[[NDArray], UniformSystem], count: int
) -> tuple[NDArray, NDArray]:
    """Equilibria anywhere along a parameter's range, whose coordinate goes from 0 to 1.

    That coordinate is one more unknown, so a guess is drawn to a branch however short it is.
    Returns the states [species, equilibrium], and the coordinate of each.
    """
    system = system_at(np.array(0.5))
    with np.errstate(all="ignore"):
        found = _newton(
            lambda points: residuals(system_at(points[-1]), points[:-1]),
            np.vstack([_guesses(system, count), np.linspace(0.02, 0.98, count)]),
            np.append(system.signed, True),
            np.append(system.units, 0.02),
        )
        found = found[:, (found[-1] > 0) & (found[-1] < 1)]
        if found.size:
            found = found[:, _is_equilibrium(system_at(found[-1]), found[:-1])]
    return found[:-1], found[-1]


def residuals(system: UniformSystem, states: NDArray) -> NDArray:
    """[equation, state], all 0 at an equilibrium: the rates, then the errors in conserved totals.

    A density's rate is taken per capita, or every search would be drawn to its absence.
    """
    is_density = (states != 0) & ~system.signed[:, None]
    with np.errstate(all="ignore"):
        rates = system.rates(states) / np.where(is_density, states, 1)
    if not len(system.conserved):
        return rates
    totals = system.totals().reshape(len(system.conserved), -1)
    return np.concatenate([rates, system.conserved @ states - totals])


def _guesses(system: UniformSystem, count: int) -> NDArray:
    """[species, guess]. Some species are absent from each, and all from the first."""
    random, shape = np.random.default_rng(0), (len(system.names), count)
    balanced = system.balances(count).balanced_states()
    # Half lie close to where terms balance, and the others up to some decades away.
    decades = np.where(np.arange(count) % 2, random.choice([1, 1, 4], count), 0.3)
    sizes = balanced * 10 ** (decades * random.uniform(-1, 1, shape))
    signs = np.where(system.signed[:, None], random.choice([-1, 1], shape), 1)
    is_present = (random.random(shape) < 0.7) & (np.arange(count) > 0)
    return sizes * signs * is_present


def _solutions(system: UniformSystem, guesses: NDArray, damping: ArrayLike = 0) -> NDArray:
    """[equilibrium, species], one for each guess that leads to any."""
    states = _newton(partial(residuals, system), guesses, system.signed, system.units, damping)
    # A density that was on its way to 0 is set to 0, if that is an equilibrium.
    sizes = abs(states) / system.units[:, None]
    rounded = np.where(sizes < 1e-9 * sizes.max(axis=0, initial=1e-3), 0, states)
    states = np.where(_is_equilibrium(system, rounded), rounded, states)
    return states[:, _is_equilibrium(system, states)].T


def _newton(
    residuals_of: Callable[[NDArray], NDArray],
    guesses: NDArray,
    signed: NDArray,
    units: NDArray,
    damping: ArrayLike = 0,
) -> NDArray:
    """Iterates all guesses [unknown, guess] together, and returns where they end, solved or not.

    Steps are relative to each unknown's size, and are clipped: a density changes by at most a
    factor of five, and so keeps its sign. A signed unknown may pass through 0, so its size is
    taken as no less than that of its guess or its unit.
    """
    states, unknowns, signed = guesses.copy(), len(guesses), signed[:, None]
    least_sizes = np.minimum(abs(states), units[:, None])
    shifts = _DIFFERENCE_STEP * np.eye(unknowns, unknowns + 1)[..., None]  # The last is none.
    dampings = np.broadcast_to(damping, states.shape[1])
    active = np.flatnonzero(states.any(axis=0))
    for _ in range(_ITERATIONS):
        now = states[:, active]
        sizes = np.where(signed, np.maximum(abs(now), least_sizes[:, active]), now)
        shifted = now[:, None] + shifts * sizes[:, None]
        found = residuals_of(shifted.reshape(unknowns, -1)).reshape(-1, *shifted.shape[1:])
        found[:unknowns] *= (sizes[:, None] != 0)[
            : len(found)
        ]  # An absent species has no equation.
        is_finite = np.isfinite(found).all(axis=(0, 1))
        steps = _newton_steps(np.where(is_finite, found, 0).transpose(2, 0, 1), dampings[active]).T
        states[:, active] += sizes * np.where(signed, steps.clip(-4, 4), steps.clip(-0.8, 4))
        active = active[abs(steps).max(axis=0) > 1e-14]
        if not len(active):
            break
    return states


def _newton_steps(found: NDArray, dampings: NDArray) -> NDArray:
    """[guess, unknown], from residuals [guess, equation, shifted unknown or none].

    They are least-squares steps, since a conserved total makes one equation too many. Rows and
    columns are scaled to 1, and a slight damping copes with the singular matrix of a continuum.
    """
    jacobians = (found[..., :-1] - found[..., -1:]) / _DIFFERENCE_STEP
    rows = abs(jacobians).max(axis=2, keepdims=True)
    rows[rows == 0] = np.inf
    columns = np.maximum(abs(jacobians / rows).max(axis=1, keepdims=True), 1e-100)
    transposed = (jacobians / rows / columns).mT
    errors = found[..., -1:] / rows
    least = np.where(dampings, 1e-14, 1e-12)  # Guesses with a damping of their own need less.
    diagonal = least + (dampings * abs(errors).max(axis=(1, 2))) ** 2
    normal = transposed @ transposed.mT + np.multiply.outer(diagonal, np.eye(jacobians.shape[2]))
    steps = np.linalg.solve(normal, transposed @ -errors)[..., 0]
    return np.nan_to_num(steps / columns[:, 0])


def _is_equilibrium(system: UniformSystem, states: NDArray) -> NDArray:
    """Whether each state's rates are far smaller than those a little way off, a test that needs no
    scale. It must also have the conserved totals, and be finite."""
    nearby = [
        abs(system.rates(states * (1 + 1e-4 * push[:, None]))) for push in np.eye(len(states))
    ]
    is_steady = (abs(system.rates(states)) <= 1e-5 * np.nan_to_num(nearby).max(axis=0)).all(axis=0)
    errors_in_totals = abs(residuals(system, states)[len(states) :])
    has_totals = (errors_in_totals <= 1e-9 * abs(system.conserved) @ abs(states)).all(axis=0)
    return is_steady & has_totals & (abs(states) < UNBOUNDED * system.units[:, None]).all(axis=0)


def _distinct(system: UniformSystem, candidates: Sequence[NDArray] | NDArray) -> list[NDArray]:
    states, found = np.array(candidates), list[NDArray]()
    near_zero = 1e-7 * system.units * system.signed
    while len(states) and len(found) < _MOST_FOUND:
        found.append(states[0])
        states = states[~np.isclose(states, states[0], 1e-5, near_zero).all(axis=1)]
    return found
