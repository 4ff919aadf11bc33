"""Finds uniform equilibria, by Newton's method from many guesses at once."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from postprocess.theory.uniform.system import UniformSystem

BOUNDLESS = 1e20  # in natural units: a state that has run off to infinity

_ITERATIONS = 60
_NUDGE = 1e-7
_MOST_FOUND = 64


def find_equilibria(system: UniformSystem, guesses_per_species: int = 400) -> list[NDArray]:
    """The guesses are seeded, and some species are absent from each. Sizes are judged in the
    system's natural units."""
    with np.errstate(all="ignore"):
        guesses = _guesses(system, guesses_per_species * len(system.names))
        found = _distinct(system, _roots_from(system, guesses))
        # Of several that lie close together, guesses from afar reach only the outer ones.
        known = 1
        while known < len(found) < _MOST_FOUND:
            known, between = len(found), [(a + b) / 2 for a, b in combinations(found, 2)]
            found = _distinct(system, [*found, *_roots_from(system, np.transpose(between))])
    # Rounding must not decide the order of those that have a density in common.
    return sorted(found, key=lambda state: [float(f"{u:.7g}") for u in state / system.units])


def equilibria_anywhere(
    system_at: Callable[[NDArray], UniformSystem], count: int
) -> tuple[NDArray, NDArray]:
    """[species, equilibrium], and the coordinate from 0 to 1 of the settings at which each is.

    That coordinate is one more unknown, so a guess is drawn to a branch however short it is.
    """
    system = system_at(np.array(0.5))
    with np.errstate(all="ignore"):
        found = _solved(
            lambda points: misfits(system_at(points[-1]), points[:-1]),
            np.vstack([_guesses(system, count), np.linspace(0.02, 0.98, count)]),
            np.append(system.signed, True),
            np.append(system.units, 0.02),
        )
        found = found[:, (found[-1] > 0) & (found[-1] < 1)]
        found = found[:, _is_root(system_at(found[-1]), found[:-1])] if found.size else found
    return found[:-1], found[-1]


def _roots_from(system: UniformSystem, guesses: NDArray) -> NDArray:
    """[root, species]"""
    states = _solved(partial(misfits, system), guesses, system.signed, system.units)
    sizes = abs(states) / system.units[:, None]
    rounded = np.where(sizes < 1e-9 * sizes.max(axis=0, initial=1e-3), 0, states)
    states = np.where(_is_root(system, rounded), rounded, states)
    return states[:, _is_root(system, states)].T


def _distinct(system: UniformSystem, roots: Sequence[NDArray] | NDArray) -> list[NDArray]:
    states, found, near_zero = np.array(roots), list[NDArray](), 1e-7 * system.units * system.signed
    while len(states) and len(found) < _MOST_FOUND:
        found.append(states[0])
        states = states[~np.isclose(states, states[0], 1e-5, near_zero).all(axis=1)]
    return found


def misfits(system: UniformSystem, states: NDArray) -> NDArray:
    """[equation, ...], all 0 at an equilibrium. A density's rate is per head, or every search would
    be drawn to its absence."""
    is_density = (states != 0) & ~system.signed[:, None]
    with np.errstate(all="ignore"):
        rates = system.rates(states) / np.where(is_density, states, 1)
    if not len(system.conserved):
        return rates
    totals = system.totals().reshape(len(system.conserved), -1)
    return np.concatenate([rates, system.conserved @ states - totals])


def _guesses(system: UniformSystem, count: int) -> NDArray:
    random, shape = np.random.default_rng(0), (len(system.names), count)
    corners = system.balances(count).corners()
    # Half lie close to where terms balance, and the others up to some decades away.
    decades = np.where(np.arange(count) % 2, random.choice([1, 1, 4], count), 0.3)
    sizes = corners * 10 ** (decades * random.uniform(-1, 1, shape))
    signs = np.where(system.signed[:, None], random.choice([-1, 1], shape), 1)
    is_present = (random.random(shape) < 0.7) & (np.arange(count) > 0)
    return sizes * signs * is_present


def _solved(
    misfits_of: Callable[[NDArray], NDArray], states: NDArray, signed: NDArray, natural: NDArray
) -> NDArray:
    """A density changes by no more than a factor of five in a step, and so keeps its sign."""
    species, signed = len(states), signed[:, None]
    least = np.minimum(abs(states), natural[:, None])
    going = np.flatnonzero(states.any(axis=0))
    for _ in range(_ITERATIONS):
        now = states[:, going]
        units = np.where(signed, np.maximum(abs(now), least[:, going]), now)
        nudged = now[:, None] + _NUDGE * np.eye(species, species + 1)[..., None] * units[:, None]
        found = misfits_of(nudged.reshape(species, -1)).reshape(-1, *nudged.shape[1:])
        found[:species] *= (units[:, None] != 0)[: len(found)]
        is_sound = np.isfinite(found).all(axis=(0, 1))
        steps = _newton_steps(np.where(is_sound, found, 0).transpose(2, 0, 1)).T
        states[:, going] += units * np.where(signed, steps.clip(-4, 4), steps.clip(-0.8, 4))
        if not len(going := going[abs(steps).max(axis=0) > 1e-14]):
            break
    return states


def _newton_steps(found: NDArray) -> NDArray:
    """From [guess, equation, nudge], where the last is none. Least squares, since a conserved total
    makes one equation too many; slightly damped, for a continuum."""
    slopes = (found[..., :-1] - found[..., -1:]) / _NUDGE
    rows = abs(slopes).max(axis=2, keepdims=True)
    rows[rows == 0] = np.inf
    columns = np.maximum(abs(slopes / rows).max(axis=1, keepdims=True), 1e-100)
    scaled = (slopes / rows / columns).transpose(0, 2, 1)
    normal = scaled @ scaled.transpose(0, 2, 1) + 1e-12 * np.eye(slopes.shape[2])
    steps = np.linalg.solve(normal, scaled @ (-found[..., -1:] / rows))[..., 0]
    return np.nan_to_num(steps / columns[:, 0])


def _is_root(system: UniformSystem, states: NDArray) -> NDArray:
    """A root is far closer to zero than the rates a little way off."""
    nearby = [
        abs(system.rates(states * (1 + 1e-4 * push[:, None]))) for push in np.eye(len(states))
    ]
    is_root = (abs(system.rates(states)) <= 1e-5 * np.nan_to_num(nearby).max(axis=0)).all(axis=0)
    off_totals = abs(misfits(system, states)[len(states) :])
    is_root &= (off_totals <= 1e-9 * abs(system.conserved) @ abs(states)).all(axis=0)
    return is_root & (abs(states) < BOUNDLESS * system.units[:, None]).all(axis=0)
