"""The one step loop for grids.

A step on a small grid takes less time than a line of Python, so the loop works in *batches*:

1. It merges the observers' schedules into a list of coming moments.
2. The controller steps through them in one compiled call, and measures the state at each.
3. The observers handle those measures, moment by moment.

The loop knows neither how steps are taken, nor what any observer looks for. Where a batch ends
changes no result, so a run can pause after any of them.
"""

from collections.abc import Sequence
from functools import reduce
from heapq import heapify, heappop, heapreplace
from operator import attrgetter, or_
from typing import Any

from hpc.driver.engine import StartOver
from hpc.models.grid.controllers.controller import SWINGS, Controller, Tick
from hpc.models.grid.observers.observer import Check, Observer, Run
from hpc.models.grid.observers.series import Series

_is_finished, _start_over = attrgetter("is_finished"), attrgetter("start_over")


class StepLoop:
    """All ranks call each method together."""

    def __init__(self, controller: Controller, kinds: Sequence[type[Observer]]) -> None:
        self._controller, self._run = controller, Run(controller, kinds)
        self._observers = self._run.observers
        self._all_measures = reduce(or_, (each.measures for each in self._observers))
        self._scheduled = [each for each in self._observers if each.has_schedule]
        self._series = self._run.observer(Series)
        self._agendas: dict[tuple[Observer, ...], tuple[int, list[Observer]]] = {}

    def initialize(self) -> None:
        """Take the case's start, and show it to every observer."""
        self._controller.start()
        seen = self._controller.observe(self._all_measures)
        for observer in self._observers:
            observer.initialize(seen)

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        """Take one batch toward `until`. Returns the series at the sample times that it reached."""
        controller = self._controller
        samples = self._series.collect_at(sample_times)
        plan = self._plan(min(controller.tick_at(until), controller.horizon()))
        agendas = [self._agendas.get(due) or self._agenda(due) for due in plan.values()]
        moments = [(tick, measures) for tick, (measures, _) in zip(plan, agendas, strict=True)]
        for seen, (_, observers) in zip(controller.advance(moments), agendas, strict=False):
            for observer in observers:
                observer.handle(seen)
            if seen.is_held:  # The steps beyond it have been undone.
                break
        return samples

    def _plan(self, end: Tick) -> dict[Tick, tuple[Observer, ...]]:
        """The moments of the next batch in order, each with the observers that are due then.

        The batch ends at `end`, or earlier where an observer's schedule ends.
        """
        now, most_moments = self._controller.now, self._controller.most_moments
        queue = []
        for order, observer in enumerate(self._scheduled):
            schedule = iter(observer.schedule(now))
            if (tick := next(schedule, None)) is not None:
                queue.append((tick, order, observer, schedule))
        heapify(queue)
        plan: dict[Tick, tuple[Observer, ...]] = {}
        while queue and queue[0][0] <= end:
            tick, order, observer, schedule = queue[0]
            plan[tick] = (*plan[tick], observer) if tick in plan else (observer,)
            if len(plan) < most_moments and (following := next(schedule, None)) is not None:
                heapreplace(queue, (following, order, observer, schedule))
            else:
                end = heappop(queue)[0]
        plan.setdefault(end, ())
        return plan

    def _agenda(self, due: tuple[Observer, ...]) -> tuple[int, list[Observer]]:
        """For a moment at which these are due: what to measure, and who handles it. The same few
        combinations come again and again, so the answer is kept."""
        measures = reduce(or_, (each.measures for each in due), 0)
        observers = [each for each in self._observers if each in due or each.listens_to & measures]
        self._agendas[due] = measures, observers
        return measures, observers

    @property
    def is_finished(self) -> bool:
        return any(map(_is_finished, self._observers))

    @property
    def start_over(self) -> StartOver | None:
        return next(filter(None, map(_start_over, self._observers)), None)

    def finalize(self) -> None:
        """The checks have the first word. Only a run that passes them is described."""
        # To measure the swings would count this moment as one more observation of the outcome.
        seen = self._controller.observe(self._all_measures & ~SWINGS)
        for observer in sorted(self._observers, key=lambda each: not isinstance(each, Check)):
            if isinstance(observer, Check) or not self._controller.failure:
                observer.finalize(seen)

    def findings(self) -> dict[str, Any]:
        found = reduce(or_, (each.findings() for each in self._observers))
        return found | self._controller.findings()

    def warnings(self) -> list[str]:
        """Doubts about the numbers are left out once the run has failed."""
        observers = [] if self._controller.failure else self._observers
        doubts = [text for each in observers for text in each.warnings()]
        return self._controller.start_warnings + doubts

    def notes(self) -> dict[str, Any]:
        """All parts write into one dictionary, and may share a table in it."""
        notes = self._controller.notes()
        for observer in self._observers:
            for key, value in observer.notes().items():
                notes[key] = notes[key] | value if key in notes else value
        return notes

    def restore(self, notes: dict[str, Any]) -> None:
        self._controller.restore(notes)
        for observer in self._observers:
            observer.restore(notes)
