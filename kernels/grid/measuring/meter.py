"""What a stepper measures at the moments of a batch, and the code that both steppers do it with."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from kernels.compile.decorators import borrowing, callback
from kernels.compile.intrinsics import call_address, doubles_at, integers_at
from kernels.grid.indicators.linearisation import PEAKS, TOTALS
from kernels.grid.measuring.samples import SampleRings
from kernels.grid.measuring.survey import LAYOUT, extremes_by_patch, survey_plane
from kernels.grid.measuring.swings import (
    SWINGS,
    SwingScale,
    count_swings_by_patch,
    follow_swings,
)
from kernels.grid.memory.buffers import Buffers
from kernels.grid.memory.geometry import Doubles
from kernels.grid.memory.magnified import observed_value, true_value

METER = np.dtype(
    [
        ("layout", LAYOUT),
        ("swings", SWINGS),
        ("patches", np.int64),  # that are measured apart
        # Addresses: of the two records above, and of the routines that only some runs need, or 0.
        ("layout_address", np.int64),
        ("swings_address", np.int64),
        ("follow_swings", np.int64),
        ("count_swings_by_patch", np.int64),
        ("extremes_by_patch", np.int64),
    ]
)


class Measures(NamedTuple):
    """The first axis of each is the moment. What was not asked for at a moment is 0."""

    # From a survey:
    sums: Doubles  # [species]
    extremes: Doubles  # [patch, species, (-minimum, maximum)]
    swings: Doubles  # [patch, kind]: the counts of `follow_swings`
    # From a scan, each as [kind, species]:
    peaks: Doubles
    totals: Doubles
    floor_tally: Doubles  # in the run so far


class Meter:
    """Holds what the kernels need to measure one block. With no `swing_scale`, it counts no swings.

    `record` is one METER, and `rings` are the block's samples.
    """

    def __init__(self, block: Buffers, is_masked: bool, swing_scale: SwingScale | None) -> None:
        memory, self._species = block.memory, block.geometry.species
        self.rings, self.record = SampleRings.idle(self._species), np.zeros(1, METER)
        meter, copies = self.record, memory.copies
        meter["layout"] = (
            *(self._species, *block.geometry.block, copies.ctypes.data, *copies.strides[:3]),
            memory.landscape.ctypes.data if is_masked else 0,
            memory.doublings.ctypes.data,
        )
        meter["patches"] = self._patches = 1
        meter["layout_address"] = meter["layout"].ctypes.data
        meter["swings_address"] = meter["swings"].ctypes.data
        if swing_scale:
            meter["swings"] = swing_scale.record(memory.swings.ctypes.data)
            meter["follow_swings"] = _address_of_routine(follow_swings, LAYOUT, SWINGS)

    def tell_patches_apart(self, patches: int) -> None:
        """The mask's plane numbers that many, from 1."""
        meter = self.record
        meter["patches"] = self._patches = patches
        if patches > 1:
            meter["extremes_by_patch"] = _address_of_routine(extremes_by_patch, LAYOUT)
            if meter["follow_swings"]:
                routine = _address_of_routine(count_swings_by_patch, LAYOUT, SWINGS)
                meter["count_swings_by_patch"] = routine

    def empty_measures(self, moments: int) -> Measures:
        species, patches = self._species, self._patches
        return Measures(
            np.zeros((moments, species)),
            np.zeros((moments, patches, species, 2)),
            np.zeros((moments, patches, 3)),
            np.zeros((moments, len(PEAKS), species)),
            np.zeros((moments, len(TOTALS), species)),
            np.zeros((moments, 2, species)),
        )


@cache
def _address_of_routine(routine: Callable[..., int], *records: np.dtype) -> int:
    """Compile a function of four arguments: these records, and then integers."""
    arguments = *map(numba.from_dtype, records), *[numba.int64] * (4 - len(records))
    return int(callback(numba.int64(*arguments), routine).address)


@borrowing
def take_survey(
    meter: Any, state: int, with_swings: bool, sums: int, extremes: int, counts: int
) -> None:
    """Measure the state at this address, into one moment of `Measures`. Its three arrays are given
    by their addresses too.

    Patches are told apart only `with_swings`. Otherwise the first has the whole habitat's extremes.
    """
    layout, found = meter.layout, doubles_at(extremes)
    for s in range(layout.species):
        total, found[2 * s], found[2 * s + 1] = survey_plane(layout, state + s * layout.plane_bytes)
        doubles_at(sums)[s] = true_value(total, integers_at(layout.doublings)[s])
    if with_swings:
        records = meter.layout_address, meter.swings_address
        if meter.follow_swings:
            call_address(meter.follow_swings, (records, state, counts))
        if meter.count_swings_by_patch:
            call_address(meter.count_swings_by_patch, (records, meter.patches, counts))
        if meter.extremes_by_patch:
            call_address(meter.extremes_by_patch, (records[0], state, meter.patches, extremes))
    for index in range(2 * meter.patches * layout.species):
        doublings = integers_at(layout.doublings)[index // 2 % layout.species]
        found[index] = observed_value(found[index], doublings)
