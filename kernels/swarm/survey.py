"""Measures a state of the whole swarm. Its sums are exact, so ranks change no bit."""

from typing import NamedTuple

import numpy as np

from kernels.compile.decorators import borrowing, uncounted
from kernels.compile.exact_sums import add_row, take_sum
from kernels.compile.intrinsics import address_of
from kernels.swarm.local_swarm import (
    CHUNK,
    DISTANCE,
    DX,
    DY,
    FIRST_SPARE,
    SECOND_SPARE,
    Holding,
    add_over_ranks,
    largest_over_ranks,
    look_from,
)
from kernels.swarm.predators import nearest_predator
from kernels.swarm.space import extent, nearest_image, wrapped
from kernels.swarm.sums.direct import Doubles

_BINS = 64  # along a periodic side
_ANGLES = 2 * np.pi * (np.arange(_BINS) + 0.5) / _BINS
_COSINES, _SINES = np.cos(_ANGLES), np.sin(_ANGLES)


class Survey(NamedTuple):
    """Radii and offsets are from the prey's centre. What is undefined is NaN."""

    nearest: float  # between a predator and a prey
    inner_radius: float
    outer_radius: float
    offset: float  # of the predator nearest to the centre
    predator_x: float  # of the first
    predator_y: float
    polarization: float
    milling: float
    speed: float  # the prey's mean
    centre_x: float
    centre_y: float
    pack_x: float  # the predators' mean, seen from the centre
    pack_y: float
    pack_width: float  # their standard deviations
    pack_height: float


@borrowing
def survey(held: Holding, state: Doubles, rest_speed: float, found: Doubles) -> None:
    """Set `found` to the fields of a Survey."""
    x = y = polarization = speed = inner = outer = nearest = milling = np.nan
    if held.all_prey:
        x, y, polarization, speed = _means(held, state, rest_speed)
        inner, outer, nearest, milling = _around(held, state, rest_speed, x, y)
    (width, height), offset = held.rules.pairs.box, np.inf
    xs, ys = state[0, held.prey :], state[1, held.prey :]
    for z in range(len(xs) if held.all_prey else 0):
        dx, dy = nearest_image(xs[z] - x, width), nearest_image(ys[z] - y, height)
        offset = min(offset, np.sqrt(dx * dx + dy * dy))
    first = (wrapped(xs[0], width), wrapped(ys[0], height)) if len(xs) else (np.nan, np.nan)
    (mean_x, spread_x), (mean_y, spread_y) = _mean_and_deviation(xs), _mean_and_deviation(ys)
    pack = mean_x - x, mean_y - y, spread_x, spread_y
    values = (nearest, inner, outer, offset, *first, polarization, milling, speed, x, y, *pack)
    for index in range(len(values)):
        found[index] = values[index] if np.isfinite(values[index]) else np.nan


@uncounted
def _mean_and_deviation(values: Doubles) -> tuple[float, float]:
    total = squares = 0.0
    for value in values:
        total += value
    for value in values:
        squares += (value - total / len(values)) ** 2
    return total / len(values), np.sqrt(squares / len(values))


@uncounted
def _middle_of_the_crowd(held: Holding, state: Doubles) -> tuple[float, float]:
    """In a box, a mean needs a place to cut each side: opposite the prey's circular mean."""
    box, counts = held.rules.pairs.box, held.digits
    if not box.width:
        return 0.0, 0.0
    for axis in range(2):
        places, scale = state[axis], _BINS / box[axis]
        for j in range(held.prey):
            counts[axis, np.uint64(np.int64(np.floor(places[j] * scale)) & (_BINS - 1))] += 1
    add_over_ranks(held, 2)
    return _circular_mean(counts[0], box.width), _circular_mean(counts[1], box.height)


@uncounted
def _circular_mean(counts: Doubles, side: float) -> float:
    cosine = sine = 0.0
    for index in range(_BINS):
        cosine, sine = (
            cosine + counts[index] * _COSINES[index],
            sine + counts[index] * _SINES[index],
        )
        counts[index] = 0
    return float(np.arctan2(sine, cosine) * side / (2 * np.pi))


@borrowing
def _set_speeds(held: Holding, state: Doubles, rest_speed: float, first: int, count: int) -> None:
    """A prey is at rest, and has no heading, if its velocity may be nothing but error: that of an
    adaptive step, or what rounding its place makes of a fixed one."""
    rules, xs, ys = held.rules, state[0, first:], state[1, first:]
    us, vs, speeds = state[2, first:], state[3, first:], held.scratch[SECOND_SPARE]
    least, rounding = rest_speed, 0.0
    if rules.step_numerator:
        least, rounding = 0.0, 1e-14 * rules.step_denominator / rules.step_numerator
    for j in range(count):
        speed = np.sqrt(us[j] * us[j] + vs[j] * vs[j])
        speeds[j] = speed if speed > least + rounding * (abs(xs[j]) + abs(ys[j])) else 0.0


@uncounted
def _means(held: Holding, state: Doubles, rest_speed: float) -> tuple[float, float, float, float]:
    """The centre, the length of the mean heading, and the mean speed."""
    middle, box, digits = _middle_of_the_crowd(held, state), held.rules.pairs.box, held.digits
    terms, speeds = held.scratch[FIRST_SPARE], held.scratch[SECOND_SPARE]
    for first in range(0, held.prey, CHUNK):
        count = min(CHUNK, held.prey - first)
        if len(state) == 4:
            _set_speeds(held, state, rest_speed, first, count)
        for row in range(len(state)):
            values = state[row, first:]
            if row < 2:
                origin, side = middle[row], box[row]
                for j in range(count):
                    terms[j] = nearest_image(values[j] - origin, side)
            else:
                for j in range(count):
                    terms[j] = values[j] / speeds[j] if speeds[j] else 0.0
            add_row(digits[row], address_of(terms), count)
        if len(state) == 4:
            add_row(digits[4], address_of(speeds), count)
    add_over_ranks(held, 5 if len(state) == 4 else 2)
    x, y = (
        middle[0] + take_sum(digits[0]) / held.all_prey,
        middle[1] + take_sum(digits[1]) / held.all_prey,
    )
    if len(state) == 2:
        return x, y, np.nan, np.nan
    heading = np.hypot(take_sum(digits[2]), take_sum(digits[3])) / held.all_prey
    return x, y, min(1.0, heading), take_sum(digits[4]) / held.all_prey


@uncounted
def _around(
    held: Holding, state: Doubles, rest_speed: float, x: float, y: float
) -> tuple[float, float, float, float]:
    """The two radii, the distance to the nearest predator, and |Σ r × v| / Σ |r| |v|."""
    scratch, digits, extremes = held.scratch, held.digits, held.extremes
    dxs, dys, radii, speeds = scratch[DX], scratch[DY], scratch[DISTANCE], scratch[SECOND_SPARE]
    inner, outer, milling = np.inf, 0.0, np.nan
    for first in range(0, held.prey, CHUNK):
        count = look_from(held, state, x, y, first)
        least, most = extent(radii, 0, count)
        inner, outer = min(inner, least), max(outer, most)
        if len(state) == 4:
            _set_speeds(held, state, rest_speed, first, count)
            us, vs = state[2, first:], state[3, first:]
            for j in range(count):
                dxs[j] = dxs[j] * vs[j] - dys[j] * us[j] if speeds[j] else 0.0
            for j in range(count):
                speeds[j] *= radii[j]
            add_row(digits[0], address_of(dxs), count)
            add_row(digits[1], address_of(speeds), count)
    if len(state) == 4:
        add_over_ranks(held, 2)
        momentum, most = abs(take_sum(digits[0])), take_sum(digits[1])
        milling = min(1.0, momentum / most) if most else 0.0
    extremes[0], extremes[1], extremes[2] = -inner, outer, -nearest_predator(held, state)
    largest_over_ranks(held, 3)
    return -extremes[0], extremes[1], -extremes[2], milling
