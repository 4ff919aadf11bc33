"""Several passes of fixed steps, each with its measures, in one call: on a small grid Python would
dominate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing_kernel, inlined, spliced
from kernels.compile.intrinsics import address_of
from kernels.grid.loops.band_kernel import SOUND, BandKernel
from kernels.grid.loops.scan import Scan, scan
from kernels.grid.measuring.measures import Measures, Survey, take_sample, take_survey
from kernels.grid.memory.buffers import SOURCES, Memory, Tiling
from kernels.grid.memory.geometry import Doubles, Geometry
from kernels.grid.memory.wavefront import (
    MEANS_ONLY,
    NOWHERE,
    ONE_LEVEL,
    lay_out_state,
    run_pass,
)


class Pass(NamedTuple):
    """Steps to take, which may be none, and what to measure after them."""

    steps: int
    survey: bool = False
    swings: bool = False  # This needs the survey.
    scan: bool = False


PASS = np.dtype(list(Pass.__annotations__.items()))
# A method's table. `Stage` and `stage_weights` describe the columns.
STAGE = np.dtype([("start_weight", float), ("moment", float), ("floor_share", float)])


class Program(NamedTuple):
    """All that is fixed for a run."""

    stage_kernel: BandKernel
    scan_kernel: BandKernel
    stages: NDArray  # of STAGE
    dt: float
    has_habitat_means: int
    geometry: Geometry
    tiling: Tiling
    survey: Survey
    floored: Doubles  # [kind, species]: the floor's tally so far
    last_scan: Scan


@borrowing_kernel
def run_batch(
    program: Program, memory: Memory, passes: NDArray, step: int, measures: Measures
) -> tuple[int, int, int]:
    """Take passes from that step on, swapping the two copies after each.

    Returns how many were taken, and the row and column that failed in the next, or SOUND twice.
    """
    roles, geometry, tally = memory.roles, program.geometry, memory.tally
    for index, each in enumerate(passes):
        if each.steps:
            # A quick pass only has suspicions. One that involves all ranks cannot be taken again.
            for careful in range(program.has_habitat_means, 2):
                count = _lay_out(program, memory, step, each.steps, careful)
                tally[:] = 0.0
                row, column = run_pass(memory, geometry, program.tiling, count, NOWHERE)
                if column == SOUND:
                    break
            else:
                return index, row, column
            roles[0], roles[1], step = roles[1], roles[0], step + each.steps
            for kind, s, lane in np.ndindex(len(program.floored), *tally.shape[1:]):
                program.floored[kind, s] += tally[kind, s, lane]
        _copy(program.floored, measures.floored[index])
        take_sample(program.survey, memory, 0, float(step))
        if each.survey:
            take_survey(program.survey, memory, 0, each.swings, measures, index)
        if each.scan:
            lay_out_state(memory, step * program.dt, step)
            run_pass(memory, geometry, program.tiling, ONE_LEVEL, MEANS_ONLY)
            scan(
                program.scan_kernel, memory, geometry, program.tiling.strip_width, program.last_scan
            )
            _copy(program.last_scan.peaks, measures.peaks[index])
            _copy(program.last_scan.totals, measures.totals[index])
    return len(passes), SOUND, SOUND


@spliced
def _lay_out(program: Program, memory: Memory, first_step: int, steps: int, careful: int) -> int:
    """Fill in the levels, and return how many they are."""
    levels, at, ring = memory.levels, SOURCES - 1, len(memory.copies)
    levels[at].out = memory.roles[0]
    for step in range(first_step, first_step + steps):
        for earlier, stage in enumerate(program.stages):
            at, ring = at + 1, ring + 1 if ring + 1 < len(memory.buffers) else len(memory.copies)
            level = levels[at]
            level.kernel = program.stage_kernel.address
            level.numbers = address_of(program.stage_kernel.numbers)
            level.out, level.earlier, level.careful = ring, earlier, careful
            level.time, level.gain = (step + stage.moment) * program.dt, stage.floor_share
            level.weights[0], level.count, level.moment = stage.start_weight, step, stage.moment
            level.noise_scale = 0.0
        levels[at].noise_scale = 1 / (1 - levels[at].weights[0])
    # A NaN never goes away, so care at the last level finds any that arose before.
    levels[at].out, levels[at].careful = memory.roles[1], 1
    return at + 1 - SOURCES


@inlined
def _copy(source: Doubles, target: Doubles) -> None:
    """A slice assignment takes numba seconds to compile."""
    for index in np.ndindex(source.shape):
        target[index] = source[index]
