"""The engine for reaction-diffusion systems on a grid that is split over ranks."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.arrays import ArraySpec, Piece
from hpc.case.grid import GridCase
from hpc.engines import Contents, Engine
from hpc.engines.reaction_diffusion.blocks import split_grid
from hpc.engines.reaction_diffusion.judge import Judge
from hpc.landscape.terrain import Terrain
from hpc.parallel.halo import HaloExchange
from hpc.parallel.team import Team
from hpc.resources import require_memory
from hpc.schedule import StepClock
from hpc.timing import Stopwatch
from kernels.formulas.tree import Node
from kernels.reaction_diffusion.legs import NOTHING, SURVEY, SWING_COUNTS, SWINGS, Watch
from kernels.reaction_diffusion.stepper import (
    Scheme,
    Stepper,
    padded_shape,
)

_CELL_STEPS_PER_CALL = 2e7
_LEGS_PER_CALL = 32

Leg = tuple[int, int]


class ReactionDiffusionEngine(Engine):
    """`fill_start` writes the initial densities into this rank's piece of each species.

    `planes` are the formulas of the scheme's landscape, which `terrain` evaluates.
    """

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
        terrain: Terrain | None = None,
        planes: Sequence[Node] = (),
    ) -> None:
        self._case, self._team, self._stopwatch = case, team, stopwatch
        self._species, self._scheme = species, scheme
        self._fill_start, self._judge = fill_start, judge
        self._terrain, self._planes = terrain, planes
        self.clock = StepClock(case.time.step)
        self._steps = 0
        self._steps_per_look = max(1, self.clock.steps(min(judge.interval, 1e15 * case.time.step)))
        stop_at_spread = judge.uniform * judge.unit * 2 if case.time.stop_when_settled else -1.0
        self._watch = Watch(judge.unit, judge.swing, stop_at_spread)

        self._axes = case.domain.axes
        fields = dict.fromkeys(species, ArraySpec(self._axes, "float64"))
        self.contents = Contents(
            fields, species, fields | {"swings": ArraySpec(self._axes, "uint16")}
        )

        self._cells = prod(axis.length for axis in self._axes)
        self._grid, self._halo = split_grid(case, team.size)
        self._rows, self._columns = self._grid.block(team.rank)
        self._shape = len(self._rows), len(self._columns)

        padded_cells = prod(padded_shape(scheme.ndim, self._shape, self._halo))
        require_memory(
            team,
            needed=8 * (2 * len(species) + len(planes)) * padded_cells + 2 * prod(self._shape),
            cause=f"{case.domain.describe()} has {self._cells:.3g} cells and",
            remedy="Use a smaller size, a wider spacing or more nodes.",
        )

    def compile(self) -> None:
        Stepper(self._scheme, (1, 1), self._halo, None).take([(0, NOTHING)], self._watch)

    def allocate(self) -> None:
        periodic = self._case.domain.boundary == "periodic"
        rows, columns = self._grid.shape
        walls = (
            (-self._rows.start, rows - self._rows.start),
            (-self._columns.start, columns - self._columns.start),
        )
        self._stepper = Stepper(self._scheme, self._shape, self._halo, None if periodic else walls)
        if self._terrain:
            corner = (
                self._rows.start - self._stepper.origin[0],
                self._columns.start - self._stepper.origin[1],
            )
            with self._team.together():
                for values, node in zip(self._stepper.landscape, self._planes, strict=True):
                    self._terrain.fill(Piece(values, corner), node)
        self._most_legs = 1 if periodic or self._team.size > 1 else _LEGS_PER_CALL
        self._exchange = HaloExchange(
            self._team,
            self._grid,
            depths=(self._halo * (self._scheme.ndim - 1), self._halo),
            origin=self._stepper.origin,
            periodic=periodic,
            planes=len(self._species),
            dtype=np.float64,
        )

    def start(self) -> None:
        with self._team.together():
            self._fill_start(self.frame())
        if self._scheme.reactions.masked:
            np.copyto(self._stepper.padded, 0, where=self._stepper.landscape[0] == 0)
        self._stepper.swings[...] = 0
        self._take([(0, SWINGS)])

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        if self._steps == 0 and self._start_is_unstable():
            return []
        legs, sampled = self._plan_legs(self.clock.steps(until), sample_times)
        means, failures = self._take(legs)
        # Every rank still has the state from before the pass that failed: find the very step.
        if failures:
            while not (failures := self._take([(1, NOTHING)])[1]):
                pass
            self._blow_up(failures)
        return [means[leg][:-SWING_COUNTS] for leg in sampled if leg < len(means)]

    def sample(self) -> Sequence[float]:
        return self._take([(0, SURVEY)])[0][0][:-SWING_COUNTS]

    def _plan_legs(self, last: int, sample_times: Sequence[float]) -> tuple[list[Leg], list[int]]:
        """Passes toward step `last`, cut at each look and sample, and which end at a sample."""
        legs: list[Leg] = []
        sampled: list[int] = []
        sample_steps = map(self.clock.steps, sample_times)
        now, next_sample = self._steps, next(sample_steps, last + 1)
        far_enough = min(last, now + _CELL_STEPS_PER_CALL / self._cells)
        while now < far_enough and len(legs) < self._most_legs:
            next_look = now - now % self._steps_per_look + self._steps_per_look
            stop = min(last, next_look, next_sample, now + self._stepper.most_steps)
            measures = SWINGS if stop == next_look else SURVEY if stop == next_sample else NOTHING
            if stop == next_sample:
                sampled.append(len(legs))
                next_sample = next(sample_steps, last + 1)
            legs.append((stop - now, measures))
            now = stop
        return legs, sampled

    def _take(self, legs: list[Leg]) -> tuple[list[list[float]], list[tuple[int, int]]]:
        """Returns the means after each leg that all ranks took, and any cells that then failed."""
        if legs[0][0]:
            self._exchange.fill(self._stepper.padded)
            self._stopwatch.charge("exchange")
        sums, extremes, failed = self._stepper.take(legs, self._watch, self._steps)
        self._stopwatch.charge("compute")
        any_failed = self._team.highest(failed is not None)
        if any_failed and not failed:
            self._stepper.swap()
            sums = sums[:0]
        elif not any_failed and legs[0][1] != NOTHING:
            self._team.sum(sums)
            self._team.max(extremes)
        self._stopwatch.charge("exchange")

        means = (sums / self._cells).tolist()
        for (steps, measures), mean, bounds in zip(legs, means, extremes.tolist(), strict=False):
            self._steps += steps
            if measures == SWINGS:
                settled = self._judge.look(
                    self.clock.time(self._steps), bounds, mean[-SWING_COUNTS:]
                )
                self.finished = settled and self._case.time.stop_when_settled
        self.time = self.clock.time(self._steps)
        self._stopwatch.charge("compute")
        return means, self._gather_cells(failed) if any_failed else []

    def _start_is_unstable(self) -> bool:
        """A start beyond the stable range could fall below zero in one step and be floored."""
        first = None
        for field, highest in zip(self._stepper.fields, self._scheme.highest, strict=True):
            if field.size and field.max() > highest:
                first = divmod(int((field > highest).argmax()), self._shape[1])
        if cells := self._gather_cells(first):
            self._blow_up(cells)
            self.divergence = (
                f"{self.divergence} Check too that the start is meant to be this high."
            )
        return bool(cells)

    def _gather_cells(self, cell: tuple[int, int] | None) -> list[tuple[int, int]]:
        """Each rank's cell, if it has one, as indices into the whole grid."""
        if cell:
            rows, columns = self._grid.shape
            cell = (self._rows.start + cell[0]) % rows, (self._columns.start + cell[1]) % columns
        return [found for found in self._team.gather(cell) if found]

    def _blow_up(self, cells: list[tuple[int, int]]) -> None:
        row, column = min(cells)
        there = ""
        if row in self._rows and column in self._columns:
            values = self._stepper.fields[:, row - self._rows.start, column - self._columns.start]
            there = ", ".join(f"{n} = {v:.4g}" for n, v in zip(self._species, values, strict=True))
        place = ", ".join(
            f"{axis.name} = {axis.first + index * axis.spacing:.10g}"
            for axis, index in zip(reversed(self._axes), (column, row), strict=False)
        )
        step, there = self._case.time.step, "".join(self._team.gather(there))
        otherwise = ", or a formula has no finite value" if self._terrain else ""
        self.divergence = (
            f"the run diverged in the step after t = {self.time:.10g}, at {place} ({there}): "
            f"time.step = {step:g} is too long to be stable there{otherwise}. The last good state "
            f"is the last frame. Run again with a shorter step, such as {step / 4:g}."
        )

    def _piece(self, block: NDArray) -> Piece:
        if self._scheme.ndim == 1:
            return Piece(block[0] if len(block) else block.reshape(0), (self._columns.start,))
        return Piece(block, (self._rows.start, self._columns.start))

    def frame(self) -> dict[str, Piece]:
        return dict(zip(self._species, map(self._piece, self._stepper.fields), strict=True))

    def state(self) -> dict[str, Piece]:
        return self.frame() | {"swings": self._piece(self._stepper.swings)}

    def findings(self) -> dict[str, Any]:
        return self._judge.findings()

    def notes(self) -> dict[str, Any]:
        return {"steps": self._steps, "judge": self._judge.notes()}

    def restore(self, notes: dict[str, Any]) -> None:
        self._steps = notes["steps"]
        self.time = self.clock.time(self._steps)
        self.finished = self._judge.restore(notes["judge"]) and self._case.time.stop_when_settled
