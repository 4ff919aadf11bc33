"""The engine for reaction-diffusion systems on a grid that is split over ranks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.arrays import ArraySpec, Piece
from hpc.case.grid import GridCase
from hpc.engines import Contents, Engine
from hpc.errors import Diverged
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.halo import HaloExchange
from hpc.parallel.team import Team
from hpc.resources import require_memory
from hpc.schedule import StepClock
from hpc.timing import Stopwatch
from kernels.reaction_diffusion.stepper import (
    METHODS,
    PREFERRED_LEVELS,
    Scheme,
    Stepper,
    padded_shape,
)
from kernels.reaction_diffusion.survey import follow_swings, survey

# Halo cells are computed twice and stored twice, so a halo stays a small part of its block.
_BLOCK_PER_HALO = 10


class Judge(ABC):
    """Names a run's outcome from looks at the fields, taken whatever the output intervals are."""

    interval: float  # model time between looks
    unit: float  # the first species' typical density
    swing: float  # the smallest change in that species, in units, that counts as a fall or a rise

    @abstractmethod
    def look(self, time: float, extremes: list[list[float]], shares: list[float]) -> bool:
        """Take in each species' (-minimum, maximum), and the counts of `follow_swings` as shares
        of all cells. Returns whether the run has settled."""

    @abstractmethod
    def findings(self) -> dict[str, Any]: ...

    @abstractmethod
    def notes(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, notes: dict[str, Any]) -> bool:
        """Take back the notes. Returns whether the run has settled."""


class ReactionDiffusionEngine(Engine):
    """`fill_start` writes the initial densities into this rank's piece of each species."""

    clock: StepClock

    def __init__(
        self,
        case: GridCase,
        team: Team,
        stopwatch: Stopwatch,
        species: tuple[str, ...],
        scheme: Scheme,
        fill_start: Callable[[dict[str, Piece]], None],
        judge: Judge,
    ) -> None:
        self._case, self._team, self._stopwatch = case, team, stopwatch
        self._species, self._scheme = species, scheme
        self._fill_start, self._judge = fill_start, judge
        self.clock = StepClock(case.time.step)
        self._steps = 0
        self._steps_per_look = max(1, self.clock.steps(min(judge.interval, 1e15 * case.time.step)))
        self._surveyed_at = -1

        self._axes = case.domain.axes
        fields = dict.fromkeys(species, ArraySpec(self._axes, "float64"))
        self.contents = Contents(
            fields, species, fields | {"swings": ArraySpec(self._axes, "uint16")}
        )

        lengths = [axis.length for axis in self._axes]
        self._cells = prod(lengths)
        self._grid = Decomposition.choose((prod(lengths[:-1]), lengths[-1]), team.size)
        self._rows, self._columns = self._grid.block(team.rank)
        self._shape = len(self._rows), len(self._columns)
        stages = len(METHODS[scheme.method])
        thinnest = min(self._grid.thinnest(axis) for axis in (1, 0)[: scheme.ndim])
        levels = min(PREFERRED_LEVELS[scheme.ndim], thinnest // _BLOCK_PER_HALO)
        self._halo = max(1, levels // stages) * stages

        padded_cells = prod(padded_shape(scheme.ndim, self._shape, self._halo))
        require_memory(
            team,
            needed=2 * 8 * len(species) * padded_cells + 2 * prod(self._shape),
            cause=f"{case.domain.describe()} has {self._cells:.3g} cells and",
            remedy="Use a smaller size, a wider spacing or more nodes.",
        )

    def compile(self) -> None:
        stepper = Stepper(self._scheme, (1, 1), self._halo, ((0, 1), (0, 1)))
        stepper.attempt(1)
        count = len(self._species)
        survey(stepper.padded, stepper.block, np.empty(count), np.empty((count, 2)))
        follow_swings(stepper.padded, stepper.block, 1.0, 1.0, np.zeros((1, 1), np.uint16))

    def allocate(self) -> None:
        periodic = self._case.domain.boundary == "periodic"
        rows, columns = self._grid.shape
        walls = (
            (-self._rows.start, rows - self._rows.start),
            (-self._columns.start, columns - self._columns.start),
        )
        self._stepper = Stepper(self._scheme, self._shape, self._halo, None if periodic else walls)
        self._exchange = HaloExchange(
            self._team,
            self._grid,
            depths=(self._halo * (self._scheme.ndim - 1), self._halo),
            origin=self._stepper.origin,
            periodic=periodic,
            planes=len(self._species),
            dtype=np.float64,
        )
        self._swings = np.zeros(self._shape, np.uint16)
        self._sums = np.zeros(len(self._species) + 3)  # then the counts of follow_swings
        self._extremes = np.empty((len(self._species), 2))
        self._any_failed = np.zeros(1, np.int32)

    def start(self) -> None:
        with self._team.together():
            self._fill_start(self.frame())
        self._swings[...] = 0
        self._look()

    def advance(self, until: float) -> None:
        if self._steps == 0:
            self._check_start()
        to_look = self._steps_per_look - self._steps % self._steps_per_look
        steps = min(self.clock.steps(until) - self._steps, to_look, self._stepper.most_steps)
        if self._take(steps) is not None:
            # Every rank still has the state from before the pass: find the very step.
            while (failures := self._take(1)) is None:
                pass
            raise self._blow_up(failures)
        if steps == to_look:
            self._look()

    def _take(self, steps: int) -> list[tuple[int, int]] | None:
        """One pass. If it fails on any rank, none takes it, and all learn the failed cells."""
        self._exchange.fill(self._stepper.padded)
        self._stopwatch.charge("exchange")
        failed = self._stepper.attempt(steps)
        self._stopwatch.charge("compute")
        self._any_failed[0] = failed is not None
        self._team.max(self._any_failed)
        self._stopwatch.charge("exchange")
        if self._any_failed[0]:
            return self._gather_cells(failed)
        self._stepper.accept()
        self._steps += steps
        self.time = self.clock.time(self._steps)
        return None

    def _check_start(self) -> None:
        """A start beyond the stable range could fall below zero in one step and be floored."""
        for index, highest in enumerate(self._scheme.highest):
            if self._extremes[index, 1] > highest:
                beyond = self._stepper.fields[index] > highest
                first = divmod(int(beyond.argmax()), self._shape[1]) if beyond.any() else None
                raise self._blow_up(self._gather_cells(first))

    def _gather_cells(self, cell: tuple[int, int] | None) -> list[tuple[int, int]]:
        """Each rank's cell, if it has one, as indices into the whole grid."""
        if cell:
            rows, columns = self._grid.shape
            cell = (self._rows.start + cell[0]) % rows, (self._columns.start + cell[1]) % columns
        return [found for found in self._team.gather(cell) if found]

    def _blow_up(self, cells: list[tuple[int, int]]) -> Diverged:
        row, column = min(cells)
        there = ""
        if row in self._rows and column in self._columns:
            values = self._stepper.fields[:, row - self._rows.start, column - self._columns.start]
            there = ", ".join(f"{n} = {v:.4g}" for n, v in zip(self._species, values, strict=True))
        place = ", ".join(
            f"{axis.name} = {axis.first + index * axis.spacing:.10g}"
            for axis, index in zip(reversed(self._axes), (column, row), strict=False)
        )
        step = self._case.time.step
        return Diverged(
            f"the run diverged in the step after t = {self.time:.10g}, at {place} "
            f"({''.join(self._team.gather(there))}): time.step = {step:g} is too long to be stable "
            f"there. The last good state is the last frame. Run again with a shorter step, such as "
            f"{step / 4:g}."
        )

    def _survey(self, counts: tuple[int, int, int] = (0, 0, 0)) -> None:
        survey(self._stepper.padded, self._stepper.block, self._sums, self._extremes)
        self._sums[-3:] = counts
        self._stopwatch.charge("compute")
        self._team.sum(self._sums)
        self._team.max(self._extremes)
        self._stopwatch.charge("exchange")
        self._surveyed_at = self._steps

    def _look(self) -> None:
        stepper, judge = self._stepper, self._judge
        self._survey(
            follow_swings(stepper.padded, stepper.block, judge.unit, judge.swing, self._swings)
        )
        shares = [count / self._cells for count in self._sums.tolist()[-3:]]
        settled = judge.look(self.time, self._extremes.tolist(), shares)
        self.finished = settled and self._case.time.stop_when_settled

    def sample(self) -> Sequence[float]:
        if self._surveyed_at != self._steps:
            self._survey()
        return [total / self._cells for total in self._sums.tolist()[:-3]]

    def _piece(self, block: NDArray) -> Piece:
        if self._scheme.ndim == 1:
            return Piece(block[0] if len(block) else block.reshape(0), (self._columns.start,))
        return Piece(block, (self._rows.start, self._columns.start))

    def frame(self) -> dict[str, Piece]:
        return dict(zip(self._species, map(self._piece, self._stepper.fields), strict=True))

    def state(self) -> dict[str, Piece]:
        return self.frame() | {"swings": self._piece(self._swings)}

    def findings(self) -> dict[str, Any]:
        return self._judge.findings()

    def notes(self) -> dict[str, Any]:
        return {"steps": self._steps, "judge": self._judge.notes()}

    def restore(self, notes: dict[str, Any]) -> None:
        self._steps = notes["steps"]
        self.time = self.clock.time(self._steps)
        self.finished = self._judge.restore(notes["judge"]) and self._case.time.stop_when_settled
        self._survey()
