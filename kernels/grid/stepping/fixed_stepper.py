"""Fixed time steps over one rank's block.

The block is held twice. A *pass* reads one copy, takes it through many steps while it is in cache
(`memory/wavefront.py`), and writes the other. `run_passes` takes many passes in one compiled call,
each with its measures, since on a small grid Python would otherwise take most of the time.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, borrowing_kernel, unchecked
from kernels.compile.intrinsics import address_of, doubles_at
from kernels.compile.lanes import WIDTH, lane_sum, load, spread, store
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.linearisation import PEAKS, TOTALS
from kernels.grid.loops.band_kernel import SOUND, BandKernel
from kernels.grid.loops.scan import Scan, scan, scan_kernel
from kernels.grid.loops.stage_kernel import stage_kernel
from kernels.grid.measuring.meter import Measures, Meter, take_survey
from kernels.grid.measuring.samples import SampleRings, sample_if_due
from kernels.grid.measuring.swings import SwingScale
from kernels.grid.memory.buffers import MOST_STEPS_WITH_HISTORY, SOURCES, Memory, Needs, Tiling
from kernels.grid.memory.geometry import Box, Geometry
from kernels.grid.memory.wavefront import MEANS_ONLY, NOWHERE, ONE_LEVEL, lay_out_state, run_pass
from kernels.grid.memory.workspace import Whole, Workspace
from kernels.grid.stepping.methods import METHODS, stage_weights


class Pass(NamedTuple):
    """Steps to take, which may be none, and what to measure after them."""

    steps: int
    survey: bool = False
    swings: bool = False  # This needs the survey.
    scan: bool = False


class Taken(NamedTuple):
    """How far a call has come."""

    passes: int  # that were completed
    step: int  # that the state is at
    measures: Measures
    failed: tuple[int, int] | None  # the cell at which the next steps blew up; maybe in the halo


_PASS = np.dtype(list(Pass.__annotations__.items()))
# A row of a method's table. `Stage` and `stage_weights` describe the columns.
_STAGE = np.dtype([("start_weight", float), ("moment", float), ("floor_share", float)])
# All that is fixed for a run.
_PROGRAM = np.dtype(
    [
        ("step_length", float),
        ("stage_count", np.int64),
        ("stages", _STAGE, max(map(len, METHODS.values()))),
        ("kernel", np.int64),  # the addresses of the stage kernel,
        ("numbers", np.int64),  # of its constants,
        ("floor_tally", np.int64),  # and of `FixedStepper.floor_tally`
        ("most_steps", np.int64),  # in a pass
        ("first_ring", np.int64),  # among the block's buffers
        ("stop_ring", np.int64),
        ("is_always_careful", np.int64),
    ]
)


class FixedStepper(Workspace):
    NEEDS = Needs(copies=2, rings=3, tallies=len(PEAKS) + len(TOTALS))
    _run_passes: Any = None  # Its arguments always have the same types, so all steppers share it.

    def __init__(
        self,
        scheme: Scheme,
        shape: tuple[int, int],
        halo: int,
        walls: Box,
        swing_scale: SwingScale | None,
        whole: Whole = Whole(),  # noqa: B008
    ) -> None:
        species, stages = len(scheme.species), METHODS[scheme.method]
        needs = self.NEEDS._replace(rings=max(2, len(stages)))
        super().__init__(scheme, shape, halo, walls, needs, whole)
        self.meter = Meter(self, scheme.masked, swing_scale)
        # The steps that the block can take before its halo must be filled again.
        self.most_steps = 1 if scheme.needs_single_steps else self.tiling.levels // len(stages)
        if scheme.delays and not (halo or scheme.rounds_of_means):
            self.most_steps = MOST_STEPS_WITH_HISTORY
        self.floor_tally, peaks = np.zeros((2, species)), (len(PEAKS), species)
        totals = np.zeros((len(TOTALS), species))
        self.last_scan = Scan(np.zeros(peaks), np.zeros(peaks, np.int64), totals)

        self._stage_kernel, scanning = _band_kernels(scheme)
        program = np.zeros(1, _PROGRAM)[0]
        program["step_length"], program["stage_count"] = scheme.step, len(stages)
        for index, share in enumerate(stage_weights(scheme.method)):
            program["stages"][index] = (*stages[index], share)
        program["kernel"] = self._stage_kernel.address
        program["numbers"] = self._stage_kernel.numbers.ctypes.data
        program["floor_tally"], program["most_steps"] = (
            self.floor_tally.ctypes.data,
            self.most_steps,
        )
        program["first_ring"], program["stop_ring"] = needs.copies, needs.copies + needs.rings
        # A mean over the habitat involves all ranks, so one rank cannot take a pass again.
        program["is_always_careful"] = scheme.rounds_of_means > 0
        self._arguments = (
            *(program, self.memory, self.geometry, self.tiling),
            *(self.meter.record[0], self.meter.rings, scanning, self.last_scan),
        )

    def take(self, passes: Sequence[tuple], first_step: int = 0) -> Taken:
        """Each is a `Pass`, or a plain tuple like it. To take more than `most_steps` in all is
        right only if no halo needs filling."""
        measures = self.meter.empty_measures(len(passes))
        self._before = self.floor_tally.copy(), self.meter.rings.sampling.copy()
        # NumPy is slow to see that a named tuple is a tuple.
        given = *self._arguments, np.array([*map(tuple, passes)], _PASS), first_step, measures
        FixedStepper._run_passes = self._run_passes or unchecked(run_passes, *given)
        count, step, row, column = self._run_passes(*given)
        cell = None if column == SOUND else (row - self.origin[0], column - self.origin[1])
        return Taken(count, step, measures, cell)

    def undo_pass(self) -> None:
        """After a call that took one pass of at most `most_steps`. Its swings stay counted."""
        self.memory.roles[:] = self.memory.roles[::-1]
        self.floor_tally[...], self.meter.rings.sampling[...] = self._before

    def save_state(self) -> list[NDArray]:
        """A copy of all that `take` changes, but for the history of delays."""
        return [values.copy() for values in self._changing_arrays()]

    def roll_back(self, saved: list[NDArray]) -> None:
        for values, earlier in zip(self._changing_arrays(), saved, strict=True):
            values[...] = earlier

    def _changing_arrays(self) -> tuple[NDArray, ...]:
        return self.padded(), self.memory.swings, self.floor_tally, self.meter.rings.sampling


@lru_cache(maxsize=1)  # A run makes one stepper to compile, and another to step.
def _band_kernels(scheme: Scheme) -> tuple[BandKernel, BandKernel]:
    return stage_kernel(scheme), scan_kernel(scheme)


@borrowing_kernel
def run_passes(
    program: Any,
    memory: Memory,
    geometry: Geometry,
    tiling: Tiling,
    meter: Any,
    rings: SampleRings,
    scanning: BandKernel,
    last_scan: Scan,
    passes: NDArray,
    step: int,
    measures: Measures,
) -> tuple[int, int, int, int]:
    """Take the passes from that step on. One that is too long for the rings is taken in parts.

    Returns how many were completed, the step that the state is at, and the row and column at which
    the next steps failed, or SOUND twice.
    """
    roles, levels, lanes = memory.roles, memory.levels, address_of(memory.tally)
    layout, tally = meter.layout, doubles_at(program.floor_tally)
    for index in range(len(passes)):
        wanted = passes[index]
        stop, is_careful = step + wanted.steps, program.is_always_careful
        while step < stop:
            steps = min(stop - step, program.most_steps)
            count = _lay_out_levels(program, levels, roles, step, steps, is_careful)
            for k in range(2 * layout.species):
                store(lanes + 8 * WIDTH * k, spread(0.0))
            row, column = run_pass(memory, geometry, tiling, count, NOWHERE)
            if column == SOUND:
                roles[0], roles[1] = roles[1], roles[0]
                step, is_careful = step + steps, program.is_always_careful
                for k in range(2 * layout.species):
                    tally[k] += lane_sum(load(lanes + 8 * WIDTH * k))
            elif is_careful:
                return index, step, row, column
            else:  # The fast kernel only flags a row. The careful one finds the cell, if any.
                is_careful = 1

        state = layout.copies + roles[0] * layout.copy_bytes
        sample_if_due(rings, layout, state, np.float64(step))
        if wanted.survey:
            sums, extremes = address_of(measures.sums[index]), address_of(measures.extremes[index])
            counts = address_of(measures.swings[index])
            take_survey(meter, state, wanted.swings, sums, extremes, counts)
        if wanted.scan:
            lay_out_state(memory, step * program.step_length, step)
            run_pass(memory, geometry, tiling, ONE_LEVEL, MEANS_ONLY)
            scan(scanning, memory, geometry, tiling.strip_width, last_scan)
            _copy_table(address_of(last_scan.peaks), measures.peaks, index)
            _copy_table(address_of(last_scan.totals), measures.totals, index)
            _copy_table(program.floor_tally, measures.floor_tally, index)
    return len(passes), step, SOUND, SOUND


@borrowing
def _lay_out_levels(
    program: Any, levels: NDArray, roles: NDArray, first_step: int, steps: int, is_careful: int
) -> int:
    """Give each stage of these steps its level of the pass. Returns how many levels there are."""
    level, count, ring = levels[SOURCES - 1], 0, program.first_ring
    level.out = roles[0]
    for step in range(first_step, first_step + steps):
        for earlier in range(program.stage_count):
            level, stage = levels[SOURCES + count], program.stages[earlier]
            count, ring = (
                count + 1,
                ring + 1 if ring + 1 < program.stop_ring else program.first_ring,
            )
            level.kernel, level.numbers = program.kernel, program.numbers
            level.out, level.earlier, level.careful = ring, earlier, is_careful
            level.count, level.moment = step, stage.moment
            level.time, level.gain = (step + stage.moment) * program.step_length, stage.floor_share
            level.weights[0] = stage.start_weight
            # A step's noise comes in its last stage, and makes up for that stage's weight.
            is_last = earlier + 1 == program.stage_count
            level.noise_scale = 1 / (1 - stage.start_weight) if is_last else 0.0
    # A NaN never goes away, so care at the last level finds any that arose before.
    level.out, level.careful = roles[1], 1
    return count


@borrowing
def _copy_table(source: int, tables: NDArray, index: int) -> None:
    """From an address into `tables[index]`. A slice assignment takes numba a second to compile."""
    count = tables.shape[1] * tables.shape[2]
    for k in range(count):
        doubles_at(address_of(tables))[index * count + k] = doubles_at(source)[k]
