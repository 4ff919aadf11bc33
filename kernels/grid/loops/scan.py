"""Takes peaks and totals of trees over every cell of a block, such as a `Linearisation`'s."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import helper
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, lane_sum, load
from kernels.formulas.passes import FoldConstants
from kernels.formulas.printer import assignments
from kernels.formulas.tree import ZERO, Node, Variable, call
from kernels.grid.discretise.scheme import HABITAT, Scheme
from kernels.grid.loops.band_kernel import (
    BandKernel,
    Rewrite,
    Stored,
    band_kernel,
    each_vector,
    load_leaf,
    place,
)
from kernels.grid.memory.buffers import SCANNING, SOURCES, STEPPING, Memory
from kernels.grid.memory.geometry import NO_WALL, Box, Doubles, Geometry, Sides, widened
from kernels.grid.memory.wavefront import FIRST_LEVEL, call_level, fill_sides, rows_of

Trees = Sequence[Sequence[Node]]  # [kind][species]


class Scan(NamedTuple):
    """What a scan finds. Each is [kind, species]."""

    peaks: Doubles
    peak_rows: NDArray[np.int64]  # the first row that has each peak
    totals: Doubles


def measuring_kernel(
    scheme: Scheme,
    peaks: Trees,
    totals: Trees,
    stores: Mapping[Stored, Node],
    roles: Mapping[str, int],
) -> BandKernel:
    """The tally gains what is positive of each peak, and then of each total, in the habitat."""
    constants = FoldConstants()
    inside: Node = Variable("inside")
    if scheme.masked:
        inside = call("and", inside, HABITAT)
    results: dict[str, Node] = {}
    places: dict[str, str] = {}
    for index, tree in enumerate(chain(*peaks, *totals)):
        if tree == ZERO:
            continue
        so_far, is_peak = Variable(f"so_far{index}"), index < len(peaks) * len(scheme.species)
        least = so_far if is_peak else ZERO
        counted = call("where", call("and", inside, call("greater", tree, least)), tree, least)
        results[so_far.name] = constants(counted if is_peak else so_far + counted)
        places[so_far.name] = f"tally + {8 * index * WIDTH}"
    results |= {f"new{k}": constants(tree) for k, tree in enumerate(stores.values())}

    def accumulate(rewrite: Rewrite) -> list[str]:
        return each_vector(
            "columns = lane_numbers(i // 8)",
            "inside = where((columns >= first) & (columns < stop), 1.0, 0.0)",
            *assignments({name: rewrite(tree) for name, tree in results.items()}, load_leaf),
            *(f"store({place(to.buffer, to.species)}, new{k})" for k, to in enumerate(stores)),
        )

    around = (
        [f"{name} = load({at})" for name, at in places.items()],
        [f"store({at}, {name})" for name, at in places.items()],
    )
    return band_kernel(scheme, constants, accumulate, roles, around)


def scan_kernel(scheme: Scheme) -> BandKernel:
    return measuring_kernel(scheme, scheme.linearisation.peaks, scheme.linearisation.totals, {}, {})


@helper
def scan(kernel: BandKernel, memory: Memory, geometry: Geometry, width: int, found: Scan) -> None:
    """Of the state that the first level looks at, in strips of that width."""
    block, lanes, level = geometry.block, memory.tally, memory.levels[SOURCES]
    level.kernel, level.numbers = kernel.address, address_of(kernel.numbers)
    lanes[:], level.phase = 0.0, SCANNING
    for kind, s in np.ndindex(found.peaks.shape):
        found.peaks[kind, s], found.peak_rows[kind, s] = 0.0, block.first_row
    fill_sides(rows_of(memory, memory.roles[0]), widened(block, 1, geometry), geometry)
    for y in range(block.first_row, block.stop_row):
        for left in range(block.first_column, block.stop_column, width):
            row = Box(y, y + 1, left, min(left + width, block.stop_column))
            call_level(memory, FIRST_LEVEL, row, row, Sides(NO_WALL, NO_WALL, 0))
        for kind, s, lane in np.ndindex(len(found.peaks), geometry.species, WIDTH):
            if lanes[kind, s, lane] > found.peaks[kind, s]:
                found.peaks[kind, s], found.peak_rows[kind, s] = lanes[kind, s, lane], y
    level.phase = STEPPING
    for kind, s in np.ndindex(found.totals.shape):
        found.totals[kind, s] = lane_sum(load(address_of(lanes[len(found.peaks) + kind, s])))
