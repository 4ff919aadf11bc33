"""Takes the largest values ("peaks") and the sums ("totals") of trees over a block's habitat.

A *scan* does so for the trees of a `Linearisation`, by which a fixed step is checked. The closing
kernel of an adaptive step uses the same loop for its own trees.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from kernels.compile import builder
from kernels.compile.arrays import Doubles2D, Integers2D, fill
from kernels.compile.builder import Local
from kernels.compile.decorators import borrowing
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import lane_largest, lane_sum, load
from kernels.compile.vectors import where
from kernels.formulas.passes import FoldConstants
from kernels.formulas.tree import ONE, ZERO, Node
from kernels.grid.discretise.scheme import HABITAT, Scheme
from kernels.grid.loops.band_kernel import (
    VECTOR_BYTES,
    BandKernel,
    BandLoop,
    BandWriter,
    Layout,
    Pipelined,
)
from kernels.grid.loops.leaves import Stored
from kernels.grid.memory.buffers import SCANNING, SOURCES, STEPPING, Memory
from kernels.grid.memory.geometry import NO_WALL, Box, Sides
from kernels.grid.memory.wavefront import FIRST_LEVEL, call_level, fill_sides_of_state

Trees = Sequence[Sequence[Node]]  # [kind][species]


class Scan(NamedTuple):
    """What a scan finds. Each is [kind, species]."""

    peaks: Doubles2D
    peak_rows: Integers2D  # the first row that has each peak
    totals: Doubles2D


def measuring_kernel(
    scheme: Scheme, peaks: Trees, totals: Trees, stores: Mapping[Stored, Node]
) -> BandKernel:
    """Over the habitat, the tally gains the largest value of each of `peaks`, and after those the
    sum of each of `totals`. Only what is positive counts. It also writes the trees of `stores`."""
    constants = FoldConstants()
    tallied = {k: tree for k, tree in enumerate(chain(*peaks, *totals)) if tree != ZERO}
    trees = HABITAT if scheme.masked else ONE, *tallied.values(), *stores.values()
    return _Measuring(
        Layout.of(scheme, constants),
        Pipelined(tuple(map(constants, trees)), slow_parts=()),
        tuple(tallied),
        len(peaks) * len(scheme.species),
        tuple(stores),
    ).compiled(constants)


@dataclass(frozen=True)
class _Measuring(BandLoop):
    results: Pipelined  # the habitat, then those that are tallied, then those that are stored
    places: tuple[int, ...]  # in the tally
    first_total: int  # The places before it are peaks.
    targets: tuple[Stored, ...]

    def write_loop(self, writer: BandWriter) -> None:
        valid, count = writer.band.valid, len(self.places)
        addresses = [writer.band.tally + place * VECTOR_BYTES for place in self.places]
        tallies = [Local(builder.load(address)) for address in addresses]
        with writer.rows(), writer.vectors(self.results) as (habitat, *values):
            inside = writer.lanes_between(valid.first_column, valid.stop_column) & (habitat != 0.0)
            for place, tally, value in zip(self.places, tallies, values[:count], strict=True):
                so_far = tally.value
                if place < self.first_total:
                    tally.value = where(inside & (value > so_far), value, so_far)
                else:
                    tally.value = so_far + where(inside & (value > 0.0), value, 0.0)
            writer.store(self.targets, values[count:])
        for address, tally in zip(addresses, tallies, strict=True):
            builder.store(address, tally.value)


def scan_kernel(scheme: Scheme) -> BandKernel:
    return measuring_kernel(scheme, scheme.linearisation.peaks, scheme.linearisation.totals, {})


@borrowing
def scan(kernel: BandKernel, memory: Memory, found: Scan) -> None:
    """Scan the state that the first level reads. It goes a row at a time, so that
    a message can say in which row a peak lies."""
    geometry, width = memory.geometry, memory.tiling.strip_width
    block, tally, level = geometry.block, memory.tally, memory.levels[SOURCES]
    level.kernel, level.numbers = kernel.address, address_of(kernel.numbers)
    level.phase, peaks = SCANNING, len(found.peaks)
    fill(tally, 0.0)
    for kind in range(peaks):
        for s in range(geometry.species):
            found.peaks[kind, s], found.peak_rows[kind, s] = 0.0, block.first_row
    fill_sides_of_state(memory)
    for y in range(block.first_row, block.stop_row):
        for left in range(block.first_column, block.stop_column, width):
            row = Box(y, y + 1, left, min(left + width, block.stop_column))
            call_level(memory, FIRST_LEVEL, row, row, Sides(NO_WALL, NO_WALL, 0))
        for kind in range(peaks):
            for s in range(geometry.species):
                peak = lane_largest(load(address_of(tally[kind, s])))
                if peak > found.peaks[kind, s]:
                    found.peaks[kind, s], found.peak_rows[kind, s] = peak, y
    level.phase = STEPPING
    for kind in range(len(found.totals)):
        for s in range(geometry.species):
            found.totals[kind, s] = lane_sum(load(address_of(tally[peaks + kind, s])))
