"""The size of a pattern, from one frame in 1D or 2D. Cells that are NaN are left out."""

from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from postprocess.errors import Unanswerable

Curve = tuple[NDArray[np.float64], NDArray[np.float64]]


def structure_factor(frame: ArrayLike, spacing: float = 1.0, periodic: bool = True) -> Curve:
    """Wavenumbers k = 2 pi / wavelength, in steps of 2 pi over the longest side, and S(k).

    S is |Fourier sum of the deviations|² per cell, averaged over directions, so uncorrelated cells
    give their variance. A frame that is not periodic is tapered toward its edges.
    """
    deviations, weights = _deviations(frame, spacing)
    if not periodic:
        tapers = [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in weights.shape]
        weights = weights * reduce(np.multiply.outer, tapers)
    power = abs(fft.fftn(deviations * weights)) ** 2 / np.sum(weights**2)
    longest = max(power.shape)
    waves = _lengths([fft.fftfreq(length) * longest for length in power.shape])
    waves, power = _over_shells(waves, power, np.ones(power.shape), longest // 2)
    return 2 * np.pi * waves[1:].round() / (longest * spacing), power[1:]


def correlation(frame: ArrayLike, spacing: float = 1.0, periodic: bool = True) -> Curve:
    """Distances up to half the longest side, and the correlation of cells that far apart."""
    deviations, weights = _deviations(frame, spacing)
    shape = [length if periodic else 2 * length for length in weights.shape]
    products, pairs = (
        fft.irfftn(abs(fft.rfftn(values, shape)) ** 2, shape) for values in (deviations, weights)
    )
    distances = _lengths([fft.fftfreq(length) * length for length in shape])
    distances, products = _over_shells(distances, products, pairs.round(), max(weights.shape) // 2)
    return spacing * distances, products / products[0]


def correlation_length(frame: ArrayLike, spacing: float = 1.0, periodic: bool = True) -> float:
    """The distance at which the correlation first falls to 1/e, or infinity if it does not."""
    distances, values = correlation(frame, spacing, periodic)
    if not (first := int(np.argmax(values <= 1 / np.e))):
        return np.inf
    return float(np.interp(1 / np.e, values[[first, first - 1]], distances[[first, first - 1]]))


def _deviations(frame: ArrayLike, spacing: float) -> tuple[NDArray, NDArray]:
    """The frame less its mean, and weights that are 1 in its known cells. Both are 0 in the
    others."""
    values = np.asarray(frame, float)
    if values.ndim not in (1, 2) or not spacing > 0:
        raise Unanswerable("a pattern's size needs a frame in 1D or 2D, and a spacing above 0.")
    known = np.isfinite(values)
    if not known.any() or np.ptp(values[known]) <= 1e-12 * abs(values[known]).max():
        raise Unanswerable("the frame is uniform, so it has no pattern to measure.")
    deviations = np.where(known, values - values[known].mean(), 0)
    if abs(deviations).max() < 1e-140:
        raise Unanswerable("the frame is as good as zero, so it has no pattern to measure.")
    return deviations, known.astype(float)


def _lengths(components: list[NDArray]) -> NDArray:
    """The lengths of the vectors on a grid with these components along each axis."""
    return np.sqrt(sum(grid**2 for grid in np.meshgrid(*components, indexing="ij", sparse=True)))


def _over_shells(lengths: NDArray, sums: NDArray, weights: NDArray, last: int) -> Curve:
    """The mean length and the mean value in each shell of unit width that has any weight."""
    shells = np.rint(lengths).astype(int).ravel()
    total, length, value = (
        np.bincount(shells, part.ravel())[: last + 1] for part in (weights, weights * lengths, sums)
    )
    return length[total > 0] / total[total > 0], value[total > 0] / total[total > 0]
