"""The interface of all that watches a run: its series, its outcome, its regime and its checks.

It follows py-pde's trackers, with `initialize`, `handle` and `finalize`, and adds what a checkpoint
needs. Every method has a default, so an observer defines only those that it uses.
`docs/architecture.md` has an example.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from hpc.driver.engine import StartOver
from hpc.driver.schedule import Schedule
from hpc.models.grid.controllers.controller import MEANS, Controller, Observation, Tick


class Observer:
    """Every rank has its own copy, and calls each method together with the others. So whatever an
    observer decides or reports must be the same on all ranks."""

    interval: float | None = None  # the time between its observations, unless it has a `schedule`
    measures = MEANS  # what is measured for it, at the moments of its own schedule
    listens_to = 0  # It also handles every moment at which one of these is measured for another.
    is_finished = False  # Once it sets this, the run ends early and counts as complete.
    start_over: StartOver | None = None  # Once it sets this, the run is dropped for another.

    def __init__(self, run: "Run") -> None:
        self.run, self.controller, self.block = run, run.controller, run.controller.block
        self.case, self.system, self.comm = self.controller.case, self.block.system, self.block.comm

    @classmethod
    def applies(cls, controller: Controller) -> bool:
        """Whether this run has such an observer."""
        return True

    @classmethod
    def notes_bytes(cls, species: int) -> int:
        """The room that its notes need in a checkpoint, if that is more than a few hundred."""
        return 0

    @property
    def has_schedule(self) -> bool:
        """The loop asks this once, after `__init__`, and wastes no time on those that have none."""
        return bool(self.interval) or type(self).schedule is not Observer.schedule

    def schedule(self, now: Tick) -> Iterable[Tick]:
        """The ticks after `now` at which it is due, in order. It is asked before every batch.

        A batch never goes beyond the last tick given. The default gives just the next one, so its
        `handle` may read the fields or end the run. To give more is faster on small grids. But only
        a controller that `can_roll_back` can then hold the state at any but the last.
        """
        assert self.interval
        times = Schedule(self.interval, self.controller.clock)
        due = times.time(times.count_through(self.controller.time_at(now)))
        return [self.controller.tick_at(due)]

    def initialize(self, seen: Observation) -> None:
        """At t = 0. A resumed run calls `restore` instead."""
        self.handle(seen)

    def handle(self, seen: Observation) -> None:
        """At each moment that is due."""

    def finalize(self, seen: Observation) -> None:
        """At the end of a run that has not failed. That is after the last checkpoint, so what it
        changes is forgotten if the run is extended."""

    def findings(self) -> dict[str, Any]:
        """Its results so far, as JSON values. `herdsim info` shows them."""
        return {}

    def warnings(self) -> list[str]:
        """What may make the run's numbers unfit for use, in sentences. Each is printed as soon as
        it appears, so give none that a later moment could prove wrong."""
        return []

    def notes(self) -> dict[str, Any]:
        """Its state for a checkpoint, as JSON values under keys of its own."""
        return {}

    def restore(self, notes: dict[str, Any]) -> None:
        """Take back its state, from the notes of the whole run."""


class Check(Observer):
    """An observer that may find the run unsound. Checks are finalized before all other observers,
    and also in a run that has failed."""


Kind = TypeVar("Kind", bound=Observer)


class Run:
    """The observers of one run, through which one can find another."""

    def __init__(self, controller: Controller, kinds: Sequence[type[Observer]]) -> None:
        self.controller = controller
        self.observers: list[Observer] = []
        for kind in kinds:
            if kind.applies(controller):
                self.observers.append(kind(self))

    def observer(self, kind: type[Kind]) -> Kind:
        """While observers are being made, it finds only those that come earlier in the list."""
        return next(each for each in self.observers if isinstance(each, kind))
