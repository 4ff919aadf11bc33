"""A map as it is stored, and the cells on which it is to be laid."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.maps.georeference import Georeference

Window = tuple[slice, slice]  # rows and columns, within the map
Side = Literal["north", "south"]


def as_plane(shape: tuple[int, ...]) -> tuple[int, int]:
    """Rows and columns. A line is one row."""
    return (1, *shape)[-2], shape[-1]


class Source(NamedTuple):
    shape: tuple[int, ...]  # rows first; a line has one length
    read: Callable[[Window], NDArray]
    georeference: Georeference = Georeference()
    first_row: Side | None = None  # where the file does not say, and its format's habit was assumed

    @property
    def plane(self) -> tuple[int, int]:
        return as_plane(self.shape)

    def at(self, rows: NDArray, columns: NDArray) -> NDArray[np.float64]:
        """At every pair of these indices."""
        (down, row_order), (across, column_order) = _stretches(rows), _stretches(columns)
        held = np.block([[self.read((y, x)) for x in across] for y in down])
        return np.asarray(held, float)[np.ix_(row_order, column_order)]

    def read_beyond(self, window: Window) -> NDArray[np.float64]:
        """A window that may reach beyond the map, where there is no data."""
        down, across = (
            slice(max(span.start, 0), min(span.stop, length))
            for span, length in zip(window, self.plane, strict=True)
        )
        values = np.full(shape_of(window), np.nan)
        if min(shape_of((down, across))) > 0:
            values[within((down, across), window)] = self.read((down, across))
        return values

    def flipped(self, rows: bool = True, columns: bool = False) -> "Source":
        """With its rows, its columns or both in the opposite order."""

        def read(window: Window) -> NDArray:
            down, across = (
                slice(length - span.stop, length - span.start) if flips else span
                for span, length, flips in zip(window, self.plane, (rows, columns), strict=True)
            )
            return self.read((down, across))[:: -1 if rows else 1, :: -1 if columns else 1]

        return self._replace(read=read)


class Cells(NamedTuple):
    """A grid of squares. Without an origin, maps are laid on it cell by cell wherever they lie."""

    shape: tuple[int, ...]
    spacing: float = 1.0
    origin: tuple[float, ...] | None = None  # the lower left corner, x first
    crs: str | None = None

    @property
    def plane(self) -> tuple[int, int]:
        return as_plane(self.shape)

    def bounds(self, window: Window | None = None) -> tuple[float, float, float, float]:
        """West, south, east and north, of some cells or all."""
        west, south = (*(self.origin or ()), 0.0, 0.0)[:2]
        down, across = window or (slice(0, length) for length in self.plane)
        return (
            west + across.start * self.spacing,
            south + down.start * self.spacing,
            west + across.stop * self.spacing,
            south + down.stop * self.spacing,
        )


def within(part: Window, whole: Window) -> Window:
    """A part's place in the array that holds a larger window."""
    down, across = (
        slice(inner.start - outer.start, inner.stop - outer.start)
        for inner, outer in zip(part, whole, strict=True)
    )
    return down, across


def shape_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def _stretches(indices: NDArray) -> tuple[list[slice], NDArray]:
    """Slices that hold just these indices, and where each index is once they are joined.

    A window that wraps around a periodic grid has two, and needs nothing between them.
    """
    distinct, order = np.unique(indices, return_inverse=True)
    parts = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts], order
