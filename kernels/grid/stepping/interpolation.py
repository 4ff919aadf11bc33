"""The state at any moment within an adaptive step, so that output never shortens a step.

It is Hermite's cubic through the values and slopes at both ends, taken from the nearer end so that
both are exact. `loops/leaves.py` names the copies of the block. AHEAD holds one Euler step from
START, which gives the slope there.
"""

from kernels.compile.arrays import Integers1D, values_from
from kernels.compile.decorators import borrowing
from kernels.compile.lanes import WIDTH, absolute, load, multiply_add, store, where
from kernels.grid.loops.leaves import AHEAD, END, SHOWN, SLOPE, START
from kernels.grid.loops.stage_kernel import FLOOR
from kernels.grid.measuring.survey import plane_address
from kernels.grid.memory.buffers import Memory


@borrowing
def interpolate(memory: Memory, step: float, elapsed: float, unfloored: Integers1D) -> None:
    """Write the state that long after the step's start into SHOWN. `unfloored` says, by species,
    whether it may be shown below zero."""
    roles = values_from(memory.roles, 0)
    share = min(max(elapsed / step, 0.0), 1.0) if step else 1.0
    rest, is_late = 1 - share, share > 0.5
    of_change = -rest * rest * (1 + 2 * share) if is_late else share * share * (3 - 2 * share)
    of_first_slope, of_last_slope = share * rest * rest, -share * share * rest * step
    first_row, stop_row, first_column, stop_column = memory.geometry.block
    row_bytes = memory.copies.strides[2]
    for s in range(memory.geometry.species):
        starts, ends = plane_address(memory, roles[START], s), plane_address(memory, roles[END], s)
        aheads, slopes = (
            plane_address(memory, roles[AHEAD], s),
            plane_address(memory, roles[SLOPE], s),
        )
        shown, is_unfloored = plane_address(memory, roles[SHOWN], s), unfloored[s]
        for row in range(first_row * row_bytes, stop_row * row_bytes, row_bytes):
            for i in range(row + 8 * first_column, row + 8 * stop_column, 8 * WIDTH):
                start, end = load(starts + i), load(ends + i)
                value = multiply_add(of_change, end - start, end if is_late else start)
                value = multiply_add(of_first_slope, load(aheads + i) - start, value)
                value = multiply_add(of_last_slope, load(slopes + i), value)
                if is_unfloored:
                    is_zero = absolute(value) < FLOOR
                else:  # A cell that is empty at both ends is empty in between.
                    is_zero = (value < FLOOR) | (start + end == 0.0)
                store(shown + i, where(is_zero, 0.0, value))
