"""What was seen of a run, by the third quarter of its time and the last."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.observers.regime.spectra import Peak

SHRINKING = 0.7  # from one quarter to the next
STEADY = 0.02  # the change in what counts as constant


class Still(NamedTuple):
    time: float
    cells: NDArray  # [species, cell]
    least: NDArray  # by species
    most: NDArray


class Verdict(NamedTuple):
    regime: str
    species: int = 0  # the one that shows it best
    period: float | None = None
    in_time: Peak | None = None  # the spectrum of waves that travel


TRANSIENT = Verdict("transient")


@dataclass
class Evidence:
    """The last sample and the last still are of the final state."""

    times: NDArray
    probes: NDArray  # [time, species, probe]
    stills: list[Still]
    peaks: NDArray  # by species, of the whole run
    signed: NDArray
    swings: list[tuple[float, NDArray]]  # from before the samples: times, and ranges by species
    noise_floor: float  # the relative variation that the method itself may cause
    is_noisy: bool
    is_forced: bool  # A formula in t never stops changing.
    is_plane: bool
    is_unsettled: bool  # The run's outcome has not settled.

    @cached_property
    def quarters(self) -> list[tuple[NDArray, list[Still]]]:
        """The samples and stills of the third and the last. Where steps are long, each reaches back
        to the one before; where the samples span less, they are halved."""
        times, now = self.times, self.times[-1]
        first = max(int(np.searchsorted(times, now / 2, "right")) - 1, 0)
        middle = min(
            int(np.searchsorted(times, (times[first] + now) / 2, "right")) - 1, len(times) - 2
        )
        early = [each for each in self.stills if each.time <= 0.8 * now]
        earlier = [each for each in early if each.time >= now / 2] or early[-1:]
        return [
            (self.probes[max(min(first, middle - 1), 0) : middle + 1], earlier),
            (self.probes[middle:], self.stills[len(early) :]),
        ]

    @cached_property
    def bounds(self) -> NDArray:
        """[quarter, (least, most), species]"""
        return np.array(
            [
                (
                    np.min([probes.min(axis=(0, 2)), *(each.least for each in stills)], axis=0),
                    np.max([probes.max(axis=(0, 2)), *(each.most for each in stills)], axis=0),
                )
                for probes, stills in self.quarters
            ]
        )

    @cached_property
    def sizes(self) -> NDArray:
        return np.where(self.signed, self.peaks, self.bounds[:, 1].max(axis=0)).clip(1e-300)

    @property
    def is_enough(self) -> bool:
        return len(self.times) > 2 and self.stills[0].time <= 0.8 * self.times[-1]


def rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
