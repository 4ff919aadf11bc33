"""How often the probes are sampled. No time scale is known beforehand, so the samples show it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.reaction_diffusion.regime.rhythm import RESOLVED, cycles, roughness
from kernels.reaction_diffusion.trace import SAMPLES_KEPT, STILL_GROWTH

FIRST_REVIEW = 16  # samples
_ROUNDING = 1e-9
_FEWEST_CYCLES = 10  # that the samples should span


class Review(NamedTuple):
    kept: slice
    spacing: float
    wait: int  # samples until the next


def review(
    times: NDArray, probes: NDArray, spacing: float, finest: float, is_noisy: bool
) -> Review:
    """Sample more often if cycles are not resolved, and less often if the samples span neither the
    run's second half nor many cycles."""
    count, half = len(times), len(times) // 2
    turns, rough = (0, 0.0) if is_noisy else _cycles_and_roughness(times[half:], probes[half:])
    if rough > RESOLVED and turns > count / 40 and spacing > finest:
        return Review(slice(count - 1, count), max(spacing / 4, finest), FIRST_REVIEW - 1)
    if count < SAMPLES_KEPT:
        return Review(slice(count), spacing, min(3 * count, SAMPLES_KEPT - count))
    gap = (times[-1] - times[half]) / (count - 1 - half)
    if times[half // 2] > times[-1] / 2 and 2 * turns < _FEWEST_CYCLES:
        return Review(slice(1, count, 2), 2 * (spacing or gap), half)
    return Review(
        slice(count), spacing, int(np.clip((STILL_GROWTH - 1) * times[-1] / gap, half / 2, 1e6))
    )


def _cycles_and_roughness(times: NDArray, probes: NDArray) -> tuple[int, float]:
    """Of the smoothest species, among those that vary in time."""
    probes = np.asfortranarray(probes)  # NumPy is several times quicker along time then.
    least, most = probes.min(axis=0), probes.max(axis=0)
    varies = most - least > _ROUNDING * np.maximum(-least, most).max(axis=1, keepdims=True) + 1e-100
    each = [probes[:, s, which] for s, which in enumerate(varies) if which.any()]
    if not each:
        return 0, 0.0
    rough, smoothest = min((roughness(times, series), s) for s, series in enumerate(each))
    return int(cycles(each[smoothest]).max()), rough
