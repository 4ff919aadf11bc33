"""Reads .npz files. A rank can read its piece of an array without ever holding the whole."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from hpc.arrays import Piece
from hpc.case.schema import match_name
from hpc.errors import InputError

_MOST_VALUES = 200_000_000  # of an array that is read whole


class Rule(NamedTuple):
    """Which values an array may hold: a test of each, and the same in words."""

    holds: Callable[[NDArray], NDArray]
    text: str


DENSITIES = Rule(
    lambda values: np.isfinite(values) & (values >= 0), "Densities are finite and not negative."
)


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


def _read_header(member: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is stored by column, and the type."""
    first_version = npy.read_magic(member) == (1, 0)
    return (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(member)


def _require_real(dtype: np.dtype, where: str) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{where} has type {dtype}. Save real numbers.")


def read_arrays(path: Path, required: Sequence[str], optional: Sequence[str]) -> dict[str, NDArray]:
    """Whole arrays, for a model in which every rank needs them."""
    arrays = {}
    with _opened(path) as archive:
        present = [member.removesuffix(".npy").casefold() for member in archive.namelist()]
        for name in (*required, *(name for name in optional if name in present)):
            with archive.open(_member(archive, path, name)) as member:
                shape, _, dtype = _read_header(member)
                _require_real(dtype, f"{name} in initial.file = {path}")
                if prod(shape) > _MOST_VALUES:
                    raise InputError(
                        f"{name} in initial.file = {path} has shape {shape}, which is over the "
                        f"limit of {_MOST_VALUES:.0e} values."
                    )
                member.seek(0)
                array = npy.read_array(member, allow_pickle=False)
            arrays[name] = array.astype(float)
    return arrays


def read_piece(path: Path, name: str, shape: tuple[int, ...], piece: Piece, rule: Rule) -> None:
    """Fill `piece` from the array `name`, which must have this shape and keep to the rule."""
    with _opened(path) as archive, archive.open(_member(archive, path, name)) as member:
        found, by_column, dtype = _read_header(member)
        where = f"{name} in initial.file = {path}"
        _require_real(dtype, where)
        if found != shape:
            order = " Rows come first: (y, x)." if len(shape) == 2 else ""
            raise InputError(f"{where} has shape {found}, where the case needs {shape}.{order}")
        order_of_axes = slice(None, None, -1 if by_column else 1)
        as_stored = Piece(piece.values.T if by_column else piece.values, piece.start[order_of_axes])
        for slab, values in _slabs(member, dtype, shape[order_of_axes], as_stored):
            if not (allowed := rule.holds(values)).all():
                bad = np.unravel_index(allowed.argmin(), allowed.shape)
                index = [int(i + s) for i, s in zip(bad, slab.start, strict=True)][order_of_axes]
                raise InputError(f"{where} is {values[bad]} at index {index}. {rule.text}")
            slab.values[...] = values


def _slabs(
    member: IO[bytes], dtype: np.dtype, shape: tuple[int, ...], piece: Piece
) -> Iterator[tuple[Piece, NDArray]]:
    position = 0

    def read(first: int, count: int) -> NDArray:
        nonlocal position
        while position < first:  # Not seeking, which would turn off the archive's checksum.
            skipped = min(first - position, 1 << 17)
            member.read(skipped * dtype.itemsize)
            position += skipped
        position += count
        return np.frombuffer(member.read(count * dtype.itemsize), dtype, count)

    for slab in piece.slabs():
        columns = slab.spans[-1]
        rows = slab.spans[0] if len(shape) == 2 else range(1)
        values = [read(row * shape[-1] + columns.start, len(columns)) for row in rows]
        yield slab, np.reshape(values, slab.values.shape)
