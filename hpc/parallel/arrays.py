"""Describes arrays that are spread over ranks: the whole by an `ArraySpec`, a rank's part by a
`Piece`.

Engines and storage speak of arrays only in these terms, so neither knows the other's layout.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite, lcm, prod

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.decimals import as_typed

SLAB_CELLS = 1 << 19  # Whole blocks are never copied: they are handled this many cells at a time.
_BAND_CELLS = 1 << 23  # Larger, since an .npz file is read from its beginning for each band.


@dataclass(frozen=True)
class Axis:
    """A dimension with evenly spaced coordinates."""

    name: str
    length: int
    first: float = 0
    spacing: float = 1

    def coordinates(self, indices: range) -> NDArray:
        return self.at(np.arange(indices.start, indices.stop))

    def at(self, indices: NDArray) -> NDArray:
        """The coordinates at these indices. Each is the nearest float to the exact decimal, so with
        a spacing of 0.1 the one after 0.05 is 0.15, and not 0.15000000000000002."""
        if isinstance(self.first + self.spacing, float) and isfinite(self.first):
            spacing = as_typed(float(self.spacing))
            first = spacing / 2 if self.first == self.spacing / 2 else as_typed(float(self.first))
            unit = lcm(first.denominator, spacing.denominator)
            if unit * max(1, abs(self.first), self.spacing) < 2**53:
                return (float(first * unit) + float(spacing * unit) * indices) / unit
        return self.first + self.spacing * indices


@dataclass(frozen=True)
class ArraySpec:
    """The axes and the type of a whole array."""

    axes: tuple[Axis, ...]
    dtype: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class Piece:
    """One rank's part of an array, as a view of its working memory. It may be empty. `start` is the
    index in the whole array of its first value."""

    values: NDArray
    start: tuple[int, ...]

    @property
    def spans(self) -> tuple[range, ...]:
        """The indices that it covers along each axis of the whole array."""
        return tuple(range(s, s + n) for s, n in zip(self.start, self.values.shape, strict=True))

    @property
    def window(self) -> tuple[slice, ...]:
        """The same as slices, with which to index the whole array."""
        return tuple(slice(span.start, span.stop) for span in self.spans)

    def slabs(self) -> list["Piece"]:
        """Views of bounded size that cover the piece, cut along its first axis."""
        if self.values.size <= SLAB_CELLS:
            return [self] if self.values.size else []
        count = max(1, SLAB_CELLS // prod(self.values.shape[1:]))
        return [
            Piece(self.values[first : first + count], (self.start[0] + first, *self.start[1:]))
            for first in range(0, len(self.values), count)
        ]


def scratch_bands(shape: tuple[int, ...], dtype: str) -> Iterator[Piece]:
    """Bands of rows that cover an array too large to hold, each with new memory. With these, one
    process can check a start that is meant for a cluster."""
    count = max(1, _BAND_CELLS // prod(shape[1:]))
    for first in range(0, shape[0], count):
        values = np.empty((min(count, shape[0] - first), *shape[1:]), dtype)
        yield Piece(values, (first, 0)[: len(shape)])
