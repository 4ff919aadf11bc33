"""Chooses a fixed step, for a case that needs one and gives none."""

from math import floor, inf, log10

from hpc.driver.timing import Stopwatch
from hpc.errors import InputError
from hpc.models.grid.case import GridCase
from hpc.models.grid.controllers.adaptive import AdaptiveSteps
from hpc.models.grid.keys import DEFAULT_TOLERANCE
from hpc.parallel.communicator import Communicator

# A step times the fastest rate of a reaction, of noise, or of a wave's turning; or over a delay.
_RESOLVED = {"euler": 0.002, "rk3": 0.02}
_STABLE = 0.25  # A step times the fastest rate of decay. Up to 2 is stable, and rates may rise.


def choose_step(case: GridCase, comm: Communicator) -> float:
    """From the rates at the start, which adaptive steps measure. All ranks call this."""
    start = AdaptiveSteps(case.with_steps(tolerance=DEFAULT_TOLERANCE), comm, Stopwatch())
    comm.on_root(start.compile)
    start.allocate()
    start.start()
    rates, delay = start.rates_at_start(), min(start.block.system.landscape.delays, default=inf)
    fastest = max(rates.reactions, rates.turning / 10, rates.noise, 1 / delay)
    needed = max(fastest / _RESOLVED[case.time.method], rates.decay / _STABLE)
    if not needed:
        raise InputError(
            "the start has no rate from which a fixed step could be chosen. Give time.step, or "
            "remove time.method."
        )
    # A round number, so that output falls on whole steps.
    decade = floor(log10(1 / needed))
    steps = (float(f"{digit}e{decade}") for digit in (1, 2, 5))
    return max(step for step in steps if step * needed <= 1 + 1e-9)
