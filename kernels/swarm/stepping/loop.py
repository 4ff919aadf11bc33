"""Steps a swarm through time. Output times and the end alter no step.

A step is first prepared from its anchor. It can then be read anywhere, and is committed once the
run has passed it. It ends early where a prey first comes within the kill radius.
"""

from typing import Any

import numpy as np

from kernels.compile.decorators import borrowing, borrowing_kernel, spliced, uncounted
from kernels.swarm.local_swarm import DX, Holding
from kernels.swarm.space import largest_size
from kernels.swarm.stepping.brownian import NO_BRIDGE, Bridge, bridge_of
from kernels.swarm.stepping.contacts import find_contacts
from kernels.swarm.stepping.control import blurs_captures, evaluate, find_step
from kernels.swarm.stepping.dormand_prince import (
    BULGE,
    DENSE,
    MOST_TRAVEL,
    STAGES,
    combine,
    set_dense_weights,
    set_slope_weights,
)
from kernels.swarm.stepping.noise import add_bridge
from kernels.swarm.stepping.scales import take_scales, unresolved_gap
from kernels.swarm.sums.direct import Doubles
from kernels.swarm.survey import survey

# A run is stuck after so many steps under this share of its longest, with an unresolved gap.
_PATIENCE, _TINY_STEP = 500, 1e-3


@borrowing_kernel
def advance(
    held: Holding, progress: Any, until: float, most_steps: int, times: Doubles, found: Doubles
) -> int:
    """Go toward `until`, and survey the swarm at those of `times` that it reaches, into rows of
    `found`. Returns their number. It stops at a contact, before any survey of that moment."""
    if held.all_prey and not progress.has_rates:
        progress.has_rates = evaluate(held, np.int64(0), 0.0)
        if not progress.steps:
            take_scales(held, progress)
    done, is_needed = 0, progress.now > progress.time  # as after a resume
    while True:
        if is_needed and not progress.is_prepared:
            _prepare(held, progress)
        while done < len(times) and times[done] <= progress.now:
            _look_at(held, progress, times[done])
            survey(held, held.seen, progress.rest_speed, found[done])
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
    if held.rules.noise:
        add_bridge(held, progress, time, held.seen[len(held.seen) - 2 :])


@borrowing
def _copy(source: Doubles, to: Doubles) -> None:
    for row in range(len(to)):
        for j in range(to.shape[1]):
            to[row, j] = source[row, j]


@spliced
def _prepare(held: Holding, progress: Any) -> None:
    is_sound = find_step(held, progress)
    progress.is_prepared, progress.is_stuck, progress.has_contact = is_sound, not is_sound, False
    if not (is_sound and held.rules.kill_radius):
        return
    fastest = 0.0
    for stage in range(min(len(held.stages), BULGE)):
        for axis in range(2):
            fastest = max(fastest, largest_size(held.stages[stage, axis]))
    furthest = np.sqrt(2) * MOST_TRAVEL * progress.length * fastest
    bridge = _bridge_of_places(held, progress)
    fraction = find_contacts(held, progress.length, DENSE, held.stages, furthest, bridge)
    if fraction <= 1 and blurs_captures(held, progress):
        progress.is_prepared, progress.is_stuck = False, True
    elif fraction <= 1:
        set_dense_weights(fraction, held.scratch[DX])
        combine(held.state, progress.length, held.scratch[DX], held.stages, held.trial)
        progress.has_contact, progress.contact = True, fraction
        progress.end = min(progress.end, progress.time + fraction * progress.length)


@uncounted
def _bridge_of_places(held: Holding, progress: Any) -> Bridge:
    """In the second order, noise acts on velocities and paths are smooth. Where the centre is held,
    a prey loses the mean noise, of which it is one share."""
    if len(held.state) == 4:
        return NO_BRIDGE
    deviation, passed, key, span, level, place = bridge_of(held.rules, progress)
    if held.rules.holds_centre:
        deviation *= np.sqrt(1 - 1 / held.all_prey)
    return Bridge(deviation, passed, key, span, level, place)


@uncounted
def _commit(held: Holding, progress: Any) -> None:
    """After a contact, the caller removes prey and clears `has_rates`."""
    _copy(held.trial, held.state)
    _copy(held.stages[STAGES - 1], held.stages[0])
    progress.time = progress.now = progress.end
    progress.proposal, progress.last_error = progress.next_proposal, progress.error
    progress.steps += 1
    progress.rest_speed, progress.strain = progress.next_rest_speed, progress.next_strain
    progress.longest_step = max(progress.longest_step, progress.length)
    progress.is_prepared, rules = False, held.rules
    if progress.has_contact or rules.step_numerator:
        return
    is_unresolved = progress.gap < unresolved_gap(rules.tolerance, progress.size, progress.reach)
    if is_unresolved and progress.length < _TINY_STEP * progress.longest_step:
        progress.tiny_steps += 1
        progress.is_stuck = progress.tiny_steps >= _PATIENCE
    else:  # Such jitter has a longer step now and then, which must not clear the count.
        progress.tiny_steps = max(0, progress.tiny_steps - 1)
