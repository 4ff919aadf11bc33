"""Reads maps from .npy and .npz files."""

import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.source import Source, Window, as_plane, shape_of
from hpc.inputs.maps.tiles import band, unpacked
from hpc.inputs.messages import match_name
from hpc.inputs.npz import read_header

_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip file's member: its name's and extras' lengths


def require_numbers(shape: tuple[int, ...], dtype: np.dtype, source: str) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{source} has type {dtype}. Save real numbers.")
    if not (shape and all(shape)):
        raise InputError(f"{source} has shape {shape}, and so no cells.")


def open_npy(path: Path, source: str) -> Source:
    with path.open("rb") as file:
        header = read_header(file, path.stat().st_size)
        return _mapped(path, file.tell(), *header, source)


def open_npz(path: Path, dataset: str | None, source: str) -> Source:
    with zipfile.ZipFile(path) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
        if not all(each.filename.endswith(".npy") for each in members.values()):
            raise InputError(f"{source} is a zip file, but no .npz file. Unpack it.")
        name = match_name(dataset, members) if dataset else next(iter(members), None)
        if name not in members or (not dataset and len(members) > 1):
            raise InputError(
                f'{source} has the datasets {list(members)[:12]}. Name one with dataset = "...".'
            )
        with archive.open(members[name]) as member:
            shape, by_column, dtype = read_header(member, members[name].file_size)
            if members[name].compress_type != zipfile.ZIP_STORED:
                rest = archive.open(members[name])  # It keeps the file open.
                rest.seek(member.tell())
                return _compressed(rest.read, shape, by_column, dtype, source)
            start = members[name].header_offset + _LOCAL_HEADER.size + member.tell()
    with path.open("rb") as file:
        file.seek(members[name].header_offset)
        start += sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)))
    return _mapped(path, start, shape, by_column, dtype, source)


def _plane(shape: tuple[int, ...], dtype: np.dtype, source: str) -> tuple[int, int]:
    require_numbers(shape, dtype, source)
    if len(shape) > 2:
        raise InputError(f"{source} has shape {shape}, where a map has rows and columns alone.")
    return as_plane(shape)


def _mapped(
    path: Path, start: int, shape: tuple[int, ...], by_column: bool, dtype: np.dtype, source: str
) -> Source:
    plane = _plane(shape, dtype, source)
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


def _compressed(
    take: Callable[[int], bytes],
    shape: tuple[int, ...],
    by_column: bool,
    dtype: np.dtype,
    source: str,
) -> Source:
    """A compressed array has no part that can be read without all before it."""
    rows, columns = _plane(shape, dtype, source)
    stored = (columns, rows) if by_column else (rows, columns)

    def next_band(window: Window) -> NDArray:
        height, width = shape_of(window)
        return np.frombuffer(take(height * width * dtype.itemsize), dtype).reshape(height, width)

    as_stored = unpacked(stored, next_band)
    read = (lambda window: as_stored(window[::-1]).T) if by_column else as_stored
    return Source(shape, read, first_row="south")
