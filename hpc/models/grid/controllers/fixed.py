"""Takes fixed steps in passes, cut wherever something is to be measured."""

from collections.abc import Sequence
from typing import Any

from hpc.driver.schedule import StepClock
from hpc.driver.timing import Stopwatch
from hpc.models.grid.block import Cell, FixedBlock
from hpc.models.grid.case import GridCase
from hpc.models.grid.controllers.blow_up import explain_failure
from hpc.models.grid.controllers.chosen_step import choose_step
from hpc.models.grid.controllers.controller import CELL_STAGES_PER_CALL, Simulation
from hpc.models.grid.observers.checks.step_checks import StepChecks
from hpc.models.grid.observers.sampler import RegimeWatch
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from kernels.grid.measuring.measures import Measures
from kernels.grid.stepping.batch import Pass
from kernels.grid.stepping.fixed_stepper import Stepper

_PASSES_PER_BATCH = 64
_STEPS_PER_SAMPLE = 100  # of the probes, at first
_FEW_CELLS = 2**15  # Up to here, Python's share of a pass matters, and a copy of the grid does not.


class FixedSteps(Simulation):
    """Making one raises StepTooLong if diffusion alone forbids the step."""

    block: FixedBlock
    clock: StepClock
    _NEEDS = Stepper.NEEDS

    def __init__(self, case: GridCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        self._is_chosen, self._step = not case.time.step, case.time.step or choose_step(case, comm)
        super().__init__(case.with_steps(step=self._step), comm, stopwatch)
        self.clock, self.steps = StepClock(self._step), 0
        self._last_probed = -1  # the step of the last sample that is planned
        self._means: list[float] | None = None  # of the present state, if they are known
        interval = min(self._system.make_detector().interval, 1e15 * self._step)
        self._steps_per_observation = max(1, self.clock.steps(interval))
        has_halo = comm.size > 1 or (any(self._system.landscape.grid.periodic) and self._split.halo)
        self.batches = not (has_halo or self._system.scheme.delays) and self.cells <= _FEW_CELLS
        self._most_passes = _PASSES_PER_BATCH**self.batches

    def compile(self) -> None:
        self._tiny(Stepper).take([Pass(0)])

    def allocate(self) -> None:
        self._allocate(FixedBlock, Stepper)
        self.checks = StepChecks(self.block, self.clock, self._rare, self._is_chosen)
        # Samples that fall on observations cost no pass of their own.
        is_near = self._steps_per_observation <= 2 * _STEPS_PER_SAMPLE
        spacing = self._steps_per_observation if is_near else _STEPS_PER_SAMPLE
        self._watch = RegimeWatch(self.block, self._step, spacing)

    def start(self) -> None:
        self.checks.doubts = self._fill_start()
        self._take([Pass(0, survey=True, swings=True)])
        self.checks.check(self.steps)
        self._update_status()

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        passes, sampled = self._plan(self.clock.steps(until), sample_times)
        means, failed = self._take(passes)
        # Every rank still has the state from before the pass that failed: find the very step.
        if failed:
            while not (failed := self._take([Pass(1)])[1]):
                pass
            self.checks.failure = explain_failure(
                self._system, self.block, failed, self.time, self.steps
            )
        self._update_status()
        return [means[index] for index in sampled if index < len(means)]

    def sample(self) -> Sequence[float]:
        return self._means or self._take([Pass(0, survey=True)])[0][0]

    def _update_status(self) -> None:
        self.divergence = self.checks.failure.text if self.checks.failure else None

    def _plan(self, last: int, sample_times: Sequence[float]) -> tuple[list[Pass], list[int]]:
        """Passes toward step `last`, and which of them end at a sample."""
        passes: list[Pass] = []
        sampled: list[int] = []
        sample_steps = map(self.clock.steps, sample_times)
        most_steps = self.block.stepper.most_steps
        now, next_sample = self.steps, next(sample_steps, last + 1)
        next_observation = next_scan = now
        *probed, self._last_probed = self._watch.coming_steps(now, last)
        probed_steps, next_probed = iter(probed), now
        last = int(min(last, self.checks.errors.next_step()))
        # A batch may be taken back, and so must not overwrite the stills from before it.
        far_enough = min(
            last, self._last_probed, now + min(CELL_STAGES_PER_CALL / self.cells, now + 1)
        )
        while now < far_enough and len(passes) < self._most_passes:
            if next_observation == now:
                next_observation += self._steps_per_observation - now % self._steps_per_observation
            if next_scan == now:
                next_scan = self.checks.next_scan(now)
            if next_probed == now:
                next_probed = next(probed_steps, self._last_probed)
            stop = min(
                last, next_observation, next_scan, next_sample, next_probed, now + most_steps
            )
            survey = observe = stop == next_observation
            if stop == next_sample:
                sampled.append(len(passes))
                survey, next_sample = True, next(sample_steps, last + 1)
            passes.append(Pass(stop - now, survey, observe, stop == next_scan))
            now = stop
        return passes, sampled

    def _take(self, passes: list[Pass]) -> tuple[list[list[float]], Cell | None]:
        """The means after each pass that was kept, and the cell at which the next failed."""
        first_step, is_batch = self.steps, len(passes) > 1
        snapshot = self.block.stepper.snapshot() if is_batch else []
        # A single pass leaves its scan to `check`, which fills the halo first.
        asked = passes if is_batch else [passes[0]._replace(scan=False)]
        taken = self.block.take(asked, first_step)
        kept, needs_check = self._review(passes[: taken.passes], taken.measures, is_batch)
        if kept < taken.passes:
            self.block.stepper.go_back_to(snapshot)
            self.block.take(passes[:kept], first_step)
        self.time = self.clock.time(self.steps)
        grown = min(2 * self._most_passes, _PASSES_PER_BATCH**self.batches)
        self._most_passes = 1 if kept < taken.passes else grown
        if self.steps == self._last_probed:
            self._watch.review_if_due()
        if self.steps == self.checks.errors.next_step():
            self.checks.errors.record(self.steps)
        if needs_check:
            self.checks.check(self.steps)
        self._stopwatch.charge("compute")
        means = self._means_of(taken.measures.sums[:kept])
        if kept:
            self._means = means[-1] if passes[kept - 1].survey else None
        return means, None if kept and (needs_check or self.finished) else taken.failed

    def _review(self, passes: list[Pass], measures: Measures, scanned: bool) -> tuple[int, bool]:
        """Count passes in, up to one after which the run ends or needs a closer check. Returns how
        many, and whether it needs that."""
        extremes, swings = measures.extremes.tolist(), measures.swings.tolist()
        for index, each in enumerate(passes):
            self.steps += each.steps
            if each.swings:
                self._outcomes.observe(self.clock.time(self.steps), extremes[index], swings[index])
                self.checks.errors.observe(self.steps, extremes[index][0])
            needs_check = each.scan and not (
                scanned and self.checks.is_routine(self.steps, measures, index)
            )
            if needs_check or self.finished:
                return index + 1, needs_check
        return len(passes), False

    def frame(self) -> dict[str, Piece]:
        return self._pieces(self._rare.as_they_are(self.block.stepper.fields))

    def warnings(self) -> list[str]:
        found = [*self.input_warnings, *self.checks.doubts]
        if not self.checks.failure:
            found += self.checks.floor.warnings() + self._outcomes.warnings()
        return found

    def findings(self) -> dict[str, Any]:
        found = self._outcomes.findings() | self._conclusions
        found["floor_added"] = self.checks.floor.added()
        return found | ({"step": self._step} if self._is_chosen else {})

    def notes(self) -> dict[str, Any]:
        own = {"steps": self.steps, "checks": self.checks.notes()}
        return own | self._rare.notes() | self._outcomes.notes() | self._watch.notes()

    def restore(self, notes: dict[str, Any]) -> None:
        self.steps = notes["steps"]
        self.time = self.clock.time(self.steps)
        self._rare.restore(notes)
        self._outcomes.restore(notes)
        self._watch.restore(notes, self.steps)
        self.block.fill_halos_of_history(self.block.stepper.history.planes)
        self.checks.restore(notes["checks"], self.steps)
        self._update_status()
