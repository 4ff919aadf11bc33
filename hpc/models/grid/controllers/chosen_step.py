"""Chooses a fixed step, for a case that gives no `time.step` but names a `time.method`, or has both
noise and a delay.

The step must resolve the fastest process at the start, and be well within the limit of stability.
The adaptive controller measures those rates anyway, so one is started here just to ask it.
"""

from math import floor, inf, log10

from hpc.driver.timing import Stopwatch
from hpc.errors import InputError
from hpc.models.grid.case import GridCase
from hpc.models.grid.controllers.adaptive import AdaptiveSteps
from hpc.models.grid.keys import DEFAULT_TOLERANCE
from hpc.parallel.communicator import Communicator

# By method, the most that a step may be, as a share of the fastest process's time scale.
_RESOLVED = {"euler": 0.002, "rk3": 0.02}
_STABLE = 0.25  # A step times the fastest rate of decay. Up to 2 is stable, but rates may rise.


def choose_step(case: GridCase, comm: Communicator) -> float:
    """All ranks call this."""
    adaptive = AdaptiveSteps(case.with_steps(tolerance=DEFAULT_TOLERANCE), comm, Stopwatch())
    comm.on_root(adaptive.compile)
    adaptive.allocate()
    adaptive.start()
    rates, delay = adaptive.rates_at_start(), min(adaptive.system.landscape.delays, default=inf)
    # The rates are those of the reactions, of waves and of the noise's growth in variance. That of
    # waves is for the shortest, which need not be resolved as well as the rest.
    fastest = max(rates.reactions, rates.frequency / 10, rates.noise, 1 / delay)
    steps_per_time = max(fastest / _RESOLVED[case.time.method], rates.decay / _STABLE)
    if not steps_per_time:
        raise InputError(
            "the start has no rate from which a fixed step could be chosen. Give time.step, or "
            "remove time.method."
        )
    # A round number, so that output falls on whole steps.
    decade = floor(log10(1 / steps_per_time))
    steps = (float(f"{digit}e{decade}") for digit in (1, 2, 5))
    return max(step for step in steps if step * steps_per_time <= 1 + 1e-9)
