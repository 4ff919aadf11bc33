"""Reads maps from .npy and .npz files."""

import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.source import Source, Window, as_plane, shape_of
from hpc.inputs.maps.tiles import band, unpacked
from hpc.inputs.npz import open_array, read_header

_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip file's member: its name's and extras' lengths


def open_npy(path: Path, source: str) -> Source:
    with path.open("rb") as file:
        header = read_header(file, path.stat().st_size, source)
        return _mapped(path, file.tell(), *header, source)


def open_npz(path: Path, dataset: str | None, source: str) -> Source:
    with open_array(path, dataset, source) as (member, shape, by_column, dtype):
        with zipfile.ZipFile(path) as archive, path.open("rb") as file:
            if (entry := archive.getinfo(member.name)).compress_type == zipfile.ZIP_STORED:
                file.seek(entry.header_offset)
                skipped = sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))) + member.tell()
                return _mapped(path, file.tell() + skipped, shape, by_column, dtype, source)
            rest = archive.open(entry)  # It keeps the file open.
        rest.seek(member.tell())

    def next_band(window: Window) -> NDArray:
        """A compressed array has no part that can be read without all before it."""
        rows, columns = shape_of(window)
        return np.frombuffer(rest.read(rows * columns * dtype.itemsize), dtype).reshape(rows, -1)

    plane = _plane(shape, source)
    as_stored = unpacked(plane[::-1] if by_column else plane, next_band)
    read = (lambda window: as_stored(window[::-1]).T) if by_column else as_stored
    return Source(shape, read, first_row="south")


def _plane(shape: tuple[int, ...], source: str) -> tuple[int, int]:
    if len(shape) not in (1, 2) or not all(shape):
        raise InputError(f"{source} has shape {shape}, where a map has rows and columns of cells.")
    return as_plane(shape)


def _mapped(
    path: Path, start: int, shape: tuple[int, ...], by_column: bool, dtype: np.dtype, source: str
) -> Source:
    plane = _plane(shape, source)
    order: Any = "F" if by_column else "C"

    def read(window: Window) -> NDArray:
        """Mapped anew for each stretch, so that pages once read do not stay in memory."""
        if by_column and window[1].stop - window[1].start > (most := band(plane[::-1])[0]):
            starts = range(window[1].start, window[1].stop, most)
            return np.hstack(
                [read((window[0], slice(n, min(n + most, window[1].stop)))) for n in starts]
            )
        return np.array(np.memmap(path, dtype, "r", start, plane, order)[window])

    return Source(shape, read, first_row="south")
