"""Estimates from independent runs, with their standard errors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from postprocess.errors import Unanswerable


class Estimate(NamedTuple):
    """`error` is a standard error, or NaN where the data are too few to give one."""

    value: float
    error: float


def paired(first: ArrayLike, second: ArrayLike, fewest: int) -> tuple[NDArray, NDArray]:
    """Two lists as arrays, after checking that they are equally long, finite and long enough."""
    x, y = np.asarray(first, float), np.asarray(second, float)
    if x.ndim != 1 or x.shape != y.shape:
        raise Unanswerable(f"two lists of one length are needed, not shapes {x.shape}, {y.shape}.")
    if len(x) < fewest or not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise Unanswerable(f"at least {fewest} values are needed, all of them finite.")
    return x, y


def mean(values: ArrayLike) -> Estimate:
    """The mean of independent values, with its standard error."""
    numbers = np.asarray(values, float).ravel()
    if not len(numbers):
        raise Unanswerable("there are no values to average.")
    error = numbers.std(ddof=1) / np.sqrt(len(numbers)) if len(numbers) > 1 else np.nan
    return Estimate(float(numbers.mean()), float(error))


def slope(first: ArrayLike, second: ArrayLike) -> Estimate:
    """The slope of the least-squares line through points (first, second), with its standard
    error."""
    x, y = paired(first, second, 2)
    x, y = x - x.mean(), y - y.mean()
    if not x.any():
        raise Unanswerable("a slope needs two different places or times.")
    value = x @ y / (x @ x)
    variance = np.sum((y - value * x) ** 2) / (len(x) - 2) / (x @ x) if len(x) > 2 else np.nan
    return Estimate(float(value), float(np.sqrt(variance)))


def stationary_point(first: ArrayLike, second: ArrayLike) -> float:
    """The place of the maximum or minimum of the least-squares parabola through the points."""
    curvature, rise, _ = np.polyfit(*paired(first, second, 3), 2)
    return float(-rise / (2 * curvature))


def zero_crossing(first: ArrayLike, second: ArrayLike) -> float:
    """Where a smooth, monotonic curve crosses zero, from a parabola through it."""
    x, y = paired(first, second, 3)
    if not y.min() < 0 < y.max():
        raise Unanswerable("the values do not change sign.")
    roots = np.roots(np.polyfit(x, y, 2)).real
    return float(roots[abs(roots - x[abs(y).argmin()]).argmin()])


def threshold(settings: ArrayLike, happened: ArrayLike) -> Estimate:
    """The mean setting above which something happens, from runs with several seeds at each setting.

    This is the estimate of Spearman and Kärber, which assumes no shape for the rise from never to
    always. Its error is binomial, plus that of not knowing where between two settings a rise lies.
    """
    x, yes = paired(settings, happened, 2)
    levels, groups, counts = np.unique(x, return_inverse=True, return_counts=True)
    shares = np.bincount(groups, yes != 0) / counts
    if shares[0] != 0 or shares[-1] != 1:
        raise Unanswerable(
            f"it happens in {shares[0]:.0%} of runs at {levels[0]:g} and in {shares[-1]:.0%} at "
            f"{levels[-1]:g}. Widen the range, so that it goes from never to always."
        )
    gaps, rises = np.diff(levels), np.diff(shares)
    widths = (gaps[1:] + gaps[:-1]) / 2
    binomial = (shares * (1 - shares) / np.maximum(counts - 1, 1))[1:-1] @ widths**2
    resolution = (abs(rises) @ gaps / abs(rises).sum()) ** 2 / 12
    return Estimate(float(rises @ (levels[:-1] + gaps / 2)), float(np.sqrt(binomial + resolution)))
