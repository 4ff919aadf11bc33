"""The Runge-Kutta pair of Dormand and Prince (1980), orders 5 and 4, with its dense output.

Stages are [stage, row, particle]. The seventh is the derivative at the step's end. Noise enters as
two more. NOISE is a rate that is constant throughout the step. BULGE moves the states at which the
forces are taken by a parabola in time, which is 0 at both ends and whose mean is BULGE × step.
"""

import numpy as np

from kernels.compile.decorators import borrowing, uncounted
from kernels.swarm.space import largest_size
from kernels.swarm.sums.direct import Doubles

STAGES, NOISE, BULGE = 7, 7, 8
LARGEST = 1e60  # Beyond this, squares and products in the forces could overflow.
_ROWS = [
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
TABLEAU = np.column_stack(
    [[[*row, *[0] * (STAGES - len(row))] for row in _ROWS], _NODES, 6 * _NODES * (1 - _NODES)]
)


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


DENSE = np.column_stack([_dense_polynomials(), [1.0, 0.0, 0.0, 0.0], np.zeros(4)])
_POWERS = np.linspace(0, 1, 101)[:, None] ** np.arange(1, 5)
# No coordinate moves further within a step than this times the step and its fastest stage.
MOST_TRAVEL = 1.1 * float(abs(_POWERS @ DENSE).sum(axis=1).max())
_CHUNK = 2048


@uncounted
def set_dense_weights(fraction: float, weights: Doubles) -> None:
    """The stages' weights in the state a `fraction` of the way through a step."""
    for stage in range(BULGE + 1):
        c = DENSE[:, stage]
        weights[stage] = fraction * (c[0] + fraction * (c[1] + fraction * (c[2] + fraction * c[3])))


@uncounted
def set_slope_weights(fraction: float, weights: Doubles) -> None:
    """The same for the derivative."""
    for stage in range(BULGE + 1):
        c = DENSE[:, stage]
        weights[stage] = c[0] + fraction * (2 * c[1] + fraction * (3 * c[2] + fraction * 4 * c[3]))


@borrowing
def combine(
    start: Doubles, step: float, weights: Doubles, stages: Doubles, result: Doubles
) -> bool:
    """result = start + step Σ weights[s] stages[s], in stretches that stay in cache. Returns
    whether all of it is under LARGEST in size."""
    bounded = True
    for row in range(len(result)):
        for first in range(0, result.shape[1], _CHUNK):
            total = result[row, first : first + _CHUNK]
            for i in range(len(total)):
                total[i] = 0.0
            for stage in range(len(stages)):
                rate, weight = stages[stage, row, first:], weights[stage]
                for i in range(len(total) if weight else 0):
                    total[i] += weight * rate[i]
            base = start[row, first:]
            for i in range(len(total)):
                total[i] = base[i] + step * total[i]
                bounded &= abs(total[i]) < LARGEST
    return bounded


@borrowing
def largest_error(step: float, stages: Doubles, row: int, spare: Doubles) -> float:
    """The largest error in a row: in a mean, a million prey would mask a predator."""
    largest = 0.0
    for first in range(0, stages.shape[2], len(spare)):
        count = min(len(spare), stages.shape[2] - first)
        for i in range(count):
            spare[i] = 0.0
        for stage in range(STAGES):
            rate = stages[stage, row, first:]
            for i in range(count):
                spare[i] += _ERROR[stage] * rate[i]
        largest = max(largest, largest_size(spare[:count]))
    return step * largest
