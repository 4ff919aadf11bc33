"""Where a block's cells are in memory, and what lies beyond a wall.

A rank's *block* is its rectangle of the grid. In memory it is padded with a *halo* of its
neighbours' cells. A *wall* is an end of the whole domain. Beyond one, a stencil reads the mirror
image of the cells inside, or those of the other side if the grid is periodic and has no halo.
"""

from collections.abc import Sequence
from typing import NamedTuple

from kernels.compile.arrays import Doubles
from kernels.compile.decorators import inlined
from kernels.compile.intrinsics import address_of

NO_WALL = -1
FAR = 2**60  # the place of a wall that is not there


class Box(NamedTuple):
    """A rectangle of cells, by its indices in the padded arrays."""

    first_row: int
    stop_row: int
    first_column: int
    stop_column: int


class Geometry(NamedTuple):
    block: Box
    walls: Box  # the whole domain; far away along an axis that is periodic and has a halo
    wraps: tuple[int, int]  # by axis, 1 if beyond a wall is the other side, and 0 for a mirror
    species: int
    reach: int  # of the stencil
    row_reach: int  # the same, but 0 in 1D


class Sides(NamedTuple):
    """The columns that are copied to just beyond each wall, or NO_WALL. Further out, the left one
    moves by `inward`, and the right one against it."""

    left: int
    right: int
    inward: int


class Planes(NamedTuple):
    """An array [plane, row, column] as plain numbers, which cost a hot loop no reference count."""

    address: int
    plane_bytes: int
    row_bytes: int


def opened(walls: Box, axes: Sequence[int]) -> Box:
    """Without the walls that end the rows, the columns, or both."""
    rows, columns = (
        (-FAR, FAR) if is_open else ends
        for ends, is_open in zip((walls[:2], walls[2:]), axes, strict=True)
    )
    return Box(*rows, *columns)


@inlined
def locate(array: Doubles) -> Planes:
    return Planes(address_of(array), array.strides[0], array.strides[1])


@inlined
def widened(box: Box, stencils: int, geometry: Geometry) -> Box:
    """By that many times the stencil's reach, but not beyond a wall."""
    rows, columns = stencils * geometry.row_reach, stencils * geometry.reach
    return overlap(expanded(box, (rows, rows, columns, columns)), geometry.walls)


@inlined
def expanded(box: Box, margin: Sequence[int]) -> Box:
    return Box(box[0] - margin[0], box[1] + margin[1], box[2] - margin[2], box[3] + margin[3])


@inlined
def overlap(one: Box, other: Box) -> Box:
    return Box(
        max(one.first_row, other.first_row),
        min(one.stop_row, other.stop_row),
        max(one.first_column, other.first_column),
        min(one.stop_column, other.stop_column),
    )


@inlined
def sides_of(valid: Box, geometry: Geometry) -> Sides:
    first, stop = geometry.walls.first_column, geometry.walls.stop_column
    left, right = (stop - 1, first) if geometry.wraps[1] else (first, stop - 1)
    return Sides(
        left if valid.first_column == first else NO_WALL,
        right if valid.stop_column == stop else NO_WALL,
        -1 if geometry.wraps[1] else 1,
    )
