"""A run's outcome, detected in each connected patch of its habitat by itself."""

from collections import Counter
from copy import deepcopy
from typing import Any

from hpc.models.grid.detector import Observation
from hpc.models.grid.landscape.patches import MOST_PATCHES, Patches
from hpc.models.grid.system import System


class Outcomes:
    """The run's outcome is that of the largest patch. It has settled when all patches have."""

    def __init__(self, system: System, patches: Patches) -> None:
        self._system, self._patches = system, patches
        self._detectors = [system.make_detector() for _ in patches.cells]
        if patches.count > MOST_PATCHES + 1:
            self._detectors[-1].is_one_patch = False
        self.settled = False

    def observe(self, time: float, extremes: list[Any], counts: list[Any]) -> None:
        """Both are by patch, as `Measures` has them."""
        forced = time < self._system.forced_until
        self.settled = True
        each = zip(self._detectors, self._patches.cells, extremes, counts, strict=True)
        for detector, cells, own_extremes, (reached, fallen, recurring) in each:
            shares = reached / cells, fallen / cells, recurring / cells
            seen = Observation(time, own_extremes, *shares, forced)
            self.settled &= detector.observe(seen)

    def findings(self) -> dict[str, Any]:
        found = [detector.findings() for detector in self._detectors]
        if self._patches.count == 1:
            return found[0]
        centre = self._system.landscape.grid.centre
        return found[0] | {
            "patches": self._patches.count,
            "patch_cells": self._patches.cells,
            "patch_places": [centre(*cell) for cell in self._patches.first_cells],
            "patch_outcomes": [each["outcome"] for each in found],
            "patch_settling_times": [each["settling_time"] for each in found],
        }

    def survivors(self, patches: int | None = None) -> list[bool] | None:
        """By species, whether it holds a level in any patch or in the largest few, if those have
        settled."""
        found = [detector.survivors() for detector in self._detectors[:patches]]
        if None in found:
            return None
        signed = [each.signed for each in self._system.scheme.species]
        return list(map(any, zip(signed, *filter(None, found), strict=True)))

    def warnings(self) -> list[str]:
        cells: Counter[str] = Counter()
        for detector, count in zip(self._detectors, self._patches.cells, strict=True):
            cells[detector.findings()["outcome"]] += count
        if len(cells) == 1:
            return []
        listed = ", ".join(f"{outcome} in {count} cell(s)" for outcome, count in cells.items())
        return [
            f"domain.mask parts the habitat into {self._patches.count} patches, whose outcomes "
            f"differ: {listed}. The run's outcome is that of the largest; herdsim info has each."
        ]

    def notes(self) -> dict[str, Any]:
        first, *others = (detector.notes() for detector in self._detectors)
        return {"detector": first, "other_detectors": others}

    def restore(self, notes: dict[str, Any]) -> None:
        """Patches with no notes of their own go on from those of the first."""
        others = notes["other_detectors"] or [notes["detector"]] * (len(self._detectors) - 1)
        each = zip(self._detectors, [notes["detector"], *others], strict=True)
        self.settled = all([detector.restore(deepcopy(kept)) for detector, kept in each])  # noqa: C419
