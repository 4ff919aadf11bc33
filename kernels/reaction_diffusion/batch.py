"""Several passes, each with its measures, in one call: on a short line Python would dominate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import helper, inlined, kernel
from kernels.intrinsics import address_of
from kernels.lanes import WIDTH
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
    tally = np.zeros((*arrays.floored.shape, WIDTH))
    for index in range(len(passes)):
        steps = passes[index].steps
        if steps:
            memory = _memory(source, target, arrays, tally)
            for careful in range(2):
                tally[:] = 0.0
                row, column = run_pass(
                    program.front, memory, range(step, step + steps), careful > 0
                )
                if column == SOUND:
                    break
            else:
                return index, row, column
            source, target, step = target, source, step + steps
            for kind, s, lane in np.ndindex(tally.shape):
                arrays.floored[kind, s] += tally[kind, s, lane]
        _copy(arrays.floored, measures.floored[index])
        if passes[index].survey:
            _survey(program, source, arrays, passes[index].swings, measures, index)
        if passes[index].scan:
            memory = _memory(source, target, arrays, tally)
            scan(program.scan_kernel, memory, front.geometry, step * front.dt, arrays.last_scan)
            _copy(arrays.last_scan.peaks, measures.peaks[index])
            _copy(arrays.last_scan.totals, measures.totals[index])
    return len(passes), SOUND, SOUND


@inlined
def _memory(source: Doubles, target: Doubles, arrays: Arrays, tally: Doubles) -> Memory:
    ring = Planes(address_of(arrays.ring), arrays.ring.strides[1], arrays.ring.strides[0])
    planes = locate(source), locate(target), ring, locate(arrays.landscape)
    return Memory(*planes, address_of(arrays.rows), address_of(arrays.sizes), address_of(tally))


@helper
def _survey(
    program: Program, state: Doubles, arrays: Arrays, swings: bool, measures: Measures, index: int
) -> None:
    block, scale, counts = program.front.geometry.block, program.swing_scale, measures.swings[index]
    mask = address_of(arrays.landscape) if program.masked else 0
    survey(state, mask, block, measures.sums[index], measures.extremes[index, 0])
    if swings:
        follow_swings(state, block, scale, arrays.swings, counts[0])
    if swings and len(counts) > 1:
        survey_patches(
            state, arrays.landscape, block, scale, arrays.swings, measures.extremes[index], counts
        )


@inlined
def _copy(source: Doubles, target: Doubles) -> None:
    """A slice assignment takes numba seconds to compile."""
    for index in np.ndindex(source.shape):
        target[index] = source[index]
