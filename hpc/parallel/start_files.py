"""Reads a rank's piece of a starting state, from an .npz file or from arrays that were given in
Python.

The whole array may be larger than a node's memory, so it is streamed, and only the piece is kept.
"""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.arrays import StartArrays
from hpc.inputs.npz import array_named, open_array
from hpc.parallel.arrays import Piece


class Rule(NamedTuple):
    """Which values an array may hold: a test of each, and the same in words."""

    holds: Callable[[NDArray], NDArray]
    text: str


DENSITIES = Rule(
    lambda values: np.isfinite(values) & (values >= 0),
    "Densities must be finite and not negative.",
)


def read_piece(
    start: Path | StartArrays, name: str, shape: tuple[int, ...], piece: Piece, rule: Rule
) -> None:
    """Fill `piece` from the array `name`, which must have this shape and keep to the rule."""
    where = f"{name} in initial.file = {start}"

    def fill(found: tuple[int, ...], slabs: Iterable[tuple[Piece, NDArray]], order: slice) -> None:
        if found != shape:
            rows_first = " Rows come first: (y, x)." if len(shape) == 2 else ""
            raise InputError(
                f"{where} has shape {found}, where the case needs {shape}.{rows_first}"
            )
        for slab, values in slabs:
            if not (allowed := rule.holds(values)).all():
                bad = np.unravel_index(allowed.argmin(), allowed.shape)
                index = [int(i + s) for i, s in zip(bad, slab.start, strict=True)][order]
                raise InputError(f"{where} is {values[bad]} at index {index}. {rule.text}")
            slab.values[...] = values

    if isinstance(start, StartArrays):
        array = array_named(start, name)
        fill(array.describe()[0], ((s, array.read(s.window)) for s in piece.slabs()), slice(None))
        return
    with open_array(start, name) as (member, found, by_column, dtype):
        # An array that is stored by columns is read as its transpose.
        order = slice(None, None, -1 if by_column else 1)
        as_stored = Piece(piece.values.T if by_column else piece.values, piece.start[order])
        fill(found, _slabs(member, dtype, shape[order], as_stored), order)


def _slabs(
    member: IO[bytes], dtype: np.dtype, shape: tuple[int, ...], piece: Piece
) -> Iterator[tuple[Piece, NDArray]]:
    """Each slab of the piece with its values, read from the archive's `member` in one forward
    pass."""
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
