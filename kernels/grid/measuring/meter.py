"""What a stepper measures at the moments of a batch, and the code that both steppers do it with."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernels.compile.arrays import Doubles1D, Doubles2D, Doubles3D, Doubles4D, fill
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.structs import ABSENT, Struct
from kernels.grid.indicators.linearisation import PEAKS, TOTALS
from kernels.grid.measuring.samples import Samples
from kernels.grid.measuring.survey import plane_address, survey_plane
from kernels.grid.measuring.swings import Swings, SwingScale, count_cell, follow_swings
from kernels.grid.memory.buffers import Memory
from kernels.grid.memory.magnified import observed_value, true_value


class Measures(NamedTuple):
    """The first axis of each is the moment. What was not asked for at a moment is 0."""

    # From a survey:
    sums: Doubles2D  # [species]
    extremes: Doubles4D  # [patch, species, (-minimum, maximum)]
    swings: Doubles3D  # [patch, kind]: the counts of `follow_swings`
    # From a scan, each as [kind, species]:
    peaks: Doubles3D
    totals: Doubles3D
    floor_tally: Doubles3D  # in the run so far


class Meter(Struct):
    """All that the kernels need to measure one block."""

    block: Memory
    samples: Samples
    swings: Swings
    # Only the runs that need these two kernels compile them.
    has_swings: bool = False
    follow_swings: Callable[[Memory, Swings, int, Doubles2D], None] = ABSENT
    patches: int = 1  # that are measured apart
    survey_patches: Callable[[Memory, Swings, int, Doubles3D, Doubles2D], None] = ABSENT

    @classmethod
    def of(cls, memory: Memory, scale: SwingScale | None) -> "Meter":
        """With no `scale`, it counts no swings."""
        unit, swing = scale or (1.0, 1.0)
        swings = Swings(entries=memory.swings, unit=unit, swing=swing)
        meter = cls(block=memory, samples=Samples.idle(memory.geometry.species), swings=swings)
        if scale:
            meter.has_swings, meter.follow_swings = True, follow_swings
        return meter

    def tell_patches_apart(self, patches: int) -> None:
        """The mask's plane numbers that many."""
        if patches > 1:
            self.patches, self.survey_patches = patches, _survey_patches

    def empty_measures(self, moments: int) -> Measures:
        species, patches = self.block.geometry.species, self.patches
        return Measures(
            np.zeros((moments, species)),
            np.zeros((moments, patches, species, 2)),
            np.zeros((moments, patches, 3)),
            np.zeros((moments, len(PEAKS), species)),
            np.zeros((moments, len(TOTALS), species)),
            np.zeros((moments, 2, species)),
        )


@borrowing
def take_survey(
    meter: Meter,
    copy: int,
    with_swings: bool,
    sums: Doubles1D,
    extremes: Doubles3D,
    counts: Doubles2D,
) -> None:
    """Measure the state in that copy of the block, into one moment's part of `Measures`.

    Patches are told apart only `with_swings`. Otherwise the first has the whole habitat's extremes.
    """
    block = meter.block
    for s in range(block.geometry.species):
        total, negated_least, most = survey_plane(block, plane_address(block, copy, s))
        doublings = block.doublings[s]
        sums[s] = true_value(total, doublings)
        extremes[0, s, 0] = observed_value(negated_least, doublings)
        extremes[0, s, 1] = observed_value(most, doublings)
    if with_swings and meter.has_swings:
        meter.follow_swings(block, meter.swings, copy, counts)
    if with_swings and meter.patches > 1:
        meter.survey_patches(block, meter.swings, copy, extremes, counts)


@borrowing_kernel
def _survey_patches(
    block: Memory, swings: Swings, copy: int, extremes: Doubles3D, counts: Doubles2D
) -> None:
    """The extremes and the counts of swings, for each patch by itself."""
    box, copies, landscape = block.geometry.block, block.copies, block.landscape
    fill(extremes, -np.inf)
    fill(counts, 0.0)
    for row in range(box.first_row, box.stop_row):
        for column in range(box.first_column, box.stop_column):
            patch = np.int64(landscape[0, row, column]) - 1
            if patch < 0:
                continue
            count_cell(swings, row - box.first_row, column - box.first_column, counts, patch)
            for s in range(block.geometry.species):
                value = copies[copy, s, row, column]
                if -value > extremes[patch, s, 0]:
                    extremes[patch, s, 0] = -value
                if value > extremes[patch, s, 1]:
                    extremes[patch, s, 1] = value
    for each in range(len(extremes)):
        for s, doublings in enumerate(block.doublings):
            for side in range(2):
                extremes[each, s, side] = observed_value(extremes[each, s, side], doublings)
