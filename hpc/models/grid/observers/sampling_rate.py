"""How often the probes are sampled. No time scale is known beforehand, so the samples show it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.observers.regime.rhythm import cycles, roughness
from kernels.grid.measuring.samples import MOST_SAMPLES, STILL_GROWTH

_ROUNDING = 1e-9
_LEAST_CAPACITY, _FEWEST_CYCLES = 512, 12
_CROWDED = 8  # the longest gap between samples over the mean
_SMOOTH, _RESOLVED = 0.08, 0.3  # the roughness of a sine with 16 samples in a period, and with 8


class Plan(NamedTuple):
    spacing: float
    capacity: int = _LEAST_CAPACITY  # how many of the last samples count
    wait: int = 16  # samples until the next review
    kept: slice | None = None  # of those so far, if not all


def review(times: NDArray, probes: NDArray, plan: Plan, finest: float, is_noisy: bool) -> Plan:
    """Sample more often if cycles are not resolved. If the samples span neither the run's second
    half nor many like cycles, thin them out, or keep more. Of many like cycles, keep fewer."""
    count, spacing, capacity = len(times), plan.spacing, plan.capacity
    first = count // 2 * (count < capacity)  # A start may be rough.
    series = None if is_noisy else _smoothest(times[first:], probes[first:])
    turns, rough = (
        (0, 0.0) if series is None else (cycles(series).max(), roughness(times[first:], series))
    )
    is_last_resort = count == MOST_SAMPLES
    if rough > _RESOLVED and turns > min((count - first) / 20, 32) and spacing > finest:
        return Plan(max(spacing / 4, finest), capacity, kept=slice(count - 1, count))
    if count < capacity:
        return Plan(spacing, capacity, min(3 * count + 12, capacity - count))
    gap = (times[-1] - times[count // 2]) / (count - 1 - count // 2)
    is_plain = series is None or (turns >= _FEWEST_CYCLES and _is_plain(series))
    if times[count // 4] > times[-1] / 2:
        # Adaptive steps crowd together at shocks, which samples at even times would pass over.
        is_smooth = rough < _SMOOTH and np.diff(times[count // 2 :]).max() < _CROWDED * gap
        if turns < (8 if is_last_resort else _FEWEST_CYCLES * is_smooth):
            return Plan(2 * (spacing or gap), capacity, count // 2, slice(1, count, 2))
        if not (is_plain or is_last_resort):
            return Plan(spacing, 2 * capacity, count)
    if is_plain and turns >= 2 * _FEWEST_CYCLES:
        capacity = max(capacity // 2, _LEAST_CAPACITY)
    wait = int(np.clip((STILL_GROWTH - 1) * times[-1] / gap, count / 4, 1e6))
    return Plan(spacing, capacity, wait, slice(count - capacity, count))


def _smoothest(times: NDArray, probes: NDArray) -> NDArray | None:
    """The series of one species, at the probes where it varies in time."""
    probes = np.asfortranarray(probes)  # NumPy is several times quicker along time then.
    least, most = probes.min(axis=0), probes.max(axis=0)
    varies = most - least > _ROUNDING * np.maximum(-least, most).max(axis=1, keepdims=True) + 1e-300
    each = [
        probes[:, s, which] / (most - least)[s].max()
        for s, which in enumerate(varies)
        if which.any()
    ]
    return min(each, key=lambda series: roughness(times, series), default=None)


def _is_plain(series: NDArray) -> bool:
    """Whether each part of the samples has the same highs and lows."""
    parts = series.T.reshape(series.shape[1], 4, -1)
    highs, lows = parts.max(axis=2), parts.min(axis=2)
    return bool(
        (np.ptp(highs, axis=1) + np.ptp(lows, axis=1)).sum()
        < 0.04 * (highs - lows).mean(axis=1).sum()
    )
