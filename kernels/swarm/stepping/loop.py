"""Integrates a swarm's equations of motion. Neither output times nor the end alter any step.

A step is first *prepared*: attempted until its controller accepts it, and cut short where a prey
first comes within the kill radius. The state can then be interpolated anywhere in it. Only once the
run has passed its end is it *committed*, which makes its end the start of the next.

Many steps run in one compiled call, since for a few prey a return to Python would cost more than
the step.
"""

import numpy as np

from kernels.compile.arrays import Doubles, Doubles1D, Doubles2D, copy_into
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.stepping.dormand_prince import (
    STAGES,
    attempt_step,
    evaluate_stage,
    interpolate,
    slope_weights,
)
from kernels.swarm.stepping.progress import ACCEPT, GIVE_UP, RETRY, Progress
from kernels.swarm.stepping.scales import measure_scales, unresolved_gap
from kernels.swarm.survey import survey

# A run has stalled after so many steps under this share of its longest, with a prey closer to a
# predator than the tolerance resolves.
_MOST_TINY_STEPS, _TINY_STEP = 500, 1e-3


@borrowing_kernel
def advance(
    swarm: LocalSwarm,
    progress: Progress,
    until: float,
    most_steps: int,
    times: Doubles1D,
    surveys: Doubles2D,
) -> int:
    """Move `progress.now` toward `until`, and survey the swarm at each of `times` on the way.

    The results go into rows of `surveys`, unless that is empty. The state at the last such time is
    left in `swarm.interpolated`. It returns the number of those times that it has reached.

    It stops early after `most_steps`, if it is stuck, or at a contact, before any survey of that
    moment. The caller then removes the prey, and clears `has_contact` and `has_first_stage`.
    """
    if swarm.total_prey and not progress.has_first_stage:
        progress.has_first_stage = evaluate_stage(swarm, np.int64(0), 0.0)
        if not progress.steps:
            measure_scales(swarm, progress)
    done, needs_step = 0, progress.now > progress.time  # A resumed run may be within a step.
    while True:
        if needs_step and not progress.is_prepared:
            _prepare_step(swarm, progress)
        while done < len(times) and times[done] <= progress.now:
            _set_interpolated(swarm, progress, times[done])
            if len(surveys):
                survey(swarm, swarm.interpolated, progress.rest_speed, surveys[done])
            done += 1
        if progress.now >= until or not most_steps or progress.is_stuck:
            return done
        needs_step = not progress.is_prepared
        if needs_step:
            continue
        # Up to the step's end, but not at it: a capture there comes before any output.
        just_before_end = np.nextafter(progress.end, -np.inf)
        if progress.now < just_before_end:
            progress.now = min(until, just_before_end)
        else:
            _commit_step(swarm, progress)
            most_steps -= 1
            if progress.has_contact:
                return done


@borrowing
def _prepare_step(swarm: LocalSwarm, progress: Progress) -> None:
    """Leaves the step's stages, and its end in `swarm.trial`; or else sets `is_stuck`."""
    features = swarm.features
    measure_scales(swarm, progress)
    progress.error, progress.is_retry, progress.has_contact = 1.0, False, False
    verdict = RETRY if features.propose_step(swarm, progress) else GIVE_UP
    while verdict == RETRY:
        if swarm.rules.noise:
            features.draw_noise(swarm, progress)
        attempt_step(swarm, progress)
        verdict = features.judge_step(swarm, progress)
        progress.is_retry = True
    progress.is_prepared, progress.is_stuck = verdict == ACCEPT, verdict == GIVE_UP
    if progress.is_prepared and swarm.rules.kill_radius:
        features.detect_contact(swarm, progress)


@borrowing
def _commit_step(swarm: LocalSwarm, progress: Progress) -> None:
    copy_into(swarm.state, swarm.trial)
    copy_into(swarm.stages[0], swarm.stages[STAGES - 1])
    progress.time = progress.now = progress.end
    progress.proposal, progress.last_error = progress.next_proposal, progress.error
    progress.rest_speed, progress.strain = progress.next_rest_speed, progress.next_strain
    progress.longest_step = max(progress.longest_step, progress.length)
    progress.steps += 1
    progress.is_prepared = False
    if progress.has_contact or swarm.rules.step_numerator:
        return
    is_unresolved = progress.gap < unresolved_gap(swarm.rules.tolerance, progress)
    if is_unresolved and progress.length < _TINY_STEP * progress.longest_step:
        progress.tiny_steps += 1
        progress.is_stuck = progress.tiny_steps >= _MOST_TINY_STEPS
    elif progress.tiny_steps:  # Jitter has a longer step now and then, which must not clear it.
        progress.tiny_steps -= 1


@borrowing
def _set_interpolated(swarm: LocalSwarm, progress: Progress, time: float) -> None:
    """Set `swarm.interpolated` to the state at a time within the prepared step, or at its start."""
    if time == progress.time:
        copy_into(swarm.interpolated, swarm.state)
    else:
        fraction = (time - progress.time) / progress.length
        interpolate(swarm, progress.length, fraction, swarm.interpolated)
    if swarm.rules.noise:
        swarm.features.add_bridge(swarm, progress, time)


def predator_velocities(swarm: LocalSwarm, progress: Progress) -> Doubles:
    """[axis, predator], at `progress.now`. It is the derivative of the dense output."""
    stages = swarm.stages[:STAGES, :2, swarm.local_prey :]
    if progress.now == progress.time:
        return stages[0] + 0.0
    weights = slope_weights((progress.now - progress.time) / progress.length)
    return np.add.accumulate(weights[:STAGES, None, None] * stages)[-1]  # always in this order
