"""What the engine asks of a model to name a run's outcome."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from kernels.grid.measuring.survey import SwingScale


class Observation(NamedTuple):
    """Of one patch of the habitat. The shares are of its cells: see `follow_swings`."""

    time: float
    extremes: list[list[float]]  # each species' (-minimum, maximum)
    reached: float
    fallen: float
    recurring: float
    forced: bool  # A formula in t has yet to change.


class OutcomeDetector(ABC):
    """Observes the fields at regular times, whatever the output intervals are."""

    interval: float
    # Adaptive steps may grow without limit, so with them the gap widens after each this many.
    even_intervals = 10_000
    swing_scale: SwingScale
    is_one_patch = True  # If not, an uneven field is no sign of a pattern.

    @abstractmethod
    def observe(self, seen: Observation) -> bool:
        """Returns whether the run has settled."""

    @abstractmethod
    def findings(self) -> dict[str, Any]: ...

    @abstractmethod
    def survivors(self) -> list[bool] | None:
        """If the run has settled: by species, whether it holds a level above zero. The equations
        decide the fate of the others."""

    @abstractmethod
    def notes(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, notes: dict[str, Any]) -> bool:
        """Take back the notes. Returns whether the run has settled."""
