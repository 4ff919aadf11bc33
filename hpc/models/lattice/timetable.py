"""Converts between a run's time and its *position* in the sequence of attempts.

A position is an integer: the step's number times `per_step`, plus the parts of that step which are
done. The attempts between two positions are fixed by the seed. Output only picks positions at which
to look, so how often it is due cannot change a run.

    WholeSteps        time counts Monte Carlo steps, which are never split
    PoissonAttempts   continuous time on a lattice of one tile
    PoissonBursts     continuous time on a lattice of several
    EvenRounds        the same in checkpoints of release 0.2, which must resume as they began
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from hpc.driver.schedule import StepClock
from kernels.compile.random_streams import Stream, stream_key
from kernels.lattice.play import Schedule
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
    """The relation between times and positions, for one tiling."""

    tiling: Tiling
    per_step: int  # positions in a step
    step_rate: float  # steps per unit of time
    clock: StepClock | None = None  # None if output can fall at any time

    @property
    def schedule(self) -> Schedule:
        """What the kernel makes its attempts by."""
        return self.tiling

    @abstractmethod
    def positions_at(self, times: NDArray[np.float64]) -> Positions:
        """For each time, the position after all that happens by then."""

    def compile(self) -> None:
        """Call once whatever kernels it uses."""
        self.segments(self.positions_at(np.zeros(2)))
        self.time_of(self.per_step - 1)

    def time_of(self, position: int) -> float:
        """The time at which a position is reached."""
        step, part = divmod(position, self.per_step)
        return float((step + part / self.per_step) / self.step_rate)

    def without_bursts(self) -> "Timetable":
        """The timetable for a checkpoint whose run began without bursts."""
        return self

    def segments(self, stops: Positions) -> NDArray[np.int64]:
        """The segments (step, first, end) from each of these positions to the next, as the kernel
        takes them. None may cross the end of a step."""
        segments = np.empty((len(stops) - 1, 3), np.int64)
        segments[:, 0], segments[:, 1] = np.divmod(stops[:-1], self.per_step)
        segments[:, 2] = segments[:, 1] + stops[1:] - stops[:-1]
        return segments

    def stops(self, first: int, last: int) -> Positions:
        """These two positions, and the ends of the steps between them."""
        ends = range(first - first % self.per_step + self.per_step, last, self.per_step)
        return np.array([first, *ends, last] if last > first else [first])


class WholeSteps(Timetable):
    """Time counts steps, and so do positions."""

    per_step, step_rate, clock = 1, 1.0, StepClock(1)

    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling

    def positions_at(self, times: NDArray[np.float64]) -> Positions:
        return times.astype(np.int64)

    def segments(self, stops: Positions) -> NDArray[np.int64]:
        return super().segments(stops) * (1, 1, self.tiling.rounds)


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
        self.tiling, self._bursts, self.step_rate = tiling, in_bursts(tiling), step_rate
        self.per_step = self._bursts.tiling.rounds * TICKS

    @property
    def schedule(self) -> Schedule:
        return self._bursts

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
        return EvenRounds(self.tiling, self.step_rate)


class PoissonAttempts(Timetable):
    """Time is continuous, and positions count attempts. A step has a Poisson number of them, so its
    last positions stay unused."""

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

    def segments(self, stops: Positions) -> NDArray[np.int64]:
        segments = super().segments(stops)
        counts = count_attempts(self._arrivals, segments[:, 0].copy())
        segments[:, 2] = np.minimum(segments[:, 2], counts)
        return segments


def in_continuous_time(tiling: Tiling, step_rate: float, seed: int) -> Timetable:
    """The timetable in which attempts are a Poisson process. The tiling must have one attempt per
    site and step."""
    if tiling.counts == (1, 1):
        return PoissonAttempts(tiling, step_rate, seed)
    return PoissonBursts(tiling, step_rate)
