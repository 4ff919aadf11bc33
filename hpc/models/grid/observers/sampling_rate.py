"""Chooses how often the probes are sampled.

A typed model has no known time scale, so the samples themselves must show it. They should resolve
any cycle, and also span the run's second half or else many like cycles. Now and then the sampler
has them reviewed here, and follows the plan that comes back.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.observers.regime.periodicity import cycles, roughness
from kernels.grid.measuring.samples import MOST_SAMPLES, SNAPSHOT_GROWTH

_ROUNDING = 1e-9  # of a species' size: a probe that varies less is at rest
_LEAST_CAPACITY, _FEWEST_CYCLES = 512, 12
_CROWDED = 8  # the longest gap between samples over the mean gap
_SMOOTH, _RESOLVED = 0.08, 0.3  # the roughness of a sine with 16 samples in a period, and with 8
_ALIKE = 0.04  # of a cycle's amplitude: how much its highs and lows may vary


class SamplingPlan(NamedTuple):
    spacing: float  # between samples, in ticks. 0 means after every adaptive step.
    capacity: int = _LEAST_CAPACITY  # how many of the last samples count
    wait: int = 16  # samples until the next review
    kept: slice | None = None  # which of the samples so far, if not all


def review(
    times: NDArray, probes: NDArray, plan: SamplingPlan, finest: float, is_noisy: bool
) -> SamplingPlan:
    """The next plan, from the samples [time, species, probe] that `plan` has given. No spacing is
    below `finest`. Noise is rough at any rate, so it never makes the sampling finer."""
    count, spacing, capacity = len(times), plan.spacing, plan.capacity
    first = count // 2 if count < capacity else 0  # A start may be rough.
    series = None if is_noisy else _smoothest(times[first:], probes[first:])
    turns, rough = 0, 0.0
    if series is not None:
        turns, rough = cycles(series).max(), roughness(times[first:], series)

    if rough > _RESOLVED and turns > min((count - first) / 20, 32) and spacing > finest:
        # Cycles are not resolved: begin again, four times as often.
        return SamplingPlan(max(spacing / 4, finest), capacity, kept=slice(count - 1, count))
    if count < capacity:
        return SamplingPlan(spacing, capacity, wait=min(3 * count + 12, capacity - count))

    gap = (times[-1] - times[count // 2]) / (count - 1 - count // 2)
    is_regular = series is None or (turns >= _FEWEST_CYCLES and _has_like_cycles(series))
    if times[count // 4] > times[-1] / 2:  # The samples will soon span less than the second half.
        is_at_most = count == MOST_SAMPLES
        # Adaptive steps crowd together at shocks, which samples at even times would pass over.
        is_smooth = rough < _SMOOTH and np.diff(times[count // 2 :]).max() < _CROWDED * gap
        if turns < (8 if is_at_most else _FEWEST_CYCLES * is_smooth):  # Keep every other one.
            return SamplingPlan(2 * (spacing or gap), capacity, count // 2, slice(1, count, 2))
        if not (is_regular or is_at_most):
            return SamplingPlan(spacing, 2 * capacity, wait=count)
    if is_regular and turns >= 2 * _FEWEST_CYCLES:
        capacity = max(capacity // 2, _LEAST_CAPACITY)
    wait = int(np.clip((SNAPSHOT_GROWTH - 1) * times[-1] / gap, count / 4, 1e6))
    return SamplingPlan(spacing, capacity, wait, slice(count - capacity, count))


def _smoothest(times: NDArray, probes: NDArray) -> NDArray | None:
    """The series [time, probe] of the smoothest species, at the probes where it varies in time. It
    is None if all are at rest."""
    probes = np.asfortranarray(probes)  # NumPy is several times quicker along time then.
    least, most = probes.min(axis=0), probes.max(axis=0)
    varies = most - least > _ROUNDING * np.maximum(-least, most).max(axis=1, keepdims=True) + 1e-300
    each = [
        probes[:, s, which] / (most - least)[s].max()
        for s, which in enumerate(varies)
        if which.any()
    ]
    return min(each, key=lambda series: roughness(times, series), default=None)


def _has_like_cycles(series: NDArray) -> bool:
    """Whether each quarter of the samples has the same highs and lows."""
    quarters = series.T.reshape(series.shape[1], 4, -1)
    highs, lows = quarters.max(axis=2), quarters.min(axis=2)
    scatter = (np.ptp(highs, axis=1) + np.ptp(lows, axis=1)).sum()
    return bool(scatter < _ALIKE * (highs - lows).mean(axis=1).sum())
