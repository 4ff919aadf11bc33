"""Observes a run's outcome, in each connected patch of its habitat by itself.

The model's `OutcomeDetector` names the outcome. This module tells one detector for each patch what
has been measured, at times that do not depend on the output.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from copy import deepcopy
from itertools import count, islice
from typing import Any

from hpc.models.grid.controllers.adaptive import AdaptiveSteps
from hpc.models.grid.controllers.controller import MEANS, SWINGS, Observation, Tick
from hpc.models.grid.landscape.patches import MOST_PATCHES
from hpc.models.grid.observers.observer import Observer, Run
from hpc.models.grid.system import PatchState

# In an unknown unit of time, observations come as often as the reactions act. Movement is mostly
# far faster, and may act this many times between two observations.
_TRANSPORT_PER_OBSERVATION = 10.0


class Outcomes(Observer):
    """The run's outcome is that of the largest patch. It has settled when all patches have."""

    measures = MEANS | SWINGS
    interval: float

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._patches = self.block.patches
        self._detectors = [self.system.make_detector() for _ in self._patches.cells]
        if self._patches.count > MOST_PATCHES + 1:
            self._detectors[-1].is_one_patch = False
        self._may_end_run = self.case.time.stop_when_settled
        self.interval = self._detectors[0].interval
        self._next_multiple = 0  # With adaptive steps, it is next due after this many intervals.
        self.steps_apart = 0  # With a fixed step, it is due at the multiples of this.
        if clock := self.controller.clock:
            self.steps_apart = max(1, clock.steps(min(self.interval, 1e15 * float(clock.step))))

    def schedule(self, now: Tick) -> Iterable[Tick]:
        if self.steps_apart:
            return count(now - now % self.steps_apart + self.steps_apart, self.steps_apart)
        # An adaptive batch cannot be rolled back, so it ends wherever the run might.
        return islice(self._widening_times(), 1 if self._may_end_run else None)

    def _widening_times(self) -> Iterator[float]:
        multiple = self._next_multiple
        while True:
            yield multiple * self.interval
            multiple = self._multiple_after(multiple)

    def _multiple_after(self, multiple: int) -> int:
        return multiple + 1 + multiple // self._detectors[0].even_intervals

    def initialize(self, seen: Observation) -> None:
        if isinstance(self.controller, AdaptiveSteps) and not self.system.is_preset:
            rates = self.controller.rates_at_start()
            rate = max(rates.reactions, max(rates) / _TRANSPORT_PER_OBSERVATION) or 1.0
            self.interval = max(self.interval, float(f"{1 / rate:.0e}"))
        self.handle(seen)

    def handle(self, seen: Observation) -> None:
        time, is_settled = seen.time, True
        is_forced = time < self.system.forced_until
        for detector, cells, extremes, (reached, fallen, recurring) in zip(
            self._detectors, self._patches.cells, seen.extremes, seen.swing_counts, strict=True
        ):
            shares = reached / cells, fallen / cells, recurring / cells
            is_settled &= detector.observe(PatchState(time, extremes, *shares, is_forced))
        if not self.steps_apart:
            self._next_multiple = self._multiple_after(self._next_multiple)
        if is_settled and self._may_end_run:
            self.is_finished = True
            seen.hold()

    def survivors(self, patches: int | None = None) -> list[bool] | None:
        """By species, whether it holds a level above zero in any patch, or in any of the largest
        few. It is None unless those have all settled. A signed species always survives."""
        found = [detector.survivors() for detector in self._detectors[:patches]]
        if None in found:
            return None
        signed = [each.signed for each in self.system.scheme.species]
        return list(map(any, zip(signed, *filter(None, found), strict=True)))

    def findings(self) -> dict[str, Any]:
        found = [detector.findings() for detector in self._detectors]
        if self._patches.count == 1:
            return found[0]
        return found[0] | {
            "patches": self._patches.count,
            "patch_cells": self._patches.cells,
            "patch_places": [self.block.grid.centre(*cell) for cell in self._patches.first_cells],
            "patch_outcomes": [each["outcome"] for each in found],
            "patch_settling_times": [each["settling_time"] for each in found],
        }

    def warnings(self) -> list[str]:
        cells: Counter[str] = Counter()
        for detector, patch_cells in zip(self._detectors, self._patches.cells, strict=True):
            cells[detector.findings()["outcome"]] += patch_cells
        if len(cells) == 1:
            return []
        listed = ", ".join(f"{outcome} in {number} cell(s)" for outcome, number in cells.items())
        return [
            f"domain.mask parts the habitat into {self._patches.count} patches, whose outcomes "
            f"differ: {listed}. The run's outcome is that of the largest; herdsim info has each."
        ]

    def notes(self) -> dict[str, Any]:
        first, *others = (detector.notes() for detector in self._detectors)
        notes = {"detector": first, "other_detectors": others}
        if self.steps_apart:
            return notes
        return notes | {"interval": self.interval, "intervals_observed": self._next_multiple}

    def restore(self, notes: dict[str, Any]) -> None:
        """Patches with no notes of their own go on from those of the first."""
        if not self.steps_apart:
            self.interval = max(self.interval, notes["interval"])
            self._next_multiple = notes["intervals_observed"]
        others = notes["other_detectors"] or [notes["detector"]] * (len(self._detectors) - 1)
        each = zip(self._detectors, [notes["detector"], *others], strict=True)
        are_settled = [detector.restore(deepcopy(stored)) for detector, stored in each]
        self.is_finished = self._may_end_run and all(are_settled)
