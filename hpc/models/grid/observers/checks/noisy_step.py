"""Stops a noisy run whose rates have outgrown the fixed step that herdsim chose for it.

That step suits the start. With a rate k, Euler's steps get a species' variance wrong by about
k × step / 2, long before they become unstable.
"""

from hpc.models.grid.controllers.controller import SCAN, Controller, Observation
from hpc.models.grid.controllers.fixed import FixedStep
from hpc.models.grid.failure import Failure
from hpc.models.grid.observers.checks.fixed_step import FixedStepCheck
from kernels.grid.indicators.linearisation import REACTION_RATE

_MOST_RATE = 0.04  # k × step, for an error of 2 %


class NoisyStep(FixedStepCheck):
    listens_to = SCAN

    @classmethod
    def applies(cls, controller: Controller) -> bool:
        return isinstance(controller, FixedStep) and controller.is_chosen

    def handle(self, seen: Observation) -> None:
        step, rates = self.controller.step, seen.scan.peaks[REACTION_RATE]
        for s in self.system.scheme.noises:
            if rates[s] > _MOST_RATE:
                needed = step * _MOST_RATE / rates[s]
                text = (
                    f"at t = {seen.time:.10g}, {self.system.names[s]} reacts too fast for the step "
                    f"of {step:g} that was chosen at the start, so its fluctuations would be "
                    f"wrong. Give time.step = {needed / 2:.1g} or less."
                )
                seen.fail(Failure(text, hopeless=True))  # The text has its own advice.

    def finalize(self, seen: Observation) -> None:
        self.handle(seen)
