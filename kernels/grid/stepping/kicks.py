"""When adaptive steps get their noise.

Time is cut into intervals. All of an interval's noise comes at its middle, as one *kick*, and steps
follow the equations without noise in between. That is Strang's splitting. At an interval's end, a
variance that decays at the rate k is wrong by (k × interval)² / 6. An interval is chosen before its
noise is drawn and is never taken back, so that no choice can favour some random numbers.

An event cannot be foreseen when an interval is chosen. So where there may be any, each step is
followed by its own kick instead. That is Lie's splitting, which is of first order.
"""

from math import ceil, inf, sqrt

from kernels.compile.decorators import borrowing
from kernels.grid.loops import adaptive_kernels as peak
from kernels.grid.stepping.error_control import LARGEST, MOST_MASS, Controller, rate_of

# The shortest waves hold little of the variance, so diffusion may be this much less resolved.
_LEEWAY_OF_TRANSPORT = 6.0
_LARGEST_KICK = 20.0  # its variance over the species' squared size, in tolerances
_FIRST_ORDER = 10.0  # tolerances, for a rate times the interval where the error is about that
_AT_A_JUMP = 50.0  # the same for the rate at which noise and a jump balance at a threshold
_MEMORY = 0.98  # A rate counts for this much after the next step, since it may return.


def tolerance_with_noise(tolerance: float) -> float:
    """Chance hides small errors, and each step has a rough state to follow."""
    return 0.3 * sqrt(tolerance)


@borrowing
def plan_kick(control: Controller) -> None:
    """For the interval that comes next. None crosses a stop, and the one after a stop is planned
    when the steps have reached that."""
    kept = control.kept[0]
    if control.kicks_each_step:
        kept.kick_at, kept.noise_until = inf, kept.time
        kept.proposal = min(kept.proposal, 1 / kept.kick_rate)
        return
    if kept.noise_until >= kept.stop_before:
        kept.kick_at, kept.noise_until = inf, kept.stop_after
        return
    left = kept.stop_before - kept.noise_until
    count = max(1.0, left * max(kept.kick_rate, 1 / kept.proposal) * (1 - 1e-9))
    kept.kick_length = left / (ceil(count) if count < 1e15 else count)
    kept.kick_at = max(kept.noise_until + kept.kick_length / 2, kept.time)
    kept.noise_until = kept.noise_until + kept.kick_length if count > 1 else kept.stop_after


@borrowing
def after_step(control: Controller) -> None:
    """Works out how often kicks are needed, from the rates that it found for the noisy species."""
    kept, found, tolerance = control.kept[0], control.found, control.tolerance
    needed = _MEMORY * kept.kick_rate
    resolved = _FIRST_ORDER * tolerance if control.kicks_each_step else sqrt(6 * tolerance)
    for s in range(len(control.noisy)):
        if not control.noisy[s]:
            continue
        transport = max(rate_of(found, peak.DECAY, s), found[peak.FREQUENCY, s])
        reactions = max(rate_of(found, peak.REACTION_RATE, s), transport / _LEEWAY_OF_TRANSPORT)
        # Noise that follows the density has an error of first order.
        needed = max(
            needed, reactions / resolved, found[peak.NOISE_SLOPE, s] / (_FIRST_ORDER * tolerance)
        )
        needed = max(needed, found[peak.NOISE_AT_JUMP, s] / (_AT_A_JUMP * tolerance))
        # Small kicks feel their way into rates that no cell has yet.
        variance, size = found[peak.NOISE, s], control.accounts[LARGEST, s]
        if variance > 0:
            # For sqrt(u), the peak then cancels, and a kick is held against the mean density.
            mean = control.accounts[MOST_MASS, s] / control.cells
            small = variance / (_LARGEST_KICK * tolerance * size * (mean if mean > 0 else size))
            needed = max(needed, min(small, 1 / control.finest_kick))
    kept.kick_rate = needed
    if control.kicks_each_step:
        kept.kick_at, kept.kick_length = kept.time, control.tried[0].step
