"""One process's direct access to the bytes of a run file's datasets."""

import errno
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hpc.storage.layout import Place

_COPY_BYTES = 1 << 23


class RawFile:
    def __init__(self, path: Path, places: dict[str, Place]) -> None:
        self.places = places
        self._descriptor = os.open(path, os.O_RDWR)

    def write(self, name: str, index: int, values: ArrayLike, skip: int = 0) -> None:
        """Write from entry `index` of a dataset on, after `skip` values within it."""
        place = self.places[name]
        data = np.ascontiguousarray(values, place.dtype).data.cast("B")
        self._write(data, place.offset_of(index) + skip * place.dtype.itemsize)

    def write_text(self, name: str, index: int, text: str) -> None:
        place = self.places[name]
        if len(data := text.encode()) >= place.entry_bytes:
            raise ValueError(f"{len(data)} bytes do not fit in {name}")
        self._write(memoryview(data.ljust(place.entry_bytes, b"\0")), place.offset_of(index))

    def copy_from(self, other: "RawFile", name: str, entries: range) -> None:
        theirs, ours = other.places[name], self.places[name]
        total = len(entries) * ours.entry_bytes
        for done in range(0, total, _COPY_BYTES):
            count = min(_COPY_BYTES, total - done)
            data = os.pread(other._descriptor, count, theirs.offset_of(entries.start) + done)
            if len(data) < count:
                raise OSError(errno.EIO, "the file is cut short")
            self._write(memoryview(data), ours.offset_of(entries.start) + done)

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def close(self) -> None:
        os.close(self._descriptor)

    def _write(self, data: memoryview, offset: int) -> None:
        while data:
            written = os.pwrite(self._descriptor, data, offset)
            data, offset = data[written:], offset + written
