"""Model time: whole steps, and the moments at which output is due.

Numbers count as the decimals that the user typed, so 3000 steps of 0.01 are exactly 30.
"""

from fractions import Fraction

from hpc.inputs.decimals import as_typed

# No disk holds more outputs, and a float64 could not tell their times apart.
_MOST_COUNTED = 2**53


class StepClock:
    """Converts between times and counts of a fixed step."""

    def __init__(self, step: float) -> None:
        self.step = as_typed(step)
        self._numerator, self._denominator = self.step.as_integer_ratio()

    def time(self, steps: int) -> float:
        return steps * self._numerator / self._denominator

    def nearest(self, time: float) -> float:
        """The time of the nearest whole step."""
        return self.time(self.steps(time))

    def steps(self, time: float) -> int:
        """The nearest whole number of steps."""
        return round(time * self._denominator / self._numerator)


class Schedule:
    """Times 0, every, 2 every, ...; with a clock, each is moved to the nearest step."""

    def __init__(self, every: float, clock: StepClock | None) -> None:
        self._clock = clock
        self._interval = max(as_typed(every), clock.step) if clock else as_typed(every)
        in_steps = self._interval / clock.step if clock else self._interval
        self._numerator, self._denominator = in_steps.as_integer_ratio()

    def time(self, index: int) -> float:
        """When the output with this index is due. It is worked out in integers, so no rounding
        error builds up."""
        if self._clock:
            twice = 2 * index * self._numerator + self._denominator
            return self._clock.time(twice // (2 * self._denominator))
        return index * self._numerator / self._denominator

    def count_through(self, time: float) -> int:
        """How many are due up to and including `time`, which is also the index of the next."""
        index = max(0, int(Fraction(time) / self._interval) - 1)
        while index < _MOST_COUNTED and self.time(index) <= time:
            index += 1
        return index


class Plan:
    """When a run writes frames and samples, and when it ends. With a clock, all fall on its
    steps."""

    def __init__(
        self, end: float, frame_every: float, series_every: float, clock: StepClock | None
    ) -> None:
        self.end = clock.nearest(end) if clock else end
        self.frames, self.samples = Schedule(frame_every, clock), Schedule(series_every, clock)

    def room_after(self, frames_done: float = -1, samples_done: float = -1) -> tuple[int, int]:
        """How many frames, and samples, come after these times. The final state always counts as
        one."""

        def room(schedule: Schedule, done: float) -> int:
            total = schedule.count_through(self.end)
            return total - schedule.count_through(done) + (schedule.time(total - 1) < self.end)

        return room(self.frames, frames_done), room(self.samples, samples_done)
