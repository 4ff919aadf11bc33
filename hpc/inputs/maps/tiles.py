"""Keeps the parts of a map that are slow to work out. A run reads each map many times."""

import weakref
from collections.abc import Callable
from itertools import product
from tempfile import SpooledTemporaryFile

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.maps.source import Window, shape_of, within

_IN_MEMORY = 1 << 24  # bytes; more go to a temporary file
_BAND_CELLS = 1 << 19


def band(shape: tuple[int, int]) -> tuple[int, int]:
    """The shape of a tile of whole rows."""
    return max(1, _BAND_CELLS // shape[1]), shape[1]


class Tiles:
    """Each is made once, when it is first read. They are the same on every rank, so a cell's value
    does not depend on who asks."""

    def __init__(
        self, shape: tuple[int, int], tile: tuple[int, int], make: Callable[[Window], NDArray]
    ) -> None:
        self._shape, self._tile, self._make = shape, tile, make
        self._places: dict[tuple[int, int], tuple[int, np.dtype]] = {}
        self._store = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._store.close)

    def make_all(self) -> "Tiles":
        """In order, for a file that can only be read from its beginning."""
        for tile in self._over((slice(0, self._shape[0]), slice(0, self._shape[1]))):
            self._place_of(tile)
        return self

    def read(self, window: Window) -> NDArray[np.float64]:
        found = np.empty(shape_of(window))
        for tile in self._over(window):
            down, across = (
                slice(max(ours.start, theirs.start), min(ours.stop, theirs.stop))
                for ours, theirs in zip(window, tile, strict=True)
            )
            (offset, dtype), (rows, columns) = self._place_of(tile), within((down, across), tile)
            width = shape_of(tile)[1]
            self._store.seek(offset + rows.start * width * dtype.itemsize)
            data = self._store.read((rows.stop - rows.start) * width * dtype.itemsize)
            values = np.frombuffer(data, dtype).reshape(-1, width)
            found[within((down, across), window)] = values[:, columns]
        return found

    def _over(self, window: Window) -> list[Window]:
        down, across = (
            [slice(n, min(n + side, length)) for n in range(s.start // side * side, s.stop, side)]
            for s, side, length in zip(window, self._tile, self._shape, strict=True)
        )
        return list(product(down, across))

    def _place_of(self, tile: Window) -> tuple[int, np.dtype]:
        if (corner := (tile[0].start, tile[1].start)) not in self._places:
            values = self._make(tile)
            offset = self._store.seek(0, 2)
            self._store.write(values.tobytes())
            self._places[corner] = offset, values.dtype
        return self._places[corner]
