"""Keeps the scale in which a fixed step measures and holds each species.

No unit of density is known beforehand. So scans and the floor's tally count each species in units
of its *size*, which is about the largest value that it has had. A species that nears the floor is
also held magnified (`controllers/rare_species.py`). Both follow the maxima that scans find.
Adaptive steps find those in every step, and do the same by themselves.
"""

from collections.abc import Iterable
from itertools import count
from operator import gt
from typing import Any

import numpy as np

from hpc.models.grid.controllers.controller import SCAN, Observation, Tick
from hpc.models.grid.observers.checks.fixed_step import FixedStepCheck
from hpc.models.grid.observers.checks.floor import FloorAccounts
from hpc.models.grid.observers.observer import Run
from kernels.grid.indicators.linearisation import SIZE

_HEADROOM = 1.25  # A species' size is updated when it has grown by this factor.
_WHILE_RARE = 50  # steps between scans, in which a magnified species cannot outgrow its range


class SpeciesScales(FixedStepCheck):
    """It comes before the other checks, which then find a scan in the new units."""

    measures = listens_to = SCAN

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.ceilings = [0.0] * len(self.system.names)  # Above its own, a species gets a new size.

    def schedule(self, now: Tick) -> Iterable[Tick]:
        if not self.controller.rare.is_any_magnified:
            return ()
        return count(now - now % _WHILE_RARE + _WHILE_RARE, _WHILE_RARE)

    def handle(self, seen: Observation) -> None:
        self._update_sizes(seen)
        maxima, rare = seen.scan.peaks[SIZE], self.controller.rare
        if not rare.are_in_range(maxima):
            seen.hold()
            rare.rescale(np.array(maxima))

    def finalize(self, seen: Observation) -> None:
        self._update_sizes(seen)

    def _update_sizes(self, seen: Observation) -> None:
        maxima = seen.scan.peaks[SIZE]
        if not any(map(gt, maxima, self.ceilings)):
            return
        seen.hold()
        self.run.observer(FloorAccounts).close_tally(seen)
        each = zip(maxima, self.ceilings, strict=True)
        self._set([most * _HEADROOM if most > ceiling else ceiling for most, ceiling in each])
        seen.scan = self.controller.observe(SCAN).scan

    def _set(self, ceilings: list[float]) -> None:
        """A species that has always been absent has the size 1."""
        self.ceilings = ceilings
        self.block.stepper.memory.sizes[...] = [each / _HEADROOM or 1.0 for each in ceilings]

    def restore(self, notes: dict[str, Any]) -> None:
        """`Stability` stores the ceilings, as the first row of its thresholds."""
        if stored := notes["checks"]["stability"]:
            self._set(stored["checked"][SIZE])
        else:
            self.initialize(self.controller.observe(SCAN))
