"""Takes a block through many stages in one pass over memory.

The block is cut into strips of columns. A wavefront runs down each strip: a row of one stage (a
"level") is computed as soon as the rows that its stencil reaches exist at the level before. Levels
in between live in a small ring of rows that stays in cache, so the block is read once and written
once per pass, and the source is still whole if the pass fails. Each level is valid one reach less
far out than the one before, so n levels need a halo n reaches deep, and strips overlap by as much.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import helper, inlined, spliced
from kernels.intrinsics import address_of, call_address, integers_at
from kernels.reaction_diffusion.geometry import (
    Box,
    Geometry,
    Planes,
    from_row,
    mirror,
    reflected,
    widened,
)
from kernels.reaction_diffusion.methods import METHODS
from kernels.reaction_diffusion.row_kernel import Memory, Row, RowKernel
from kernels.reaction_diffusion.scheme import Scheme
from kernels.reaction_diffusion.stage_kernel import SOUND, StageRow, Tally

# A method's table, as the wavefront reads it. `Stage` and `Tally` describe the columns.
STAGE = np.dtype([("start_weight", float), ("moment", float), ("floor_share", float)])


class Wavefront(NamedTuple):
    kernel: RowKernel
    stages: NDArray  # of STAGE
    geometry: Geometry
    strip_width: int
    skew: int  # Row y has the slot (y + skew * levels still to go) mod slots.
    slots: int
    dt: float


class _Strip(NamedTuple):
    """It holds no array, so passing it on costs no reference count."""

    own: Box
    ring: Planes  # offset, so that it has the block's column numbers
    levels: int
    skew: int
    slots: int
    geometry: Geometry
    memory: Memory


def ring_layout(scheme: Scheme, levels: int) -> tuple[int, int]:
    """The skew and the slots that keep each row until its last use.

    A row may be written over the first that its stencil reads, which is still in the first-level
    cache, unless that is also read to one side. A later stage also reads the step's start.
    """
    stages, reach = len(METHODS[scheme.method]), scheme.reach
    if scheme.ndim == 1:
        return 1, stages + 1
    skew = max(reach + any(map(all, scheme.stencil)), reach * (stages - 1) + 1)
    return skew, (skew + reach) * levels + 2


@spliced
def run_pass(front: Wavefront, memory: Memory, steps: range, careful: bool) -> tuple[int, int]:
    """Write to the target the state after these steps. The tally gains what the floor adds.

    Returns the row and column of a cell out of bounds, or SOUND twice. Unless `careful`, such a
    cell is only a suspicion.
    """
    block, levels = front.geometry.block, len(steps) * len(front.stages)
    for left in range(block.first_column, block.stop_column, front.strip_width):
        right = min(left + front.strip_width, block.stop_column)
        offset = memory.ring.address - 8 * (left - block.first_column)
        ring = Planes(offset, memory.ring.plane_bytes, memory.ring.row_bytes)
        own = Box(block.first_row, block.stop_row, left, right)
        strip = _Strip(own, ring, levels, front.skew, front.slots, front.geometry, memory)
        failed = _run_strip(front, strip, steps.start, careful)
        if failed[1] != SOUND:
            return failed
    return SOUND, SOUND


@helper
def _run_strip(front: Wavefront, strip: _Strip, first_step: int, careful: bool) -> tuple[int, int]:
    geometry, memory, own, stages = strip.geometry, strip.memory, strip.own, front.stages
    kernel, numbers = front.kernel.address, address_of(front.kernel.numbers)
    read, reach = widened(own, strip.levels, geometry), geometry.row_reach
    for leading in range(read.first_row - reach, own.stop_row + reach * (strip.levels - 1)):
        if leading + reach < read.stop_row:
            mirror(from_row(memory.source, leading + reach), read, geometry)
        index, step = len(stages) - 1, first_step - 1
        for level in range(1, strip.levels + 1):
            index, step = (0, step + 1) if index + 1 == len(stages) else (index + 1, step)
            y, valid = leading - reach * (level - 1), widened(own, strip.levels - level, geometry)
            if not valid.first_row <= y < valid.stop_row:
                continue
            stage, is_last = stages[index], level == strip.levels
            here, out = _gather_rows(strip, level - 1, y), _row_at(strip, level, y)
            start = _row_at(strip, level - 1 - index, y) if index else here
            time, landscape = (step + stage.moment) * front.dt, from_row(memory.landscape, y)
            row = Row(memory.rows, here, landscape, numbers, memory.sizes, time, valid)
            own_stop = own.stop_column if own.first_row <= y < own.stop_row else own.first_column
            tally = Tally(memory.tally, stage.floor_share, own.first_column, own_stop)
            # A NaN never goes away, so care at the last level finds any that arose before.
            more = StageRow(start, out, stage.start_weight, tally, int(careful or is_last))
            column = call_address(kernel, (row, more))
            if column != SOUND:
                return y, column
            if not is_last:
                mirror(out, valid, geometry)
    return SOUND, SOUND


@inlined
def _row_at(strip: _Strip, level: int, y: int) -> Planes:
    if level == 0 or level == strip.levels:
        return from_row(strip.memory.target if level else strip.memory.source, y)
    # Unsigned and short, which divides fastest.
    slot = np.uint32(y + strip.skew * (strip.levels - level)) % np.uint32(strip.slots)
    return from_row(strip.ring, np.int64(slot))


@inlined
def _gather_rows(strip: _Strip, level: int, y: int) -> Planes:
    """Note the addresses of the rows around row y, and return that row."""
    reach, walls, here = strip.geometry.row_reach, strip.geometry.walls, _row_at(strip, level, y)
    ring_bytes = strip.slots * strip.ring.row_bytes if level else 0
    for down in range(-reach, reach + 1):
        address = from_row(here, reflected(y + down, walls.first_row, walls.stop_row) - y).address
        if address < strip.ring.address:
            address += ring_bytes
        elif address >= strip.ring.address + ring_bytes:
            address -= ring_bytes
        integers_at(strip.memory.rows)[reach + down] = address
    return here
