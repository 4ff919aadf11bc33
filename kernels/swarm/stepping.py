"""Steps a swarm through time. Output times and the end alter no step.

A step is first prepared from its anchor. It can then be read anywhere, and is committed once the
run has passed it. It ends early where a prey first comes within the kill radius.
"""

from typing import Any

import numpy as np

from kernels.compiling import borrowing, borrowing_kernel, spliced, uncounted
from kernels.swarm.dormand_prince import (
    DENSE,
    MOST_TRAVEL,
    STAGES,
    TABLEAU,
    combine,
    largest_error,
    set_dense_weights,
    set_slope_weights,
)
from kernels.swarm.holding import DX, FIRST_SPARE, Holding, largest, largest_over_ranks
from kernels.swarm.motion import set_rates
from kernels.swarm.noise import draw_white_noise
from kernels.swarm.pairs import Doubles
from kernels.swarm.predators import find_contacts, nearest_predator
from kernels.swarm.space import extent, largest_size
from kernels.swarm.survey import survey

# With the state there, the anchor fixes every later step. A proposal of 0 asks for a first guess.
ANCHOR = [("time", "f8"), ("proposal", "f8"), ("last_error", "f8"), ("steps", "i8")]
COUNTERS = [("tiny_steps", "i8"), ("rough_steps", "i8")]
PROGRESS = np.dtype(
    [
        *ANCHOR,
        *COUNTERS,
        ("now", "f8"),  # which the run has reached: the anchor, or within the prepared step
        ("has_rates", "?"),  # The first stage is that of the anchor.
        ("is_prepared", "?"),
        ("length", "f8"),  # of the prepared step, before any contact cut it
        ("end", "f8"),
        ("next_proposal", "f8"),
        ("error", "f8"),
        ("is_rough", "?"),
        ("has_contact", "?"),
        ("is_stuck", "?"),
    ],
    align=True,
)
ROUGH = 0.1  # A fixed step is, if its error is above this share of the largest change in it.

_LONGEST_STEP = 1.0
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.9, 5.0, 0.1
_SHARE_OF_REACH = 0.25  # by which two particles may close in a step
# A pair that is closer than the tolerance resolves can jitter for ever in tiny steps.
_UNRESOLVED, _TINY_STEP, _PATIENCE = 30, 1e-3, 500


@borrowing_kernel
def unresolved_gap(tolerance: float) -> float:
    return _UNRESOLVED * min(tolerance, 1e-3)


@borrowing_kernel
def advance(
    held: Holding, progress: Any, until: float, most_steps: int, times: Doubles, found: Doubles
) -> int:
    """Go toward `until`, and survey the swarm at those of `times` that it reaches, into rows of
    `found`. Returns their number. It stops at a contact, before any survey of that moment."""
    if held.all_prey and not progress.has_rates:
        progress.has_rates = _evaluate(held, np.int64(0), 0.0)
    done, is_needed = 0, progress.now > progress.time  # as after a resume
    while True:
        if is_needed and not progress.is_prepared:
            _prepare(held, progress)
        while done < len(times) and times[done] <= progress.now:
            _look_at(held, progress, times[done])
            survey(held, held.seen, found[done])
            done += 1
        if progress.now >= until or not most_steps or progress.is_stuck:
            return done
        is_needed = not progress.is_prepared
        if is_needed:
            continue
        if progress.now < np.nextafter(progress.end, -np.inf):
            # Up to the step's end, but not at it: what happens there comes first.
            progress.now = min(until, np.nextafter(progress.end, -np.inf))
        else:
            _commit(held, progress)
            most_steps -= 1
            if progress.has_contact:
                return done


@borrowing_kernel
def look_now(held: Holding, progress: Any, velocities: Doubles) -> None:
    """Set `seen` to the state, and the predators' `velocities` [axis, predator]."""
    weights, stages = held.scratch[DX], held.stages[:STAGES, :2, held.prey :]
    is_within = progress.now > progress.time
    set_slope_weights((progress.now - progress.time) / progress.length if is_within else 0, weights)
    velocities[:] = 0.0
    for stage in range(STAGES if is_within else 1):
        for axis in range(2):
            for z in range(velocities.shape[1]):
                velocities[axis, z] += weights[stage] * stages[stage, axis, z]
    _look_at(held, progress, progress.now)


@uncounted
def _look_at(held: Holding, progress: Any, time: float) -> None:
    if time == progress.time:
        _copy(held.state, held.seen)
    else:
        set_dense_weights((time - progress.time) / progress.length, held.scratch[DX])
        combine(held.state, progress.length, held.scratch[DX], held.stages, held.seen)


@borrowing
def _copy(source: Doubles, to: Doubles) -> None:
    for row in range(len(to)):
        for j in range(to.shape[1]):
            to[row, j] = source[row, j]


@spliced
def _prepare(held: Holding, progress: Any) -> None:
    is_sound = _take_fixed(held, progress) if held.rules.step_numerator else _adapt(held, progress)
    progress.is_prepared, progress.is_stuck, progress.has_contact = is_sound, not is_sound, False
    if not (is_sound and held.rules.kill_radius):
        return
    fastest = 0.0
    for stage in range(len(held.stages)):
        for axis in range(2):
            fastest = max(fastest, largest_size(held.stages[stage, axis]))
    furthest = np.sqrt(2) * MOST_TRAVEL * progress.length * fastest
    fraction = find_contacts(held, progress.length, DENSE, held.stages, furthest)
    if fraction <= 1:
        set_dense_weights(fraction, held.scratch[DX])
        combine(held.state, progress.length, held.scratch[DX], held.stages, held.trial)
        progress.has_contact = True
        progress.end = min(progress.end, progress.time + fraction * progress.length)


@spliced
def _evaluate(held: Holding, stage: int, length: float) -> bool:
    is_bounded = combine(held.state, length, TABLEAU[stage], held.stages, held.trial)
    return bool(set_rates(held, is_bounded, held.stages[stage]))


@spliced
def _attempt(held: Holding, length: float) -> float:
    for stage in range(1, STAGES):
        if not _evaluate(held, stage, length):
            return np.inf
    return largest(held, largest_error(length, held.stages, held.scratch[FIRST_SPARE]))


@spliced
def _take_fixed(held: Holding, progress: Any) -> bool:
    """After a capture, the rest of the step that it cut, with the same noise. Under the paper's
    laws, a step is meaningless once its error is as large as the gap to a predator. Others may be
    gentle there, so that alone earns them only a warning."""
    rules, state, extremes = held.rules, held.state, held.extremes
    step = rules.step_numerator / rules.step_denominator
    index = max(0, int(progress.time / step) - 1)
    while (index + 1) * rules.step_numerator / rules.step_denominator <= progress.time:
        index += 1
    end = (index + 1) * rules.step_numerator / rules.step_denominator
    if rules.noise:
        draw_white_noise(held, index, step, held.stages[STAGES, len(state) - 2 :])
    progress.end, progress.length = end, end - progress.time
    progress.next_proposal, progress.error = 0.0, 1.0
    error, change = _attempt(held, progress.length), 0.0
    for row in range(len(state)):
        for j in range(state.shape[1]):
            change = max(change, abs(held.trial[row, j] - state[row, j]))
    extremes[0], extremes[1] = change, -nearest_predator(held, state)
    largest_over_ranks(held, 2)
    is_rough = error > max(ROUGH * extremes[0], rules.tolerance)
    misses = not error < max(-extremes[1], rules.tolerance * rules.has_own_laws)
    progress.is_rough = is_rough or misses or _time_to_cross(held) < progress.length
    return bool(error < np.inf and not (misses and (is_rough or not rules.has_own_laws)))


@spliced
def _adapt(held: Holding, progress: Any) -> bool:
    tolerance, growth, length = held.rules.tolerance, _MOST_GROWTH, progress.proposal
    if not length:
        speed = 0.0
        for row in range(len(held.state)):
            speed = max(speed, largest_size(held.stages[0, row]))
        length = min(_LONGEST_STEP, tolerance / (largest(held, speed) + 1e-9))
    length = min(length, _SHARE_OF_REACH * _time_to_cross(held))
    while progress.time + length / 4 > progress.time:
        error = max(_attempt(held, length) / tolerance, 1e-10)
        if error <= 1:
            # Remembering the last error damps the steps' swings at the limit of stability.
            factor = min(growth, _SAFETY * error**-0.17 * progress.last_error**0.04)
            progress.length, progress.end = length, progress.time + length
            progress.next_proposal = min(_LONGEST_STEP, factor * length)
            progress.error = max(error, 1e-4)
            return True
        length, growth = length * max(_MOST_SHRINKING, _SAFETY * error**-0.2), 1.0
    return False


@borrowing
def _time_to_cross(held: Holding) -> float:
    """The least in which two particles could close by the laws' shortest reach."""
    extremes = held.extremes
    if held.rules.reach == np.inf:
        return np.inf
    for axis in range(2):
        low, high = extent(held.stages[0, axis], 0, held.state.shape[1])
        extremes[axis], extremes[2 + axis] = -low, high
    largest_over_ranks(held, 4)
    return float(held.rules.reach / np.hypot(extremes[0] + extremes[2], extremes[1] + extremes[3]))


@uncounted
def _commit(held: Holding, progress: Any) -> None:
    """After a contact, the caller removes prey and clears `has_rates`."""
    _copy(held.trial, held.state)
    _copy(held.stages[STAGES - 1], held.stages[0])
    progress.time = progress.now = progress.end
    progress.proposal, progress.last_error = progress.next_proposal, progress.error
    progress.steps += 1
    progress.rough_steps += progress.is_rough
    progress.is_prepared, rules = False, held.rules
    if progress.has_contact or rules.step_numerator:
        return
    least = unresolved_gap(rules.tolerance)
    if progress.length < _TINY_STEP and -largest(held, -nearest_predator(held, held.state)) < least:
        progress.tiny_steps += 1
        progress.is_stuck = progress.tiny_steps >= _PATIENCE
    else:  # Such jitter has a longer step now and then, which must not clear the count.
        progress.tiny_steps = max(0, progress.tiny_steps - 1)
