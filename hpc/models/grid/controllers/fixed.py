"""The controller for a fixed step.

It keeps two copies of the block, and a *pass* of many steps reads one and writes the other. So
when a pass blows up, the state from before it is still there.

A small grid on one rank takes a whole batch of passes in one compiled call, on the guess that no
observer will need to stop it. If one does, the batch is rolled back, and taken again only that far.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from hpc.driver.schedule import StepClock
from hpc.driver.timing import Stopwatch
from hpc.errors import InputError
from hpc.models.grid.block import Block, Cell
from hpc.models.grid.case import GridCase
from hpc.models.grid.controllers.blow_up import explain_blow_up
from hpc.models.grid.controllers.chosen_step import choose_step
from hpc.models.grid.controllers.controller import (
    CELL_STAGES_PER_CALL,
    MEANS,
    SCAN,
    SWINGS,
    Controller,
    Moment,
)
from hpc.models.grid.failure import Failure
from hpc.models.grid.landscape.landscape import require_stable_diffusion
from hpc.parallel.communicator import Communicator
from kernels.compile.arrays import Doubles
from kernels.grid.discretise.stencils.differences import WEIGHTS
from kernels.grid.measuring.meter import Measures
from kernels.grid.stepping.fixed_stepper import FixedStepper, Pass, Taken

_MOST_STEPS = 2**50  # Beyond this, a float64 time no longer names one step.
_MOMENTS_PER_BATCH = 64
_FEW_CELLS = 2**15  # Up to here, Python's share of a pass matters, and a copy of the grid does not.
# By the bits of a moment: whether its pass ends with a survey, with swings, and with a scan.
_PASS_FLAGS = [
    (bool(bits & (MEANS | SWINGS)), bool(bits & SWINGS), bool(bits & SCAN)) for bits in range(8)
]


def require_usable_step(case: GridCase, step: float) -> None:
    """Refuse what can be seen from the keys alone, without laying the case on its grid."""
    end, domain = case.time.end, case.domain
    if end / step > _MOST_STEPS:
        raise InputError(
            f"time.end = {end:g} is {end / step:.3g} steps of time.step = {step:g}, and the limit "
            f"is {_MOST_STEPS:.3g}. End earlier or step further."
        )
    if 0 < end < step:
        raise InputError(
            f"time.end = {end:g} is less than one time.step = {step:g}. End later or take shorter "
            "steps."
        )
    if domain.spacing and (diffusivities := case.uniform_diffusivities()):
        name = max(reversed(diffusivities), key=diffusivities.__getitem__)
        ndim, spacing, fastest = len(domain.size), domain.cell_width, diffusivities[name]
        stencil_weight = 2 * ndim * sum(WEIGHTS[domain.order][::2])
        cause = f"for {name}: spacing {spacing:g}, diffusivity {fastest:g}, {ndim}D"
        require_stable_diffusion(step, stencil_weight * fastest / spacing**2, cause)


class FixedStep(Controller):
    """Making one raises StepTooLong if diffusion alone forbids the step."""

    NEEDS = FixedStepper.NEEDS
    make_stepper = FixedStepper
    block: Block[FixedStepper]
    clock: StepClock

    def __init__(self, case: GridCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        self.is_chosen = not case.time.step  # by herdsim, and not by the user
        self.step = case.time.step or choose_step(case, comm)
        super().__init__(case.with_steps(step=self.step), comm, stopwatch)
        self.clock, layout = StepClock(self.step), self.layout
        is_periodic = any(self.system.landscape.grid.periodic)
        self._exchanges_halos = comm.size > 1 or (is_periodic and layout.split.halo > 0)
        # A batch overwrites the history of delays, which is too large to save.
        self.can_roll_back = layout.cells <= _FEW_CELLS and not (
            self._exchanges_halos or self.system.scheme.delays
        )
        self.most_moments = _MOMENTS_PER_BATCH if self.can_roll_back else 1

    def compile(self) -> None:
        self.layout.stepper_of_one_cell(self.make_stepper).take([Pass(0)])

    def allocate(self) -> None:
        super().allocate()
        per_pass = self.block.stepper.most_steps
        passes = 1 if self._exchanges_halos else CELL_STAGES_PER_CALL / self.layout.cells / per_pass
        self._steps_per_batch = per_pass * max(1, int(passes))

    def horizon(self) -> int:
        steps = self._steps_per_batch
        # The sampler's ring has room for the snapshots of a batch that at most doubles the run.
        # A longer one would overwrite those that a rollback needs.
        return self.now + (min(steps, self.now + 1) if self.can_roll_back else steps)

    def _reach(self, moments: Sequence[Moment]) -> tuple[Measures, int]:
        passes, before = [], self.now
        for tick, measures in moments:
            passes.append((tick - before, *_PASS_FLAGS[measures]))  # quicker to make than a `Pass`
            before = tick
        self._first_step, self._passes = self.now, passes  # for a rollback
        if len(passes) > 1:
            self._saved = self.block.stepper.save_state()
        if self.can_roll_back:
            self.most_moments = min(2 * self.most_moments, _MOMENTS_PER_BATCH)
        taken = self._take(passes)
        if taken.failed and taken.passes:
            # An observer may end the run earlier. If none does, the next batch fails at once.
            self._roll_back(taken.passes)
        elif taken.failed:
            self._find_failing_step()
        return taken.measures, taken.passes

    def return_to(self, tick: int) -> None:
        if tick != self.now:
            step, count = self._first_step, 0
            while step < tick:
                step, count = step + self._passes[count][0], count + 1
            self._roll_back(count)

    def _roll_back(self, kept: int) -> None:
        """Undo the last batch, and take its first passes again. The next batches start short, since
        one reason to stop is often followed by another."""
        self.block.stepper.roll_back(self._saved)
        self.now, self._latest, self.most_moments = self._first_step, None, 1
        self._take(self._passes[:kept])

    def _find_failing_step(self) -> None:
        """From the state before a pass that blew up, go on one step at a time."""
        while not (cell := self._take([Pass(1)]).failed):
            pass
        self.failure = explain_blow_up(self.block, cell, self.time, self.now)

    def _take(self, passes: Sequence[tuple]) -> Taken:
        """Take these passes on all ranks. The measures and any failed cell are the whole grid's."""
        if not self._exchanges_halos:
            taken = self.block.stepper.take(passes, self.now)
            self.now = taken.step
            return (
                taken._replace(failed=self._in_whole_grid(taken.failed)) if taken.failed else taken
            )
        first = Pass(*passes[0])  # It is the only one.
        if not (first.steps and first.scan):
            return self._take_with_halo(first)
        # The scan needs a halo of the new state.
        taken = self._take_with_halo(first._replace(scan=False))
        if taken.failed:
            return taken
        scanned = self._take_with_halo(Pass(0, scan=True)).measures
        surveyed = {name: getattr(taken.measures, name) for name in ("sums", "swings", "extremes")}
        return taken._replace(measures=scanned._replace(**surveyed))

    def _take_with_halo(self, one: Pass) -> Taken:
        block = self.block
        if one.steps or (one.scan and self.system.scheme.linearisation.reads_neighbours):
            block.fill_halos()
        counts = block.stepper.save_counts()
        taken = block.stepper.take([one], self.now)
        self._stopwatch.charge("compute")
        has_failed = self.comm.max(taken.failed is not None)
        self._stopwatch.charge("exchange")
        if has_failed:
            if not taken.failed:
                block.stepper.undo_pass(counts)
            return Taken(0, self.now, taken.measures, self._in_whole_grid(taken.failed))
        if one.survey or one.scan:
            found = taken.measures
            sums = found.sums, found.floor_tally, found.totals, found.swings
            block.reduce(sums, maxima=(found.peaks, found.extremes))
        self.now = taken.step
        return taken

    def _in_whole_grid(self, cell: Cell | None) -> Cell:
        """The first of the cells that some ranks name, each by its place in that rank's block."""
        block = self.block
        if cell:
            rows, columns = block.grid.shape
            cell = (block.rows.start + cell[0]) % rows, (block.columns.start + cell[1]) % columns
        return min(found for found in self.comm.allgather(cell) if found)

    def padded_state(self) -> Doubles:
        return self.block.stepper.padded()

    def explain_failure(self) -> str | None:
        return self.failure.with_advice_on_step() if self.failure else None

    def findings(self) -> dict[str, Any]:
        return {"step": self.step} if self.is_chosen else {}

    def notes(self) -> dict[str, Any]:
        status = {"warnings": self.start_warnings, "failure": self.failure and asdict(self.failure)}
        return {"steps": self.now, "checks": status} | self.rare.notes()

    def restore(self, notes: dict[str, Any]) -> None:
        self.now, status = notes["steps"], notes["checks"]
        self.start_warnings = status["warnings"]
        self.failure = status["failure"] and Failure(**status["failure"])
        self.rare.restore(notes)
        self.block.fill_halos_of_history(self.block.stepper.history.planes)
