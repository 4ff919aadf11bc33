"""Keeps the parts of a map that are slow to work out. A run reads each map many times."""

import weakref
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from tempfile import SpooledTemporaryFile

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.maps.source import Window, shape_of, within

_IN_MEMORY = 1 << 24  # bytes; more go to a temporary file
_BAND_CELLS = 1 << 19
_MOST_SCANNED = 4 * 10**9  # cells


def band(shape: tuple[int, int]) -> tuple[int, int]:
    """The shape of a tile of whole rows."""
    return max(1, _BAND_CELLS // shape[1]), shape[1]


def bands_of(shape: tuple[int, int]) -> Iterator[Window]:
    """All of a map in order, in parts of a bounded size, unless it is too large for that."""
    if shape[0] * shape[1] > _MOST_SCANNED:
        raise ValueError(
            f"it has {shape[0]} rows of {shape[1]}, over the limit of {_MOST_SCANNED:.0e} cells "
            "for a map that must be read whole. Save it as a GeoTIFF of one band, or as .npy"
        )
    return _tiles_over((slice(0, shape[0]), slice(0, shape[1])), shape, _short_band(shape))


def unpacked(
    shape: tuple[int, int], take: Callable[[Window], NDArray]
) -> Callable[[Window], NDArray]:
    """A reader for a file that can only be read from its beginning. That is done at its first use,
    once the case is known to fit the map."""

    @cache
    def whole() -> Tiles:
        tiles = Tiles(shape, _short_band(shape), take)
        for window in bands_of(shape):
            tiles.place_of(window)
        return tiles

    return lambda window: whole().read(window)


def _short_band(shape: tuple[int, int]) -> tuple[int, int]:
    return band(shape)[0], min(shape[1], _BAND_CELLS)


def _tiles_over(window: Window, shape: tuple[int, int], tile: tuple[int, int]) -> Iterator[Window]:
    down, across = (
        [slice(n, min(n + side, length)) for n in range(s.start // side * side, s.stop, side)]
        for s, side, length in zip(window, tile, shape, strict=True)
    )
    return product(down, across)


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

    def read(self, window: Window) -> NDArray[np.float64]:
        found = np.empty(shape_of(window))
        for tile in _tiles_over(window, self._shape, self._tile):
            down, across = (
                slice(max(ours.start, theirs.start), min(ours.stop, theirs.stop))
                for ours, theirs in zip(window, tile, strict=True)
            )
            (offset, dtype), (rows, columns) = self.place_of(tile), within((down, across), tile)
            width = shape_of(tile)[1]
            self._store.seek(offset + rows.start * width * dtype.itemsize)
            data = self._store.read((rows.stop - rows.start) * width * dtype.itemsize)
            values = np.frombuffer(data, dtype).reshape(-1, width)
            found[within((down, across), window)] = values[:, columns]
        return found

    def place_of(self, tile: Window) -> tuple[int, np.dtype]:
        """Where it is in the store, and its type. It is made if need be."""
        if (corner := (tile[0].start, tile[1].start)) not in self._places:
            values = self._make(tile)
            offset = self._store.seek(0, 2)
            self._store.write(values.tobytes())
            self._places[corner] = offset, values.dtype
        return self._places[corner]
