"""Writes bytes straight into a run file's datasets, at their offsets, without HDF5."""

import errno
import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from hpc.storage.format import Place


class RawFile:
    """One process's handle on a file that `Layout.create` has made. Nothing here is collective."""

    def __init__(self, path: Path, places: dict[str, Place]) -> None:
        self.places = places
        # Were it readable, NFS might fetch a page that two nodes share, and write back all of it.
        self._descriptor = os.open(path, os.O_WRONLY)

    def write(self, name: str, index: int, values: ArrayLike, skip: int = 0) -> None:
        """Write from entry `index` of a dataset on, after `skip` values within it."""
        place = self.places[name]
        data = np.ascontiguousarray(values, place.dtype).data.cast("B")
        self._write(data, place.offset_of(index) + skip * place.dtype.itemsize)

    def write_text(self, name: str, index: int, text: str, padded: bool = True) -> None:
        """Write a text into a slot, ended by a zero byte. Unless it is `padded` with zeros, the
        rest of an earlier text stays behind it."""
        place = self.places[name]
        if len(data := text.encode()) >= place.entry_bytes:
            raise ValueError(f"{len(data)} bytes do not fit in {name}")
        self._write(
            memoryview(data.ljust(place.entry_bytes if padded else len(data) + 1, b"\0")),
            place.offset_of(index),
        )

    def copy_from(self, other: BinaryIO, theirs: Place, name: str, stretch: range) -> None:
        """Copy a range of a dataset's bytes from another run file, in which it is at `theirs`.

        `stretch` counts from the start of the dataset. A slot for text may be smaller in the other
        file, so texts are copied one by one, and only up to their end.
        """
        ours = self.places[name]
        if ours.dtype.kind != "S":
            data = _read(other, len(stretch), theirs.offset + stretch.start)
            self._write(memoryview(data), ours.offset + stretch.start)
            return
        for index in range(
            -(-stretch.start // ours.entry_bytes), -(-stretch.stop // ours.entry_bytes)
        ):
            text = _read(other, theirs.entry_bytes, theirs.offset_of(index)).partition(b"\0")[0]
            self._write(memoryview(text + b"\0")[: ours.entry_bytes], ours.offset_of(index))

    def fill_with_nan(self, name: str, stretch: range) -> None:
        """`stretch` is a range of the dataset's bytes."""
        size = self.places[name].dtype.itemsize
        self.write(name, 0, np.full(len(stretch) // size, np.nan), skip=stretch.start // size)

    def can_lock(self) -> bool:
        """Whether the file system has locks. This takes none."""
        try:
            os.lockf(self._descriptor, os.F_TEST, 0)
        except OSError as error:
            return error.errno in (errno.EACCES, errno.EAGAIN)  # Someone holds one.
        return True

    def sync(self) -> None:
        """Wait until all that this node has written to the file is on disk, also what went through
        MPI."""
        os.fsync(self._descriptor)

    def close(self) -> None:
        """Errors are ignored: what matters has been synced, and after a failed write this would
        only fail again."""
        with suppress(OSError):
            os.close(self._descriptor)

    def _write(self, data: memoryview, offset: int) -> None:
        while data:
            written = os.pwrite(self._descriptor, data, offset)
            data, offset = data[written:], offset + written


def _read(file: BinaryIO, count: int, offset: int) -> bytes:
    if len(data := os.pread(file.fileno(), count, offset)) < count:
        raise OSError(errno.EIO, "the file is cut short")
    return data
