"""Samples of some cells, from which a run's regime is judged.

A few cells, the probes, are sampled often. Many are sampled in stills, at times that grow by a
factor. Both are plain copies, taken at the ends of steps, so no split of the grid changes them.
"""

from math import floor
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from kernels.compile.decorators import helper
from kernels.compile.intrinsics import address_of, doubles_at
from kernels.grid.measuring.survey import survey
from kernels.grid.memory.geometry import Box, Doubles
from kernels.grid.memory.magnified import observed_value

PROBES, STILL_CELLS = 16, 1024  # The probes are the first cells of a still.
MOST_SAMPLES, STILLS_KEPT = 2048, 4
# Both lie in rings, with room for a batch of passes that is then taken back.
SAMPLE_SLOTS, STILL_SLOTS = MOST_SAMPLES + 64, STILLS_KEPT + 4
STILL_GROWTH = 2 ** (1 / 3)

# With fixed steps, times are counted in steps.
SAMPLING = np.dtype(
    [
        *((name, float) for name in ("spacing", "sample_due", "still_due")),
        *((name, np.int64) for name in ("samples", "review_at", "stills")),
    ]
)
PEAK, NEGATED_LEAST, MOST, FIRST_CELL = range(4)  # a still's columns; the peak is of all so far


class Trace(NamedTuple):
    """A cell of another block is 0 here, so a sum over the ranks has them all."""

    sampling: NDArray  # one SAMPLING
    cells: NDArray[np.int64]  # each one's index in a padded plane, or -1
    times: Doubles  # of the samples, and then of the stills
    probes: Doubles  # [sample, species, probe]
    stills: Doubles  # [slot, species, column]

    @classmethod
    def idle(cls, species: int) -> "Trace":
        sampling = np.zeros(1, SAMPLING)
        sampling["sample_due"], sampling["review_at"] = np.inf, MOST_SAMPLES
        return cls(
            sampling,
            np.full(STILL_CELLS, -1),
            np.zeros(SAMPLE_SLOTS + STILL_SLOTS),
            np.zeros((SAMPLE_SLOTS, species, PROBES)),
            np.zeros((STILL_SLOTS, species, FIRST_CELL + STILL_CELLS)),
        )


@register_jitable
def sample_time(count: Any, spacing: float) -> Any:
    """Every eighth comes late, so that a quick cycle cannot pass for a slow one."""
    return (count + 0.38 * (count % 8 == 0)) * spacing


@register_jitable
def sample_after(time: float, spacing: float) -> float:
    return sample_time(floor(time / spacing) + 1, spacing) if spacing > 1e-12 * time else time


@helper
def add_sample(
    trace: Trace, padded: Doubles, doublings: NDArray[np.int64], mask: int, block: Box, time: float
) -> None:
    """And a still, if one is due. `mask` is as for `survey`."""
    sampling = trace.sampling[0]
    _copy_cells(padded, doublings, trace.cells, trace.probes[sampling.samples % SAMPLE_SLOTS], 0)
    trace.times[sampling.samples % SAMPLE_SLOTS] = time
    sampling.samples += 1
    sampling.sample_due = sample_after(time, sampling.spacing)
    if time < sampling.still_due:
        return
    slot, species = sampling.stills % STILL_SLOTS, len(padded)
    still, before, extremes = trace.stills[slot], trace.stills[slot - 1], np.empty((species, 2))
    _copy_cells(padded, doublings, trace.cells, still, FIRST_CELL)
    survey(padded, mask, block, np.empty(species), extremes)
    for s in range(species):
        below = observed_value(extremes[s, 0], doublings[s])
        most = observed_value(extremes[s, 1], doublings[s])
        still[s, NEGATED_LEAST], still[s, MOST] = below, most
        still[s, PEAK] = max(below, most, before[s, PEAK] * (sampling.stills > 0))
    trace.times[SAMPLE_SLOTS + slot] = time
    sampling.stills += 1
    sampling.still_due = STILL_GROWTH * time


@helper
def _copy_cells(
    padded: Doubles,
    doublings: NDArray[np.int64],
    cells: NDArray[np.int64],
    into: Doubles,
    first: int,
) -> None:
    for s in range(len(padded)):
        plane = doubles_at(address_of(padded) + s * padded.strides[0])
        for index in range(into.shape[1] - first):
            held = plane[cells[index]] if cells[index] >= 0 else 0.0
            into[s, first + index] = observed_value(held, doublings[s])
