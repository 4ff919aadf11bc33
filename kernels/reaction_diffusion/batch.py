"""Several passes, each with its measures, in one call: on a short line Python would dominate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import inlined, kernel
from kernels.intrinsics import address_of
from kernels.reaction_diffusion.geometry import Doubles, Planes, locate
from kernels.reaction_diffusion.row_kernel import Memory, RowKernel
from kernels.reaction_diffusion.scan import Scan, scan
from kernels.reaction_diffusion.stage_kernel import SOUND
from kernels.reaction_diffusion.survey import SwingScale, follow_swings, survey, survey_patches
from kernels.reaction_diffusion.wavefront import Wavefront, run_pass


class Pass(NamedTuple):
    """Steps to take, which may be none, and what to measure after them."""

    steps: int
    survey: bool = False
    swings: bool = False  # This needs the survey.
    scan: bool = False


PASS = np.dtype(list(Pass.__annotations__.items()))


class Arrays(NamedTuple):
    """All that a block holds."""

    source: Doubles  # [species, row, column], padded
    target: Doubles
    ring: Doubles  # [slot, species, column]
    landscape: Doubles  # [plane, row, column], padded alike
    rows: NDArray[np.int64]  # room for `Row.rows`
    sizes: Doubles  # each species' unit in the scan and in the floor's tally
    tally: Doubles  # [kind, species, lane], of one pass
    floored: Doubles  # [kind, species]: that tally so far
    swings: NDArray[np.uint16]
    last_scan: Scan


class Program(NamedTuple):
    """All that is fixed for a run."""

    scan_kernel: RowKernel
    front: Wavefront
    masked: bool
    swing_scale: SwingScale


class Measures(NamedTuple):
    """The first axis of each is the pass."""

    sums: Doubles  # [species]
    floored: Doubles  # [kind, species], so far
    totals: Doubles  # [kind, species] of a scan
    swings: Doubles  # [patch, kind]: see `follow_swings`
    peaks: Doubles  # [kind, species] of a scan
    extremes: Doubles  # [patch, species, (-minimum, maximum)]

    @classmethod
    def zeros(cls, passes: int, species: int, patches: int) -> "Measures":
        shapes = (species,), (2, species), (2, species), (patches, 3), (4, species)
        return cls(*(np.zeros((passes, *shape)) for shape in (*shapes, (patches, species, 2))))


@kernel
def run_batch(
    program: Program, arrays: Arrays, passes: NDArray, step: int, measures: Measures
) -> tuple[int, int, int]:
    """Take passes from that step on, swapping the source and the target after each.

    Returns how many were taken, and the row and column that failed in the next, or SOUND twice.
    """
    source, target, front = arrays.source, arrays.target, program.front
    block, scale, swings = front.geometry.block, program.swing_scale, arrays.swings
    for index, each in enumerate(passes):
        if each.steps:
            memory, steps = _memory(source, target, arrays), range(step, step + each.steps)
            for careful in range(2):
                arrays.tally[:] = 0.0
                row, column = run_pass(front, memory, steps, careful > 0)
                if column == SOUND:
                    break
            else:
                return index, row, column
            source, target, step = target, source, steps.stop
            for kind, s, lane in np.ndindex(arrays.tally.shape):
                arrays.floored[kind, s] += arrays.tally[kind, s, lane]
        _copy(arrays.floored, measures.floored[index])
        extremes, counts = measures.extremes[index], measures.swings[index]
        if each.survey:
            mask = address_of(arrays.landscape) if program.masked else 0
            survey(source, mask, block, measures.sums[index], extremes[0])
        if each.swings:
            follow_swings(source, block, scale, swings, counts[0])
        if each.swings and len(counts) > 1:
            survey_patches(source, arrays.landscape, block, scale, swings, extremes, counts)
        if each.scan:
            memory = _memory(source, target, arrays)
            scan(program.scan_kernel, memory, front.geometry, step * front.dt, arrays.last_scan)
            _copy(arrays.last_scan.peaks, measures.peaks[index])
            _copy(arrays.last_scan.totals, measures.totals[index])
    return len(passes), SOUND, SOUND


@inlined
def _memory(source: Doubles, target: Doubles, arrays: Arrays) -> Memory:
    ring = Planes(address_of(arrays.ring), arrays.ring.strides[1], arrays.ring.strides[0])
    planes = locate(source), locate(target), ring, locate(arrays.landscape)
    small = address_of(arrays.rows), address_of(arrays.sizes), address_of(arrays.tally)
    return Memory(*planes, *small)


@inlined
def _copy(source: Doubles, target: Doubles) -> None:
    """A slice assignment takes numba seconds to compile."""
    for index in np.ndindex(source.shape):
        target[index] = source[index]
