"""Finds the moment within a step at which a prey first comes within the kill radius."""

import numpy as np

from kernels.compile.decorators import borrowing, inlined, uncounted
from kernels.swarm.local_swarm import CHUNK, DISTANCE, DX, DY, Holding, largest, look_from
from kernels.swarm.space import nearest_image
from kernels.swarm.stepping.brownian import Bridge, key_within, normal_pair
from kernels.swarm.sums.direct import Doubles

Path = tuple[float, ...]  # a polynomial in the fraction of a step

_MOST_APPROACHES = 100_000
_STRAYING = 3.0  # deviations. One bridge in millions goes further from its straight line.
_FINEST = 1e-4  # kill radii, down to which a Brownian path is followed
_MOST_HALVINGS = 52


@inlined
def _relative_path(
    start: Doubles, step: float, dense: Doubles, stages: Doubles, axis: int, j: int, z: int
) -> Path:
    """Coefficients in θ of one coordinate of prey j, as seen from predator z."""
    c1 = c2 = c3 = c4 = 0.0
    for stage in range(len(stages)):
        move = step * (stages[stage, axis, j] - stages[stage, axis, z])
        c1, c2 = c1 + dense[0, stage] * move, c2 + dense[1, stage] * move
        c3, c4 = c3 + dense[2, stage] * move, c4 + dense[3, stage] * move
    return start[axis, j] - start[axis, z], c1, c2, c3, c4


@inlined
def _at(c: Path, fraction: float) -> float:
    return c[0] + fraction * (c[1] + fraction * (c[2] + fraction * (c[3] + fraction * c[4])))


@inlined
def _top_speed(c: Path) -> float:
    return abs(c[1]) + 2 * abs(c[2]) + 3 * abs(c[3]) + 4 * abs(c[4])


@inlined
def _contact(held: Holding, x: Path, y: Path) -> float:
    """It advances by the gap over a bound on the speed, so it cannot skip a contact, however
    brief. Contact is a gap of under 1e-10 radii."""
    radius, (width, height) = held.rules.kill_radius, held.rules.pairs.box
    speed, fraction = _top_speed(x) + _top_speed(y), 0.0
    for _ in range(_MOST_APPROACHES):
        gap = _distance(_at(x, fraction), _at(y, fraction), width, height) - radius
        further = fraction + gap / speed
        if gap <= 1e-10 * radius or further == fraction:
            return fraction
        if not further <= 1:
            break
        fraction = further
    return np.inf


@uncounted
def _brownian_contact(
    held: Holding, x: Path, y: Path, bridge: Bridge, prey_id: int, latest: float
) -> float:
    """The same for a prey that strays from that path by its bridge. Beyond the fraction `latest`
    it may give up.

    It walks along the piece, and halves each part in which the prey could reach the radius. So the
    chance of a capture is right however long the step is.
    """
    radius, (width, height) = held.rules.kill_radius, held.rules.pairs.box
    speed = _top_speed(x) + _top_speed(y)
    # The bridge at the start of the present part, and at the ends of it and of the parts around it.
    start_x = start_y = 0.0
    ends_x, ends_y = held.scratch[DX], held.scratch[DY]
    ends_x[0] = ends_y[0] = 0.0
    depth = index = 0
    while True:
        part = 1.0 / (1 << depth)
        start = max(0.0, (index * part - bridge.passed) / (1 - bridge.passed))
        end = ((index + 1) * part - bridge.passed) / (1 - bridge.passed)
        if start > latest:
            return np.inf
        end_x, end_y = ends_x[depth], ends_y[depth]
        if end > 0:
            before = _distance(_at(x, start) + start_x, _at(y, start) + start_y, width, height)
            after = _distance(_at(x, end) + end_x, _at(y, end) + end_y, width, height)
            travel = speed * (end - start) + _distance(end_x - start_x, end_y - start_y, 0.0, 0.0)
            deviation = bridge.deviation * np.sqrt(part)
            if (before + after - travel) / 2 - _STRAYING * deviation <= radius:
                if travel + deviation > _FINEST * radius and depth < _MOST_HALVINGS:
                    off_x, off_y = normal_pair(key_within(bridge, depth, index), prey_id)
                    depth, index = depth + 1, 2 * index
                    ends_x[depth] = (start_x + end_x + deviation * off_x) / 2
                    ends_y[depth] = (start_y + end_y + deviation * off_y) / 2
                    continue
                if after <= radius:
                    return end
        start_x, start_y = end_x, end_y
        while index % 2:
            depth, index = depth - 1, index // 2
        if not depth:
            return np.inf
        index += 1
        ends_x[depth], ends_y[depth] = ends_x[depth - 1], ends_y[depth - 1]


@inlined
def _distance(dx: float, dy: float, width: float, height: float) -> float:
    dx, dy = nearest_image(dx, width), nearest_image(dy, height)
    return float(np.sqrt(dx * dx + dy * dy))


@borrowing
def find_contacts(
    held: Holding, step: float, dense: Doubles, stages: Doubles, furthest: float, bridge: Bridge
) -> float:
    """Set `contacts` to the fraction of a step at which each prey first comes within the kill
    radius, or inf, and to that predator. Returns the earliest on any rank. With a bridge, only
    the earliest are sure to be found.

    A particle moves by step Σ dense[n, s] θ^(n+1) stages[s], which is at most `furthest`.
    """
    state, earliest = held.state, np.inf
    reach = 1.001 * (held.rules.kill_radius + 2 * furthest + _STRAYING * bridge.deviation)
    distances = held.scratch[DISTANCE]
    held.contacts[0, :] = np.inf
    for first in range(0, held.prey, CHUNK):
        for z in range(held.prey, state.shape[1]):
            for index in range(look_from(held, state, state[0, z], state[1, z], first)):
                if distances[index] <= reach:
                    j = first + index
                    x = _relative_path(state, step, dense, stages, 0, j, z)
                    y = _relative_path(state, step, dense, stages, 1, j, z)
                    if bridge.deviation:
                        fraction = _brownian_contact(held, x, y, bridge, held.ids[j], earliest)
                    else:
                        fraction = _contact(held, x, y)
                    if fraction < held.contacts[0, j]:
                        held.contacts[0, j], held.contacts[1, j] = fraction, z - held.prey
                        earliest = min(earliest, fraction)
    return -largest(held, -earliest)
