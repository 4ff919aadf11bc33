"""For each kind of derived field, the loop that works it out around a band of rows.

A band kernel has written the field's operand, such as the f of mean(f), into a scratch plane. A
routine here then fills the field's own plane. Each takes the field's DERIVED record, the stage's
LEVEL record, and the four sides of the band. They are called by address, so that a model compiles
only those that it needs.
"""

from collections.abc import Callable
from functools import cache
from math import floor, pi
from typing import Any

import numba
import numpy as np

from kernels.compile.decorators import callback, helper, inlined
from kernels.compile.exact_sums import DIGITS, add_row, take_sum
from kernels.compile.intrinsics import doubles_at, integers_at, values_at
from kernels.compile.lanes import WIDTH, cos, load, log, multiply_add, spread, sqrt, store, where
from kernels.compile.random_streams import COUNTER_STRIDE, scramble
from kernels.grid.discretise import discs
from kernels.grid.memory.buffers import CLOSING, DERIVED, LEVEL, SUMMING
from kernels.grid.memory.geometry import Box, expanded, overlap

# A `discs.RowOperation`, with its places in bytes from the row's place in the first spare plane.
OPERATION = np.dtype(
    [(name, np.int64) for name in ("target", "one", "other", "left", "right", "kept")]
    + [("weight", float)]
)
# A moment that a delay can look back to. Its state is in that slot, and its rate in the next.
NODE = np.dtype([("time", float), ("slot", np.int64)])

_operations_at, _nodes_at = (values_at(numba.from_dtype(kind)) for kind in (OPERATION, NODE))
_PLANES, _SUM = len(discs.PLANES), discs.SUM


@cache
def address_of_routine(routine: Callable[..., int]) -> int:
    """Its arguments are the addresses of its DERIVED and its LEVEL, and the band's `Box`."""
    arguments = *map(numba.from_dtype, (DERIVED, LEVEL)), *[numba.int64] * 4
    return int(callback(numba.int64(*arguments), routine).address)


@inlined
def _row(level: Any, plane: int, y: int) -> int:
    return level.derived + plane * level.derived_plane_bytes + y * level.derived_row_bytes


@inlined
def _walls(field: Any) -> Box:
    return Box(field.walls[0], field.walls[1], field.walls[2], field.walls[3])


@inlined
def _closed(field: Any) -> Box:
    return Box(field.closed[0], field.closed[1], field.closed[2], field.closed[3])


@inlined
def _fill(row: int, first: int, stop: int, value: float) -> None:
    for column in range(first, stop):
        doubles_at(row)[column] = value


@helper
def _clear_outside(level: Any, plane: int, box: Box, kept: Box) -> None:
    for y in range(box.first_row, box.stop_row):
        row, is_kept = _row(level, plane, y), kept.first_row <= y < kept.stop_row
        up_to = min(kept.first_column, box.stop_column) if is_kept else box.stop_column
        _fill(row, box.first_column, up_to, 0.0)
        _fill(row, max(kept.stop_column, box.first_column), box.stop_column, 0.0)


@inlined
def _image(index: int, first: int, stop: int, wraps: bool) -> int:
    """The row or column between the walls that stands for this one."""
    length = stop - first
    if first <= index < stop:
        return index
    if wraps:
        return first + (index - first) % length
    return first + min((index - first) % (2 * length), (first - 1 - index) % (2 * length))


@helper
def _continue_sides(field: Any, row: int, box: Box) -> None:
    """Fill the row's cells beyond the left and right walls with their images."""
    cells, first, stop = doubles_at(row), field.walls[2], field.walls[3]
    for column in range(box.first_column, first):
        cells[column] = cells[_image(column, first, stop, field.wraps[1])]
    for column in range(stop, box.stop_column):
        cells[column] = cells[_image(column, first, stop, field.wraps[1])]


def close_walls(field: Any, level: Any, top: int, bottom: int, left: int, right: int) -> int:
    """For the flux through faces, which its kernel has written already: none crosses a wall."""
    if not (field.wraps[0] and field.wraps[1]):
        first_row, stop_row, first, stop = _closed(field)
        inner = Box(first_row, stop_row - field.toward[0], first, stop - field.toward[1])
        box = expanded(Box(top, bottom, left, right), field.margin)
        _clear_outside(level, field.plane, box, inner)
    return 0


def habitat_mean(field: Any, level: Any, top: int, bottom: int, left: int, right: int) -> int:
    """The mean over the whole habitat. While the level is SUMMING, each band adds to an exact sum,
    whose digits are the field's table. CLOSING divides that, and later bands are filled with it."""
    digits, means = numba.carray(integers_at(field.table), DIGITS), doubles_at(field.means)
    if level.phase == CLOSING:
        means[level.number] = take_sum(digits) / field.habitat_cells
        return 0
    for y in range(top, bottom if level.phase == SUMMING else top):
        add_row(digits, _row(level, field.operand_plane, y) + 8 * left, right - left)
    box = expanded(Box(top, bottom, left, right), field.margin)
    for y in range(box.first_row, box.stop_row):
        _fill(_row(level, field.plane, y), box.first_column, box.stop_column, means[level.number])
    return 0


def near_mean(field: Any, level: Any, top: int, bottom: int, left: int, right: int) -> int:
    """A mean within a radius: the weighted sum of the operand, over the same sum of the cells'
    shares. The field's table is the list of OPERATION that makes such a sum."""
    band, walls, habitat = (
        Box(top, bottom, left, right),
        _walls(field),
        field.operand_plane + _PLANES,
    )
    box, around = expanded(band, field.margin), expanded(band, field.operand_margin)
    inside = overlap(around, _closed(field))
    for y in range(inside.first_row, inside.stop_row):
        row, mask = _row(level, habitat, y), field.mask + y * field.mask_row_bytes
        for i in range(8 * (inside.first_column & -WIDTH), 8 * inside.stop_column, 8 * WIDTH):
            share = load(mask + i) if field.mask else spread(1.0)
            store(row + i, share if field.is_cut else where(share != 0.0, 1.0, 0.0))
    _clear_outside(level, field.operand_plane, around, inside)
    _clear_outside(level, habitat, around, inside)

    columns, reach, whole = overlap(box, walls), field.operand_margin[0] - field.margin[0], 0
    for y in range(box.first_row, box.stop_row):
        seen = y if field.wraps[0] else _image(y, walls.first_row, walls.stop_row, False)
        sums, shares = _sum_around(field, level, field.operand_plane, seen, columns), whole
        # Away from walls and with no mask, every row has the same habitat around it.
        is_whole = not field.mask and inside.first_row + reach <= seen < inside.stop_row - reach
        if not (is_whole and whole):
            shares = _sum_around(field, level, habitat, seen, columns)
            whole = shares if is_whole else whole
        row = _row(level, field.plane, y)
        for i in range(8 * (columns.first_column & -WIDTH), 8 * columns.stop_column, 8 * WIDTH):
            store(row + i, load(sums + i) / load(shares + i))
        _continue_sides(field, row, box)
    return 0


@helper
def _sum_around(field: Any, level: Any, first_plane: int, y: int, columns: Box) -> int:
    """Returns the address of the row of sums."""
    row = _row(level, first_plane, y)
    for each in numba.carray(_operations_at(field.table), field.table_length):
        target, one, other, weight = (
            row + each.target,
            row + each.one,
            row + each.other,
            each.weight,
        )
        first, stop = (columns.first_column - each.left) & -WIDTH, columns.stop_column + each.right
        if each.kept:
            for i in range(8 * first, 8 * stop, 8 * WIDTH):
                both = load(one + i) + load(other + i)
                store(target + i, multiply_add(weight, both, load(target + i)))
        else:
            for i in range(8 * first, 8 * stop, 8 * WIDTH):
                store(target + i, weight * (load(one + i) + load(other + i)))
    return row + _SUM * level.derived_plane_bytes


def delay_in_steps(field: Any, level: Any, top: int, bottom: int, left: int, right: int) -> int:
    """A delay with fixed steps. The first stage of step n stores the species in slot n, going
    round. Lagrange's polynomial through `table_length` steps gives the values in between."""
    box = expanded(Box(top, bottom, left, right), field.margin)
    if not level.moment:
        inside, slot = overlap(box, _walls(field)), level.count % field.slots
        for y in range(inside.first_row, inside.stop_row):
            old, new = _row(level, field.operand_plane, y), _past_row(field, slot, y)
            for column in range(inside.first_column, inside.stop_column):
                doubles_at(new)[column] = doubles_at(old)[column]
    back = min(field.delay - level.moment, level.count)
    count = min(field.table_length, level.count + 1)
    first = max(0, min(level.count + floor(-back) - (count - 1) // 2, level.count + 1 - count))
    slots, weights = np.full(4, first % field.slots), np.zeros(4)
    for k in range(count):
        slots[k], weights[k] = (first + k) % field.slots, 1.0
        for other in range(count):
            if other != k:
                weights[k] *= (level.count - first - other - back) / (k - other)
    _blend(field, level, box, slots, weights)
    return 0


def delay_in_time(field: Any, level: Any, top: int, bottom: int, left: int, right: int) -> int:
    """A delay with adaptive steps: Hermite's cubic between two NODEs of the field's table."""
    nodes, time = numba.carray(_nodes_at(field.table), field.table_length), level.time - field.delay
    early, late = 0, len(nodes) - 1
    while late - early > 1:
        middle = (early + late) // 2
        early, late = (middle, late) if nodes[middle].time <= time else (early, middle)
    gap, before, after = nodes[late].time - nodes[early].time, nodes[early].slot, nodes[late].slot
    weights = hermite_weights(max(time - nodes[early].time, 0.0) / gap if gap else 0.0, gap)
    box = expanded(Box(top, bottom, left, right), field.margin)
    _blend(field, level, box, (before, before + 1, after, after + 1), weights)
    return 0


@numba.extending.register_jitable
def hermite_weights(share: float, gap: float) -> tuple[float, float, float, float]:
    """The weights of the earlier state and its rate, and of the later ones, at that share of the
    gap between them."""
    later, rest = share * share * (3 - 2 * share), 1 - share
    return 1 - later, share * rest * rest * gap, later, -share * share * rest * gap


@inlined
def _past_row(field: Any, slot: int, y: int) -> int:
    return field.past + slot * field.slot_bytes + y * field.past_row_bytes


@inlined
def _blend(field: Any, level: Any, box: Box, slots: Any, weights: Any) -> None:
    """Fill the field's plane with a weighted sum of four slots of the history. The first slot's
    weight is what the others leave, so that a steady state stays exactly so."""
    walls = _walls(field)
    columns, is_rate = overlap(box, walls), 1.0 if field.has_rates else 0.0
    for y in range(box.first_row, box.stop_row):
        row, seen = _row(level, field.plane, y), _image(y, walls[0], walls[1], field.wraps[0])
        a, b = _past_row(field, slots[0], seen), _past_row(field, slots[1], seen)
        c, d = _past_row(field, slots[2], seen), _past_row(field, slots[3], seen)
        for i in range(8 * (columns.first_column & -WIDTH), 8 * columns.stop_column, 8 * WIDTH):
            first = load(a + i)
            base = first * (1 - is_rate)
            value = weights[1] * (load(b + i) - base) + weights[3] * (load(d + i) - base)
            value = first + multiply_add(weights[2], load(c + i) - first, value)
            store(row + i, where(value < field.least, field.least, value))
        _continue_sides(field, row, box)


def random_numbers(field: Any, level: Any, top: int, bottom: int, left: int, right: int) -> int:
    """Normal or exponential numbers that depend only on the step and on the cell's place in the
    whole grid. Normal ones come from two uniform ones by Box and Muller's transform."""
    key, stride = np.uint64(field.key), COUNTER_STRIDE
    key, first = scramble(key + np.uint64(level.count) * stride), left & -WIDTH
    for y in range(top, bottom):
        row, angles = _row(level, field.plane, y), _row(level, field.operand_plane, y)
        if not level.noise_scale:
            _fill(row, first, right + WIDTH, 0.0)
            continue
        in_row = scramble(key + np.uint64((y + field.corner[0]) % field.shape[0]) * stride)
        place = (first + field.corner[1]) % field.shape[1]
        for column in range(first, right + WIDTH):
            bits = scramble(in_row + np.uint64(place) * stride)
            doubles_at(row)[column] = np.int64(bits >> np.uint64(24))
            doubles_at(angles)[column] = np.int64(bits & np.uint64(2**24 - 1))
            place = place + 1 if place + 1 < field.shape[1] else 0
        for i in range(8 * first, 8 * right, 8 * WIDTH):
            logarithm = log((load(row + i) + 0.5) * 2.0**-40)
            if field.is_exponential:
                store(row + i, -1.0 * logarithm)
                continue
            radius = sqrt(-2.0 * logarithm) * level.noise_scale
            store(row + i, radius * cos((load(angles + i) + 0.5) * (pi * 2.0**-24)))
    return 0
