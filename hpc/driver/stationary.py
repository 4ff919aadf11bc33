"""Time averages over the second half of a run, with standard errors that allow for autocorrelation.

The first half is dropped as the transient. Successive values of the rest are correlated, so the
variance of their mean is not var / n but S(0) / n, where S is the spectral density. S(0) is
estimated from an autoregressive model that is fitted to the series.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_BINS = 512
_FEWEST_BINS = 8
_HIGHEST_ORDER = 24
_SHORT = 32  # In so few values, a fit of a higher order than 1 finds cycles that are not there.
_CHARACTERS_PER_SUM = 32  # as text, with room to spare for a checkpoint's other notes

Estimate = tuple[float | None, float | None, float | None]  # mean, its error, independent samples


class StationaryMeans:
    """Sums counts from every step into equal bins, which double in length as the run grows.

    The sums are integers, so they do not depend on ranks, resumes or the output interval.
    """

    def __init__(self, columns: int) -> None:
        self._sums = np.zeros((_MOST_BINS, columns), np.int64)
        self._bin_length, self._steps = 1, 0
        self.longest_notes = _CHARACTERS_PER_SUM * self._sums.size

    def add(self, counts: NDArray[np.int64]) -> None:
        """`counts` is [step, column]."""
        steps = np.arange(self._steps, self._steps + len(counts))
        self._steps += len(counts)
        while self._steps > _MOST_BINS * self._bin_length:
            merged = self._sums[::2] + self._sums[1::2]
            self._sums = np.concatenate([merged, np.zeros_like(merged)])
            self._bin_length *= 2
        np.add.at(self._sums, steps // self._bin_length, counts)

    def estimate(self, scale: float) -> list[Estimate]:
        """For each column, from the later half of the full bins. `scale` converts a count to the
        quantity that is wanted, such as a share of the sites."""
        full = self._steps // self._bin_length
        later = self._sums[full // 2 : full] * (scale / self._bin_length)
        return [mean_and_error(column) for column in later.T]

    def notes(self) -> dict[str, Any]:
        return {"sums": self._sums.T.tolist(), "bin_length": self._bin_length, "steps": self._steps}

    def restore(self, notes: dict[str, Any]) -> None:
        self._sums = np.array(notes["sums"], np.int64).T.copy()
        self._bin_length, self._steps = notes["bin_length"], notes["steps"]


def mean_and_error(series: NDArray[np.float64]) -> Estimate:
    """The mean, its standard error, and the number of independent samples that the series is worth.

    The order of the autoregressive model is chosen by Akaike's criterion (AIC). The usual shortcut,
    summing autocovariances until they turn negative, would overstate the error threefold where the
    series oscillates, as under cyclic dominance.
    """
    if len(series) < _FEWEST_BINS:
        return (float(series.mean()) if len(series) else None), None, None
    if series.min() == series.max():
        return float(series[0]), 0.0, None
    deviations = series - series.mean()
    covariances = np.correlate(deviations, deviations, "full")[len(series) - 1 :] / len(series)
    best_score, spectrum = len(series) * np.log(covariances[0]), covariances[0]
    weights, noise = np.zeros(0), covariances[0]
    highest = np.clip((len(series) - _SHORT) // 4, 1, _HIGHEST_ORDER)
    for order in range(1, highest + 1):  # the Levinson–Durbin recursion
        newest = (covariances[order] - weights @ covariances[order - 1 : 0 : -1]) / noise
        weights = np.append(weights - newest * weights[::-1], newest)
        noise *= 1 - newest**2
        if (score := len(series) * np.log(noise) + 2 * order) < best_score:
            best_score, spectrum = score, noise / (1 - weights.sum()) ** 2
    if highest < _HIGHEST_ORDER:  # Too short to be sure that its cycles make the mean better.
        spectrum = max(spectrum, covariances[0])
    independent = round(float(len(series) * covariances[0] / spectrum), 1)
    return float(series.mean()), float(np.sqrt(spectrum / len(series))), independent
