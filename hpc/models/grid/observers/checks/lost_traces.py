"""Fails a run in which a species should have come back from a trace that the floor has taken.

A density below the floor is set to zero, and stays there. In the exact solution a trace is left,
which grows again if conditions improve. A species that is rare everywhere is followed further down
(`controllers/rare_species.py`), but not one that is rare in one region and common in another. So
the floor's accounts bound how much such a trace would have grown since.
"""

from math import log

from hpc.models.grid.controllers.controller import Observation
from hpc.models.grid.failure import Failure
from hpc.models.grid.observers.checks.floor import FloorAccounts
from hpc.models.grid.observers.observer import Check
from kernels.grid.loops.stage_kernel import FLOOR

# The logarithm of a growth after which a lost trace would be ahead of any that has replaced it.
_RETURN = log(1e20)


class LostTraces(Check):
    def finalize(self, seen: Observation) -> None:
        doublings = self.block.stepper.memory.doublings
        for s, regrowth in self.run.observer(FloorAccounts).regrowths().items():
            if regrowth > _RETURN + doublings[s] * log(2):
                name = self.system.names[s]
                text = (
                    f"{name} fell below {FLOOR:g} in some cells and was set to zero, but the "
                    "equations leave a trace there, which grows again. If so few are extinct, "
                    f"add a small loss such as - 1e-12 * ({name} > 0). If not, solve for its "
                    "logarithm as a signed species, or run each patch of a mask by itself."
                )
                seen.fail(Failure(text, hopeless=True))
