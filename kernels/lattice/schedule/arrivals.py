"""When attempts are made on a lattice of one tile: at the moments of a Poisson process.

A step has a Poisson number of attempts, at independent uniform fractions of it. So even a lattice
of a few sites follows its master equation exactly, as under Gillespie's algorithm. Unlike there,
the times of any step can be drawn without those of the steps before, and they are needed only where
output falls within a step.
"""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import inlined, kernel
from kernels.compile.random_streams import COUNTER_STRIDE, uniform_at


class Arrivals(NamedTuple):
    """A random stream, and the distribution of the number of attempts in a step."""

    key: np.uint64
    at_most: NDArray[np.float64]  # the probability that a step has at most each number of attempts


def poisson_at_most(mean: float) -> NDArray[np.float64]:
    """The probability that a Poisson count is at most 0, 1, 2 and so on."""
    counts = np.arange(1, ceil(mean + 9 * sqrt(mean) + 20))  # More have a chance under 1e-17.
    logs = np.append(0, np.log(mean / counts).cumsum())
    sums = np.exp(logs - logs.max()).cumsum()
    return sums / sums[-1]


@inlined
def _draw(arrivals: Arrivals, step: int, index: int) -> float:
    """A step's uniform numbers. That with index 0 chooses how many attempts it has, and the others
    when they are made."""
    number = np.uint64(step * arrivals.at_most.size + index)
    return uniform_at(arrivals.key + number * COUNTER_STRIDE)


@inlined
def _count(arrivals: Arrivals, step: int) -> int:
    """The number of attempts in a step, by inverting the cumulative distribution."""
    uniform, low, high = _draw(arrivals, step, 0), 0, arrivals.at_most.size
    while low < high:  # This is np.searchsorted, which takes numba far longer to compile.
        middle = (low + high) // 2
        low, high = (middle + 1, high) if arrivals.at_most[middle] <= uniform else (low, middle)
    return low


@kernel
def count_attempts(arrivals: Arrivals, steps: NDArray[np.int64]) -> NDArray[np.int64]:
    """The number of attempts in each of these steps."""
    counts = np.empty(steps.size, np.int64)
    for n, step in enumerate(steps):
        counts[n] = _count(arrivals, step)
    return counts


@kernel
def fractions_of(arrivals: Arrivals, step: int) -> NDArray[np.float64]:
    """The fractions of a step at which its attempts are made, unsorted."""
    fractions = np.empty(_count(arrivals, step))
    for index in range(fractions.size):
        fractions[index] = _draw(arrivals, step, index + 1)
    return fractions


@kernel
def count_made_by(
    arrivals: Arrivals, steps: NDArray[np.int64], times: NDArray[np.float64], step_rate: float
) -> NDArray[np.int64]:
    """For each n, how many attempts of steps[n] are made by times[n], which lies within it."""
    counts = np.empty(steps.size, np.int64)
    for n, step in enumerate(steps):
        counts[n] = 0
        for index in range(_count(arrivals, step)):
            counts[n] += (step + _draw(arrivals, step, index + 1)) / step_rate <= times[n]
    return counts
