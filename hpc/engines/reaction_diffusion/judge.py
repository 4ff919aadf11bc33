"""What the engine asks of a model to name a run's outcome."""

from abc import ABC, abstractmethod
from typing import Any


class Judge(ABC):
    """Names a run's outcome from looks at the fields, taken whatever the output intervals are."""

    interval: float  # model time between looks
    unit: float  # the first species' typical density
    uniform: float  # A run does not settle while that species varies by more units than this.
    swing: float  # the smallest change in that species, in units, that counts as a fall or a rise

    @abstractmethod
    def look(self, time: float, extremes: list[list[float]], shares: list[float]) -> bool:
        """Take in each species' (-minimum, maximum), and the counts of `follow_swings` as shares
        of all cells. Returns whether the run has settled."""

    @abstractmethod
    def findings(self) -> dict[str, Any]: ...

    @abstractmethod
    def notes(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, notes: dict[str, Any]) -> bool:
        """Take back the notes. Returns whether the run has settled."""
