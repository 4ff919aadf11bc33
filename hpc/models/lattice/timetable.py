"""Where a run stands at each time. A position counts steps, or their parts if they can be split.

None of it depends on when output is due, so that output cannot change a run.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from hpc.driver.schedule import StepClock
from kernels.compile.random_streams import Stream, stream_key
from kernels.lattice.schedule.arrivals import (
    Arrivals,
    count_attempts,
    count_made_by,
    fractions_of,
    poisson_at_most,
)
from kernels.lattice.schedule.attempts import Tiling
from kernels.lattice.schedule.bursts import TICKS, in_bursts

Positions = NDArray[np.int64]


class Timetable(ABC):
    tiling: Tiling
    per_step: int  # positions
    step_rate: float  # steps per unit of time
    clock: StepClock | None = None

    @abstractmethod
    def positions_at(self, times: NDArray[np.float64]) -> Positions:
        """For each, the position after all that happens by then."""

    def compile(self) -> None:
        self.legs(self.positions_at(np.zeros(2)))
        self.time_of(self.per_step - 1)

    def time_of(self, position: int) -> float:
        step, part = divmod(position, self.per_step)
        return float((step + part / self.per_step) / self.step_rate)

    def without_bursts(self) -> "Timetable":
        """That of a stored run which began before there were any."""
        return self

    def legs(self, stops: Positions) -> NDArray[np.int64]:
        """(step, first, end) from each position to the next, within one step."""
        legs = np.empty((len(stops) - 1, 3), np.int64)
        legs[:, 0], legs[:, 1] = np.divmod(stops[:-1], self.per_step)
        legs[:, 2] = legs[:, 1] + stops[1:] - stops[:-1]
        return legs

    def stops(self, first: int, last: int) -> Positions:
        """These two, and the ends of the steps between them."""
        ends = range(first - first % self.per_step + self.per_step, last, self.per_step)
        return np.array([first, *ends, last] if last > first else [first])


class WholeSteps(Timetable):
    """Time counts steps."""

    per_step, step_rate, clock = 1, 1.0, StepClock(1)

    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling

    def positions_at(self, times: NDArray[np.float64]) -> Positions:
        return times.astype(np.int64)

    def legs(self, stops: Positions) -> NDArray[np.int64]:
        return super().legs(stops) * (1, 1, self.tiling.rounds)


class EvenRounds(Timetable):
    """Time is continuous, and each tile makes one attempt in each of its evenly spaced rounds."""

    def __init__(self, tiling: Tiling, step_rate: float) -> None:
        self.tiling, self.per_step, self.step_rate = tiling, tiling.rounds, step_rate

    def positions_at(self, times: NDArray[np.float64]) -> Positions:
        found = (times * (self.step_rate * self.per_step)).astype(np.int64) + 1
        for _ in range(2):  # Rounding may have moved it by one, either way.
            steps, parts = np.divmod(found, self.per_step)
            found -= (steps + parts / self.per_step) / self.step_rate > times
        return found


class PoissonBursts(Timetable):
    """Time is continuous, and positions count ticks. A tick's bursts are made in its middle, so
    the rounding of a time such as half a step decides nothing."""

    def __init__(self, tiling: Tiling, step_rate: float) -> None:
        self._plain, self.tiling, self.step_rate = tiling, in_bursts(tiling), step_rate
        self.per_step = self.tiling.rounds * TICKS

    def positions_at(self, times: NDArray[np.float64]) -> Positions:
        found = np.rint(times * (self.step_rate * self.per_step)).astype(np.int64) + 1
        for _ in range(2):  # Rounding may have moved it by one, either way.
            found -= self._middle_before(found) > times
        return found

    def time_of(self, position: int) -> float:
        return max(float(self._middle_before(np.array(position))), 0.0)

    def _middle_before(self, positions: Positions) -> NDArray[np.float64]:
        return (positions - 0.5) / (self.step_rate * self.per_step)

    def without_bursts(self) -> Timetable:
        return EvenRounds(self._plain, self.step_rate)


class PoissonAttempts(Timetable):
    """Time is continuous, and a round is one attempt. A step has room for more than it makes."""

    def __init__(self, tiling: Tiling, step_rate: float, seed: int) -> None:
        self._arrivals = Arrivals(stream_key(seed, Stream.ARRIVALS), poisson_at_most(tiling.rounds))
        self.per_step, self.step_rate = len(self._arrivals.at_most), step_rate
        self.tiling = tiling._replace(rounds=self.per_step)

    def positions_at(self, times: NDArray[np.float64]) -> Positions:
        steps = (times * self.step_rate).astype(np.int64) + 1
        for _ in range(2):
            steps -= steps / self.step_rate > times
        return steps * self.per_step + count_made_by(self._arrivals, steps, times, self.step_rate)

    def time_of(self, position: int) -> float:
        step, made = divmod(position, self.per_step)
        fraction = np.sort(fractions_of(self._arrivals, step))[:made].max(initial=0) if made else 0
        return float((step + fraction) / self.step_rate)

    def legs(self, stops: Positions) -> NDArray[np.int64]:
        legs = super().legs(stops)
        counts = count_attempts(self._arrivals, legs[:, 0].copy())
        legs[:, 2] = np.minimum(legs[:, 2], counts)
        return legs


def in_continuous_time(tiling: Tiling, step_rate: float, seed: int) -> Timetable:
    """For a tiling with one attempt per site and step."""
    if tiling.counts == (1, 1):
        return PoissonAttempts(tiling, step_rate, seed)
    return PoissonBursts(tiling, step_rate)
