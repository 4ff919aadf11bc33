"""What the driver asks of a model's engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from hpc.driver.schedule import StepClock
from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from hpc.storage.contents import Contents


class Engine(ABC):
    """Sets up, advances and observes one model. All ranks call every method together.

    Making one is cheap: it refuses what cannot fit in memory, and allocates nothing large.
    """

    contents: Contents
    clock: StepClock | None  # None where any time can be reached
    time: float = 0.0
    finished: bool = False  # There is no reason to go on, whatever the end time.
    divergence: str | None = None  # when, where and why the run cannot go on
    input_warnings: Sequence[str] = ()  # about the files that the case names

    def __init__(self, case: Any, comm: Communicator, stopwatch: Stopwatch) -> None:
        self._case, self._comm, self._stopwatch = case, comm, stopwatch

    @classmethod
    def for_case(cls, case: Any) -> type["Engine"]:
        """A model may have several engines."""
        return cls

    @classmethod  # noqa: B027
    def require_runnable(cls, case: Any) -> None:
        """Refuse keys that stand in the way of a run, though not of the theory. On one rank."""

    @classmethod
    def check_inputs(cls, case: Any) -> Sequence[str]:
        """Refuse the files that a run would, and return its warnings about them.

        This is on one rank, which may be unable to hold the state.
        """
        return ()

    @classmethod
    def workload(cls, case: Any, ranks: int) -> Workload:
        raise case.no_scaling_study()

    @abstractmethod
    def compile(self) -> None:
        """Compile or load the kernels. Unlike the rest, this must not communicate."""

    @abstractmethod
    def allocate(self) -> None:
        """Make room for the state."""

    @abstractmethod
    def start(self) -> None:
        """Take the case's initial state."""

    @abstractmethod
    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        """Move toward `until`, by no more than a moment's work, so that a run can always pause.

        Returns what `sample` would have given at those of `sample_times` that it reached. Where it
        stops must not affect the result. At the last good state of a run that blows up, it sets
        `divergence`.
        """

    def conclude(self) -> None:  # noqa: B027
        """The last checks of a run, which may set `divergence`. No checkpoint follows."""

    def warnings(self) -> list[str]:
        """What may make the numbers so far unfit for use, in sentences."""
        return list(self.input_warnings)

    @abstractmethod
    def frame(self) -> dict[str, Piece]:
        """This rank's part of each field."""

    def mask(self) -> Piece:
        """This rank's part of it, if `contents` has one."""
        raise NotImplementedError

    @abstractmethod
    def sample(self) -> Sequence[float]:
        """The present value of each series, at least on rank 0."""

    def take_events(self) -> Sequence[Sequence[float]]:
        """The rows of the event table since the last call."""
        return ()

    @abstractmethod
    def findings(self) -> dict[str, Any]:
        """`outcome`, `settling_time` and any other measure of the run so far, as JSON values."""

    @abstractmethod
    def state(self) -> dict[str, Piece]:
        """This rank's part of each checkpoint array. A resume reads into these same views."""

    @abstractmethod
    def notes(self) -> dict[str, Any]:
        """The rest of the state, as JSON values that are the same on all ranks."""

    @abstractmethod
    def restore(self, notes: dict[str, Any]) -> None:
        """Take back the notes, once the arrays of `state` have been filled."""
