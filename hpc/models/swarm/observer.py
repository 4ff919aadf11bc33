"""Watches a swarm for its outcome, and for the long-run means of its order parameters.

It looks at evenly spaced times of its own, which follow from the swarm's laws. So what it finds
depends neither on the output that the user asked for, nor on the units of time.
"""

from math import inf, isnan
from typing import Any

import numpy as np

from hpc.driver.schedule import StepClock
from hpc.driver.stationary import StationaryMeans
from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.outcome import WINDOW, SwarmOutcomeDetector
from kernels.swarm.survey import Survey

_INTERVAL = 0.5  # between observations, in units of the swarm's natural time
_VICSEK_STEPS = 5  # between observations, under that rule
_MANY = 100 * WINDOW  # observations, from which on they may be thinned out
_AVERAGED = ("polarization", "milling")
_UNIT = 2**24  # Those are added up exactly, as whole multiples of 1 / this.


class _Means(StationaryMeans):
    def halve(self) -> None:
        """Let each two values so far count as one. A bin must hold an even number of them."""
        self._sums //= 2
        self._bin_length, self._steps = self._bin_length // 2, self._steps // 2


class Observer:
    def __init__(self, case: SwarmCase, predators: int, clock: StepClock | None) -> None:
        self.detector, self._count = SwarmOutcomeDetector(), 0
        # Outcomes describe predators in open space, under forces with no noise.
        self._judges_outcome = bool(predators) and not (
            case.box.width or case.is_vicsek or case.dynamics.noise
        )
        self._has_velocities = case.has_velocities
        self._means = _Means(len(_AVERAGED)) if case.has_velocities else None
        self._clock, self._interval = clock, _INTERVAL

    def set_interval(self, cohesion_time: float | None, shortest_time: float) -> None:
        """Choose the swarm's natural time. An outcome needs windows in which the swarm can regain
        its shape, whereas a mean only needs enough observations."""
        natural_time = cohesion_time if self._judges_outcome and cohesion_time else shortest_time
        self._interval = float(f"{_INTERVAL * natural_time:.10g}")  # for round settling times

    def _time(self, count: int) -> float:
        """That of the observation with this number."""
        return self._clock.time(count * _VICSEK_STEPS) if self._clock else count * self._interval

    def next_verdict(self) -> float:
        """The end of the present window. The run must stop there first, since it may be over."""
        if not (self._judges_outcome or self._means):
            return inf
        return self._time(max(1, -(-self._count // WINDOW)) * WINDOW)

    def times_due(self, time: float) -> list[float]:
        """The times of the observations that are still to be made, up to that time."""
        due = list[float]()
        if self._judges_outcome or self._means:
            while (next_time := self._time(self._count + len(due))) <= time:
                due.append(next_time)
        return due

    def observe(self, time: float, survey: Survey, steps: int) -> None:
        """Take the survey at the next of those times, when the run has taken so many steps."""
        if self._count >= max(_MANY, steps) and not self._count % (2 * WINDOW):
            # Observations outnumber steps. The swarm has become far slower than its natural time,
            # as one does that spreads for ever, so it is watched half as often.
            self._count, self._interval = self._count // 2, 2 * self._interval
            if self._means:
                self._means.halve()
        self._count += 1
        if isnan(survey.centre_x):  # No prey is left.
            return
        if self._judges_outcome:
            self.detector.observe(time, survey)
        if self._means:
            values = [round(getattr(survey, name) * _UNIT) for name in _AVERAGED]
            self._means.add(np.array([values]))

    def means(self) -> dict[str, Any]:
        """Over the second half of the run, with standard errors. Too short a run has None."""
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
