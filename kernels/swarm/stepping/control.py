"""Finds a swarm's next step: how long it is, and whether it is good enough.

Every step is tried and measured in the same way. An adaptive one that misses its tolerance is
shortened, and a fixed one that misses a far looser tolerance stops the run.

Within a step, the forces feel a Brownian path as a parabola with the path's ends and its mean.
That serves while the step is no longer than the time in which
forces respond. So noisy steps are also kept short against the fastest rate.
"""

from typing import Any, NamedTuple

import numpy as np

from kernels.compile.decorators import borrowing, spliced, uncounted
from kernels.swarm.forces import set_rates
from kernels.swarm.local_swarm import FIRST_SPARE, Holding, largest_over_ranks
from kernels.swarm.space import extent
from kernels.swarm.stepping.brownian import DEEPEST, choose_piece, piece_length
from kernels.swarm.stepping.dormand_prince import STAGES, TABLEAU, combine, largest_error
from kernels.swarm.stepping.noise import draw_white_noise
from kernels.swarm.stepping.scales import length_scale, rest_speed, speed_scale, take_scales

# Adaptive steps:
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.9, 5.0, 0.1
_GAPS = 100  # to the nearest predator, as a length that the tolerance is a share of
_SHARE_OF_REACH = 0.25  # by which two particles may close in a step
_NO_GUESS = 1e-30  # a first step for a swarm with no time of its own, from which steps soon grow
# With noise:
_STIFFNESS = 0.25  # the fastest rate times the step, at a tolerance of 1e-6
_LEEWAY = 1.5  # A step is halved if it turns out this many times too long.
_NOISY_GROWTH = 1.3
_SHARE_OF_TIME = 0.2  # Early output then has many steps behind it.
_KICKS_PER_REACH, _KICKS_PER_GAP = 8, 3
# Fixed steps:
_LOOSEST_TOLERANCE = 0.1
_GAPS_IF_HARMLESS = 10  # in place of 1, where an encounter catches no prey
_MOST_STIFFNESS = 2.2  # as measured, which for a linear force is a rate times the step of 1.25
_MOST_STRAIN = 10
_MOST_BLURS = 4


class Trial(NamedTuple):
    """What a step that was tried came to. Each is the extreme over all particles."""

    place_error: float
    velocity_error: float
    speed: float  # These two are at its end.
    closing: float
    stiffness: float  # with noise: the fastest rate times the step


@spliced
def find_step(held: Holding, progress: Any) -> bool:
    """Leaves the step's stages, and its end in `trial`. Returns False if there is no sound one."""
    rules = held.rules
    take_scales(held, progress)
    progress.error = 1.0
    is_fixed, growth = rules.step_numerator > 0, _MOST_GROWTH
    wanted = length = 0.0 if is_fixed else _longest_allowed(held, progress)
    while True:
        if is_fixed:
            _choose_fixed_piece(held, progress)
        elif rules.noise:
            choose_piece(progress, length)
        if is_fixed or rules.noise:
            progress.end, length = progress.piece_end, progress.piece_end - progress.time
        else:
            progress.end = progress.time + length
        # After a capture comes the rest of the piece that it cut, with the same noise.
        is_rest = rules.noise > 0 and progress.time > progress.piece_start
        if not (is_fixed or is_rest or progress.time + length / 4 > progress.time):
            return False
        if rules.noise:
            draw_white_noise(held, progress)
        progress.length = length
        trial = _attempt(held, length)
        if is_fixed:
            return bool(_is_sound(held, progress, trial))
        error = _relative_error(held, progress, trial)
        if is_rest:  # The whole piece was good enough.
            progress.next_proposal = progress.proposal
            return bool(error < np.inf)
        if rules.noise:
            excess = max(error**0.25, trial.stiffness / _stiffness_allowed(held))
            if excess <= _LEEWAY:
                factor = min(_NOISY_GROWTH, max(excess, 1e-10) ** -0.5)
                progress.next_proposal = factor * (
                    min(wanted, 2 * length) if excess < 1 else length
                )
                return True
            if progress.level == DEEPEST:
                return False
            length = piece_length(progress) / 2
        elif error <= 1:
            # Remembering the last error damps the steps' swings at the limit of stability.
            factor = min(growth, _SAFETY * error**-0.17 * progress.last_error**0.04)
            progress.next_proposal, progress.error = factor * length, max(error, 1e-4)
            return True
        else:
            length, growth = length * max(_MOST_SHRINKING, _SAFETY * error**-0.2), 1.0


@spliced
def evaluate(held: Holding, stage: int, length: float) -> bool:
    is_bounded = combine(held.state, length, TABLEAU[stage], held.stages, held.trial)
    return bool(set_rates(held, is_bounded, held.stages[stage]))


@spliced
def _attempt(held: Holding, length: float) -> Trial:
    for stage in range(1, STAGES):
        if not evaluate(held, stage, length):
            return Trial(np.inf, np.inf, 0.0, 0.0, 0.0)
    return Trial(*_measured(held, length))


@borrowing
def _measured(held: Holding, length: float) -> tuple[float, float, float, float, float]:
    """The fields of a Trial. The fastest rate is the largest change of a force within the step,
    over the change of state that caused it. A shift of the whole swarm causes none."""
    state, stages, found, spare = held.state, held.stages, held.extremes, held.scratch[FIRST_SPARE]
    rows, count = state.shape
    found[:11] = -np.inf
    for row in range(rows):
        found[row // 2] = max(found[row // 2], largest_error(length, stages, row, spare))
    for axis in range(2):
        low, high = extent(stages[STAGES - 1, axis], 0, count)
        found[2 + axis], found[4 + axis] = -low, high
    for axis in range(2 if held.rules.noise else 0):
        row, least, most, change = rows - 2 + axis, np.inf, -np.inf, found[10]
        for j in range(count):
            moved = held.trial[row, j] - state[row, j]
            least, most = min(least, moved), max(most, moved)
            for stage in range(2, STAGES):
                change = max(change, abs(stages[stage, row, j] - stages[0, row, j]))
        found[6 + axis], found[8 + axis], found[10] = -least, most, change
    largest_over_ranks(held, 11)
    speed = max(found[2], found[3], found[4], found[5])
    closing = np.hypot(found[2] + found[4], found[3] + found[5])
    stiffness = 0.0
    if held.rules.noise:
        spread = max(found[6] + found[8], found[7] + found[9]) / 2
        stiffness = length * found[10] / max(spread, held.rules.noise * np.sqrt(length))
    return found[0], max(found[1], 0.0), speed, closing, stiffness


@uncounted
def _longest_allowed(held: Holding, progress: Any) -> float:
    """Before the step is tried, and so before its noise is known."""
    rules, length = held.rules, progress.proposal
    if not length:
        scale = length_scale(held, progress, _GAPS)
        rate = max(progress.speed / scale, np.sqrt(progress.acceleration / scale))
        if rules.noise:
            rate = max(rate, 1 / _time_to_kick(held, scale))
        length = (1e-3 if rules.noise else rules.tolerance) / rate
        length = length if 0 < length < np.inf else _NO_GUESS
    if progress.closing:
        length = min(length, _SHARE_OF_REACH * progress.reach / progress.closing)
    if progress.acceleration:
        length = min(length, _SHARE_OF_REACH * progress.speed_reach / progress.acceleration)
    if rules.noise:
        near_predator = max(progress.blur, (progress.gap - rules.kill_radius) / _KICKS_PER_GAP)
        kick = min(progress.reach / _KICKS_PER_REACH, near_predator)
        length = min(length, _time_to_kick(held, kick))
        length = min(length, _SHARE_OF_TIME * progress.time) if progress.time else length
    return float(min(length, 1.0) if progress.is_absolute else length)


@uncounted
def _time_to_kick(held: Holding, distance: float) -> float:
    """That in which noise alone moves a prey so far, by one standard deviation."""
    squared = (distance / held.rules.noise) ** 2
    return float(squared if len(held.state) == 2 else (3 * squared) ** (1 / 3))


@uncounted
def _stiffness_allowed(held: Holding) -> float:
    return float(min(_STIFFNESS * (held.rules.tolerance / 1e-6) ** 0.25, 0.5))


@uncounted
def _relative_error(held: Holding, progress: Any, trial: Trial) -> float:
    """Of an adaptive step, over what is allowed."""
    rules, length = held.rules, progress.length
    if progress.is_absolute:
        progress.next_rest_speed = rules.tolerance
        return max(max(trial.place_error, trial.velocity_error) / rules.tolerance, 1e-10)
    in_place = max(rules.tolerance * length_scale(held, progress, _GAPS), progress.rounding)
    in_velocity = max(
        rules.tolerance * speed_scale(progress, trial.speed),
        progress.rounding / max(length, progress.longest_step),
    )
    progress.next_rest_speed = max(in_velocity, rest_speed(progress, rules.tolerance))
    if rules.noise:  # An error is lost in the noise if it is a small share of that.
        lost = _stiffness_allowed(held) ** 2 / 2 * rules.noise * np.sqrt(length)
        in_place = max(in_place, lost * (length if len(held.state) == 4 else 1.0))
        in_velocity = max(in_velocity, lost)
    # Particles that gather speed within the step must not cross the reach either.
    crossed = length * trial.closing / (2 * _SHARE_OF_REACH * progress.reach)
    error = max(_over(trial.place_error, in_place), _over(trial.velocity_error, in_velocity))
    return float(max(error, crossed**5 if crossed > 1 else 1e-10))


@uncounted
def _over(error: float, allowed: float) -> float:
    return error / allowed if 0 < error < np.inf else error


@uncounted
def _choose_fixed_piece(held: Holding, progress: Any) -> None:
    """Each step is a span of its own, and ends at a whole multiple of the typed decimal."""
    numerator, denominator = held.rules.step_numerator, held.rules.step_denominator
    index = max(0, int(progress.time / (numerator / denominator)) - 1)
    while (index + 1) * numerator / denominator <= progress.time:
        index += 1
    progress.span, progress.span_length = index, numerator / denominator
    progress.piece_start = index * numerator / denominator
    progress.piece_end = (index + 1) * numerator / denominator


@uncounted
def _is_sound(held: Holding, progress: Any, trial: Trial) -> bool:
    """Whether a fixed step can be trusted. A large error ends the run at once. Lesser faults end it
    once they have added up: too long a step for the noise, or errors that no friction wipes out."""
    rules, length = held.rules, progress.length
    gaps = 1 if rules.kill_radius else _GAPS_IF_HARMLESS
    in_place = _LOOSEST_TOLERANCE * length_scale(held, progress, gaps)
    in_velocity = _LOOSEST_TOLERANCE * max(progress.top_speed, trial.speed)
    error = max(
        _over(trial.place_error, max(in_place, progress.rounding)),
        _over(trial.velocity_error, max(in_velocity, progress.rounding / progress.span_length)),
    )
    strain = progress.strain
    if rules.noise:  # A few stiff steps, as when two prey start close together, do no harm.
        share_of_step = length / progress.span_length
        strain += min(trial.stiffness / _MOST_STIFFNESS, 2 * share_of_step) - share_of_step
    elif rules.is_undamped:
        strain += 4 * error
    progress.next_strain = max(strain, 0.0)
    is_seen = length * max(progress.closing, trial.closing) <= progress.reach
    is_seen &= length * progress.acceleration <= progress.speed_reach
    if rules.noise:
        is_seen &= length <= _time_to_kick(held, progress.reach / 2)
    return bool(error <= 1 and strain <= _MOST_STRAIN and is_seen)


@uncounted
def blurs_captures(held: Holding, progress: Any) -> bool:
    """Whether the noise of a fixed step is too coarse to tell who is caught."""
    if not (held.rules.noise and held.rules.step_numerator) or progress.is_absolute:
        return False
    return bool(progress.span_length > _time_to_kick(held, _MOST_BLURS * progress.blur))
