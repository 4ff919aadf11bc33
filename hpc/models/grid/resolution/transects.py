"""Samples a state along some rows and columns of the grid, its *transects*.

Some are spread evenly, and the others pass through each species' peak and across the rim of its
range. They depend on the state alone, and all their cells are gathered. So whatever is worked out
from them is the same on any number of ranks, and costs little on a grid of any size.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator

_LONGEST = {1: 16384, 2: 1024}  # cells, by dimensions. A longer line is seen in parts.
# Where the fixed ones lie, as shares of a side. None is the mirror image of another.
_SPREAD = (0.11, 0.3, 0.49, 0.68, 0.87)


class Line(NamedTuple):
    """One of the two ranges has a single entry."""

    rows: range
    columns: range

    @property
    def cells(self) -> int:
        return len(self.rows) * len(self.columns)


class Transects(NamedTuple):
    """The lines are laid end to end as *points*, with one NaN before and after each. So a
    difference between neighbouring points never spans two lines."""

    lines: list[Line]
    densities: NDArray[np.float64]  # [species, point]

    def cell(self, point: int) -> tuple[int, int]:
        """The row and column of a point."""
        for line in self.lines:
            if point <= line.cells:
                down, across = divmod(max(point - 1, 0), len(line.columns))
                return line.rows[down], line.columns[across]
            point -= line.cells + 1
        return line.rows[-1], line.columns[-1]


def end_to_end(values: Iterable[NDArray]) -> NDArray[np.float64]:
    """An array [..., cell] for each line, as one array [..., point]."""
    lines = list(values)
    gap = np.full((*lines[0].shape[:-1], 1), np.nan)
    return np.concatenate([gap, *(part for line in lines for part in (line, gap))], axis=-1)


def take_transects(
    comm: Communicator, shape: tuple[int, int], fields: Sequence[Piece]
) -> Transects:
    """From this rank's piece of each species. All ranks call this."""
    ndim = fields[0].values.ndim
    pieces = [Piece(np.atleast_2d(each.values), (0, *each.start)[-2:]) for each in fields]
    lines = [Line(range(1), range(shape[1]))]
    if ndim > 1 or shape[1] > _LONGEST[1]:
        spread = zip(_SPREAD, _SPREAD[2:] + _SPREAD[:2], strict=True)
        cells = [(int(y * shape[0]), int(x * shape[1])) for y, x in spread]
        cells += [divmod(index, shape[1]) for index in _landmarks(comm, shape, pieces)]
        lines = list(dict.fromkeys(line for cell in cells for line in _through(cell, shape, ndim)))
    densities = end_to_end(np.array([_own_part(line, each) for each in pieces]) for line in lines)
    comm.allreduce_sum(densities)
    return Transects(lines, densities)


def _landmarks(comm: Communicator, shape: tuple[int, int], pieces: Sequence[Piece]) -> list[int]:
    """For each species, three cells by their flat index: the last at its maximum, and the first
    and the last that are above the middle of its range. A front passes those two."""
    extremes = np.array(
        [[-each.values.min(initial=np.inf), each.values.max(initial=-np.inf)] for each in pieces]
    )
    comm.allreduce_max(extremes)
    found = np.full((len(pieces), 3), -shape[0] * shape[1])  # The first is held negated.
    for marks, piece, (negated_least, most) in zip(found, pieces, extremes, strict=True):
        for slab in piece.slabs() if most + negated_least > 0 else ():
            if peak := _first_and_last(slab, most, shape[1]):
                marks[0] = max(marks[0], peak[1])
            if upper := _first_and_last(slab, (most - negated_least) / 2, shape[1]):
                marks[1:] = max(marks[1], -upper[0]), max(marks[2], upper[1])
    comm.allreduce_max(found)
    return abs(found[found[:, 0] >= 0]).ravel().tolist()


def _first_and_last(slab: Piece, level: float, width: int) -> list[int]:
    """The flat indices in the whole grid of the first and last cell that reach this level."""
    reaches = slab.values >= level
    if not len(rows := np.flatnonzero(reaches.any(axis=1))):
        return []
    ends = (
        int(row) * width + np.flatnonzero(reaches[row])[end]
        for row, end in zip(rows[[0, -1]], (0, -1), strict=True)
    )
    return [int(slab.start[0] * width + slab.start[1] + each) for each in ends]


def _through(cell: tuple[int, int], shape: tuple[int, int], ndim: int) -> list[Line]:
    """The row through a cell, and on a plane the column too."""

    def around(axis: int) -> range:
        length = min(shape[axis], _LONGEST[2])
        first = min(max(cell[axis] - length // 2, 0), shape[axis] - length)
        return range(first, first + length)

    row, column = (range(index, index + 1) for index in cell)
    return [Line(row, around(1)), Line(around(0), column)][:ndim]


def _own_part(line: Line, piece: Piece) -> NDArray[np.float64]:
    """The line's values, with 0 in the cells of other ranks."""
    values, in_line, in_piece = np.zeros((len(line.rows), len(line.columns))), [], []
    for wanted, own in zip(line, piece.spans, strict=True):
        first = max(wanted.start, own.start)
        stop = max(first, min(wanted.stop, own.stop))
        in_line.append(slice(first - wanted.start, stop - wanted.start))
        in_piece.append(slice(first - own.start, stop - own.start))
    values[tuple(in_line)] = piece.values[tuple(in_piece)]
    return values.ravel()
