"""The game of grouping strategies of Cazaubiel, Lütz and Arenzon (J. Theor. Biol., 2017): its
payoffs, and the rates at which a pair of neighbouring sites changes.

Each site has both predators and prey. Each species plays against the other on its own site and the
four around it, and may copy the strategy of a neighbour that earns more.

A site's state is x + 2 y, where x = 1 if its predators hunt in a group and y = 1 if its prey herd.
Its *code* adds 4 for each neighbour with x = 1 and 20 for each with y = 1. Two codes thus hold all
that an attempt needs, and every rule is one table, which `coded_sites` plays by.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.language.constants import Constants
from kernels.lattice.rules.imitation import adoption, widest_advantage

CODES = 100  # 4 states, times 5 counts of grouped neighbours for each species
PER_GROUPED_NEIGHBOUR = (4, 20)  # predators, prey
STATE_NAMES = ("00", "10", "01", "11")  # the paper's xy, by state
MATRICES = ("predator_payoffs", "prey_payoffs")
ENCOUNTERS = 5  # A site plays with itself and its four neighbours.

Matrix = NDArray[np.float64]


def typed_payoffs(parameters: Mapping[str, Any]) -> tuple[tuple[Matrix, Matrix], list[str]]:
    """The two matrices of a case that types its own, and the names of the parameters that neither
    uses."""
    constants = Constants({k: v for k, v in parameters.items() if k not in MATRICES})
    predators, prey = (constants.matrix(f"parameters.{k}", parameters[k]) for k in MATRICES)
    return (predators, prey), constants.unused()


def payoff_matrices(parameters: Mapping[str, Any]) -> tuple[Matrix, Matrix]:
    """The paper's A for predators and B for prey, Eqs. (1) and (2), or those typed in their place.
    The own strategy is the row and the opponent's the column, with the grouped one first."""
    if MATRICES[0] in parameters:
        return typed_payoffs(parameters)[0]
    hunting, surviving = papers_payoffs(parameters)
    return np.array(hunting), np.array(surviving)


def papers_payoffs(parameters: Mapping[str, Any]) -> list[list[list[Any]]]:
    """A and B from the paper's eight parameters, which may be numbers or formulas' trees."""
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
    """The payoffs and the dynamics, as in a case. `mutation` is per site, species and step, and
    `mobility` is swaps per site and step."""

    payoffs: tuple[Matrix, Matrix]
    rule: str = "proportional"
    temperature: float | None = None
    mutation: float = 0.0
    mobility: float = 0.0
    sites: str | None = None

    @property
    def has_separate_sites(self) -> bool:
        """Whether each species makes its own attempts, as against both copying in the same one."""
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
        """The rate per step of each change, as [site's code, neighbour's code, change].

        A change XORs the site's state with change % 4, and the neighbour's with change // 4. So 1
        flips the site's predators and 2 its prey.
        """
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
        # A swap XORs both sites with the difference of their states.
        difference = (codes ^ codes[:, None]) & 3
        rates[codes[:, None], codes, 5 * difference] += self.mobility
        rates[..., 0] = 0
        rates[~(possible & possible.T)] = 0  # A code's counts must include the other site.
        return rates
