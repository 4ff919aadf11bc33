"""Fixed time steps over one rank's block.

The block is held twice. A *pass* reads one copy, takes it through many steps while it is in cache
(`memory/wavefront.py`), and writes the other. `run_passes` takes many passes in one compiled call,
each with its measures, since on a small grid Python would otherwise take most of the time.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.arrays import Doubles1D, Doubles2D, copy_into, values_from
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, lane_sum, load, spread, store
from kernels.compile.structs import Struct, compile_as_annotated
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.linearisation import PEAKS, TOTALS
from kernels.grid.loops.band_kernel import SOUND, BandKernel
from kernels.grid.loops.scan import Scan, scan, scan_kernel
from kernels.grid.loops.stage_kernel import stage_kernel
from kernels.grid.measuring.meter import Measures, Meter, take_survey
from kernels.grid.measuring.samples import sample_if_due
from kernels.grid.measuring.swings import SwingScale
from kernels.grid.memory.buffers import MOST_STEPS_WITH_HISTORY, SOURCES, Memory, Needs
from kernels.grid.memory.geometry import Box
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


class _Program(Struct):
    """All that is fixed for a run."""

    step_length: float
    # By stage. `Stage` and `stage_weights` describe these.
    start_weights: Doubles1D
    moments: Doubles1D
    floor_shares: Doubles1D
    kernel: int  # the addresses of the stage kernel, and of its constants
    numbers: int
    floor_tally: Doubles2D
    most_steps: int  # in a pass
    first_ring: int  # among the block's buffers
    stop_ring: int
    is_always_careful: bool


class FixedStepper(Workspace):
    NEEDS = Needs(copies=2, rings=3, tallies=len(PEAKS) + len(TOTALS))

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
        self.meter = Meter.of(self.memory, swing_scale)
        # The steps that the block can take before its halo must be filled again.
        self.most_steps = 1 if scheme.needs_single_steps else self.tiling.levels // len(stages)
        if scheme.delays and not (halo or scheme.rounds_of_means):
            self.most_steps = MOST_STEPS_WITH_HISTORY
        self.floor_tally, peaks = np.zeros((2, species)), (len(PEAKS), species)
        totals = np.zeros((len(TOTALS), species))
        self.last_scan = Scan(np.zeros(peaks), np.zeros(peaks, np.int64), totals)

        self._stage_kernel, scanning = _band_kernels(scheme)
        program = _Program(
            step_length=scheme.step,
            start_weights=np.array([stage.start_weight for stage in stages]),
            moments=np.array([stage.moment for stage in stages]),
            floor_shares=np.array(stage_weights(scheme.method)),
            kernel=self._stage_kernel.address,
            numbers=self._stage_kernel.numbers.ctypes.data,
            floor_tally=self.floor_tally,
            most_steps=self.most_steps,
            first_ring=needs.copies,
            stop_ring=needs.copies + needs.rings,
            # A mean over the habitat involves all ranks, so one rank cannot take a pass again.
            is_always_careful=scheme.rounds_of_means > 0,
        )
        self._arguments = program, self.memory, self.meter, scanning, self.last_scan

    def take(self, passes: Sequence[tuple], first_step: int = 0) -> Taken:
        """Each is a `Pass`, or a plain tuple like it. To take more than `most_steps` in all is
        right only if no halo needs filling."""
        measures = self.meter.empty_measures(len(passes))
        # NumPy is slow to see that a named tuple is a tuple.
        given = *self._arguments, np.array([*map(tuple, passes)], _PASS), first_step, measures
        count, step, row, column = compile_as_annotated(run_passes)(*given)
        cell = None if column == SOUND else (row - self.origin[0], column - self.origin[1])
        return Taken(count, step, measures, cell)

    def save_counts(self) -> tuple[NDArray, Any]:
        """What a pass changes besides the block itself."""
        return self.floor_tally.copy(), self.meter.samples.position

    def undo_pass(self, counts: tuple[NDArray, Any]) -> None:
        """After a call that took one pass of at most `most_steps`, given the counts from before it.
        The other copy of the block still has that state. The pass's swings stay counted."""
        self.memory.roles[:] = self.memory.roles[::-1]
        self.floor_tally[...], self.meter.samples.position = counts

    def save_state(self) -> tuple[Any, ...]:
        """A copy of all that `take` changes, but for the history of delays."""
        return self.padded().copy(), self.memory.swings.copy(), self.save_counts()

    def roll_back(self, saved: tuple[Any, ...]) -> None:
        self.padded()[...], self.memory.swings[...], counts = saved
        self.floor_tally[...], self.meter.samples.position = counts


@lru_cache(maxsize=1)  # A run makes one stepper to compile, and another to step.
def _band_kernels(scheme: Scheme) -> tuple[BandKernel, BandKernel]:
    return stage_kernel(scheme), scan_kernel(scheme)


@borrowing_kernel
def run_passes(
    program: _Program,
    memory: Memory,
    meter: Meter,
    scanning: BandKernel,
    last_scan: Scan,
    passes: Annotated[NDArray, _PASS, 1],
    step: int,
    measures: Measures,
) -> tuple[int, int, int, int]:
    """Take the passes from that step on. One that is too long for the rings is taken in parts.

    Returns how many were completed, the step that the state is at, and the row and column at which
    the next steps failed, or SOUND twice.
    """
    roles, levels, lanes = memory.roles, memory.levels, address_of(memory.tally)
    tally, tallies = values_from(program.floor_tally, 0), program.floor_tally.size
    for index in range(len(passes)):
        wanted = passes[index]
        stop, is_careful = step + wanted.steps, program.is_always_careful
        while step < stop:
            steps = min(stop - step, program.most_steps)
            count = _lay_out_levels(program, levels, roles, step, steps, is_careful)
            for k in range(tallies):
                store(lanes + 8 * WIDTH * k, spread(0.0))
            row, column = run_pass(memory, count, NOWHERE)
            if column == SOUND:
                roles[0], roles[1] = roles[1], roles[0]
                step, is_careful = step + steps, program.is_always_careful
                for k in range(tallies):
                    tally[k] += lane_sum(load(lanes + 8 * WIDTH * k))
            elif is_careful:
                return index, step, row, column
            else:  # The fast kernel only flags a row. The careful one finds the cell, if any.
                is_careful = True

        state = roles[0]
        sample_if_due(meter.samples, meter.block, state, np.float64(step))
        if wanted.survey:
            sums, extremes = measures.sums[index], measures.extremes[index]
            take_survey(meter, state, wanted.swings, sums, extremes, measures.swings[index])
        if wanted.scan:
            lay_out_state(memory, step * program.step_length, step)
            run_pass(memory, ONE_LEVEL, MEANS_ONLY)
            scan(scanning, memory, last_scan)
            copy_into(measures.peaks[index], last_scan.peaks)
            copy_into(measures.totals[index], last_scan.totals)
            copy_into(measures.floor_tally[index], program.floor_tally)
    return len(passes), step, SOUND, SOUND


@borrowing
def _lay_out_levels(
    program: _Program,
    levels: NDArray,
    roles: NDArray,
    first_step: int,
    steps: int,
    is_careful: bool,
) -> int:
    """Give each stage of these steps its level of the pass. Returns how many levels there are."""
    level, count, ring = levels[SOURCES - 1], 0, program.first_ring
    level.out, stages = roles[0], len(program.moments)
    for step in range(first_step, first_step + steps):
        for earlier in range(stages):
            level = levels[SOURCES + count]
            weight, moment = program.start_weights[earlier], program.moments[earlier]
            count += 1
            ring = ring + 1 if ring + 1 < program.stop_ring else program.first_ring
            level.kernel, level.numbers = program.kernel, program.numbers
            level.out, level.earlier, level.careful = ring, earlier, is_careful
            level.count, level.moment = step, moment
            level.time = (step + moment) * program.step_length
            level.gain = program.floor_shares[earlier]
            level.weights[0] = weight
            # A step's noise comes in its last stage, and makes up for that stage's weight.
            level.noise_scale = 1 / (1 - weight) if earlier + 1 == stages else 0.0
    # A NaN never goes away, so care at the last level finds any that arose before.
    level.out, level.careful = roles[1], 1
    return count
