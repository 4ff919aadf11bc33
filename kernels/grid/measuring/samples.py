"""Copies some cells' values as a run goes, for judging its regime at the end.

A few cells, the *probes*, are sampled often. Many cells, and the extremes of all, are copied in
*snapshots*, at times that grow by a constant factor. Both are taken at the ends of steps, so no
split of the grid changes them. `hpc/models/grid/observers/sampler.py` chooses the cells and the
rate. With a fixed step, times are counted in steps.
"""

from math import floor
from typing import Any

import numpy as np
from numba.extending import register_jitable

from kernels.compile.arrays import Doubles1D, Doubles3D, Integers1D, values_from
from kernels.compile.decorators import borrowing
from kernels.compile.intrinsics import address_of, doubles_at
from kernels.compile.structs import Struct
from kernels.grid.measuring.survey import plane_address, survey_plane
from kernels.grid.memory.buffers import Memory
from kernels.grid.memory.magnified import observed_value

PROBES, SNAPSHOT_CELLS = 16, 1024  # The probes are the first cells of a snapshot.
MOST_SAMPLES, SNAPSHOTS_KEPT = 2048, 4
# Each lies in a ring buffer with spare slots, so that a batch which is rolled back has overwritten
# nothing that counts.
SAMPLE_SLOTS, SNAPSHOT_SLOTS = MOST_SAMPLES + 64, SNAPSHOTS_KEPT + 4
SNAPSHOT_GROWTH = 2 ** (1 / 3)  # a snapshot's time over that of the one before
# The columns of a snapshot. PEAK is the largest size in any snapshot so far.
PEAK, NEGATED_MINIMUM, MAXIMUM, FIRST_CELL = range(4)


class Samples(Struct):
    """A cell of another rank's block is 0 here, so a sum over the ranks has them all."""

    cells: Integers1D  # each one's index in a padded plane, or -1
    times: Doubles1D  # of the samples, and then of the snapshots
    probes: Doubles3D  # [slot, species, probe]
    snapshots: Doubles3D  # [slot, species, column]
    spacing: float = 0.0  # between samples
    review_at: int = MOST_SAMPLES  # With this many samples, the spacing must be reviewed.
    # The kernels change only the rest.
    sample_due: float = np.inf  # the time from which the next is taken
    snapshot_due: float = 0.0
    sample_count: int = 0
    snapshot_count: int = 0

    @classmethod
    def idle(cls, species: int) -> "Samples":
        """None is taken until `sample_due` is set."""
        return cls(
            cells=np.full(SNAPSHOT_CELLS, -1),
            times=np.zeros(SAMPLE_SLOTS + SNAPSHOT_SLOTS),
            probes=np.zeros((SAMPLE_SLOTS, species, PROBES)),
            snapshots=np.zeros((SNAPSHOT_SLOTS, species, FIRST_CELL + SNAPSHOT_CELLS)),
        )

    @property
    def position(self) -> tuple[float, float, int, int]:
        """How far the sampling has come. To set it back forgets the samples since."""
        return self.sample_due, self.snapshot_due, self.sample_count, self.snapshot_count

    @position.setter
    def position(self, earlier: tuple[float, float, int, int]) -> None:
        self.sample_due, self.snapshot_due, self.sample_count, self.snapshot_count = earlier


@register_jitable
def sample_time(count: Any, spacing: float) -> Any:
    """Every eighth comes late. Otherwise aliasing could make a quick cycle pass for a slow one."""
    return (count + 0.38 * (count % 8 == 0)) * spacing


@register_jitable
def sample_after(time: float, spacing: float) -> float:
    """When the next sample is due. With no spacing, that is after the very next step."""
    return sample_time(floor(time / spacing) + 1, spacing) if spacing > 1e-12 * time else time


@borrowing
def sample_if_due(samples: Samples, block: Memory, copy: int, time: float) -> None:
    """Sample the state in that copy of the block. Take a snapshot too, if one is due."""
    if time < samples.sample_due:
        return
    slot, frame = samples.sample_count % SAMPLE_SLOTS, samples.snapshot_count % SNAPSHOT_SLOTS
    takes_snapshot = time >= samples.snapshot_due
    cells, times = values_from(samples.cells, 0), values_from(samples.times, 0)
    for s in range(block.geometry.species):
        plane, doublings = plane_address(block, copy, s), block.doublings[s]
        probes = doubles_at(address_of(samples.probes[slot, s]))
        snapshot = doubles_at(address_of(samples.snapshots[frame, s]))
        for k in range(SNAPSHOT_CELLS if takes_snapshot else PROBES):
            value = observed_value(doubles_at(plane)[cells[k]] if cells[k] >= 0 else 0.0, doublings)
            if k < PROBES:
                probes[k] = value
            if takes_snapshot:
                snapshot[FIRST_CELL + k] = value
        if takes_snapshot:
            _, negated_least, most = survey_plane(block, plane)
            snapshot[NEGATED_MINIMUM] = observed_value(negated_least, doublings)
            snapshot[MAXIMUM] = observed_value(most, doublings)
            before = samples.snapshots[frame - 1, s, PEAK] if samples.snapshot_count else 0.0
            snapshot[PEAK] = max(max(snapshot[NEGATED_MINIMUM], snapshot[MAXIMUM]), before)
    times[slot], samples.sample_due = time, sample_after(time, samples.spacing)
    samples.sample_count += 1
    if takes_snapshot:
        times[SAMPLE_SLOTS + frame], samples.snapshot_due = time, SNAPSHOT_GROWTH * time
        samples.snapshot_count += 1
