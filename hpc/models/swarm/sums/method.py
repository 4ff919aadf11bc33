"""What a swarm asks of a method of summing over its pairs of prey."""

from abc import ABC, abstractmethod
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.messages import Messages
from kernels.compile.structs import ABSENT
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.rules import Rules

Ranks = NDArray[np.integer]

_STEPS_BETWEEN_MIGRATIONS = 8


class SummationMethod(ABC):
    """It sets each prey's sum over all other prey, and says which rank should own that prey.

    Prey migrate to those ranks only every few steps. So a sum must have the same bits wherever the
    prey happen to be owned, and only its cost may depend on that. All ranks call each method
    together, except `kernels`.
    """

    def __init__(self, rules: Rules, messages: Messages) -> None:
        self._rules, self._messages = rules, messages
        self._is_shared = messages.size > 1
        self.steps_between_migrations = _STEPS_BETWEEN_MIGRATIONS if self._is_shared else inf

    @abstractmethod
    def kernels(self, total_prey: int) -> list[Any]:
        """Those that a sum over so many prey needs, so that they can be compiled beforehand."""

    @abstractmethod
    def sum(self, swarm: LocalSwarm) -> None:
        """Set `swarm.pair_sums` from `swarm.trial`."""

    def best_owners(self, swarm: LocalSwarm) -> Ranks:
        """The rank that should own each of this rank's prey, by `swarm.state`."""
        return np.full(swarm.local_prey, self._messages.rank)

    def best_order(self, swarm: LocalSwarm) -> NDArray[np.integer] | None:
        """The order in which this rank should keep its prey, or None if it does not matter."""
        return None

    def redistributed(self, counts: list[int]) -> None:  # noqa: B027
        """Prey have migrated or been caught, and each rank now owns so many."""

    def kernel_for_whole_sum(self) -> Any:
        """A kernel that does all that `sum` would, if there is one for the present prey. Steps then
        need no call back to Python, which would cost a small swarm more than its sum."""
        return ABSENT
