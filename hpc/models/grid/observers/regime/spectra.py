"""Power spectra: the dominant wavelength of a field, and the dominant frequency of some series."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Block
from kernels.grid.discretise.scheme import HABITAT

PROMINENT = 0.25  # the share of the variance that makes a peak of an irregular run count

_WIDTH = 1.15  # A peak takes in all within this factor of its middle.
_MOST_CELLS = {1: 16384, 2: 192}  # along a side, by dimensions
_CELLS_PER_WAVE = 8  # A field is thinned out no further than this.


class Peak(NamedTuple):
    """The highest peak of a spectrum."""

    frequency: float  # in waves per unit of length or time
    share: float  # of the variance
    centre: float  # the geometric mean of all frequencies, by their power


def dominant(frequencies: NDArray, power: NDArray) -> Peak | None:
    """The band of frequencies that holds the most power, apart from the mean."""
    order = np.argsort(frequencies, kind="stable")[np.count_nonzero(frequencies == 0) :]
    frequencies, power = frequencies[order], power[order]
    if not power.sum() > 0:
        return None
    summed = np.append(0, power.cumsum())
    firsts, stops = (np.searchsorted(frequencies, frequencies * f) for f in (1 / _WIDTH, _WIDTH))
    # A pulse has many harmonics that are nearly as strong, and lie ever closer together.
    best = ((summed[stops] - summed[firsts]) / np.sqrt(frequencies)).argmax()
    for _ in range(2):  # Move the band to its centre of power.
        near = slice(firsts[best], stops[best])
        middle = np.average(frequencies[near], weights=power[near])
        best = abs(frequencies - middle).argmin()
    centre = np.exp(np.log(frequencies) @ power / summed[-1])
    return Peak(float(middle), float(power[near].sum() / summed[-1]), float(centre))


def dominant_in_time(series: NDArray, interval: float) -> Peak | None:
    """Of evenly spaced samples [time, probe], with a Hann window."""
    tapered = (series - series.mean(axis=0)) * np.hanning(len(series))[:, None]
    power = (abs(np.fft.rfft(tapered, axis=0)) ** 2).sum(axis=1)
    return dominant(np.fft.rfftfreq(len(series), interval), power)


def dominant_in_space(block: Block, field: NDArray) -> Peak | None:
    """In waves per cell, for a field of which this rank has its block. All ranks call this.

    A large grid is first seen in its middle, and then ever wider while its waves allow thinning.
    """
    lengths, most, stride = np.array(block.grid.shape), _MOST_CELLS[block.system.scheme.ndim], 1
    whole = -(-lengths // most)
    while True:
        strides = np.minimum(whole, stride)
        counts = np.minimum(lengths // strides, most)
        wraps = block.grid.periodic & (lengths - counts * strides < strides)
        gaps = np.where(wraps, lengths / counts, strides)
        window = _middle_of(block, field, counts, strides)
        peak = block.comm.on_root(partial(_dominant_in, window, gaps, wraps))
        allowed = int(1 / (_CELLS_PER_WAVE * peak.frequency)) if peak else _CELLS_PER_WAVE * stride
        if stride >= whole.max() or allowed <= stride:
            return peak
        stride = allowed


def _middle_of(block: Block, field: NDArray, counts: NDArray, strides: NDArray) -> NDArray:
    """`counts` cells along each axis, `strides` apart. They are NaN outside the largest patch."""
    firsts = (np.array(block.grid.shape) - 1 - (counts - 1) * strides) // 2
    in_window, in_block = [], []
    for axis, span in enumerate((block.rows, block.columns)):
        wanted = firsts[axis] + strides[axis] * np.arange(counts[axis])
        in_window.append(is_own := (wanted >= span.start) & (wanted < span.stop))
        in_block.append(wanted[is_own] - span.start)
    values = field[own := np.ix_(*in_block)]
    if block.system.scheme.masked:
        values[block.stepper.planes[HABITAT.index][own] != 1] = np.nan
    window = np.zeros(counts)
    window[np.ix_(*in_window)] = values
    block.comm.allreduce_sum(window)
    return window


def _dominant_in(values: NDArray, strides: NDArray, wraps: NDArray) -> Peak | None:
    """The Fourier transform along an axis that wraps, and the cosine transform between walls."""
    inside = values[np.isfinite(values)]
    if not len(inside) or np.ptp(inside) <= 1e-9 * abs(inside).max():
        return None
    values = np.nan_to_num(values - inside.mean()) / np.ptp(inside)
    along = []
    for axis, (stride, is_ring) in enumerate(zip(strides, wraps, strict=True)):
        if is_ring:
            values = np.fft.fft(values, axis=axis)
            along.append(np.fft.fftfreq(values.shape[axis], stride))
        else:  # With its mirror image, whose waves are those between walls.
            count = values.shape[axis]
            mirrored = np.fft.fft(np.concatenate([values, np.flip(values, axis)], axis), axis=axis)
            values = np.take(mirrored, range(count), axis)
            values[(slice(None),) * axis + (0,)] *= 0.5**0.5
            along.append(np.arange(count) / (2 * count * stride))
    return dominant(np.hypot.outer(*along).ravel(), abs(values.ravel()) ** 2)


def wave_speed(in_space: Peak, in_time: Peak, period: float) -> float | None:
    """The speed of a shape that moves rigidly, or None if the spectra do not fit one.

    Such a shape has the same spectrum in space and in time. So their peaks give its speed roughly,
    or their centres if no peak leads. A whole number of its waves pass in a period, and rounding to
    that gives the speed precisely.
    """
    is_sine = in_space.share > 0.75
    rough = in_time.frequency / in_space.frequency if is_sine else in_time.centre / in_space.centre
    speed = round(rough * period * in_space.frequency) / in_space.frequency / period
    return speed if abs(speed / rough - 1) < 0.25 else None
