"""The period and the growth of a series."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from postprocess.errors import Unanswerable
from postprocess.measures.estimates import paired, slope

_PADDING = 16
_FEWEST_CYCLES = 2
_PEAK_WIDTH = 2  # cycles per record on each side: the main lobe of a Hann window


@dataclass(frozen=True)
class Oscillation:
    """`share` of the variance is at this period: 1 for a sine, and near 0 for noise or chaos."""

    period: float
    share: float
    cycles: float


def oscillation(times: ArrayLike, values: ArrayLike, since: float | None = None) -> Oscillation:
    """The strongest period of a series from `since` on, by default in its second half."""
    times, values = paired(times, values, 16)
    if (np.diff(times) <= 0).any():
        raise Unanswerable("the times must increase.")
    later = times >= ((times[0] + times[-1]) / 2 if since is None else since)
    times, values = paired(times[later], values[later], 8)
    even = np.linspace(times[0], times[-1], len(times))
    level = np.interp(even, times, values)
    wobble = level - level.mean() - slope(even, level).value * (even - even.mean())
    if abs(wobble).max() <= 1e-10 * abs(level).max():
        raise Unanswerable("the series is steady, so it has no period.")
    tapered = wobble / abs(wobble).max() * np.hanning(len(even))
    power = abs(fft.rfft(tapered, _PADDING * len(even))) ** 2
    peak = int(power[:-1].argmax())
    if peak < _FEWEST_CYCLES * _PADDING:
        raise Unanswerable(
            f"the series has under {_FEWEST_CYCLES} cycles from t = {times[0]:g} on. Run longer."
        )
    before, top, after = np.log(power[peak - 1 : peak + 2])
    place = peak + (before - after) / (2 * (before - 2 * top + after))
    period = float(_PADDING * len(even) * (even[1] - even[0]) / place)
    near = slice(peak - _PEAK_WIDTH * _PADDING, peak + _PEAK_WIDTH * _PADDING + 1)
    return Oscillation(period, float(power[near].sum() / power.sum()), np.ptp(times) / period)


def growth_rate(times: ArrayLike, sizes: ArrayLike, since: float = 0.0) -> float:
    """The exponential rate of a positive series: of its peaks, if it swings deeply between them."""
    times, sizes = paired(times, sizes, 2)
    times, sizes = paired(times[times >= since], sizes[times >= since], 2)
    peaks = 1 + np.flatnonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:]))
    if len(peaks) > 1 and (np.minimum.reduceat(sizes, peaks) < sizes[peaks] / 2)[:-1].all():
        times, sizes = times[peaks], sizes[peaks]
    if sizes.min() <= 0:
        raise Unanswerable("a growth rate needs sizes above 0.")
    return slope(times, np.log(sizes)).value
