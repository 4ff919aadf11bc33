"""When adaptive steps get their noise.

Time is cut into intervals. All of an interval's noise comes at its middle, as one *kick*, and steps
follow the equations without noise in between. That is Strang's splitting. At an interval's end, a
variance that decays at the rate k is wrong by (k × interval)² / 6. An interval is chosen before its
noise is drawn and is never taken back, so that no choice can favour some random numbers.
"""

from math import ceil, inf, sqrt

from kernels.compiling import borrowing
from kernels.reaction_diffusion import adaptive_kernels as peak
from kernels.reaction_diffusion.controller import LARGEST, Controller, rate_of

# The shortest waves hold little of the variance, so diffusion may be this much less resolved.
_LEEWAY_OF_TRANSPORT = 6.0
_LARGEST_KICK = 20.0  # its variance over the species' squared size, in tolerances
_MEMORY = 0.98  # A rate that was seen counts for this much at the next kick, since it may return.


def tolerance_with_noise(tolerance: float) -> float:
    """Chance hides small errors, and each step has a rough state to follow."""
    return 0.3 * sqrt(tolerance)


@borrowing
def plan_kick(control: Controller) -> None:
    """For the interval that comes next. None crosses a stop, and the one after a stop is planned
    when the steps have reached that."""
    kept = control.kept[0]
    if kept.noise_until >= kept.stop_before:
        kept.kick_at, kept.noise_until = inf, kept.stop_after
        return
    kept.kick_rate = max(_MEMORY * kept.kick_rate, _needed_rate(control))
    left = kept.stop_before - kept.noise_until
    count = max(1.0, left * max(kept.kick_rate, 1 / kept.proposal) * (1 - 1e-9))
    kept.kick_length = left / (ceil(count) if count < 1e15 else count)
    kept.kick_at = max(kept.noise_until + kept.kick_length / 2, kept.time)
    kept.noise_until = kept.noise_until + kept.kick_length if count > 1 else kept.stop_after


@borrowing
def _needed_rate(control: Controller) -> float:
    """Of kicks, from the rates that the last step found for the noisy species."""
    found, tolerance, needed = control.found, control.tolerance, 0.0
    resolved = sqrt(6 * tolerance)
    for s in range(len(control.noisy)):
        if not control.noisy[s]:
            continue
        transport = max(rate_of(found, peak.DECAY, s), found[peak.TURNING, s])
        reactions = max(rate_of(found, peak.PACE, s), transport / _LEEWAY_OF_TRANSPORT)
        # Noise that follows the density has an error of first order.
        needed = max(needed, reactions / resolved, found[peak.NOISE_SLOPE, s] / (10 * tolerance))
        # Small kicks feel their way into rates that no cell has yet.
        variance, size = found[peak.NOISE, s], control.accounts[LARGEST, s]
        if variance > 0:
            small = variance / (_LARGEST_KICK * tolerance * size * size)
            needed = max(needed, min(small, 1 / control.finest_kick))
    return needed
