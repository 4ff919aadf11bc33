"""How much there is of each species: its mean over time, and its total at the end."""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

from hpc.models.grid.controllers.controller import Observation, Tick
from hpc.models.grid.observers.observer import Observer, Run


class Series(Observer):
    """The rows of the run file's series. The driver says when they are due, and writes them."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._times: Sequence[float] = ()
        self._rows: list[Sequence[float]] = []

    def collect_at(self, times: Sequence[float]) -> list[Sequence[float]]:
        """For the next batch. Returns a list, which gains a row as each time is reached."""
        self._times, self._rows = times, []
        return self._rows

    def schedule(self, now: Tick) -> Iterable[Tick]:
        clock = self.controller.clock
        return map(clock.steps, self._times) if clock else self._times

    def handle(self, seen: Observation) -> None:
        self._rows.append(seen.means)


class Totals(Observer):
    """The area of the habitat, and each species' final mean and total in it."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._found: dict[str, Any] = {}

    def finalize(self, seen: Observation) -> None:
        domain, habitat_cells = self.case.domain, self.block.habitat_cells
        grid_per_habitat = self.controller.layout.cells / habitat_cells
        means = dict(zip(self.system.names, seen.means, strict=True))
        self._found = {
            "habitat_area": habitat_cells * domain.cell_width ** len(domain.size),
            "habitat_mean": {name: mean * grid_per_habitat for name, mean in means.items()},
            "total": {name: mean * prod(domain.size) for name, mean in means.items()},
        }

    def findings(self) -> dict[str, Any]:
        return self._found
