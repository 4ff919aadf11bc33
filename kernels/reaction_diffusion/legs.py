"""Several passes, each with its measures, in one call: on a short line Python would dominate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import kernel
from kernels.reaction_diffusion.row_source import SOUND
from kernels.reaction_diffusion.survey import follow_swings, survey
from kernels.reaction_diffusion.wavefront import Doubles, run_pass

# What is measured at the end of a leg. Each includes the one before.
NOTHING, SURVEY, SWINGS = range(3)
SWING_COUNTS = 3


class Watch(NamedTuple):
    """How the first species is followed: see `follow_swings`."""

    unit: float
    swing: float
    stop_at_spread: float  # Take no further leg once it varies no more than this.


@kernel
def run_legs(
    row_kernel: int,
    source: Doubles,
    target: Doubles,
    ring: Doubles,
    geometry: NDArray[np.int64],
    numbers: Doubles,
    weights: Doubles,
    landscape: Doubles,
    masked: bool,
    step: int,
    swings: NDArray[np.uint16],
    watch: tuple[float, float, float],
    legs: NDArray[np.int64],
    sums: Doubles,
    extremes: Doubles,
) -> tuple[int, int]:
    """Take `legs[i] = (steps, what to measure)` in turn, swapping `source` and `target` after each.

    A leg of no steps only measures. Row i of `sums` gets each species' sum and then the counts of
    `follow_swings`; row i of `extremes` is as in `survey`. Returns the number of legs taken, and
    SOUND or the cell that failed in the next.
    """
    for leg in range(len(legs)):
        steps, measures = legs[leg, 0], legs[leg, 1]
        if steps:
            for careful in range(2):
                failed = run_pass(
                    row_kernel,
                    source,
                    target,
                    ring,
                    geometry,
                    numbers,
                    weights,
                    landscape,
                    step,
                    steps,
                    careful > 0,
                )
                if failed == SOUND:
                    break
            else:
                return leg, failed
            source, target, step = target, source, step + steps
        if measures >= SURVEY:
            survey(
                source,
                np.int64(landscape.ctypes.data) if masked else 0,
                geometry[0],
                sums[leg],
                extremes[leg],
            )
        if measures == SWINGS:
            counts = follow_swings(source, geometry[0], watch[0], watch[1], swings)
            sums[leg, -3], sums[leg, -2], sums[leg, -1] = counts
            if extremes[leg, 0, 0] + extremes[leg, 0, 1] <= watch[2]:
                return leg + 1, SOUND
    return len(legs), SOUND
