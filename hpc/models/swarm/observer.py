"""Looks at a swarm at even times, whatever its output, for its outcome and its long-run means."""

from math import inf, isnan
from typing import Any

import numpy as np

from hpc.driver.schedule import StepClock
from hpc.driver.stationary import StationaryMeans
from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.outcome import WINDOW, SwarmOutcomeDetector
from kernels.swarm.survey import Survey

_INTERVAL = 0.5  # of the swarm's natural time
_VICSEK_STEPS = 5  # in its place
_MANY = 100 * WINDOW  # observations
_AVERAGED = ("polarization", "milling")
_UNIT = 2**24  # They are added up as whole numbers of 1 / this.


class _Means(StationaryMeans):
    def halve(self) -> None:
        """Let each two values so far count as one. A bin must hold an even number of them."""
        self._sums //= 2
        self._bin_length, self._steps = self._bin_length // 2, self._steps // 2


class Observer:
    def __init__(self, case: SwarmCase, predators: int, clock: StepClock | None) -> None:
        self.detector, self._count = SwarmOutcomeDetector(), 0
        self._judges = bool(predators) and not (
            case.box.width or case.is_vicsek or case.dynamics.noise
        )
        self._has_velocities = case.has_velocities
        self._means = _Means(len(_AVERAGED)) if case.has_velocities else None
        self._clock, self._interval = clock, _INTERVAL

    def set_interval(self, cohesion_time: float | None, shortest_time: float) -> None:
        """Outcomes need windows that are long enough, and means need enough observations."""
        natural_time = cohesion_time if self._judges and cohesion_time else shortest_time
        self._interval = float(f"{_INTERVAL * natural_time:.10g}")  # for round settling times

    def _time(self, count: int) -> float:
        return self._clock.time(count * _VICSEK_STEPS) if self._clock else count * self._interval

    def next_verdict(self) -> float:
        """A run must not pass this time before the observer has seen it, as it may end there."""
        if not (self._judges or self._means):
            return inf
        return self._time(max(1, -(-self._count // WINDOW)) * WINDOW)

    def times_due(self, time: float) -> list[float]:
        due = list[float]()
        while (self._judges or self._means) and (t := self._time(self._count + len(due))) <= time:
            due.append(t)
        return due

    def observe(self, time: float, found: Survey, steps: int) -> None:
        if self._count >= max(_MANY, steps) and not self._count % (2 * WINDOW):
            # The swarm has become far slower than its natural time, as one that spreads for ever.
            self._count, self._interval = self._count // 2, 2 * self._interval
            if self._means:
                self._means.halve()
        self._count += 1
        if isnan(found.centre_x):  # No prey is left.
            return
        if self._judges:
            self.detector.observe(time, found)
        if self._means:
            self._means.add(np.array([[round(getattr(found, name) * _UNIT) for name in _AVERAGED]]))

    def means(self) -> dict[str, Any]:
        """Over the second half of the run. Too short a run has none."""
        estimates = self._means.estimate(1 / _UNIT) if self._means else [(None,) * 3] * 2
        found: dict[str, Any] = {}
        for name, (mean, error, _) in zip(_AVERAGED, estimates, strict=True):
            found |= {f"{name}_mean": None if error is None else mean, f"{name}_error": error}
        return found if self._has_velocities else {}

    def notes(self) -> dict[str, Any]:
        notes: dict[str, Any] = {"observations": self._count, "interval": self._interval}
        notes |= {"detector": self.detector.notes()}
        return notes | ({"means": self._means.notes()} if self._means else {})

    def restore(self, notes: dict[str, Any]) -> None:
        self._count, self._interval = notes["observations"], notes["interval"]
        self.detector.restore(notes["detector"])
        if self._means and notes["means"]:
            self._means.restore(notes["means"])
        else:  # Means need the whole run.
            self._means = None
