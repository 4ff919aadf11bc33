"""The lattice game in a well-mixed population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import solve_ivp
from scipy.special import expit, logit

from kernels.lattice_game.game import ENCOUNTERS, Game, payoff_matrices

_NEAREST_TO_EDGE = 1e-12


def game_of(case: Mapping[str, Any]) -> Game:
    return Game(payoff_matrices(case["parameters"]), **case["dynamics"])


def replicator_orbit(game: Game, start: tuple[float, float], times: ArrayLike) -> NDArray:
    """[x or y, time] from `start` at time 0, with time in the lattice's Monte Carlo steps.

    Under the paper's rule this is its Eq. (4), with each species slowed by its largest payoff. It
    is solved for log-odds, since orbits pass exponentially near the edges of the square.
    """
    first, times = np.array(start, float), np.asarray(times, float)
    free = ((first > 0) & (first < 1)) | (game.mutation > 0)

    def rates(_time: float, odds: NDArray) -> NDArray:
        grouped = np.where(free, expit(odds), first)
        speeds = np.empty(2)
        for species, matrix in enumerate(game.payoffs):
            opponents = grouped[1 - species]
            advantage = ENCOUNTERS * (matrix[0] - matrix[1]) @ (opponents, 1 - opponents)
            speeds[species] = game.adoption(species, advantage) - game.adoption(species, -advantage)
        speeds *= 2 if game.rule == "either-site" else 1
        return speeds - 2 * game.mutation * np.sinh(odds) if game.mutation else speeds

    if not times[-1]:
        return np.repeat(first[:, None], len(times), axis=1)
    odds = logit(first.clip(_NEAREST_TO_EDGE, 1 - _NEAREST_TO_EDGE))
    method = "Radau" if game.mutation else "DOP853"
    solution = solve_ivp(rates, (0, times[-1]), odds, method, t_eval=times, rtol=1e-9, atol=1e-9)
    return np.where(free[:, None], expit(solution.y), first[:, None])
