"""When adaptive steps get their noise.

Time is cut into intervals. All of an interval's noise comes at its middle, as one *kick*, and steps
follow the equations without noise in between. That is Strang's splitting. At an interval's end, a
variance that decays at the rate k is wrong by (k × interval)² / 6. An interval is chosen before its
noise is drawn, and is never rejected, so that no choice can favour some random numbers.

An event cannot be foreseen when an interval is chosen. So where there may be any, each step is
followed by its own kick instead. That is Lie's splitting, which is of first order.

Only a noisy run compiles these two kernels.
"""

from math import ceil, inf, sqrt

from kernels.compile.arrays import row_from
from kernels.compile.decorators import borrowing_kernel
from kernels.grid.loops import adaptive_kernels as kind
from kernels.grid.stepping.adaptive_state import Control
from kernels.grid.stepping.error_control import coupled_rate

# The shortest waves hold little of the variance, so diffusion may be this much less resolved.
_LEEWAY_OF_TRANSPORT = 6.0
_LARGEST_KICK = 20.0  # its variance over the species' squared size, in tolerances
_FIRST_ORDER = 10.0  # tolerances, for a rate times the interval where the error is about that
_AT_A_JUMP = 50.0  # the same for the rate at which noise and a jump balance at a threshold
_MEMORY = 0.98  # A rate counts for this much after the next step, since it may return.


def tolerance_with_noise(tolerance: float) -> float:
    """That of the steps between kicks. Chance hides small errors, and each step has a rough state
    to follow."""
    return 0.3 * sqrt(tolerance)


@borrowing_kernel
def plan_kick(control: Control) -> None:
    """For the interval that comes next. None crosses a stop, and the one after a stop is planned
    when the steps have reached that."""
    progress = control.progress
    if control.kicks_each_step:
        progress.kick_at, progress.noise_until = inf, progress.time
        progress.proposal = min(progress.proposal, 1 / progress.kick_rate)
    elif progress.noise_until >= progress.stop_before:
        progress.kick_at, progress.noise_until = inf, progress.stop_after
    else:  # The time up to the stop is cut into equal intervals.
        start, left = progress.noise_until, progress.stop_before - progress.noise_until
        count = max(1.0, left * max(progress.kick_rate, 1 / progress.proposal) * (1 - 1e-9))
        progress.kick_length = left / (ceil(count) if count < 1e15 else count)
        progress.kick_at = max(start + progress.kick_length / 2, progress.time)
        progress.noise_until = start + progress.kick_length if count > 1 else progress.stop_after


@borrowing_kernel
def update_kick_rate(control: Control) -> None:
    """After a step: how often kicks are needed, by the rates found for the noisy species."""
    progress, accounts, tolerance = control.progress, control.accounts, control.tolerance
    needed = _MEMORY * progress.kick_rate
    resolved = _FIRST_ORDER * tolerance if control.kicks_each_step else sqrt(6 * tolerance)
    for s in range(control.species):
        found = row_from(control.indicators, s, 0)
        if not control.is_noisy[s]:
            continue
        transport = max(coupled_rate(control, found, found[kind.DECAY]), found[kind.FREQUENCY])
        reactions = coupled_rate(control, found, found[kind.REACTION_RATE])
        needed = max(needed, max(reactions, transport / _LEEWAY_OF_TRANSPORT) / resolved)
        # Noise that follows the density has an error of first order.
        needed = max(needed, found[kind.NOISE_SLOPE] / (_FIRST_ORDER * tolerance))
        needed = max(needed, found[kind.NOISE_AT_JUMP] / (_AT_A_JUMP * tolerance))
        # A large kick could land where the rates are far above any seen yet, so kicks stay small.
        variance, size = found[kind.NOISE], accounts.largest_size[s]
        if variance > 0:
            # For sqrt(u), the peak then cancels, and a kick is held against the mean density.
            mean = accounts.most_mass[s] / control.cells
            small = variance / (_LARGEST_KICK * tolerance * size * (mean if mean > 0 else size))
            needed = max(needed, min(small, 1 / control.finest_kick))
    progress.kick_rate = needed
    if control.kicks_each_step:
        progress.kick_at, progress.kick_length = progress.time, control.trial.step
