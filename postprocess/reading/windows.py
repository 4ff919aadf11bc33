"""Reads parts of HDF5 datasets in bounded memory, and quickly also where a stride thins them.

In each function, `where` fixes a dataset's leading axes, such as the index of a frame.
"""

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from postprocess.errors import RunFileError

SLAB = 1 << 18  # values that are read at once


class Occupancy:
    """Reads like a dataset that is 1 where the sites are in one state."""

    def __init__(self, sites: h5py.Dataset, state: int) -> None:
        self._sites, self._state, self.shape, self.dims = sites, state, sites.shape, sites.dims

    def __getitem__(self, where: Any) -> NDArray[np.uint8]:
        return (self._sites[where] == self._state).astype(np.uint8)


def strided(length: int, stride: int) -> range:
    """Every `stride`-th index of an axis. Refuses a stride below 1."""
    if stride < 1:
        raise RunFileError(f"stride = {stride} must be at least 1.")
    return range(0, length, stride)


def thinned(dataset: Any, where: tuple[int, ...], window: tuple[int | slice, ...]) -> NDArray:
    """`dataset[*where, *window]`. If the window's slices have steps, it is read row by row."""
    if all(isinstance(part, int) or part.step in (None, 1) for part in window):
        return dataset[(*where, *window)]
    first, *rest = window
    if isinstance(first, int):
        return thinned(dataset, (*where, first), tuple(rest))
    rows = range(dataset.shape[len(where)])[first]
    if not rest:
        return every_of(dataset, where, rows)
    return np.array([thinned(dataset, (*where, row), tuple(rest)) for row in rows])


def every_of(dataset: h5py.Dataset, where: tuple[int, ...], wanted: range) -> NDArray:
    """The `wanted` entries along the axis after `where`. They are read in contiguous stretches and
    then thinned, since HDF5 would seek to each in turn."""
    count = max(1, len(wanted) if wanted.step == 1 else SLAB // wanted.step)
    parts = [wanted[first : first + count] for first in range(0, len(wanted), count)]
    return np.concatenate(
        [dataset[(*where, slice(p[0], p[-1] + 1))][:: p.step].copy() for p in parts]
        or [dataset[(*where, slice(0, 0))]]
    )
