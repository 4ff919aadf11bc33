"""The grouping game of Cazaubiel, Lütz and Arenzon (2017) in a well-mixed population.

x is the share of predators that hunt in groups, and y the share of prey that herd. They obey the
paper's replicator equation, its Eq. (5):

    x' = x (1 - x) (alpha12 (1 - y) - alpha21 y)
    y' = y (1 - y) (beta12 (1 - x) - beta21 x)

Its fixed points are the four corners of the unit square and at most one point inside, all in closed
form. A corner is named "xy", as "01" is for lone predators and grouped prey.
"""

from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import solve_ivp
from scipy.special import expit, logit

from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import Field, Number
from kernels.lattice.rules.grouping_game import (
    ENCOUNTERS,
    MATRICES,
    Game,
    papers_payoffs,
    payoff_matrices,
)
from postprocess.theory.uniform.start_means import StartMeans
from postprocess.theory.uniform.system import Equation, UniformSystem

__all__ = ["analyze", "coefficients", "conserved_quantity", "game_of", "replicator_orbit"]

_NEAREST_TO_EDGE = 1e-12


def game_of(case: Mapping[str, Any]) -> Game:
    """The payoffs and rules of a case, given as its resolved tables."""
    return Game(payoff_matrices(case["parameters"]), **case["dynamics"])


def uniform_system(case: Mapping[str, Any], varied: Collection[str]) -> UniformSystem:
    """The paper's replicator equation, whatever the case's rule, with the parameters named in
    `varied` left open. Its species are x, 1 - x, y and 1 - y."""
    given = dict(case["parameters"])
    typed = [given.pop(key) for key in MATRICES if key in given]
    scope = Scope(given, (), ndim=0)
    matrices = [[list(map(scope.formula, row)) for row in matrix] for matrix in typed]
    matrices = matrices or papers_payoffs({name: scope.parameter(name) for name in given})
    shares = (Field(0), Field(1)), (Field(2), Field(3))  # by species: grouped, alone
    equations: dict[str, Equation] = {}
    for name, matrix, own, others in zip(
        ("predators", "prey"), matrices, shares, shares[::-1], strict=True
    ):
        grouped, alone = (row[0] * others[0] + row[1] * others[1] for row in matrix)
        rate = own[0] * own[1] * (grouped - alone)
        equations |= {f"grouped {name}": Equation(rate), f"lone {name}": Equation(-rate)}
    system = UniformSystem(scope, equations, varied, StartMeans([Number(0.5)] * 4))
    if case["dynamics"]["mutation"]:
        system.omissions.append("These are for the paper's replicator equation, with no mutation.")
    return system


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


def coefficients(game: Game) -> dict[str, float]:
    """The four coefficients of Eq. (5), by name."""
    found = {}
    for name, matrix in zip(("alpha", "beta"), game.payoffs, strict=True):
        for indices, gain in (
            ("12", matrix[0, 1] - matrix[1, 1]),
            ("21", matrix[1, 0] - matrix[0, 0]),
        ):
            # On a border such as beta = 2/3, rounding must not choose a side.
            found[name + indices] = float(gain) if abs(gain) > 1e-14 * abs(matrix).max() else 0.0
    return found


def conserved_quantity(game: Game, x: ArrayLike, y: ArrayLike) -> NDArray:
    """Constant along `replicator_orbit`, under a proportional rule and without mutation."""
    gains, total = coefficients(game), np.zeros(np.shape(x))
    for sign, name, species, share in ((1, "beta", 1, x), (-1, "alpha", 0, y)):
        logs = gains[f"{name}12"] * np.log(share) + gains[f"{name}21"] * np.log1p(
            np.negative(share)
        )
        total += sign * _speed(game, species) * logs
    return total


def _speed(game: Game, species: int) -> float:
    """The paper's replicator time that passes for a species in one Monte Carlo step."""
    return float(Game(game.payoffs).adoption(species, np.array(ENCOUNTERS)))


def _stability(rates: tuple[float, float]) -> str:
    if 0 in rates:
        return "marginal"
    return ("stable", "saddle", "unstable")[sum(rate > 0 for rate in rates)]


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    """The facts that `herdsim analyze` prints, for the paper's replicator equation whatever the
    case's rule; docs/reference/theory.md describes them."""
    game = game_of(case)
    gains = coefficients(game)
    # What grouping gains a species, against opponents that are alone or grouped.
    advantage = [(gains[f"{name}12"], -gains[f"{name}21"]) for name in ("alpha", "beta")]
    points: dict[str, dict[str, Any]] = {}
    invasions = []
    for x, y in product((0, 1), repeat=2):
        rates = (1 - 2 * x) * advantage[0][y], (1 - 2 * y) * advantage[1][x]
        kind = _stability(rates)
        points[f"{x}{y}"] = {"x": x, "y": y, "stability": kind, "eigenvalues": rates}
        invasions += [
            f"{other} invades {x}{y}"
            for other, rate in zip((f"{1 - x}{y}", f"{x}{1 - y}"), rates, strict=True)
            if rate > 0
        ]

    stable = [name for name, point in points.items() if point["stability"] == "stable"]
    phase, period = "bistable" if len(stable) == 2 else stable[0] if stable else "marginal", None
    # There is an interior point if, for both species, the best reply depends on the opponent.
    if all(alone * grouped < 0 for alone, grouped in advantage):
        y_star, x_star = (alone / (alone - grouped) for alone, grouped in advantage)
        slopes = np.prod([grouped - alone for alone, grouped in advantage])
        rate = np.sqrt(complex(x_star * (1 - x_star) * y_star * (1 - y_star) * slopes))
        kind = "centre" if rate.imag else "saddle"
        interior = {"x": x_star, "y": y_star, "stability": kind, "eigenvalues": (-rate, rate)}
        points["interior"] = interior
        if rate.imag:
            phase, period = "coexistence", 2 * np.pi / rate.imag
    speeds = np.array([_speed(game, species) for species in (0, 1)])
    decay = -np.array([points[name]["eigenvalues"] for name in stable])
    return {
        "predator_payoffs": game.payoffs[0],
        "prey_payoffs": game.payoffs[1],
        "coefficients": gains,
        "phase": phase,
        "stable_states": stable,
        "fixed_points": points,
        "relaxation_time": 1 / decay.min() if stable else None,
        "relaxation_steps": 1 / (decay * speeds).min() if stable else None,
        "period": period,
        "period_steps": period and period / np.sqrt(speeds.prod()),
        "invasions": invasions,
    }


def borders(case: Mapping[str, Any]) -> dict[str, float]:
    """For phase diagrams: numbers that change sign where theory puts a border, by its label."""
    return {f"mean field: {name} = 0": gain for name, gain in coefficients(game_of(case)).items()}
