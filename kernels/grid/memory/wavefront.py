"""Takes a block through many stages in one pass over memory.

The block is cut into strips of columns. A wavefront runs down each strip: a band of rows of one
stage (a "level") is computed as soon as the rows that its stencil reaches exist at the level
before. Levels in between live in small rings of rows that stay in cache, so the block is read once
and written once per pass, and the source is still whole if the pass fails. Each level is valid one
reach less far out than the one before, so n levels need a halo n reaches deep, and strips overlap
by as much. A level may be written over the oldest one that it reads. Its derived fields are worked
out for each band just before it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.arrays import Doubles, fill
from kernels.compile.decorators import borrowing, borrowing_kernel, inlined
from kernels.compile.intrinsics import address_of, call_address, doubles_at, integers_at
from kernels.compile.lanes import WIDTH, load, store
from kernels.grid.loops.band_kernel import SOUND, Band
from kernels.grid.memory.buffers import (
    CLOSING,
    DERIVED,
    LEVEL,
    SOURCES,
    STEPPING,
    SUMMING,
    Memory,
)
from kernels.grid.memory.geometry import (
    NO_WALL,
    Box,
    Geometry,
    Sides,
    expanded,
    locate,
    overlap,
    sides_of,
    widened,
)

# numba would compile a function anew for each plain int that it is called with.
NOWHERE, MEANS_ONLY, ONE_LEVEL, FIRST_LEVEL = np.array([-1, -2, 1, SOURCES])
_LEVEL_BYTES, _DERIVED_BYTES = LEVEL.itemsize, DERIVED.itemsize


class Rows(NamedTuple):
    """A buffer as plain numbers, which cost a hot loop no reference count."""

    table: int
    shift: int
    plane_bytes: int


@borrowing
def run_pass(memory: Memory, count: int, kept: int) -> tuple[int, int]:
    """Take that many of the memory's levels. What the last one reads is copied to the buffer
    `kept`, unless that is NOWHERE. If it is MEANS_ONLY, the last level is only made ready.

    A mean over the habitat needs all of the level before. Rings do not keep that, so the levels up
    to there are first taken just to sum it. All ranks then call this together.

    Returns the row and column of a cell that a kernel refused, or SOUND twice.
    """
    rounds = memory.derived[0].rounds if len(memory.derived) else 0
    for sweep in range(count * rounds + (kept != MEANS_ONLY)):
        is_final = sweep == count * rounds
        taken = count if is_final else sweep // rounds + 1
        last = memory.levels[SOURCES + taken - 1]
        last.phase = STEPPING if is_final else SUMMING
        if rounds and is_final:
            fill(memory.tally, 0.0)
        failed = _sweep(memory, taken, kept if is_final else NOWHERE)
        if is_final:
            return failed
        if memory.derived[0].pool:
            call_address(memory.derived[0].pool, ())
        last.phase = CLOSING
        for k, field in enumerate(memory.derived):
            if field.is_summed:
                level = address_of(memory.levels) + last.number * _LEVEL_BYTES
                record = address_of(memory.derived) + k * _DERIVED_BYTES
                call_address(field.routine, (record, level, memory.geometry.block))
        last.phase = STEPPING
    return SOUND, SOUND


@borrowing
def _sweep(memory: Memory, count: int, kept: int) -> tuple[int, int]:
    """One wavefront down each strip. `leading` is the band that it has reached in the source, and
    each level trails the one before by the stencil's reach."""
    geometry, tiling = memory.geometry, memory.tiling
    block, reach, levels = geometry.block, geometry.row_reach, memory.levels
    for left in range(block.first_column, block.stop_column, tiling.strip_width):
        right = min(left + tiling.strip_width, block.stop_column)
        own = Box(block.first_row, block.stop_row, left, right)
        for ring in range(len(memory.copies), len(memory.buffers)):
            memory.buffers[ring].shift = 8 * (block.first_column - left)
        read = widened(own, count, geometry)
        for leading in range(read.first_row, own.stop_row + reach * count, tiling.band):
            for index in range(count + 1):
                whole, top = widened(own, count - index, geometry), leading - reach * index
                first, stop = max(top, whole.first_row), min(top + tiling.band, whole.stop_row)
                if first >= stop:
                    continue
                valid = Box(first, stop, whole.first_column, whole.stop_column)
                at = index + SOURCES - 1
                if index == 0:
                    fill_sides(rows_of(memory, levels[at].out), valid, geometry)
                    continue
                sides = sides_of(valid, geometry) if index < count else Sides(NO_WALL, NO_WALL, 0)
                failed = call_level(memory, at, valid, own, sides)
                if failed != SOUND:
                    return first + failed % (stop - first), failed // (stop - first)
                if index == count and kept != NOWHERE:
                    read_last = rows_of(memory, levels[at - 1].out)
                    _copy(read_last, rows_of(memory, kept), valid, geometry)
    return SOUND, SOUND


@inlined
def call_level(memory: Memory, index: int, valid: Box, own: Box, sides: Sides) -> int:
    """Take one level over one band: its derived fields, and then its kernel."""
    band = _band(memory, index, valid, own, sides)
    if len(memory.derived):
        _derive(memory.derived, memory.levels, index, band)
        if memory.levels[index].phase == SUMMING:
            return SOUND
    return call_address(memory.levels[index].kernel, band)


@borrowing
def _derive(fields: NDArray, levels: NDArray, index: int, band: Band) -> None:
    """Work out all derived fields around a band, in the scratch planes."""
    level, valid, (rows, columns) = levels[index], band.valid, fields[0].reach
    # The address of row 0 and column 0, such that the band with its margin falls in the scratch.
    level.derived = fields[0].scratch - (valid.first_row - rows) * level.derived_row_bytes
    level.derived -= 8 * (((valid.first_column - columns) & -8) - 8)
    own_numbers = level.numbers
    for k, field in enumerate(fields):
        if field.is_for_steps and level.phase != STEPPING:
            continue
        if field.kernel and (level.phase == SUMMING or not field.is_summed):
            box, walls = expanded(valid, field.operand_margin), field.closed
            if not (field.toward[0] or field.toward[1]):
                box = overlap(box, Box(walls[0], walls[1], walls[2], walls[3]))
            level.numbers = field.numbers
            call_address(field.kernel, (band[:6], box, box, band.sides))
        call_address(field.routine, (address_of(fields) + k * _DERIVED_BYTES, band.level, valid))
    level.numbers = own_numbers


@inlined
def lay_out_state(memory: Memory, time: float, steps: int) -> None:
    """Have the first level look at the present state."""
    memory.levels[SOURCES - 1].out, level = memory.roles[0], memory.levels[SOURCES]
    level.time, level.count, level.moment = time, steps, 0.0


@borrowing
def fill_sides_of_state(memory: Memory) -> None:
    geometry = memory.geometry
    fill_sides(rows_of(memory, memory.roles[0]), widened(geometry.block, 1, geometry), geometry)


@borrowing_kernel
def find_means(memory: Memory, time: float, steps: int) -> None:
    """Sum the means over the habitat of the present state, without taking a step."""
    lay_out_state(memory, time, steps)
    fill_sides_of_state(memory)
    run_pass(memory, ONE_LEVEL, MEANS_ONLY)


@borrowing_kernel
def derive_in_cells(
    memory: Memory,
    wanted: tuple[int, int, int],
    rows: NDArray,
    columns: NDArray,
    found: Doubles,
) -> None:
    """A derived field's values at some cells, into `found`. It must follow `find_means`. `wanted`
    is the field's plane, and the offset from each cell."""
    block, width = memory.geometry.block, memory.tiling.strip_width
    level, ready, (plane, down, across) = memory.levels[SOURCES], Box(0, 0, 0, 0), wanted
    for k in range(len(found)):
        y, column = rows[k], columns[k]
        if y != ready.first_row or not ready.first_column <= column < ready.stop_column:
            left = column - (column - block.first_column) % width
            ready = Box(y, y + 1, left, min(left + width, block.stop_column))
            band = _band(memory, FIRST_LEVEL, ready, ready, Sides(NO_WALL, NO_WALL, 0))
            _derive(memory.derived, memory.levels, FIRST_LEVEL, band)
        row = level.derived + plane * level.derived_plane_bytes
        found[k] = doubles_at(row + (y + down) * level.derived_row_bytes)[column + across]


@inlined
def _band(memory: Memory, index: int, valid: Box, own: Box, sides: Sides) -> Band:
    level = address_of(memory.levels) + index * _LEVEL_BYTES
    tables = address_of(memory.roles), address_of(memory.buffers), locate(memory.landscape)
    return Band(
        level, *tables, address_of(memory.sizes), address_of(memory.tally), valid, own, sides
    )


@inlined
def rows_of(memory: Memory, number: int) -> Rows:
    buffer = memory.buffers[number]
    return Rows(buffer.rows, buffer.shift, buffer.plane_bytes)


@inlined
def row_address(rows: Rows, species: int, y: int) -> int:
    return integers_at(rows.table)[y] + rows.shift + species * rows.plane_bytes


@borrowing
def fill_sides(rows: Rows, valid: Box, geometry: Geometry) -> None:
    """Fill the cells beyond the left and right walls with their images, in a pass's source. The
    band kernels do this for what they write."""
    sides = sides_of(valid, geometry)
    for y in range(valid.first_row, valid.stop_row):
        for species in range(geometry.species):
            cells = doubles_at(row_address(rows, species, y))
            for k in range(geometry.reach):
                if sides.left != NO_WALL:
                    cells[valid.first_column - 1 - k] = cells[sides.left + k * sides.inward]
                if sides.right != NO_WALL:
                    cells[valid.stop_column + k] = cells[sides.right - k * sides.inward]


@borrowing
def _copy(source: Rows, target: Rows, cells: Box, geometry: Geometry) -> None:
    for y in range(cells.first_row, cells.stop_row):
        for species in range(geometry.species):
            old, new = row_address(source, species, y), row_address(target, species, y)
            for i in range(8 * cells.first_column, 8 * cells.stop_column, 8 * WIDTH):
                store(new + i, load(old + i))
