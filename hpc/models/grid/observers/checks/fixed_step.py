"""What the checks of a fixed step have in common.

They rest on *scans*. A scan is a pass over all cells that takes no step, and finds bounds on each
species' size and rates (`kernels/grid/indicators/linearisation.py`). Most scans show that all is
well, and the batch goes on. Only a scan that leaves a doubt is held for a closer look.
"""

from hpc.models.grid.controllers.controller import Controller
from hpc.models.grid.controllers.fixed import FixedStep
from hpc.models.grid.observers.observer import Check


class FixedStepCheck(Check):
    """Adaptive steps control their own error, and need none of these. Ticks are steps here."""

    controller: FixedStep

    @classmethod
    def applies(cls, controller: Controller) -> bool:
        return isinstance(controller, FixedStep)
