"""The Runge-Kutta pair of Dormand and Prince (1980), orders 5 and 4, with its dense output.

Stages are [7, row, particle]. The last is the derivative at the step's end.
"""

import numpy as np

from kernels.compiling import inlined, kernel
from kernels.swarm.pairs import Doubles

STAGES = 7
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
TABLEAU = [np.array(row, float) for row in _ROWS]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def _dense_polynomials() -> Doubles:
    """Cubic Hermite interpolation plus Shampine's quartic bump: [power of θ from 1 to 4, stage]."""
    whole, (first, *_, last) = np.append(TABLEAU[-1], 0), np.eye(STAGES)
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


_DENSE = _dense_polynomials()
_CHUNK = 2048
_MOST_APPROACHES = 100_000


def dense_weights(fraction: float) -> Doubles:
    """The stages' weights in the state a `fraction` of the way through a step."""
    return (
        _DENSE[0] * fraction
        + _DENSE[1] * fraction**2
        + _DENSE[2] * fraction**3
        + _DENSE[3] * fraction**4
    )


def slope_weights(fraction: float) -> Doubles:
    """The same for the derivative."""
    return (
        _DENSE[0]
        + _DENSE[1] * 2 * fraction
        + _DENSE[2] * 3 * fraction**2
        + _DENSE[3] * 4 * fraction**3
    )


@kernel
def combine(
    start: Doubles, step: float, weights: Doubles, stages: Doubles, result: Doubles
) -> bool:
    """result = start + step Σ weights[s] stages[s], in stretches that stay in cache. Returns
    whether all of it is under LARGEST in size."""
    bounded = True
    begun, ended, rates = start.reshape(-1), result.reshape(-1), stages.reshape(STAGES, -1)
    for first in range(0, ended.size, _CHUNK):
        total = ended[first : first + _CHUNK]
        total[:] = 0.0
        for stage in range(weights.size):
            rate, weight = rates[stage, first : first + _CHUNK], weights[stage]
            for i in range(total.size):
                total[i] += weight * rate[i]
        base = begun[first : first + _CHUNK]
        for i in range(total.size):
            total[i] = base[i] + step * total[i]
            bounded &= abs(total[i]) < LARGEST
    return bounded


@kernel
def largest_error(step: float, stages: Doubles) -> float:
    """The largest error of any coordinate: in a mean, a million prey would mask a predator."""
    rates, largest = stages.reshape(STAGES, -1), 0.0
    for i in range(rates.shape[1]):
        error = 0.0
        for stage in range(STAGES):
            error += _ERROR[stage] * rates[stage, i]
        if not abs(error) <= largest:
            largest = abs(error) if np.isfinite(error) else np.inf
    return step * largest


@inlined
def _relative_path(
    start: Doubles, step: float, stages: Doubles, axis: int, j: int, z: int
) -> tuple[float, ...]:
    """Coefficients in θ of one coordinate of prey j, as seen from predator z."""
    c1 = c2 = c3 = c4 = 0.0
    for stage in range(STAGES):
        move = step * (stages[stage, axis, j] - stages[stage, axis, z])
        c1, c2 = c1 + _DENSE[0, stage] * move, c2 + _DENSE[1, stage] * move
        c3, c4 = c3 + _DENSE[2, stage] * move, c4 + _DENSE[3, stage] * move
    return start[axis, j] - start[axis, z], c1, c2, c3, c4


@inlined
def _at(c: tuple[float, ...], fraction: float) -> float:
    return c[0] + fraction * (c[1] + fraction * (c[2] + fraction * (c[3] + fraction * c[4])))


@inlined
def _top_speed(c: tuple[float, ...]) -> float:
    return abs(c[1]) + 2 * abs(c[2]) + 3 * abs(c[3]) + 4 * abs(c[4])


@kernel
def first_contact(start: Doubles, step: float, stages: Doubles, prey: int, radius: float) -> float:
    """The first fraction of a step at which a prey comes within `radius` of a predator, or inf.

    Each pair advances by its gap over a bound on its speed, so it cannot skip a contact, however
    brief. Contact is a gap of under 1e-10 radii.
    """
    earliest = np.inf
    for z in range(prey, start.shape[1]):
        for j in range(prey):
            x = _relative_path(start, step, stages, 0, j, z)
            y = _relative_path(start, step, stages, 1, j, z)
            speed, fraction = _top_speed(x) + _top_speed(y), 0.0
            for _ in range(_MOST_APPROACHES):
                gap = np.sqrt(_at(x, fraction) ** 2 + _at(y, fraction) ** 2) - radius
                further = fraction + gap / speed
                if gap <= 1e-10 * radius or further == fraction:
                    earliest = fraction
                    break
                if not further <= min(1.0, earliest):
                    break
                fraction = further
    return earliest
