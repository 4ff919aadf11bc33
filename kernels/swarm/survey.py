"""Measures a state of the whole swarm: its centre, radii and order parameters.

The run's series and its outcome are made from these. A survey takes two passes over the prey, the
first for their centre and the second for all that is measured from it.
"""

from typing import NamedTuple

import numpy as np

from kernels.compile.arrays import Doubles, fill, min_and_max, row_from
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.hints import keep_small
from kernels.swarm.local_swarm import (
    CHUNK,
    LocalSwarm,
    add_to_exact_sum,
    chunk_length,
    nearest_predator,
    set_offsets,
    set_separations,
    take_exact_sum,
)
from kernels.swarm.space import squared_distance, wrapped


class Survey(NamedTuple):
    """Radii and offsets are from the prey's centre. What is undefined is NaN."""

    nearest: float  # the least distance between a predator and a prey
    inner_radius: float  # of the prey that is nearest to the centre
    outer_radius: float
    offset: float  # of the predator that is nearest to the centre
    predator_x: float  # the position of the first predator
    predator_y: float
    polarization: float  # the length of the prey's mean unit heading
    milling: float  # |Σ r × v| / Σ |r| |v|, which is 1 if all circle the centre one way
    speed: float  # the prey's mean
    centre_x: float
    centre_y: float
    pack_x: float  # the predators' mean position, seen from the centre
    pack_y: float
    pack_width: float  # the standard deviations of their positions
    pack_height: float


# Where a kernel puts each of those in a row of numbers. A y follows its x.
_NEAREST, _INNER_RADIUS, _OUTER_RADIUS, _OFFSET, _PREDATOR_X, _ = range(6)
_POLARIZATION, _MILLING, _SPEED, _CENTRE_X, _, _PACK_X, _, _PACK_WIDTH = range(6, 14)
# The exact sums that involve velocities:
_VELOCITY_SUMS = 5
_HEADINGS_X, _HEADINGS_Y, _SPEEDS, _ANGULAR_MOMENTUM, _MOST_MOMENTUM = np.arange(_VELOCITY_SUMS)

_BINS = 64  # along a periodic side
_ANGLES = 2 * np.pi * (np.arange(_BINS) + 0.5) / _BINS
_COSINES, _SINES = np.cos(_ANGLES), np.sin(_ANGLES)
_ROUNDING = 1e-14  # of a position


@borrowing
def survey(swarm: LocalSwarm, state: Doubles, rest_speed: float, result: Doubles) -> None:
    """Set `result` to the fields of a Survey. Prey slower than `rest_speed` count as at rest."""
    keep_small()
    fill(result, np.nan)
    if swarm.total_prey:
        _find_centre(swarm, state, result)
        _measure_prey(swarm, state, rest_speed, result)
    if len(swarm.is_fixed):
        _measure_predators(swarm, state, result)
    for index in range(len(result)):
        if not np.isfinite(result[index]):
            result[index] = np.nan


@borrowing
def _find_centre(swarm: LocalSwarm, state: Doubles, result: Doubles) -> None:
    """The prey's mean position. In a periodic box, a plain mean would depend on where the edges
    cut the swarm, so positions are taken relative to their circular mean."""
    terms = swarm.scratch.spare
    result[_CENTRE_X] = result[_CENTRE_X + 1] = 0.0
    if swarm.rules.box.width:
        swarm.features.circular_means(swarm, state, result)
    for axis in range(2):
        origin, side = result[_CENTRE_X + axis], swarm.rules.box[axis]
        for first in range(0, swarm.local_prey, CHUNK):
            count = chunk_length(swarm, first)
            set_offsets(terms, row_from(state, axis, first), origin, side, count)
            add_to_exact_sum(swarm, axis, terms, count)
    swarm.sum_over_ranks(2)
    for axis in range(2):
        result[_CENTRE_X + axis] += take_exact_sum(swarm.scratch, axis) / swarm.total_prey


@borrowing
def _measure_prey(swarm: LocalSwarm, state: Doubles, rest_speed: float, result: Doubles) -> None:
    maxima, totals = swarm.scratch.maxima, swarm.scratch.spare
    inner, outer, has_velocities = np.inf, 0.0, len(state) == 4
    for first in range(0, swarm.local_prey, CHUNK):
        count = set_separations(swarm, state, result[_CENTRE_X], result[_CENTRE_X + 1], first)
        least, most = min_and_max(swarm.scratch.distance, count)
        inner, outer = min(inner, least), max(outer, most)
        if has_velocities:
            swarm.features.add_velocity_sums(swarm, state, rest_speed, first, count)
    if has_velocities:
        swarm.sum_over_ranks(_VELOCITY_SUMS)
        for which in range(_VELOCITY_SUMS):
            totals[which] = take_exact_sum(swarm.scratch, which)
        heading = np.hypot(totals[_HEADINGS_X], totals[_HEADINGS_Y])
        momentum, most = abs(totals[_ANGULAR_MOMENTUM]), totals[_MOST_MOMENTUM]
        result[_POLARIZATION] = min(1.0, heading / swarm.total_prey)
        result[_MILLING] = min(1.0, momentum / most) if most else 0.0
        result[_SPEED] = totals[_SPEEDS] / swarm.total_prey
    maxima[0], maxima[1], maxima[2] = -inner, outer, -nearest_predator(swarm, state)
    swarm.max_over_ranks(3)
    result[_INNER_RADIUS], result[_OUTER_RADIUS] = -maxima[0], maxima[1]
    result[_NEAREST] = -maxima[2]


@borrowing
def _measure_predators(swarm: LocalSwarm, state: Doubles, result: Doubles) -> None:
    keep_small()
    box, count = swarm.rules.box, len(swarm.is_fixed)
    xs, ys = row_from(state, 0, swarm.local_prey), row_from(state, 1, swarm.local_prey)
    if swarm.total_prey:
        x, y, least = result[_CENTRE_X], result[_CENTRE_X + 1], np.inf
        for z in range(count):
            least = min(least, squared_distance(xs[z] - x, ys[z] - y, box))
        result[_OFFSET] = np.sqrt(least)
    for axis in range(2):
        coordinates, total, squares = ys if axis else xs, 0.0, 0.0
        for z in range(count):
            total += coordinates[z]
        mean = total / count
        for z in range(count):
            squares += (coordinates[z] - mean) * (coordinates[z] - mean)
        result[_PREDATOR_X + axis] = wrapped(coordinates[0], box[axis])
        result[_PACK_X + axis] = mean - result[_CENTRE_X + axis]
        result[_PACK_WIDTH + axis] = np.sqrt(squares / count)


@borrowing_kernel
def circular_means(swarm: LocalSwarm, state: Doubles, result: Doubles) -> None:
    """Set the centre in `result` to the prey's middle along each periodic side, seen as a circle.

    It is taken from histograms, whose counts are integers and so are summed like exact sums.
    """
    box, histograms = swarm.rules.box, swarm.scratch.exact_sums
    for axis in range(2):
        coordinates, bins_per_length = row_from(state, axis, 0), _BINS / box[axis]
        for j in range(swarm.local_prey):
            unwrapped = np.int64(np.floor(coordinates[j] * bins_per_length))
            histograms[axis, unwrapped & (_BINS - 1)] += 1
    swarm.sum_over_ranks(2)
    for axis in range(2):
        cosine = sine = 0.0
        for index in range(_BINS):
            cosine += histograms[axis, index] * _COSINES[index]
            sine += histograms[axis, index] * _SINES[index]
            histograms[axis, index] = 0
        result[_CENTRE_X + axis] = np.arctan2(sine, cosine) * box[axis] / (2 * np.pi)


@borrowing_kernel
def add_velocity_sums(
    swarm: LocalSwarm, state: Doubles, rest_speed: float, first: int, count: int
) -> None:
    """Add a chunk of prey to the sums that involve velocities. The scratch arrays must have their
    separations from the centre.

    A prey is at rest, and has no heading, if its velocity may be nothing but numerical error. With
    adaptive steps that is `rest_speed`. With a fixed step, it is the rounding of its position over
    the step.
    """
    rules, scratch = swarm.rules, swarm.scratch
    xs, ys = row_from(state, 0, first), row_from(state, 1, first)
    vx, vy = row_from(state, 2, first), row_from(state, 3, first)
    dx, dy, radii = scratch.dx, scratch.dy, scratch.distance
    speeds, terms, rounding = scratch.other_spare, scratch.spare, 0.0
    if rules.step_numerator:
        rest_speed, rounding = 0.0, _ROUNDING * rules.step_denominator / rules.step_numerator
    for j in range(count):
        speed = np.sqrt(vx[j] * vx[j] + vy[j] * vy[j])
        speeds[j] = speed if speed > rest_speed + rounding * (abs(xs[j]) + abs(ys[j])) else 0.0
    for axis in range(2):
        velocity = vy if axis else vx
        for j in range(count):
            terms[j] = velocity[j] / speeds[j] if speeds[j] else 0.0
        add_to_exact_sum(swarm, _HEADINGS_X + axis, terms, count)
    for j in range(count):
        terms[j] = dx[j] * vy[j] - dy[j] * vx[j] if speeds[j] else 0.0
        radii[j] *= speeds[j]
    add_to_exact_sum(swarm, _ANGULAR_MOMENTUM, terms, count)
    add_to_exact_sum(swarm, _MOST_MOMENTUM, radii, count)
    add_to_exact_sum(swarm, _SPEEDS, speeds, count)
