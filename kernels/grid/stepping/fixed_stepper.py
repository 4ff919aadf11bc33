"""Passes of fixed time steps over one rank's block."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import unchecked
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.linearisation import PEAKS, TOTALS
from kernels.grid.loops.band_kernel import SOUND, BandKernel
from kernels.grid.loops.scan import Scan, scan_kernel
from kernels.grid.loops.stage_kernel import stage_kernel
from kernels.grid.measuring.measures import Measures, Survey
from kernels.grid.measuring.survey import SwingScale
from kernels.grid.memory.buffers import MOST_STEPS_WITH_HISTORY, Needs
from kernels.grid.memory.geometry import Box
from kernels.grid.memory.workspace import Whole, Workspace
from kernels.grid.stepping.batch import PASS, STAGE, Pass, Program, run_batch
from kernels.grid.stepping.methods import METHODS, stage_weights


class Taken(NamedTuple):
    """How many passes were taken, and the (row, column) at which the next blew up."""

    passes: int
    measures: Measures
    failed: tuple[int, int] | None  # may lie in the halo


class Stepper(Workspace):
    """Holds a block twice: the current state, and the one that a pass writes."""

    NEEDS = Needs(copies=2, rings=3, tallies=len(PEAKS) + len(TOTALS))

    def __init__(
        self,
        scheme: Scheme,
        shape: tuple[int, int],
        halo: int,
        walls: Box,
        swing_scale: SwingScale,
        whole: Whole = Whole(),  # noqa: B008
    ) -> None:
        species, stages = len(scheme.species), METHODS[scheme.method]
        needs = self.NEEDS._replace(rings=max(2, len(stages)))
        super().__init__(scheme, shape, halo, walls, needs, whole)
        self.most_steps = 1 if scheme.needs_single_steps else self.tiling.levels // len(stages)
        if scheme.delays and not (halo or scheme.rounds_of_means):
            self.most_steps = MOST_STEPS_WITH_HISTORY
        self.floored, peaks = np.zeros((2, species)), (len(PEAKS), species)
        self.last_scan = Scan(np.zeros(peaks), np.zeros(peaks, np.int64), np.zeros((2, species)))
        shares = zip(stages, stage_weights(scheme.method), strict=True)
        stage, scan = _band_kernels(scheme)
        self._program = Program(
            stage,
            scan,
            np.array([(*each, share) for each, share in shares], STAGE),
            float(scheme.step),
            min(scheme.rounds_of_means, 1),
            self.geometry,
            self.tiling,
            Survey(self.geometry.block, scheme.masked, swing_scale, self.trace),
            self.floored,
            self.last_scan,
        )
        self._run_batch: Any = None

    def take(self, passes: list[Pass], first_step: int = 0) -> Taken:
        """More than one pass is right only if no halo needs filling in between."""
        if (steps := max(passes).steps) > self.most_steps:
            raise ValueError(f"a pass takes at most {self.most_steps} steps, not {steps}")
        measures = Measures.zeros(len(passes), self.geometry.species, self.patches)
        self._before = self.floored.copy(), self.trace.sampling.copy()
        # NumPy is slow to see that a named tuple is a tuple.
        given = self._program, self.memory, np.array([*map(tuple, passes)], PASS), first_step
        self._run_batch = self._run_batch or unchecked(run_batch, *given, measures)
        count, row, column = self._run_batch(*given, measures)
        cell = None if column == SOUND else (row - self.origin[0], column - self.origin[1])
        return Taken(count, measures, cell)

    def undo(self) -> None:
        """Take back a single pass, but for its swings."""
        self.memory.roles[:] = self.memory.roles[::-1]
        self.floored[...], self.trace.sampling[...] = self._before

    def _state(self) -> tuple[NDArray, ...]:
        return self.padded(), self.memory.swings, self.floored, self.trace.sampling

    def snapshot(self) -> list[NDArray]:
        return [values.copy() for values in self._state()]

    def go_back_to(self, snapshot: list[NDArray]) -> None:
        for values, earlier in zip(self._state(), snapshot, strict=True):
            values[...] = earlier


@lru_cache(maxsize=1)  # A run makes one stepper to compile, and another to step.
def _band_kernels(scheme: Scheme) -> tuple[BandKernel, BandKernel]:
    return stage_kernel(scheme), scan_kernel(scheme)
