"""Checks that adaptive steps have kept enough of the past for their delays.

The history holds a limited number of states, and interpolates between them. When a delay spans more
steps than that, it drops the state that is least missed, and records the error that this makes.
"""

from math import ceil

from hpc.models.grid.controllers.adaptive import AdaptiveSteps
from hpc.models.grid.controllers.controller import Controller, Observation
from hpc.models.grid.failure import Failure
from hpc.models.grid.observers.observer import Check

_WORST = 1000  # tolerances: a past that is further off ends the run


class DelayHistory(Check):
    controller: AdaptiveSteps

    @classmethod
    def applies(cls, controller: Controller) -> bool:
        return isinstance(controller, AdaptiveSteps) and bool(controller.system.scheme.delays)

    def finalize(self, seen: Observation) -> None:
        for text in self._errors_above(_WORST):
            seen.fail(Failure(text))

    def warnings(self) -> list[str]:
        return self._errors_above(1)

    def _errors_above(self, tolerances: float) -> list[str]:
        """The advice assumes that the error falls with the fourth power of the states kept."""
        history, kept = self.block.stepper.history, self.case.time.moments_kept
        tolerance = self.controller.control.tolerance
        return [
            f"the delays span more steps than the {kept} states that are kept, which puts "
            f"{self.system.names[s]} in the past off by up to {error:.1g} of its size. Raise "
            f"time.history, say to {ceil(kept * 1.5 * (error / tolerance) ** 0.25)}."
            for s, error in zip(history.species, history.errors, strict=True)
            if error > tolerances * tolerance
        ]
