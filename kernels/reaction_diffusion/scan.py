"""Evaluates the peaks and totals of a `Linearisation` over every cell of a block."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import helper
from kernels.formulas.passes import FoldConstants
from kernels.formulas.printer import assignments
from kernels.formulas.tree import ZERO, Node, Variable, call
from kernels.intrinsics import address_of, call_address, integers_at
from kernels.lanes import WIDTH, lane_sum, load
from kernels.reaction_diffusion.geometry import (
    Doubles,
    Geometry,
    from_row,
    mirror,
    reflected,
    widened,
)
from kernels.reaction_diffusion.row_kernel import (
    Memory,
    Rewrite,
    Row,
    RowKernel,
    fastest_loop,
    load_leaf,
    row_kernel,
)
from kernels.reaction_diffusion.scheme import HABITAT, Scheme


class ScanRow(NamedTuple):
    """The arguments after those of `Row`."""

    out: int  # the address of a vector for each peak, and then for each total


class Scan(NamedTuple):
    """What a scan finds. Each is [kind, species]."""

    peaks: Doubles
    peak_rows: NDArray[np.int64]  # the first row that has each peak
    totals: Doubles


def scan_kernel(scheme: Scheme) -> RowKernel:
    constants, linear = FoldConstants(), scheme.linearisation
    inside: Node = Variable("inside")
    if scheme.masked:
        inside = call("and", inside, HABITAT)
    peaks, totals = list(chain(*linear.peaks)), list(chain(*linear.totals))
    results: dict[str, Node] = {}
    for index, tree in enumerate(peaks + totals):
        so_far = Variable(f"so_far{index}")
        least = so_far if index < len(peaks) else ZERO
        counted = call("where", call("and", inside, call("greater", tree, least)), tree, least)
        results[so_far.name] = constants(counted if index < len(peaks) else so_far + counted)
    places = {name: f"out + {8 * index} * WIDTH" for index, name in enumerate(results)}

    def accumulate(rewrite: Rewrite) -> list[str]:
        return [
            "columns = lane_numbers(i // 8)",
            "inside = where((columns >= first) & (columns < stop), 1.0, 0.0)",
            *assignments({name: rewrite(tree) for name, tree in results.items()}, load_leaf),
        ]

    body = [
        *(f"{name} = load({place})" for name, place in places.items()),
        *fastest_loop(constants, accumulate),
        *(f"store({place}, {name})" for name, place in places.items()),
        "return 0",
    ]
    return row_kernel(scheme, ScanRow, constants, body)


@helper
def scan(kernel: RowKernel, memory: Memory, geometry: Geometry, time: float, found: Scan) -> None:
    block, walls, reach = geometry.block, geometry.walls, geometry.row_reach
    lanes = np.zeros((len(found.peaks) + len(found.totals), geometry.species, WIDTH))
    for kind, s in np.ndindex(found.peaks.shape):
        found.peaks[kind, s], found.peak_rows[kind, s] = 0.0, block.first_row
    read = widened(block, 1, geometry)
    for y in range(read.first_row, read.stop_row):
        mirror(from_row(memory.source, y), read, geometry)
    for y in range(block.first_row, block.stop_row):
        for down in range(-reach, reach + 1):
            row = from_row(memory.source, reflected(y + down, walls.first_row, walls.stop_row))
            integers_at(memory.rows)[reach + down] = row.address
        landscape, numbers = from_row(memory.landscape, y), address_of(kernel.numbers)
        shared = Row(memory.rows, memory.source, landscape, numbers, memory.sizes, time, block)
        call_address(kernel.address, (shared, ScanRow(address_of(lanes))))
        for kind, s, lane in np.ndindex(len(found.peaks), geometry.species, WIDTH):
            if lanes[kind, s, lane] > found.peaks[kind, s]:
                found.peaks[kind, s], found.peak_rows[kind, s] = lanes[kind, s, lane], y
    for kind, s in np.ndindex(found.totals.shape):
        found.totals[kind, s] = lane_sum(load(address_of(lanes[len(found.peaks) + kind, s])))
