"""Reads .npz files, and the arrays that stand in for them."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.arrays import GivenArray, StartArrays
from hpc.inputs.messages import match_name

_MOST_VALUES = 200_000_000  # of an array that is read whole


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"initial.file = {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError) as error:
        raise InputError(
            f"initial.file = {path} is not a whole .npz file ({error}). Write it with numpy.savez."
        ) from None


def _member(archive: zipfile.ZipFile, path: Path, name: str) -> str:
    names = [member.removesuffix(".npy") for member in archive.namelist()]
    if (stored := match_name(name, names)) not in names:
        raise InputError(
            f"initial.file = {path} has no array named {name}, only {names}. "
            f"Save it with numpy.savez(file, {name}=...)."
        )
    return archive.namelist()[names.index(stored)]


def read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Of a .npy file of so many bytes: its shape, whether it is by column, and its type."""
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, by_column, dtype = read(file)
    if not (dtype.hasobject or 0 <= prod(shape) * dtype.itemsize <= size - file.tell()):
        raise ValueError(f"its header says the shape {shape}, but it has only {size} bytes")
    return shape, by_column, dtype


def array_named(arrays: StartArrays, name: str) -> GivenArray:
    if (stored := match_name(name, arrays)) not in arrays:
        raise InputError(f"the start has the arrays {list(arrays)}, and needs one named {name}.")
    return arrays[stored]


@contextmanager
def open_array(
    path: Path, name: str
) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype]]:
    """Its bytes from the first value on, its shape, whether it is by column, and its type."""
    with _opened(path) as archive, archive.open(_member(archive, path, name)) as member:
        shape, by_column, dtype = read_header(member, archive.getinfo(member.name).file_size)
        if dtype.kind not in "biuf":
            raise InputError(
                f"{name} in initial.file = {path} has type {dtype}. Save real numbers."
            )
        yield member, shape, by_column, dtype


def read_arrays(
    path: Path | StartArrays, required: Sequence[str], optional: Sequence[str]
) -> dict[str, NDArray]:
    """Whole arrays, for a model in which every rank needs them."""
    if isinstance(path, StartArrays):
        names = *required, *(name for name in optional if match_name(name, path) in path)
        return {name: array_named(path, name).read().astype(float) for name in names}
    arrays = {}
    with _opened(path) as archive:
        present = [member.removesuffix(".npy").casefold() for member in archive.namelist()]
    for name in (*required, *(name for name in optional if name in present)):
        with open_array(path, name) as (member, shape, _, _):
            if prod(shape) > _MOST_VALUES:
                raise InputError(
                    f"{name} in initial.file = {path} has shape {shape}, which is over the limit "
                    f"of {_MOST_VALUES:.0e} values."
                )
            member.seek(0)
            arrays[name] = npy.read_array(member, allow_pickle=False).astype(float)
    return arrays
