"""The period and the growth of a series."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from postprocess.errors import Unanswerable
from postprocess.measures.estimates import paired, slope
from postprocess.reading.tagged_arrays import SparseTimes

_PADDING = 16  # the factor by which zeros lengthen a series, for a finer spectrum
_FEWEST_CYCLES = 2
_PEAK_WIDTH = 2  # cycles per record on each side: the main lobe of a Hann window
_FEWEST_SAMPLES = 4  # in a period. With fewer, a cycle and its nearest alias are too alike.
_LEAST_CORRELATION = 0.2  # of neighbouring samples: that of a sine with 4.6 in a period
_RESOLVED = 0.01  # the share of a peak that its samples may always miss
_MOST_ERROR = 0.05  # that they may otherwise cause in a rate


@dataclass(frozen=True)
class Oscillation:
    """`share` of the variance is at this period: 1 for a sine, and near 0 for noise or chaos."""

    period: float
    share: float
    cycles: float


def oscillation(times: ArrayLike, values: ArrayLike, since: float | None = None) -> Oscillation:
    """The strongest period of a series from `since` on, by default in its second half.

    Between samples that are too far apart, a quick cycle passes for a slower one, its alias. So a
    series that jumps from each sample to the next is refused. So is one whose run has a period
    that its samples cannot show."""
    if isinstance(times, SparseTimes) and times.period:
        raise Unanswerable(
            f"the run has a period of {times.period:g}, which its series does not resolve. Run "
            f"again with output.series_every = {times.period / 10:.1g} or less."
        )
    times, values = paired(times, values, 16)
    if (np.diff(times) <= 0).any():
        raise Unanswerable("the times must increase.")
    later = times >= ((times[0] + times[-1]) / 2 if since is None else since)
    times, values = paired(times[later], values[later], 8)
    even = np.linspace(times[0], times[-1], len(times))
    level = np.interp(even, times, values)
    detrended = level - level.mean() - slope(even, level).value * (even - even.mean())
    if abs(detrended).max() <= 1e-10 * abs(level).max():
        raise Unanswerable("the series is steady, so it has no period.")
    gap, detrended = np.diff(times).max(), detrended / abs(detrended).max()
    if detrended[1:] @ detrended[:-1] < _LEAST_CORRELATION * (detrended @ detrended):
        raise _too_sparse(gap)
    tapered = detrended * np.hanning(len(even))
    power = abs(fft.rfft(tapered, _PADDING * len(even))) ** 2
    peak = int(power[:-1].argmax())
    if peak < _FEWEST_CYCLES * _PADDING:
        raise Unanswerable(
            f"the series has under {_FEWEST_CYCLES} cycles from t = {times[0]:g} on. Run longer."
        )
    # A parabola through the three highest values places the peak between them.
    before, top, after = np.log(power[peak - 1 : peak + 2])
    place = peak + (before - after) / (2 * (before - 2 * top + after))
    period = float(_PADDING * len(even) * (even[1] - even[0]) / place)
    if period < _FEWEST_SAMPLES * gap:
        raise _too_sparse(gap)
    near = slice(peak - _PEAK_WIDTH * _PADDING, peak + _PEAK_WIDTH * _PADDING + 1)
    return Oscillation(period, float(power[near].sum() / power.sum()), np.ptp(times) / period)


def growth_rate(times: ArrayLike, sizes: ArrayLike, since: float = 0.0) -> float:
    """The exponential rate of a positive series: of its peaks, if it swings deeply between them."""
    times, sizes = paired(times, sizes, 2)
    times, sizes = paired(times[times >= since], sizes[times >= since], 2)
    peaks = 1 + np.flatnonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:]))
    is_deep = (np.minimum.reduceat(sizes, peaks) < sizes[peaks] / 2)[:-1]
    used = peaks if len(peaks) > 1 and is_deep.all() else slice(None)
    if sizes[used].min() <= 0:
        raise Unanswerable("a growth rate needs sizes above 0.")
    rate = slope(times[used], np.log(sizes[used])).value
    if is_deep.any():
        # A sample misses the top of a parabola by up to an eighth of its second difference.
        missed = np.median(2 - (sizes[peaks - 1] + sizes[peaks + 1]) / sizes[peaks]) / 8
        if missed > max(_RESOLVED, _MOST_ERROR * abs(rate) * np.ptp(times[used]) / 2):
            raise _too_sparse(np.diff(times).max())
    return rate


def _too_sparse(gap: float) -> Unanswerable:
    return Unanswerable(
        f"samples that are {gap:g} apart do not resolve the series' swings. Run again with "
        f"output.series_every = {gap / 10:.1g} or less."
    )
