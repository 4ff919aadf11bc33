"""What the step loop asks of a way to take steps, and what it gets back.

As in diffrax, a fixed step is just one more controller. A controller owns the state. It takes the
block to the moments that it is given, and measures it there, without knowing who wants that or why.

A controller counts time in *ticks*. With a fixed step, a tick is one step, so that ticks are exact
integers. With adaptive steps, ticks are simply the model's time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

from hpc.driver.schedule import StepClock
from hpc.driver.timing import Stopwatch
from hpc.models.grid.block import Block, BlockLayout
from hpc.models.grid.case import GridCase
from hpc.models.grid.controllers.rare_species import RareSpecies
from hpc.models.grid.failure import Failure
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from kernels.compile.arrays import Doubles
from kernels.grid.loops.stage_kernel import FLOOR
from kernels.grid.measuring.meter import Measures
from kernels.grid.memory.buffers import Needs

# The work in a batch, in stages times cells. It takes a moment, so that a run can always pause.
CELL_STAGES_PER_CALL = 2e7

# What the kernels can measure at a moment. These are bits, which `|` combines.
MEANS = 1  # of each species over the grid
SWINGS = 2  # each patch's extremes, and its counts of cells that have risen and fallen
SCAN = 4  # bounds on each species' rates, and the floor's tally. Only a fixed step has scans.

Tick = Any  # an int with a fixed step, and else a float
Moment = tuple[Tick, int]  # when, and what to measure


class Scan(NamedTuple):
    """What a scan of every cell has found. Each table is [kind][species]. They are lists, which are
    quicker than arrays at this size: a short line is scanned every few microseconds."""

    peaks: list[list[float]]  # `indicators/linearisation.py` has the kinds
    totals: list[list[float]]  # and these too
    floor_tally: list[list[float]]  # `loops/stage_kernel.py` has the kinds


class Observation:
    """The run at one moment, as the observers see it. It is the same on every rank, but for
    `fields`. An observer may read only what has been measured for it."""

    __slots__ = ("_controller", "_index", "_measures", "is_held", "measured", "scan", "tick")

    def __init__(
        self, controller: "Controller", moment: Moment, measures: Measures, index: int
    ) -> None:
        self._controller, self._measures, self._index = controller, measures, index
        self.tick, self.measured = moment
        self.is_held = False
        if self.measured & SCAN:
            self.scan = Scan(
                measures.peaks[index].tolist(),
                measures.totals[index].tolist(),
                measures.floor_tally[index].tolist(),
            )

    @property
    def time(self) -> float:
        return self._controller.time_at(self.tick)

    @property
    def means(self) -> list[float]:
        """By species. One that is rarer than the floor shows as 0, as it does in frames."""
        cells, sums = self._controller.layout.cells, self._measures.sums[self._index].tolist()
        return [0.0 if -FLOOR < total < FLOOR else total / cells for total in sums]

    @property
    def exact_means(self) -> list[float]:
        """Unlike `means`, these have the same bits on any number of ranks, so that a decision can
        rest on them. They cost more, and all ranks must read them together."""
        totals = self._controller.block.exact_totals(self.fields.values())
        return [total / self._controller.layout.cells for total in totals]

    @property
    def extremes(self) -> list[list[list[float]]]:
        """With SWINGS: [patch][species], each as (-minimum, maximum)."""
        return self._measures.extremes[self._index].tolist()

    @property
    def swing_counts(self) -> list[list[float]]:
        """With SWINGS: by patch, its counts of cells that are reached, fallen and recurring."""
        return self._measures.swings[self._index].tolist()

    @property
    def fields(self) -> dict[str, Piece]:
        """By name, this rank's piece of each species, as a frame would have it. All ranks must read
        this together, and none may write to it."""
        self.hold()
        return self._controller.frame()

    def hold(self) -> None:
        """End the batch here, with the block in its state at this moment."""
        self._controller.return_to(self.tick)
        self.is_held = True

    def fail(self, failure: Failure) -> None:
        """End the run here, as diverged. The first cause that is found is the one reported."""
        self.hold()
        self._controller.failure = self._controller.failure or failure


class Controller(ABC):
    """Making one refuses a grid that cannot fit in memory, and allocates nothing. All ranks call
    each method together, but for `compile`."""

    NEEDS: Needs  # how many copies of the block its stepper keeps
    clock: StepClock | None = None  # of a fixed step
    can_roll_back = False  # whether it can return to any moment of a batch, and not just the last
    most_moments: int  # in the next batch
    block: Block
    rare: RareSpecies

    def __init__(self, case: GridCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        self.case, self.comm, self._stopwatch = case, comm, stopwatch
        self.system = case.system(comm)
        self.layout = BlockLayout(case, self.system, comm, self.NEEDS)
        self.now: Tick = 0
        self.failure: Failure | None = None
        self.start_warnings: list[str] = []
        self._latest: Observation | None = None  # of the state at `now`

    def tick_at(self, time: float) -> Tick:
        return self.clock.steps(time) if self.clock else time

    def time_at(self, tick: Tick) -> float:
        return self.clock.time(tick) if self.clock else float(tick)

    @property
    def time(self) -> float:
        return self.time_at(self.now)

    @property
    @abstractmethod
    def make_stepper(self) -> Callable[..., Any]:
        """Makes the object in `kernels/grid/stepping` that holds the block and steps it."""

    @abstractmethod
    def compile(self) -> None:
        """Compile or load its kernels."""

    def allocate(self) -> None:
        self.block = Block(self.comm, self.layout, self._stopwatch, self.make_stepper)
        self.rare = RareSpecies(self.block)

    def start(self) -> None:
        """Take the case's initial state."""
        wiped_out = self.block.fill_start()
        self.start_warnings = [
            f"the start of {name} lies wholly outside domain.mask, so the run begins with none."
            for name in compress(self.system.names, wiped_out)
        ]

    @abstractmethod
    def horizon(self) -> Tick:
        """The next batch must not go beyond this."""

    def advance(self, moments: Sequence[Moment]) -> Iterator[Observation]:
        """Step through these moments, none of which is before `now`, and give an observation of
        each that was reached. It may stop short, when it has done enough work or fails."""
        measures, reached = self._reach(moments)
        self._latest = None
        for index in range(min(reached, len(moments) - 1)):
            yield Observation(self, moments[index], measures, index)
        if reached == len(moments):
            self._latest = Observation(self, moments[-1], measures, reached - 1)
            yield self._latest

    @abstractmethod
    def _reach(self, moments: Sequence[Moment]) -> tuple[Measures, int]:
        """Returns the measures at these moments, over all ranks, and how many it has reached. It
        sets `now`, and `failure` if no step can be taken."""

    def observe(self, measures: int) -> Observation:
        """Measure the present state. Its means are often known already."""
        if measures == MEANS and self._latest and self._latest.measured & MEANS:
            return self._latest
        moment = [(self.now, measures)]
        # An adaptive step may fail on its way to `now`. Its start can then be shown.
        return next(self.advance(moment), None) or next(self.advance(moment))

    def return_to(self, tick: Tick) -> None:
        """Put the block in its state at this moment of the last batch."""
        if tick != self.now:
            raise RuntimeError("with these steps, only the last moment of a batch can be held")

    @abstractmethod
    def padded_state(self) -> Doubles:
        """The state at `now`, as [species, row, column] with its halo. A rare species is magnified
        in it."""

    def frame(self) -> dict[str, Piece]:
        """This rank's piece of each species at `now`, at its true size."""
        fields = self.padded_state()[self.block.stepper.window]
        return self.block.pieces(self.rare.at_true_size(fields))

    def explain_failure(self) -> str | None:
        return self.failure.text if self.failure else None

    @abstractmethod
    def findings(self) -> dict[str, Any]:
        """What a run reports of its steps."""

    @abstractmethod
    def notes(self) -> dict[str, Any]:
        """Its state for a checkpoint, apart from the block's arrays."""

    @abstractmethod
    def restore(self, notes: dict[str, Any]) -> None:
        """Take back the notes, once the block's arrays have been read."""
