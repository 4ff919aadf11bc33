"""Whether the probes' series, [time, probe], are resolved, and whether they repeat."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

RESOLVED = 0.3  # the roughness of a sine with eight samples in a period


class Repetition(NamedTuple):
    """Lags are in samples."""

    period: float
    before: NDArray  # the series, and the same a whole number of periods later
    after: NDArray

    @property
    def mismatches(self) -> NDArray:
        """By probe: 0 if it repeats, and 1 if the two are unrelated."""
        variance = self.before.var(axis=0) + self.after.var(axis=0)
        return np.sqrt(
            ((self.after - self.before) ** 2).mean(axis=0) / np.maximum(variance, 1e-300)
        )


def cycles(series: NDArray) -> NDArray:
    """By probe: how often it rises through the middle of its range."""
    is_high = series > (series.min(axis=0) + series.max(axis=0)) / 2
    return (is_high[1:] > is_high[:-1]).sum(axis=0)


def roughness(times: NDArray, series: NDArray) -> float:
    """How far samples lie from the line between their neighbours, relative to their spread."""
    shares = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
    errors = series[1:-1] - series[:-2] - shares * (series[2:] - series[:-2])
    deviations = series - series.sum(axis=0) / len(series)
    return float(np.sqrt(np.square(errors).sum() / max(np.square(deviations).sum(), 1e-300)))


def interpolated(times: NDArray, series: NDArray, wanted: NDArray) -> NDArray:
    """By the cubic through the four nearest samples. SciPy's would take longer to import than a
    small run takes."""
    near = (np.searchsorted(times, wanted) - 2).clip(0, len(times) - 4)[:, None] + np.arange(4)
    nodes, weights = times[near], np.ones(near.shape)
    for shift in (1, 2, 3):
        others = np.roll(nodes, shift, axis=1)
        weights *= (wanted[:, None] - others) / (nodes - others)
    return np.einsum("tn,tnp->tp", weights, series[near])


def best_repetition(series: NDArray) -> Repetition | None:
    """For evenly spaced samples that span three periods or more."""
    count, centred = len(series), series - series.mean(axis=0)
    power = (abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2).sum(axis=1)
    energy = (centred**2).sum(axis=1)
    both = energy.cumsum()[::-1] + energy[::-1].cumsum()[::-1]
    misfits = (1 - 2 * np.fft.irfft(power)[:count] / np.maximum(both, 1e-300))[: count // 2 + 2]
    before, here, after = misfits[:-2], misfits[1:-1], misfits[2:]
    dips = np.flatnonzero((here < before) & (here <= after) & (np.maximum.accumulate(here) > 0.5))
    slopes, curvatures = (after - before)[dips] / 2, (after + before - 2 * here)[dips]
    lags, depths = (
        dips + 1 - slopes / curvatures,
        abs(here[dips] - slopes**2 / curvatures / 2) ** 0.5,
    )
    if not len(lags) or lags[0] > count / 3:
        return None
    period = lags[depths <= 2 * depths.min() + 0.05][0]
    lag = period
    for other in lags[lags > period]:  # Each later one makes the period more precise.
        if abs(other / period - (turns := round(other / period))) < 0.1:
            lag, period = other, other / turns
    times = np.arange(count, dtype=float)
    early = times[times + lag <= count - 1]
    return Repetition(float(period), series[: len(early)], interpolated(times, series, early + lag))
