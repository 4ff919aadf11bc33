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
from hpc.inputs.messages import choose_dataset, match_name

_MOST_VALUES = 200_000_000  # of an array that is read whole


@contextmanager
def _opened(path: Path, source: str) -> Iterator[zipfile.ZipFile]:
    """`source` names it in messages."""
    try:
        with zipfile.ZipFile(path) as archive:
            if not all(name.endswith(".npy") for name in archive.namelist()):
                raise InputError(f"{source} is a zip file, but no .npz file. Unpack it.")
            yield archive
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{source}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError) as error:
        raise InputError(
            f"{source} is not a whole .npz file ({error}). Write it with numpy.savez."
        ) from None


def _names_in(archive: zipfile.ZipFile) -> list[str]:
    return [member.removesuffix(".npy") for member in archive.namelist()]


def read_header(file: IO[bytes], size: int, source: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Of a .npy file of so many bytes: its shape, whether it is by column, and its type."""
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, by_column, dtype = read(file)
    if dtype.kind not in "biuf":
        raise InputError(f"{source} has type {dtype}. Save real numbers.")
    if not 0 <= prod(shape) * dtype.itemsize <= size - file.tell():
        raise ValueError(f"its header says the shape {shape}, but it has only {size} bytes")
    return shape, by_column, dtype


def array_named(arrays: StartArrays, name: str) -> GivenArray:
    return arrays[choose_dataset(name, list(arrays), "the start")]


@contextmanager
def open_array(
    path: Path, name: str | None, source: str | None = None
) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype]]:
    """Its bytes from the first value on, its shape, whether it is by column, and its type."""
    with _opened(path, source := source or f"initial.file = {path}") as archive:
        name = choose_dataset(name, _names_in(archive), source)
        with archive.open(entry := archive.getinfo(f"{name}.npy")) as member:
            yield member, *read_header(member, entry.file_size, f"{name} in {source}")


def read_arrays(
    path: Path | StartArrays, required: Sequence[str], optional: Sequence[str]
) -> dict[str, NDArray]:
    """Whole arrays, for a model in which every rank needs them."""
    if isinstance(path, StartArrays):
        names = *required, *(name for name in optional if match_name(name, path) in path)
        return {name: array_named(path, name).read().astype(float) for name in names}
    arrays = {}
    with _opened(path, source := f"initial.file = {path}") as archive:
        present = list(map(str.casefold, _names_in(archive)))
    for name in (*required, *(name for name in optional if name in present)):
        with open_array(path, name) as (member, shape, _, _):
            if prod(shape) > _MOST_VALUES:
                raise InputError(
                    f"{name} in {source} has shape {shape}, which is over the limit of "
                    f"{_MOST_VALUES:.0e} values."
                )
            member.seek(0)
            arrays[name] = npy.read_array(member, allow_pickle=False).astype(float)
    return arrays
