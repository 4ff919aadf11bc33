"""Finds the moment within a step at which a prey first comes within a predator's kill radius.

Looking only at the ends of steps would miss a prey that dips in and out again. So each pair that is
close enough is followed along the step's dense output, which is a polynomial in the fraction of the
step. With noise on the positions, it is followed along the prey's Brownian path.
"""

import numpy as np

from kernels.compile.arrays import Doubles, fill, max_norm
from kernels.compile.decorators import borrowing, borrowing_kernel, inlined
from kernels.compile.hints import keep_small
from kernels.swarm.local_swarm import CHUNK, LocalSwarm, Path, global_max, set_separations
from kernels.swarm.space import Box, X, Y, squared_distance
from kernels.swarm.stepping.brownian import (
    bridge_deviation,
    bridge_key,
    normal_pair,
    share_of_piece,
)
from kernels.swarm.stepping.dormand_prince import BULGE, DENSE, MOST_TRAVEL, interpolate
from kernels.swarm.stepping.noise import time_to_diffuse
from kernels.swarm.stepping.progress import Progress

_MOST_ITERATIONS = 100_000
_TOUCHING = 1e-10  # kill radii: a smaller gap counts as contact
_MOST_EXCURSION = 3.0  # deviations. One bridge in millions goes further from its straight line.
_FINEST = 1e-4  # kill radii, down to which a Brownian path is followed
_MOST_HALVINGS = 52
_MOST_KICKS = 4  # A fixed step's noise may be this many times what adaptive steps allow.


@borrowing_kernel
def cut_step_at_contact(swarm: LocalSwarm, progress: Progress) -> None:
    """If any prey has a contact within the accepted step, make the step end at the first."""
    stages, fastest = swarm.stages, 0.0
    for stage in range(min(len(stages), BULGE)):
        for axis in range(2):
            fastest = max(fastest, max_norm(stages[stage, axis], stages.shape[2]))
    furthest = np.sqrt(2.0) * MOST_TRAVEL * progress.length * fastest
    deviation = _deviation_of_positions(swarm, progress)
    fraction = find_contacts(swarm, progress, DENSE, stages, furthest, deviation)
    if not fraction <= 1:
        return
    if _is_too_noisy_for_captures(swarm, progress):
        progress.is_prepared, progress.is_stuck = False, True
        return
    interpolate(swarm, progress.length, fraction, swarm.trial)
    progress.has_contact, progress.contact_fraction = True, fraction
    progress.end = min(progress.end, progress.time + fraction * progress.length)


@borrowing
def _deviation_of_positions(swarm: LocalSwarm, progress: Progress) -> float:
    """The `bridge_deviation` of a prey's position.

    With inertia, noise acts on velocities, and positions are smooth. Where the centre is held, a
    prey loses the mean noise of all prey, of which its own is one share.
    """
    if len(swarm.state) == 4 or not swarm.rules.noise:
        return 0.0
    share = np.sqrt(1 - 1 / swarm.total_prey) if swarm.rules.holds_centre else 1.0
    return float(bridge_deviation(swarm.rules, progress) * share)


@borrowing
def _is_too_noisy_for_captures(swarm: LocalSwarm, progress: Progress) -> bool:
    """Whether a fixed step is too long for its noise to tell who is caught."""
    if not (swarm.rules.noise and swarm.rules.step_numerator) or progress.is_absolute:
        return False
    return bool(progress.span_length > time_to_diffuse(swarm, _MOST_KICKS * progress.capture_kick))


@borrowing
def find_contacts(
    swarm: LocalSwarm,
    progress: Progress,
    dense: Doubles,
    stages: Doubles,
    furthest: float,
    deviation: float,
) -> float:
    """Set `contact_fractions` and `contact_predators`, and return the least fraction on any rank.

    A fraction θ into the step, a particle has moved by length × Σ dense[n, s] θ^(n+1) stages[s],
    which is at most `furthest`. If a prey's bridge has a `deviation`, only the earliest contacts
    are sure to be found.
    """
    state, fractions, distances = swarm.state, swarm.contact_fractions, swarm.scratch.distance
    in_range = 1.001 * (swarm.rules.kill_radius + 2 * furthest + _MOST_EXCURSION * deviation)
    earliest = np.inf
    fill(fractions, np.inf)
    for first in range(0, swarm.local_prey, CHUNK):
        for z in range(swarm.local_prey, state.shape[1]):
            for index in range(set_separations(swarm, state, state[0, z], state[1, z], first)):
                if not distances[index] <= in_range:
                    continue
                j = first + index
                x = _relative_path(state, progress.length, dense, stages, X, j, z)
                y = _relative_path(state, progress.length, dense, stages, Y, j, z)
                if deviation:
                    fraction = swarm.features.brownian_contact(swarm, progress, x, y, j, earliest)
                else:
                    fraction = _smooth_contact(swarm, x, y)
                if fraction < fractions[j]:
                    fractions[j], swarm.contact_predators[j] = fraction, z - swarm.local_prey
                    earliest = min(earliest, fraction)
    return float(-global_max(swarm, -earliest))


@borrowing
def _relative_path(
    start: Doubles, length: float, dense: Doubles, stages: Doubles, axis: int, j: int, z: int
) -> Path:
    """One coordinate of prey j during the step, as seen from particle z."""
    keep_small()
    c1 = c2 = c3 = c4 = 0.0
    for stage in range(len(stages)):
        move = length * (stages[stage, axis, j] - stages[stage, axis, z])
        c1, c2 = c1 + dense[0, stage] * move, c2 + dense[1, stage] * move
        c3, c4 = c3 + dense[2, stage] * move, c4 + dense[3, stage] * move
    return start[axis, j] - start[axis, z], c1, c2, c3, c4


@inlined
def _at(c: Path, fraction: float) -> float:
    return c[0] + fraction * (c[1] + fraction * (c[2] + fraction * (c[3] + fraction * c[4])))


@inlined
def _top_speed(c: Path) -> float:
    """A bound on the polynomial's slope within the step."""
    return abs(c[1]) + 2 * abs(c[2]) + 3 * abs(c[3]) + 4 * abs(c[4])


@inlined
def _distance(dx: float, dy: float, box: Box) -> float:
    return float(np.sqrt(squared_distance(dx, dy, box)))


@borrowing
def _smooth_contact(swarm: LocalSwarm, x: Path, y: Path) -> float:
    """The fraction of the step at which a relative path reaches the kill radius, or inf.

    It advances by the gap over a bound on the speed (conservative advancement), so it cannot skip
    a contact, however brief.
    """
    radius, box = swarm.rules.kill_radius, swarm.rules.box
    speed, fraction = _top_speed(x) + _top_speed(y), 0.0
    for _ in range(_MOST_ITERATIONS):
        gap = _distance(_at(x, fraction), _at(y, fraction), box) - radius
        further = fraction + gap / speed
        if gap <= _TOUCHING * radius or further == fraction:
            return fraction
        if not further <= 1:
            break
        fraction = further
    return np.inf


@borrowing_kernel
def brownian_contact(
    swarm: LocalSwarm, progress: Progress, x: Path, y: Path, j: int, latest: float
) -> float:
    """As `_smooth_contact`, for prey j, which strays from that path by its Brownian bridge. Beyond
    the fraction `latest` it may give up.

    It walks along the piece, depth first, and halves each part in which the prey could reach the
    radius. So the chance of a capture is right however long the step is.
    """
    rules, speed = swarm.rules, _top_speed(x) + _top_speed(y)
    radius, box, whole_deviation = (
        rules.kill_radius,
        rules.box,
        _deviation_of_positions(swarm, progress),
    )
    passed = share_of_piece(progress, progress.time)  # It is above 0 after a capture.
    # The bridge at the start of the present part; and by depth, at the ends of those that hold it.
    start_x = start_y = 0.0
    ends_x, ends_y = swarm.scratch.dx, swarm.scratch.dy
    ends_x[0] = ends_y[0] = 0.0
    depth = index = 0  # The present part is number `index` of 2^depth.
    while True:
        part = 1.0 / (1 << depth)
        start = max(0.0, (index * part - passed) / (1 - passed))  # as fractions of the step
        end = ((index + 1) * part - passed) / (1 - passed)
        if start > latest:
            return np.inf
        end_x, end_y = ends_x[depth], ends_y[depth]
        if end > 0:
            before = _distance(_at(x, start) + start_x, _at(y, start) + start_y, box)
            after = _distance(_at(x, end) + end_x, _at(y, end) + end_y, box)
            dx, dy = end_x - start_x, end_y - start_y
            travel = speed * (end - start) + np.sqrt(dx * dx + dy * dy)
            deviation = whole_deviation * np.sqrt(part)
            if (before + after - travel) / 2 - _MOST_EXCURSION * deviation <= radius:
                if travel + deviation > _FINEST * radius and depth < _MOST_HALVINGS:
                    key = bridge_key(rules, progress, depth, index)
                    off_x, off_y = normal_pair(key, swarm.ids[j])
                    depth, index = depth + 1, 2 * index  # into the first half
                    ends_x[depth] = (start_x + end_x + deviation * off_x) / 2
                    ends_y[depth] = (start_y + end_y + deviation * off_y) / 2
                    continue
                if after <= radius:
                    return end
        start_x, start_y = end_x, end_y
        while index % 2:  # up from each second half that is done
            depth, index = depth - 1, index // 2
        if not depth:
            return np.inf
        index += 1
        ends_x[depth], ends_y[depth] = ends_x[depth - 1], ends_y[depth - 1]
