"""Measures of the probes' time series: whether they are resolved, and whether they repeat.

A `series` here is an array [time, probe] of one species. Its samples may be unevenly spaced, since
adaptive steps are sampled where they end.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_MOST_GAIN = 2  # by which interpolation may magnify its samples; for even ones it is under 1.7


class Repetition(NamedTuple):
    """How well some series match a copy of themselves that is shifted in time."""

    period: float  # in samples
    before: NDArray  # the series, and the same a whole number of periods later
    after: NDArray
    least_misfit: float  # at any lag, on the scale of `mismatches`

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
    """The series at the wanted times, by Lagrange's cubic through the four nearest samples. SciPy
    would take longer to import than a small run takes.

    Adaptive steps crowd together at a shock and are long before it. A cubic through such samples
    would swing far beyond them, so there the line between the two nearest is taken."""
    near = (np.searchsorted(times, wanted) - 2).clip(0, len(times) - 4)[:, None] + np.arange(4)
    nodes, weights = times[near], np.ones(near.shape)
    for shift in (1, 2, 3):
        others = np.roll(nodes, shift, axis=1)
        weights *= (wanted[:, None] - others) / (nodes - others)
    uneven = np.flatnonzero(abs(weights).sum(axis=1) > _MOST_GAIN)
    left = (nodes[uneven, 1:3] < wanted[uneven, None]).sum(axis=1)
    early, late = nodes[uneven, left], nodes[uneven, left + 1]
    shares = (wanted[uneven] - early) / (late - early)
    weights[uneven] = 0
    weights[uneven, left], weights[uneven, left + 1] = 1 - shares, shares
    return reduce(add, (series.T.take(near[:, n], axis=1) * weights[:, n] for n in range(4))).T


def interpolation_error(times: NDArray, series: NDArray) -> float:
    """An estimate, relative to the series' spread. Every other sample is interpolated from the
    rest, and with half the samples the error is at least twice as large."""
    errors = interpolated(times[::2], series[::2], times[1:-1:2]) - series[1:-1:2]
    return float(np.sqrt(np.square(errors).mean() / series.var(axis=0).mean())) / 2


def mismatch_at(times: NDArray, series: NDArray, lag: float) -> float:
    """The median of `Repetition.mismatches` at this lag, for samples at any times."""
    early = np.linspace(times[0], times[-1] - lag, len(times))
    before, after = (interpolated(times, series, each) for each in (early, early + lag))
    return float(np.median(Repetition(lag, before, after, 0.0).mismatches))


def recent_amplitudes(probes: NDArray) -> NDArray:
    """By species, for samples [time, species, probe]: a probe's mean range in the last of them."""
    return np.ptp(probes[-512:], axis=0).mean(axis=1)


def best_repetition(series: NDArray, error: float) -> Repetition | None:
    """The shortest period of evenly spaced samples, if they span three periods or more.

    The misfit at a lag is the mean square difference between the series and its shifted copy, over
    their variances. One Fourier transform gives it for all lags. A period is a dip in the misfit
    that is about as deep as any, allowing for the samples' relative `error`.
    """
    count, centred = len(series), series - series.mean(axis=0)
    power = (abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2).sum(axis=1)
    energy = (centred**2).sum(axis=1)
    both = energy.cumsum()[::-1] + energy[::-1].cumsum()[::-1]
    misfits = (1 - 2 * np.fft.irfft(power)[:count] / np.maximum(both, 1e-300))[: count // 2 + 2]
    before, here, after = misfits[:-2], misfits[1:-1], misfits[2:]
    dips = np.flatnonzero((here < before) & (here <= after) & (np.maximum.accumulate(here) > 0.5))
    # A parabola through three lags gives each dip's true place and depth.
    slopes, curvatures = (after - before)[dips] / 2, (after + before - 2 * here)[dips]
    lags, depths = (
        dips + 1 - slopes / curvatures,
        abs(here[dips] - slopes**2 / curvatures / 2) ** 0.5,
    )
    if not len(lags) or lags[0] > count / 3 or depths.min() > 0.75:
        return None
    is_deep = depths <= 1.5 * depths.min() + 0.05 + error
    lag = period = lags[is_deep][0]
    # The dip at each later multiple makes the period more precise.
    for turns in range(2, int(lags[-1] / period + 0.1) + 1):
        if len(near := np.flatnonzero(abs(lags - turns * period) < 0.1 * period)):
            lag = lags[near[depths[near].argmin()]]
            period = lag / turns
    times = np.arange(count, dtype=float)
    early = times[times + lag <= count - 1]
    after = interpolated(times, series, early + lag)
    return Repetition(float(period), series[: len(early)], after, float(depths.min()))
