"""What was seen of a run, arranged for comparing its third quarter with its last.

Most questions about a regime come down to that comparison: whether a species is falling, or a
variation is shrinking. Times here are in the controller's ticks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.observers.regime.spectra import Peak

SHRINKING = 0.7  # What has fallen by this factor from one quarter to the next is shrinking.
STEADY = 0.02  # What has changed by less than this share is constant.


class Snapshot(NamedTuple):
    """The state at one time, in about a thousand scattered cells."""

    time: float
    cells: NDArray  # [species, cell]
    least: NDArray  # by species, over all cells
    most: NDArray


class Verdict(NamedTuple):
    regime: str
    species: int = 0  # the one that shows it best
    period: float | None = None
    in_time: Peak | None = None  # of the spectrum in time, for waves that travel


TRANSIENT = Verdict("transient")


@dataclass
class Evidence:
    """The last sample and the last snapshot are of the final state."""

    times: NDArray  # of the samples
    probes: NDArray  # [time, species, probe]
    snapshots: list[Snapshot]
    peaks: NDArray  # by species, its largest size in the whole run
    signed: NDArray  # by species, whether it may be negative
    amplitudes: list[tuple[float, NDArray]]  # at times before the samples, by species
    noise_floor: float  # the relative variation that the method itself may cause
    is_noisy: bool  # The equations have noise.
    is_forced: bool  # A formula in t never stops changing.
    changes_late: bool  # One changes for the last time in the second half, or after the end.
    is_plane: bool  # The grid is not a line.
    is_unsettled: bool  # The run's outcome is still open.

    @cached_property
    def quarters(self) -> list[tuple[NDArray, list[Snapshot]]]:
        """The samples and snapshots of the third quarter, and those of the last. Where steps are
        long, each reaches back to the sample before it. Samples that span less than the second
        half are cut in the middle."""
        times, now = self.times, self.times[-1]
        first = max(int(np.searchsorted(times, now / 2, "right")) - 1, 0)
        middle = int(np.searchsorted(times, (times[first] + now) / 2, "right")) - 1
        middle = min(middle, len(times) - 2)
        early = [each for each in self.snapshots if each.time <= 0.8 * now]
        in_third = [each for each in early if each.time >= now / 2] or early[-1:]
        return [
            (self.probes[max(min(first, middle - 1), 0) : middle + 1], in_third),
            (self.probes[middle:], self.snapshots[len(early) :]),
        ]

    @cached_property
    def bounds(self) -> NDArray:
        """[quarter, (least, most), species]"""
        bounds = []
        for probes, snapshots in self.quarters:
            least = np.min([probes.min(axis=(0, 2)), *(each.least for each in snapshots)], axis=0)
            most = np.max([probes.max(axis=(0, 2)), *(each.most for each in snapshots)], axis=0)
            bounds.append((least, most))
        return np.array(bounds)

    @cached_property
    def sizes(self) -> NDArray:
        """By species, the scale of its variations: a density's highest value in the second half."""
        return np.where(self.signed, self.peaks, self.bounds[:, 1].max(axis=0)).clip(1e-300)

    @property
    def is_enough(self) -> bool:
        """Whether there is anything to compare."""
        return len(self.times) > 2 and self.snapshots[0].time <= 0.8 * self.times[-1]


def rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
