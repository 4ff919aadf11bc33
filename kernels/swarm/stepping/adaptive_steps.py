"""Controllers that choose the length of a swarm's steps, to meet a tolerance.

A controller is two kernels. `propose` sets the first attempt at a step, and returns False if it is
too short to advance the time. `judge` looks at an attempt's error, and returns ACCEPT, RETRY or
GIVE_UP. Errors are relative to the swarm's own units, which `scales.py` measures.

Without noise this is a proportional-integral controller. With noise, a step must be a piece of the
Brownian paths (`brownian.py`), so a rejected one is halved. The forces then feel each path only as
a parabola, which serves while a step is short against the time in which they respond. So noisy
steps are also limited by their stiffness.

An error estimate sees a law only where the stages happen to be. So a step is further kept too short
for two particles to pass through the reach of a law unnoticed.
"""

import numpy as np

from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.stepping.brownian import DEEPEST_LEVEL, choose_piece, piece_length
from kernels.swarm.stepping.noise import step_stiffness, time_to_diffuse
from kernels.swarm.stepping.progress import ACCEPT, GIVE_UP, RETRY, Progress
from kernels.swarm.stepping.scales import (
    LEAST_SPEED,
    UNRESOLVED,
    error_ratio,
    length_scale,
)

_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.9, 5.0, 0.1  # factors on a step's length
_GAPS = 100.0  # The length scale is at most this many times the gap between predator and prey.
_SHARE_OF_REACH = 0.25  # by which two particles may approach in a step
_TINY_FIRST_STEP = 1e-30  # for a swarm with no time scale of its own; steps soon grow from it

# With noise:
_STIFFNESS = 0.25  # the fastest rate times the step, at a tolerance of 1e-6
_LEEWAY = 1.5  # A step is halved if it turns out this many times too long.
_NOISY_GROWTH = 1.3
_SHARE_OF_TIME = 0.2  # of the time so far, so that even early output has many steps behind it
_KICKS_PER_REACH, _KICKS_PER_GAP = 8, 3  # A kick is how far noise moves a prey in one step.


@borrowing_kernel
def propose(swarm: LocalSwarm, progress: Progress) -> bool:
    length = progress.proposal or _first_guess(swarm, progress, swarm.rules.tolerance, 0.0)
    return bool(_set_length(progress, _within_reach(progress, length)))


@borrowing_kernel
def judge(swarm: LocalSwarm, progress: Progress) -> int:
    error, length = _scaled_error(swarm, progress, 0.0), progress.length
    if error <= 1:
        # Remembering the last error damps the steps' swings at the limit of stability.
        factor = _SAFETY * error**-0.17 * progress.last_error**0.04
        progress.next_proposal = min(1.0 if progress.is_retry else _MOST_GROWTH, factor) * length
        progress.error = max(error, 1e-4)
        return ACCEPT
    length *= max(_MOST_SHRINKING, _SAFETY * error**-0.2)
    return RETRY if _set_length(progress, length) else GIVE_UP


@borrowing
def _set_length(progress: Progress, length: float) -> bool:
    """Returns whether the step is long enough to advance the time despite rounding."""
    progress.length, progress.end = length, progress.time + length
    return progress.time + length / 4 > progress.time


@borrowing_kernel
def propose_with_noise(swarm: LocalSwarm, progress: Progress) -> bool:
    length = progress.proposal
    if not length:
        rate = 1 / time_to_diffuse(swarm, length_scale(swarm, progress, _GAPS))
        length = _first_guess(swarm, progress, 1e-3, rate)
    beyond_kill_radius = progress.gap - swarm.rules.kill_radius
    near_predator = max(progress.capture_kick, beyond_kill_radius / _KICKS_PER_GAP)
    longest_kick = min(progress.reach / _KICKS_PER_REACH, near_predator)
    length = min(_within_reach(progress, length), time_to_diffuse(swarm, longest_kick))
    if progress.time:
        length = min(length, _SHARE_OF_TIME * progress.time)
    progress.wanted_length = length
    return bool(_set_piece(progress, length))


@borrowing_kernel
def judge_with_noise(swarm: LocalSwarm, progress: Progress) -> int:
    rules, length = swarm.rules, progress.length
    most_stiffness = min(_STIFFNESS * (rules.tolerance / 1e-6) ** 0.25, 0.5)
    lost_in_noise = most_stiffness * most_stiffness / 2 * rules.noise * np.sqrt(length)
    error = _scaled_error(swarm, progress, lost_in_noise)
    if progress.time > progress.piece_start:
        # This is the rest of a piece that a capture cut. The whole piece was already accepted.
        progress.next_proposal = progress.proposal
        return ACCEPT if error < np.inf else GIVE_UP
    excess = max(error**0.25, step_stiffness(swarm, length) / most_stiffness)
    if excess <= _LEEWAY:
        factor = min(_NOISY_GROWTH, max(excess, 1e-10) ** -0.5)
        basis = min(progress.wanted_length, 2 * length) if excess < 1 else length
        progress.next_proposal = factor * basis
        return ACCEPT
    if progress.level == DEEPEST_LEVEL:
        return GIVE_UP
    return RETRY if _set_piece(progress, piece_length(progress) / 2) else GIVE_UP


@borrowing
def _set_piece(progress: Progress, longest: float) -> bool:
    """As `_set_length`, for a piece of the Brownian paths. The rest of one may be of any length."""
    choose_piece(progress, longest)
    is_long_enough = _set_length(progress, progress.piece_end - progress.time)
    progress.end = progress.piece_end
    return bool(is_long_enough or progress.time > progress.piece_start)


@borrowing
def _first_guess(swarm: LocalSwarm, progress: Progress, share: float, least_rate: float) -> float:
    """That share of the time in which a particle would cover the swarm's length scale."""
    scale = length_scale(swarm, progress, _GAPS)
    rate = max(max(progress.speed / scale, np.sqrt(progress.acceleration / scale)), least_rate)
    return share / rate if 0 < share / rate < np.inf else _TINY_FIRST_STEP


@borrowing
def _within_reach(progress: Progress, length: float) -> float:
    """Shorten a step so that no distance, and no speed, can jump over the reach of a law."""
    if progress.closing_speed:
        length = min(length, _SHARE_OF_REACH * progress.reach / progress.closing_speed)
    if progress.acceleration:
        length = min(length, _SHARE_OF_REACH * progress.speed_reach / progress.acceleration)
    return min(length, 1.0) if progress.is_absolute else length


@borrowing
def _scaled_error(swarm: LocalSwarm, progress: Progress, lost_in_noise: float) -> float:
    """The attempt's error over what is allowed. It also sets `next_rest_speed`.

    An error up to `lost_in_noise` is always allowed, in the rows that the noise acts on.
    """
    tolerance, length = swarm.rules.tolerance, progress.length
    if progress.is_absolute:
        progress.next_rest_speed = tolerance
        return max(max(progress.position_error, progress.velocity_error) / tolerance, 1e-10)
    speed = max(max(progress.speed, progress.end_speed), LEAST_SPEED * progress.top_speed)
    in_position = max(tolerance * length_scale(swarm, progress, _GAPS), progress.rounding)
    in_velocity = max(tolerance * speed, progress.rounding / max(length, progress.longest_step))
    jitter_at_rest = UNRESOLVED * tolerance * LEAST_SPEED * progress.top_speed
    progress.next_rest_speed = max(in_velocity, jitter_at_rest)
    in_position = max(in_position, lost_in_noise * (length if len(swarm.state) == 4 else 1.0))
    error = error_ratio(progress, in_position, max(in_velocity, lost_in_noise))
    # Particles that gather speed within the step must not cross the reach either. Its fifth power
    # grows with the step as an error does.
    crossed = length * progress.end_closing_speed / (2 * _SHARE_OF_REACH * progress.reach)
    squared = crossed * crossed
    return float(max(error, squared * squared * crossed if crossed > 1 else 1e-10))
