"""How often the probes are sampled. No time scale is known beforehand, so the samples show it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.reaction_diffusion.regime.rhythm import RESOLVED, cycles, roughness
from kernels.reaction_diffusion.trace import MOST_SAMPLES

FIRST_REVIEW = 16  # samples; and again whenever they have doubled
_ROUNDING = 1e-9
_FEWEST_CYCLES = 10  # that the samples should span


class Review(NamedTuple):
    kept: slice
    spacing: float
    review_at: int


def review(times: NDArray, probes: NDArray, spacing: float, finest: float, is_noisy: bool) -> Review:
    """Sample more often if cycles are not resolved. When the trace is full, drop what is too old to
    matter, or every other sample if cycles are few, or else the oldest."""
    count, gap = len(times), max(spacing, float(np.median(np.diff(times))))
    turns, rough = (0, 0.0) if is_noisy else _cycles_and_roughness(times[count // 2 :], probes[count // 2 :])
    if rough > RESOLVED and turns > count / 40 and spacing > finest:
        return Review(slice(count - 1, count), max(spacing / 4, finest), FIRST_REVIEW)
    if count < MOST_SAMPLES:
        return Review(slice(count), spacing, 2 * count)
    too_old = int(np.searchsorted(times, times[-1] / 2, "right")) - 1
    if too_old < count // 4 and 2 * turns < _FEWEST_CYCLES:
        return Review(slice(1, count, 2), 2 * gap, count)
    return Review(slice(max(too_old, count // 4), count), spacing, count)


def _cycles_and_roughness(times: NDArray, probes: NDArray) -> tuple[int, float]:
    """Of the smoothest species, among those that vary in time."""
    swings = np.ptp(probes, axis=0)
    varies = swings > _ROUNDING * abs(probes).max(axis=(0, 2))[:, None]
    found = [
        (roughness(times, series := probes[:, s, which] / swings[s].max()), int(cycles(series).max()))
        for s, which in enumerate(varies)
        if which.any()
    ]
    rough, turns = min(found, default=(0.0, 0))
    return turns, rough
