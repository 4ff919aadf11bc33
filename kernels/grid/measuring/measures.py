"""What a batch of passes measures, for the series, the outcome and the checks."""

from typing import NamedTuple

import numpy as np

from kernels.compile.decorators import spliced
from kernels.compile.intrinsics import address_of
from kernels.grid.indicators.linearisation import PEAKS
from kernels.grid.measuring.samples import Trace, add_sample
from kernels.grid.measuring.survey import (
    SwingScale,
    follow_swings,
    survey,
    survey_patches,
)
from kernels.grid.memory.buffers import Memory
from kernels.grid.memory.geometry import Box, Doubles
from kernels.grid.memory.magnified import observed_value, true_value


class Measures(NamedTuple):
    """The first axis of each is the moment."""

    sums: Doubles  # [species]
    floored: Doubles  # [kind, species], so far
    totals: Doubles  # [kind, species] of a scan
    swings: Doubles  # [patch, kind]: see `follow_swings`
    peaks: Doubles  # [kind, species] of a scan
    extremes: Doubles  # [patch, species, (-minimum, maximum)]

    @classmethod
    def zeros(cls, moments: int, species: int, patches: int) -> "Measures":
        shapes = (species,), (2, species), (2, species), (patches, 3), (len(PEAKS), species)
        return cls(*(np.zeros((moments, *shape)) for shape in (*shapes, (patches, species, 2))))


class Survey(NamedTuple):
    block: Box
    masked: bool
    swing_scale: SwingScale
    trace: Trace


@spliced
def take_sample(plan: Survey, memory: Memory, role: int, time: float) -> None:
    mask = address_of(memory.landscape) if plan.masked else 0
    if time >= plan.trace.sampling[0].sample_due:
        add_sample(
            plan.trace,
            memory.copies[memory.roles[role]],
            memory.doublings,
            mask,
            plan.block,
            time,
        )


@spliced
def take_survey(
    plan: Survey, memory: Memory, role: int, swings: bool, measures: Measures, index: int
) -> None:
    block, scale, padded = plan.block, plan.swing_scale, memory.copies[memory.roles[role]]
    extremes, counts = measures.extremes[index], measures.swings[index]
    mask = address_of(memory.landscape) if plan.masked else 0
    survey(padded, mask, block, measures.sums[index], extremes[0])
    if swings:
        follow_swings(padded, block, scale, memory.swings, counts[0])
    if swings and len(counts) > 1:
        survey_patches(padded, memory.landscape, block, scale, memory.swings, extremes, counts)
    for s, doublings in enumerate(memory.doublings):
        measures.sums[index, s] = true_value(measures.sums[index, s], doublings)
        for patch in range(len(extremes)):
            for side in range(2):
                extremes[patch, s, side] = observed_value(extremes[patch, s, side], doublings)
