"""Copies some cells' values as a run goes, for judging its regime at the end.

A few cells, the *probes*, are sampled often. Many cells, and the extremes of all, are copied in
*snapshots*, at times that grow by a constant factor. Both are taken at the ends of steps, so no
split of the grid changes them. `hpc/models/grid/observers/sampler.py` chooses the cells and the
rate. With a fixed step, times are counted in steps.
"""

from math import floor
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing
from kernels.compile.intrinsics import address_of, doubles_at, integers_at
from kernels.grid.measuring.survey import survey_plane
from kernels.grid.memory.geometry import Doubles
from kernels.grid.memory.magnified import observed_value

PROBES, SNAPSHOT_CELLS = 16, 1024  # The probes are the first cells of a snapshot.
MOST_SAMPLES, SNAPSHOTS_KEPT = 2048, 4
# Each lies in a ring buffer with spare slots, so that a batch which is rolled back has overwritten
# nothing that counts.
SAMPLE_SLOTS, SNAPSHOT_SLOTS = MOST_SAMPLES + 64, SNAPSHOTS_KEPT + 4
SNAPSHOT_GROWTH = 2 ** (1 / 3)  # a snapshot's time over that of the one before
# The columns of a snapshot. PEAK is the largest size in any snapshot so far.
PEAK, NEGATED_MINIMUM, MAXIMUM, FIRST_CELL = range(4)

SAMPLING = np.dtype(
    [
        ("spacing", float),  # between samples
        ("sample_due", float),  # the time from which the next is taken
        ("snapshot_due", float),
        ("samples", np.int64),  # so far
        ("review_at", np.int64),  # With this many, the spacing must be reviewed.
        ("snapshots", np.int64),  # so far
    ]
)


class SampleRings(NamedTuple):
    """A cell of another rank's block is 0 here, so a sum over the ranks has them all."""

    sampling: NDArray  # one SAMPLING
    cells: NDArray[np.int64]  # each one's index in a padded plane, or -1
    times: Doubles  # of the samples, and then of the snapshots
    probes: Doubles  # [slot, species, probe]
    snapshots: Doubles  # [slot, species, column]

    @classmethod
    def idle(cls, species: int) -> "SampleRings":
        """They take no samples until `sample_due` is set."""
        sampling = np.zeros(1, SAMPLING)
        sampling["sample_due"], sampling["review_at"] = np.inf, MOST_SAMPLES
        return cls(
            sampling,
            np.full(SNAPSHOT_CELLS, -1),
            np.zeros(SAMPLE_SLOTS + SNAPSHOT_SLOTS),
            np.zeros((SAMPLE_SLOTS, species, PROBES)),
            np.zeros((SNAPSHOT_SLOTS, species, FIRST_CELL + SNAPSHOT_CELLS)),
        )


@register_jitable
def sample_time(count: Any, spacing: float) -> Any:
    """Every eighth comes late. Otherwise aliasing could make a quick cycle pass for a slow one."""
    return (count + 0.38 * (count % 8 == 0)) * spacing


@register_jitable
def sample_after(time: float, spacing: float) -> float:
    """When the next sample is due. With no spacing, that is after the very next step."""
    return sample_time(floor(time / spacing) + 1, spacing) if spacing > 1e-12 * time else time


@borrowing
def sample_if_due(rings: SampleRings, layout: Any, state: int, time: float) -> None:
    """Sample the state at this address. Take a snapshot too, if one is due."""
    sampling, cells, times = rings.sampling[0], address_of(rings.cells), rings.times
    if time < sampling.sample_due:
        return
    slot, frame = sampling.samples % SAMPLE_SLOTS, sampling.snapshots % SNAPSHOT_SLOTS
    takes_snapshot = time >= sampling.snapshot_due
    for s in range(layout.species):
        plane, doublings = state + s * layout.plane_bytes, integers_at(layout.doublings)[s]
        probes = doubles_at(address_of(rings.probes[slot, s]))
        snapshot = doubles_at(address_of(rings.snapshots[frame, s]))
        for k in range(SNAPSHOT_CELLS if takes_snapshot else PROBES):
            cell = integers_at(cells)[k]
            value = observed_value(doubles_at(plane)[cell] if cell >= 0 else 0.0, doublings)
            if k < PROBES:
                probes[k] = value
            if takes_snapshot:
                snapshot[FIRST_CELL + k] = value
        if takes_snapshot:
            _, negated_least, most = survey_plane(layout, plane)
            snapshot[NEGATED_MINIMUM] = observed_value(negated_least, doublings)
            snapshot[MAXIMUM] = observed_value(most, doublings)
            before = rings.snapshots[frame - 1, s, PEAK] if sampling.snapshots else 0.0
            snapshot[PEAK] = max(max(snapshot[NEGATED_MINIMUM], snapshot[MAXIMUM]), before)
    times[slot], sampling.sample_due = time, sample_after(time, sampling.spacing)
    sampling.samples += 1
    if takes_snapshot:
        times[SAMPLE_SLOTS + frame], sampling.snapshot_due = time, SNAPSHOT_GROWTH * time
        sampling.snapshots += 1
