"""All the checks of one run. What they decide is the same on every rank."""

from dataclasses import asdict
from typing import Any

from hpc.driver.schedule import StepClock
from hpc.models.grid.block import FixedBlock
from hpc.models.grid.controllers.rare_species import RareSpecies
from hpc.models.grid.observers.checks.floor import FloorLedger
from hpc.models.grid.observers.checks.stability import StabilityMonitor
from hpc.models.grid.observers.checks.step_errors import StepErrors
from hpc.models.grid.system import Failure
from kernels.grid.indicators.linearisation import REACTION_RATE, SIZE
from kernels.grid.measuring.measures import Measures
from kernels.grid.stepping.batch import Pass

_WHILE_RARE = 50  # steps between scans, in which a magnified species cannot outgrow its range
# A step times a noisy species' rate. Its variance is wrong by half of that, which is 2 %.
_MOST_NOISY_PACE = 0.04


class StepChecks:
    def __init__(
        self, block: FixedBlock, clock: StepClock, rare: RareSpecies, is_step_chosen: bool
    ) -> None:
        self._is_step_chosen = is_step_chosen
        self._block, self._system, self._clock = block, block.system, clock
        self.monitor = StabilityMonitor(block.system.scheme, block.system.forced_until)
        self.floor = FloorLedger(block.system)
        self.errors, self._rare = StepErrors(block), rare
        self.failure: Failure | None = None
        self.doubts: list[str] = []

    def is_routine(self, steps: int, measures: Measures, index: int = 0) -> bool:
        """Takes in the scan after a pass, and returns whether `check` has nothing more to do."""
        sizes, peaks = self._block.stepper.memory.sizes.tolist(), measures.peaks[index].tolist()
        tally, totals = measures.floored[index].tolist(), measures.totals[index].tolist()
        too_much = self.floor.enter(steps, sizes, tally, totals, peaks)
        is_in_range = self._rare.are_in_range(peaks[SIZE])
        is_in_doubt = too_much or self._outpaced(steps, peaks[REACTION_RATE])
        return not is_in_doubt and is_in_range and self.monitor.is_routine(steps, peaks)

    def _outpaced(self, steps: int, paces: list[float]) -> Failure | None:
        """A step that herdsim chose for noise suits the start, and rates may have risen since."""
        scheme = self._system.scheme
        for s in scheme.noises if self._is_step_chosen else ():
            if paces[s] > _MOST_NOISY_PACE:
                needed = scheme.step * _MOST_NOISY_PACE / paces[s]
                return Failure(
                    f"at t = {self._clock.time(steps):.10g}, {self._system.names[s]} reacts too "
                    f"fast for the step of {scheme.step:g} that was chosen at the start, so its "
                    f"fluctuations would be wrong. Give time.step = {needed / 2:.1g} or less.",
                    hopeless=True,  # It has its own advice.
                )
        return None

    def next_scan(self, steps: int) -> int:
        regular = self.monitor.next_scan(steps)
        return (
            min(regular, steps - steps % _WHILE_RARE + _WHILE_RARE) if self._rare.any else regular
        )

    def check(self, steps: int, last: bool = False) -> None:
        """Whether the step is still stable, and the floor harmless. Collective."""
        block, time, scan = self._block, self._clock.time(steps), [Pass(0, scan=True)]
        measures = block.take(scan, steps).measures
        if self.monitor.grow(measures.peaks[0]):
            if steps:
                self.is_routine(steps, measures)
            self.floor.tally_cleared()
            block.stepper.floored[...] = 0
            block.stepper.memory.sizes[...] = self.monitor.sizes
            measures = block.take(scan, steps).measures
        self.is_routine(steps, measures)
        self.failure = (
            self.failure
            or self._outpaced(steps, measures.peaks[0, REACTION_RATE].tolist())
            or self.floor.failure(block, time, last)
            or self.monitor.check(block, steps, time, measures.peaks[0], last)
        )
        if not last:
            self._rare.rescale(measures.peaks[0, SIZE])

    def conclude(self, steps: int) -> None:
        self.check(steps, last=True)
        if not self.failure and (lost := self._rare.lost_return(self.floor.regrowths())):
            self.failure = Failure(lost, hopeless=True)
        if not self.failure:
            self.failure, doubts = self.errors.verdict(steps)
            self.doubts += self.monitor.warnings() + doubts

    def notes(self) -> dict[str, Any]:
        floored = self._block.stepper.floored.copy()
        self._block.comm.allreduce_sum(floored)
        return {
            "stability": self.monitor.notes(),
            "floor": self.floor.notes(),
            "errors": self.errors.notes(),
            "floored": floored.tolist(),
            "warnings": self.doubts,
            "failure": self.failure and asdict(self.failure),
        }

    def restore(self, notes: dict[str, Any], steps: int) -> None:
        """Checks whose notes are None start at this step."""
        self.doubts = notes["warnings"]
        self.failure = notes["failure"] and Failure(**notes["failure"])
        self.errors.restore(notes["errors"], steps)
        if notes["stability"] is None:
            self.floor.begin_at(steps)
            self.check(steps)
            return
        self.monitor.restore(notes["stability"])
        self.floor.restore(notes["floor"])
        stepper = self._block.stepper
        stepper.memory.sizes[...] = self.monitor.sizes
        stepper.floored[...] = notes["floored"] if self._block.comm.is_root else 0
