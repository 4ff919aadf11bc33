"""The game of grouping strategies of Cazaubiel, Lütz and Arenzon (2017): its payoffs, and the rates
at which a pair of neighbouring sites changes.

A site's state is x + 2 y, where x = 1 if its predators hunt in a group and y = 1 if its prey herd.
Its code adds 4 for each neighbour with x = 1 and 20 for each with y = 1. Two codes thus hold all
that an attempt needs, and every rule is one table.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.language.constants import Constants
from kernels.lattice.rules.imitation import adoption, widest_advantage

CODES = 100
PER_GROUPED_NEIGHBOUR = (4, 20)  # predators, prey
STATE_NAMES = ("00", "10", "01", "11")  # the paper's xy, by state
MATRICES = ("predator_payoffs", "prey_payoffs")
ENCOUNTERS = 5  # A site plays with itself and its four neighbours.

Matrix = NDArray[np.float64]


def typed_payoffs(parameters: Mapping[str, Any]) -> tuple[tuple[Matrix, Matrix], list[str]]:
    """The two matrices among the parameters, and the others that no formula in them uses."""
    constants = Constants({k: v for k, v in parameters.items() if k not in MATRICES})
    predators, prey = (constants.matrix(f"parameters.{k}", parameters[k]) for k in MATRICES)
    return (predators, prey), constants.unused()


def payoff_matrices(parameters: Mapping[str, Any]) -> tuple[Matrix, Matrix]:
    """The paper's A and B, Eqs. (1) and (2): own strategy by row, and the grouped one first."""
    if MATRICES[0] in parameters:
        return typed_payoffs(parameters)[0]
    hunting, surviving = papers_payoffs(parameters)
    return np.array(hunting), np.array(surviving)


def papers_payoffs(parameters: Mapping[str, Any]) -> list[list[list[Any]]]:
    """The same, of numbers or of formulas' trees."""
    alpha, beta, p, n, e, gamma = (parameters[k] for k in ("alpha", "beta", "p", "n", "e", "gamma"))
    hunting = [[e * alpha * p / n, p / n], [alpha * beta * p, beta * p]]
    surviving = [
        [(1 - e * alpha * p) * gamma, (1 - alpha * beta * p) * gamma],
        [1 - p, 1 - beta * p],
    ]
    scaled = (parameters["G"], hunting), (parameters["F"], surviving)
    return [[[gain * entry for entry in row] for row in matrix] for gain, matrix in scaled]


@dataclass(frozen=True)
class Game:
    """`mutation` is per site, species and step, and `mobility` is swaps per site and step."""

    payoffs: tuple[Matrix, Matrix]
    rule: str = "proportional"
    temperature: float | None = None
    mutation: float = 0.0
    mobility: float = 0.0
    sites: str | None = None

    @property
    def has_separate_sites(self) -> bool:
        return self.sites == "separate" or self.rule == "separate-sites"

    @property
    def attempts_per_site(self) -> float:
        """In one step, of all kinds, whether or not they change anything."""
        return (2 if self.has_separate_sites else 1) + 2 * self.mutation + self.mobility

    def adoption(self, species: int, advantage: NDArray) -> NDArray:
        """The probability of copying a neighbour whose summed payoff is higher by `advantage`."""
        widest = widest_advantage(self.payoffs[species], ENCOUNTERS)  # the paper's P_max
        return adoption(advantage, self.temperature or 0, widest)

    def rates(self) -> NDArray[np.float64]:
        """[site's code, neighbour's code, change]: how often per step a site, having chosen such a
        neighbour, has its state XORed with change % 4 and the neighbour's with change // 4."""
        codes = np.arange(CODES)
        own = codes & 1, codes >> 1 & 1
        around = codes // 4 % 5, codes // 20
        # For each species, the probability of each change that it can make.
        options = []
        possible = np.ones((CODES, CODES), bool)
        for species in (0, 1):
            grouped = own[1 - species] + around[1 - species]
            row = self.payoffs[species][1 - own[species]]
            payoff = grouped * row[:, 0] + (ENCOUNTERS - grouped) * row[:, 1]
            copies = self.adoption(species, payoff - payoff[:, None])
            copies *= own[species] != own[species][:, None]
            chances = {1 << species: copies}
            if self.rule == "either-site":
                chances[4 << species] = copies.T
            options.append(chances | {0: 1 - sum(chances.values())})
            others = around[species][:, None] - own[species]
            possible &= (others >= 0) & (others <= 3)

        rates = np.zeros((CODES, CODES, 16))
        if self.has_separate_sites:
            for change, chance in (options[0] | options[1]).items():
                rates[..., change] = chance
        else:
            for predators, chance in options[0].items():
                for prey, independent_chance in options[1].items():
                    rates[..., predators | prey] = chance * independent_chance
        rates[..., 1:3] += self.mutation
        difference = (codes ^ codes[:, None]) & 3
        rates[codes[:, None], codes, 5 * difference] += self.mobility
        rates[..., 0] = 0
        rates[~(possible & possible.T)] = 0
        return rates
