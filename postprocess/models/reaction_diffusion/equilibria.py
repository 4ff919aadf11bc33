"""Finds uniform equilibria, by Newton's method from many guesses at once."""

import numpy as np
from numpy.typing import NDArray

from postprocess.models.reaction_diffusion.uniform import UniformSystem

_ITERATIONS = 60
_NUDGE = 1e-7
_MOST_FOUND = 64


def find_equilibria(system: UniformSystem, guesses_per_species: int = 400) -> list[NDArray]:
    """The guesses are seeded, and some species are absent from each."""
    least = min(1.0, system.scales()[0])
    with np.errstate(all="ignore"):
        states = _solved(system, _guesses(system, guesses_per_species * len(system.names)))
        largest = abs(states).max(axis=0, initial=1e-3 * least)
        rounded = np.where(abs(states) < 1e-9 * largest, 0, states)
        states = np.where(_is_root(system, rounded), rounded, states)
        states = states[:, _is_root(system, states)].T
    found: list[NDArray] = []
    while len(states) and len(found) < _MOST_FOUND:
        found.append(states[0])
        states = states[~np.isclose(states, states[0], 1e-5, 1e-7 * least).all(axis=1)]
    return sorted(found, key=tuple)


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
    plain = 10 ** (random.uniform(-1.5, 0.5, shape) + random.choice([0, 0, 0, -3, 2, 4], count))
    of_numbers = random.choice(system.scales(), shape) * random.uniform(0.6, 2, shape)
    signs = np.where(system.signed[:, None], random.choice([-1, 1], shape), 1)
    is_present = (random.random(shape) < 0.7) & (np.arange(count) > 0)
    return np.where(np.arange(count) % 2, plain, of_numbers) * signs * is_present


def _solved(system: UniformSystem, states: NDArray) -> NDArray:
    """A density changes by no more than a factor of five in a step, and so keeps its sign."""
    species, signed = len(states), system.signed[:, None]
    first, going = abs(states), np.flatnonzero(states.any(axis=0))
    for _ in range(_ITERATIONS):
        now = states[:, going]
        units = np.where(signed, np.maximum(abs(now), first[:, going]), now)
        nudged = now[:, None] + _NUDGE * np.eye(species, species + 1)[..., None] * units[:, None]
        found = misfits(system, nudged.reshape(species, -1)).reshape(-1, *nudged.shape[1:])
        found[:species] *= units[:, None] != 0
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
    return is_root & (abs(states).max(axis=0) < 1e12)
