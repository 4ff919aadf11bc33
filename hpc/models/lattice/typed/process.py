"""What happens on a typed lattice, in numbers: either reactions or a game.

Both classes give a `System` the same things. Time is made continuous by uniformisation: each site
makes attempts at the constant `step_rate`, which is the highest total rate of any pair, and an
attempt is accepted with the probability of its own rate over that.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpc.models.lattice.timetable import Timetable, WholeSteps, in_continuous_time
from hpc.models.lattice.typed.reactions import Reaction
from kernels.lattice.play import Rules
from kernels.lattice.rules.imitation import Imitation, Synchronous
from kernels.lattice.rules.reactions import tabulate
from kernels.lattice.schedule.attempts import choose_tiling


@dataclass(frozen=True)
class Reactions:
    """Reactions between a site and a neighbour, both as typed and as a table of rates."""

    typed: list[Reaction]
    rates: NDArray[np.float64]  # as from `pair_rates`

    @property
    def step_rate(self) -> float:
        """Steps per unit of time. A step has one attempt per site, and the busiest pair accepts
        every one."""
        return float(self.rates.sum(axis=(2, 3)).max()) or 1.0

    def doubt_speed(self, neighbours: int) -> float:
        """As `first_margin` takes it."""
        return 1 if neighbours == 2 else neighbours / 16

    def makes(self) -> NDArray[np.bool_]:
        """As in `System`."""
        return self.rates.sum(axis=3) + self.rates.sum(axis=2) > 0

    def rules(self) -> Rules:
        return tabulate(self.rates, self.step_rate)

    def timetable(self, lattice: tuple[int, int], seed: int) -> Timetable:
        return in_continuous_time(choose_tiling(lattice, 1, 1), self.step_rate, seed)


@dataclass(frozen=True)
class PopulationGame:
    """A game whose sites copy their neighbours. Only mutation can bring back a lost strategy."""

    game: Imitation
    is_synchronous: bool

    @property
    def step_rate(self) -> float:
        return 1.0 if self.is_synchronous else 1 + self.game.mutation + self.game.mobility

    def doubt_speed(self, neighbours: int) -> float:
        if self.is_synchronous:
            return 0
        return (1 if neighbours == 4 else 2) * (2 if self.game.copies_best else 1)

    def makes(self) -> NDArray[np.bool_]:
        return np.full((self.game.strategies,) * 3, self.game.mutation > 0)

    def rules(self) -> Rules:
        return Synchronous(self.game) if self.is_synchronous else self.game

    def timetable(self, lattice: tuple[int, int], seed: int) -> Timetable:
        tiling = choose_tiling(lattice, 1, 1)
        if self.is_synchronous:
            return WholeSteps(tiling)
        return in_continuous_time(tiling, self.step_rate, seed)
