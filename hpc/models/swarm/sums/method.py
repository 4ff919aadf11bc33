"""What a swarm asks of a way to sum over its pairs of prey."""

from abc import ABC, abstractmethod
from math import inf

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.messages import Sharing
from kernels.swarm.local_swarm import Holding
from kernels.swarm.rules import Rules

Ranks = NDArray[np.integer]

_STEPS_AT_HOME = 8  # between two moves of prey to the ranks on which they belong


class PairSums(ABC):
    """It also says which rank should own each prey. That affects the cost, but no bit.

    All ranks call each method together.
    """

    def __init__(self, rules: Rules, sharing: Sharing) -> None:
        self._rules, self._sharing = rules, sharing
        self.steps_at_home = _STEPS_AT_HOME if sharing.size > 1 else inf

    def compile(self, held: Holding, prey: int, is_shared: bool) -> None:
        """On two prey and one rank, all that a run of so many will need."""
        self.order(held)
        self.sum(held)

    @abstractmethod
    def homes(self, held: Holding) -> Ranks:
        """For each of this rank's prey, by `held.state`."""

    def order(self, held: Holding) -> NDArray[np.integer] | None:
        """In which a rank should keep its prey, if that matters."""
        return None

    def adopt(self, held: Holding, counts: list[int]) -> bool:
        """Take note that prey have moved or gone, and that ranks now own `counts`. Returns whether
        `sum` is needed, or compiled steps can do without it."""
        return True

    @abstractmethod
    def sum(self, held: Holding) -> None:
        """Set `held.sums` from `held.trial`."""
