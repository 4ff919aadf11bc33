"""The Runge-Kutta pair of Dormand and Prince (1980), orders 5 and 4, with its dense output.

The stages are derivatives, in an array [stage, row, particle]. The seventh is the derivative at the
step's end, and so is also the first stage of the next step.

Noise enters as two more stages. NOISE is the Brownian path's change over the step, as a constant
rate. BULGE lets the forces feel how the path strays from that straight line: it shifts the states
at which they are taken by a parabola in time, which is 0 at both ends and has the mean
BULGE × step.
"""

from typing import Any

import numpy as np

from kernels.compile.arrays import Doubles, max_norm, min_and_max, row_from, values_from
from kernels.compile.decorators import borrowing
from kernels.compile.hints import keep_small, never_inline
from kernels.swarm.forces import set_derivative
from kernels.swarm.local_swarm import CHUNK, LocalSwarm
from kernels.swarm.stepping.progress import Progress

STAGES, NOISE, BULGE = 7, 7, 8
LARGEST = 1e60  # Beyond this, squares and products in the forces could overflow.
_BUTCHER_ROWS = [
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
# The weights of the difference between the two orders, which estimates a step's error.
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_MATRIX = [[*row, *[0] * (STAGES - len(row))] for row in _BUTCHER_ROWS]
# [stage, the weights of all stages in the state at which it is evaluated]
TABLEAU = np.column_stack([_MATRIX, _NODES, 6 * _NODES * (1 - _NODES)])


def _dense_polynomials() -> Doubles:
    """Cubic Hermite interpolation plus Shampine's quartic bump: [power of θ from 1 to 4, stage]."""
    whole, (first, *_, last) = TABLEAU[-1, :STAGES], np.eye(STAGES)
    bump = np.array(
        [
            -12715105075 / 11282082432,
            0,
            87487479700 / 32700410799,
            -10690763975 / 1880347072,
            701980252875 / 199316789632,
            -1453857185 / 822651844,
            69997945 / 29380423,
        ]
    )
    square, cube = 3 * whole - 2 * first - last, first + last - 2 * whole
    return np.array([first, square + bump, cube - 2 * bump, bump])


# A fraction θ into a step, the state has changed by step × Σ DENSE[n, s] θ^(n+1) stages[s].
DENSE = np.column_stack([_dense_polynomials(), [1.0, 0.0, 0.0, 0.0], np.zeros(4)])
_POWERS = np.linspace(0, 1, 101)[:, None] ** np.arange(1, 5)
# No coordinate moves further within a step than this times the step and its fastest stage.
MOST_TRAVEL = 1.1 * float(abs(_POWERS @ DENSE).sum(axis=1).max())


@borrowing
def attempt_step(swarm: LocalSwarm, progress: Progress) -> None:
    """Take a step of `progress.length` from a state whose first stage is known.

    It leaves the end in `swarm.trial`. It sets the error estimates in `progress`, which are inf if
    a stage overflowed, and the speeds at the end.
    """
    keep_small()
    progress.position_error = progress.velocity_error = np.inf
    progress.end_speed = progress.end_closing_speed = 0.0
    for stage in range(1, STAGES):
        if not evaluate_stage(swarm, stage, progress.length):
            return
    maxima = swarm.scratch.maxima
    set_velocity_bounds(swarm, swarm.stages[STAGES - 1])
    maxima[4] = maxima[5] = 0.0
    for row in range(len(swarm.state)):
        error = progress.length * _largest_error_rate(swarm, row)
        maxima[4 + row // 2] = max(maxima[4 + row // 2], error)
    swarm.max_over_ranks(6)
    progress.end_speed, progress.end_closing_speed = speed_and_closing_speed(maxima)
    progress.position_error, progress.velocity_error = maxima[4], maxima[5]


@borrowing
def evaluate_stage(swarm: LocalSwarm, stage: int, length: float) -> bool:
    """Set one stage from those before it. Returns False if its state overflowed on any rank."""
    never_inline()
    is_bounded = combine_stages(swarm, length, row_from(TABLEAU, stage, 0), swarm.trial)
    return bool(set_derivative(swarm, is_bounded, swarm.stages[stage]))


@borrowing
def combine_stages(swarm: LocalSwarm, length: float, weights: Any, result: Doubles) -> bool:
    """result = state + length × Σ weights[s] stages[s]. Returns whether all is under LARGEST."""
    never_inline()
    is_bounded, total, (rows, particles) = True, swarm.scratch.spare, result.shape
    for row in range(rows):
        for first in range(0, particles, CHUNK):
            count = min(CHUNK, particles - first)
            _weigh_stages(swarm, weights, len(swarm.stages), row, first, count)
            start, end = row_from(swarm.state, row, first), row_from(result, row, first)
            for i in range(count):
                end[i] = start[i] + length * total[i]
                is_bounded &= abs(end[i]) < LARGEST
    return is_bounded


@borrowing
def _largest_error_rate(swarm: LocalSwarm, row: int) -> float:
    """In one row of the state. It is no mean, in which a million prey would mask a predator."""
    largest, particles = 0.0, swarm.state.shape[1]
    for first in range(0, particles, CHUNK):
        count = min(CHUNK, particles - first)
        _weigh_stages(swarm, values_from(_ERROR, 0), len(_ERROR), row, first, count)
        largest = max(largest, max_norm(swarm.scratch.spare, count))
    return largest


@borrowing
def _weigh_stages(
    swarm: LocalSwarm, weights: Any, stages: int, row: int, first: int, count: int
) -> None:
    """Set `scratch.spare` to Σ weights[s] stages[s] over so many stages, for a chunk of one row."""
    never_inline()
    total = swarm.scratch.spare
    for i in range(count):
        total[i] = 0.0
    for stage in range(stages):
        weight, derivative = weights[stage], row_from(swarm.stages[stage], row, first)
        if weight:  # A later stage may hold NaN from an attempt that failed.
            for i in range(count):
                total[i] += weight * derivative[i]


@borrowing
def set_velocity_bounds(swarm: LocalSwarm, derivative: Doubles) -> None:
    """Set the first four `scratch.maxima` to this rank's largest -vx, -vy, vx and vy."""
    keep_small()
    maxima = swarm.scratch.maxima
    for axis in range(2):
        low, high = min_and_max(derivative[axis], derivative.shape[1])
        maxima[axis], maxima[2 + axis] = -low, high


@borrowing
def speed_and_closing_speed(bounds: Doubles) -> tuple[float, float]:
    """From such bounds: the top speed along an axis, and a bound on any two's relative speed."""
    speed = max(max(max(bounds[0], bounds[1]), bounds[2]), bounds[3])
    return speed, np.hypot(bounds[0] + bounds[2], bounds[1] + bounds[3])


@borrowing
def interpolate(swarm: LocalSwarm, length: float, fraction: float, result: Doubles) -> None:
    """Set `result` to the state a `fraction` of the way through a step, by the dense output."""
    set_dense_weights(fraction, swarm.scratch.dx)
    combine_stages(swarm, length, values_from(swarm.scratch.dx, 0), result)


@borrowing
def set_dense_weights(fraction: float, weights: Doubles) -> None:
    """The stages' weights in the state a `fraction` of the way through a step."""
    for stage in range(BULGE + 1):
        c = DENSE[:, stage]
        weights[stage] = fraction * (c[0] + fraction * (c[1] + fraction * (c[2] + fraction * c[3])))


def slope_weights(fraction: float) -> Doubles:
    """The stages' weights in the derivative of that state."""
    c = DENSE
    return c[0] + fraction * (2 * c[1] + fraction * (3 * c[2] + fraction * 4 * c[3]))
