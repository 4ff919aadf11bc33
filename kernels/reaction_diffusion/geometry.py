"""Where a block's cells are in memory, and what lies beyond a wall."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import inlined
from kernels.intrinsics import address_of, doubles_at

Doubles = NDArray[np.float64]


class Box(NamedTuple):
    """A rectangle of cells, by its indices in the padded arrays."""

    first_row: int
    stop_row: int
    first_column: int
    stop_column: int


class Geometry(NamedTuple):
    block: Box
    walls: Box  # the whole domain; far away if it is periodic
    species: int
    reach: int  # of the stencil
    row_reach: int  # the same, but 0 in 1D


class Planes(NamedTuple):
    """An array [plane, row, column] as plain numbers, which cost a hot loop no reference count."""

    address: int
    plane_bytes: int
    row_bytes: int


@inlined
def locate(array: Doubles) -> Planes:
    return Planes(address_of(array), array.strides[0], array.strides[1])


@inlined
def from_row(planes: Planes, row: int) -> Planes:
    return Planes(planes.address + row * planes.row_bytes, planes.plane_bytes, planes.row_bytes)


@inlined
def widened(box: Box, stencils: int, geometry: Geometry) -> Box:
    """By that many times the stencil's reach, but not beyond a wall."""
    walls, rows, columns = geometry.walls, stencils * geometry.row_reach, stencils * geometry.reach
    return Box(
        max(box.first_row - rows, walls.first_row),
        min(box.stop_row + rows, walls.stop_row),
        max(box.first_column - columns, walls.first_column),
        min(box.stop_column + columns, walls.stop_column),
    )


@inlined
def reflected(index: int, first: int, stop: int) -> int:
    """No flux: the cells beyond a wall are the mirror image of those inside."""
    while index < first or index >= stop:
        index = 2 * (first if index < first else stop) - 1 - index
    return index


@inlined
def mirror(row: Planes, valid: Box, geometry: Geometry) -> None:
    """Where a row's valid columns touch a wall, fill the cells beyond it."""
    first, stop = geometry.walls.first_column, geometry.walls.stop_column
    for beyond in range(geometry.reach):  # Outward, since a thin grid is mirrored more than once.
        if valid.first_column == first:
            _copy_cell(row, geometry.species, first + beyond, first - 1 - beyond)
        if valid.stop_column == stop:
            _copy_cell(row, geometry.species, stop - 1 - beyond, stop + beyond)


@inlined
def _copy_cell(row: Planes, species: int, source: int, target: int) -> None:
    for index in range(species):
        cells = doubles_at(row.address + index * row.plane_bytes)
        cells[target] = cells[source]
