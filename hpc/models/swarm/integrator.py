"""Steps a swarm through time. Output times and the end are unknown here, so they alter no step."""

from collections.abc import Callable
from dataclasses import dataclass
from math import floor, inf

import numpy as np

from hpc.driver.schedule import StepClock
from hpc.models.swarm.case import SwarmCase
from kernels.swarm.dormand_prince import (
    LARGEST,
    STAGES,
    TABLEAU,
    combine,
    dense_weights,
    first_contact,
    largest_error,
    slope_weights,
)
from kernels.swarm.motion import Survey, survey
from kernels.swarm.pairs import Doubles

_LONGEST_STEP = 1.0
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.9, 5.0, 0.1


@dataclass
class Anchor:
    """Where a step begins. With the state there, this fixes every later step."""

    time: float = 0.0
    proposal: float = 0.0  # the length to try; 0 asks for a first guess
    last_error: float = 1.0
    steps: int = 0


class Integrator:
    """`prepare` computes the step from the anchor, which can then be read anywhere and committed.

    A step ends early where a prey first comes within `kill_radius`.
    """

    def __init__(
        self, case: SwarmCase, derivative: Callable[[Doubles, Doubles], None], predators: int
    ) -> None:
        self._derivative, self._predators = derivative, predators
        self._kill_radius, self._tolerance = case.parameters.kill_radius, case.time.tolerance
        self._clock = StepClock(case.time.step) if case.time.step else None
        self.anchor = Anchor()

    def restart(self, state: Doubles) -> None:
        """Take a new state at the anchor, perhaps with fewer prey."""
        self.state = np.ascontiguousarray(state)
        self._next, self._stages = self.state.copy(), np.full((STAGES, *state.shape), 0.0)
        self.end: float | None = None  # of the prepared step
        self.contact = False
        if state.shape[1] > self._predators:
            self._derivative(self.state, self._stages[0])

    def prepare(self) -> bool:
        """Returns False if no step can be taken."""
        anchor, speed = self.anchor, float(abs(self._stages[0]).max())
        if not speed < LARGEST:
            return False
        if self._clock:
            index = floor(anchor.time / float(self._clock.step))
            end = min(t for i in range(3) if (t := self._clock.time(index + i)) > anchor.time)
            self.length, self._following = end - anchor.time, Anchor(end, steps=anchor.steps + 1)
            if self._misses_an_encounter(self._attempt()):
                return False
        elif not self._adapt(
            anchor.proposal or min(_LONGEST_STEP, self._tolerance / (speed + 1e-9))
        ):
            return False
        if self._kill_radius:
            prey = self.state.shape[1] - self._predators
            fraction = first_contact(self.state, self.length, self._stages, prey, self._kill_radius)
            self.contact = fraction <= 1
            if self.contact:
                combine(self.state, self.length, dense_weights(fraction), self._stages, self._next)
                self._following.time = anchor.time + fraction * self.length
        self.end = self._following.time
        return True

    def _misses_an_encounter(self, error: float) -> bool:
        """A fixed step is meaningless once its error is as large as the gap to a predator."""
        nearest = Survey(*survey(self.state, self.state.shape[1] - self._predators)).nearest
        return not error < nearest

    def _adapt(self, length: float) -> bool:
        anchor, growth = self.anchor, _MOST_GROWTH
        while anchor.time + length / 4 > anchor.time:
            self.length = length
            error = max(self._attempt() / self._tolerance, 1e-10)
            if error <= 1:
                # Remembering the last error damps the steps' swings at the limit of stability.
                factor = min(growth, _SAFETY * error**-0.17 * anchor.last_error**0.04)
                proposal = min(_LONGEST_STEP, factor * length)
                self._following = Anchor(
                    anchor.time + length, proposal, max(error, 1e-4), anchor.steps + 1
                )
                return True
            length, growth = length * max(_MOST_SHRINKING, _SAFETY * error**-0.2), 1.0
        return False

    def _attempt(self) -> float:
        for stage in range(1, STAGES):
            if not combine(self.state, self.length, TABLEAU[stage], self._stages, self._next):
                return inf
            self._derivative(self._next, self._stages[stage])
        return float(largest_error(self.length, self._stages))

    def commit(self) -> None:
        """After a contact, `restart` must follow."""
        self.anchor, self.end = self._following, None
        self.state, self._next = self._next, self.state
        self._stages[0] = self._stages[-1]

    def state_at(self, time: float) -> Doubles:
        """At the anchor, or within the prepared step."""
        if time == self.anchor.time:
            return self.state
        result = np.empty_like(self.state)
        weights = dense_weights((time - self.anchor.time) / self.length)
        combine(self.state, self.length, weights, self._stages, result)
        return result

    def predator_velocities_at(self, time: float) -> Doubles:
        stages = self._stages[:, :2, self.state.shape[1] - self._predators :]
        if time == self.anchor.time:
            return stages[0]
        weights = slope_weights((time - self.anchor.time) / self.length)
        return (weights[:, None, None] * stages).sum(axis=0)
