"""What the driver asks of a model's engine.

The driver calls `compile` and `allocate`, then `start` or, on a resume, `restore`. It then calls
`advance` again and again, and between those calls it asks for frames, findings and checkpoints.
`conclude` comes last. docs/architecture.md has a whole small engine as an example.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from hpc.driver.schedule import StepClock
from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from hpc.storage.contents import Contents


class StartOver(NamedTuple):
    """An engine's request to drop its run, and to begin again."""

    choices: dict[str, Any]  # the new values of keys that the case left open
    abandoned: Sequence[Any]  # as in `Choices`
    reason: str  # a sentence on what was seen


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
    start_over: StartOver | None = None  # Its choices have proved wrong, perhaps as it is made.

    def __init__(self, case: Any, comm: Communicator, stopwatch: Stopwatch) -> None:
        self._case, self._comm, self._stopwatch = self.completed(case, comm), comm, stopwatch

    @classmethod
    def completed(cls, case: Any, comm: Communicator) -> Any:
        """The case with a first choice for each key that a run file must know from its start, such
        as the spacing of a grid. See `Case.choosing`."""
        return case

    @classmethod
    def foresee(cls, case: Any, comm: Communicator) -> tuple[Contents, StepClock | None] | None:
        """For an engine that looks at every cell as it is made. From the keys of a completed case
        alone, refuse what cannot fit in memory, and tell the least that the run file will hold."""
        return None

    @property
    def case(self) -> Any:
        """The completed case."""
        return self._case

    @classmethod  # noqa: B027
    def require_runnable(cls, case: Any) -> None:
        """Raise InputError for keys that the theory could use but a run cannot, such as an unstable
        step. It is called on one rank."""

    @classmethod
    def check_inputs(cls, case: Any) -> Sequence[str]:
        """Read the case's files, refuse those that a run would, and return its warnings about them.

        `herdsim submit` calls this on one rank, which may be unable to hold the whole state.
        """
        return ()

    @classmethod
    def workload(cls, case: Any, ranks: int) -> Workload:
        """What a step would cost on so many ranks, for the projections of `herdsim scaling`."""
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
        """Move `time` toward `until`. Return within a fraction of a second, so that a run can
        always pause. Where it stops must not affect the result.

        Returns what `sample` would have given at each of the `sample_times` that it reached. If the
        solution blows up, it stays at the last good state and sets `divergence`.
        """

    def conclude(self) -> None:  # noqa: B027
        """The last checks of a run, which may set `divergence` or `start_over`. No checkpoint
        follows."""

    def warnings(self) -> list[str]:
        """What may make the numbers so far unfit for use, in sentences."""
        return list(self.input_warnings)

    @abstractmethod
    def frame(self) -> dict[str, Piece]:
        """This rank's part of each field."""

    def mask(self) -> Piece:
        """The share of habitat in this rank's cells. It is asked for if `contents` has a mask."""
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
        """This rank's part of each array of a checkpoint. These must be views of the engine's own
        memory, since a resume reads into them."""

    @abstractmethod
    def notes(self) -> dict[str, Any]:
        """The rest of a checkpoint, as JSON values that are the same on all ranks."""

    @abstractmethod
    def restore(self, notes: dict[str, Any]) -> None:
        """Take back the notes, once the arrays of `state` have been filled. Those of an earlier
        release have been brought to today's form by `storage/migrations.py`."""
