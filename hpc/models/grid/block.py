"""One rank's block of the grid: its stepper, its halo, and what it works out with other ranks."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc.driver.timing import Stopwatch
from hpc.models.grid.keys import GridKeys
from hpc.models.grid.landscape.patches import Patches, number_patches
from hpc.models.grid.system import System
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.halo import HaloExchange
from kernels.formulas.tree import Field
from kernels.grid.discretise.scheme import HABITAT, Scheme
from kernels.grid.memory.buffers import (
    PREFERRED_HALO,
    Needs,
    is_small,
    padded_shape,
    values_in_rings,
)
from kernels.grid.memory.geometry import Box, opened
from kernels.grid.memory.history import remembered_species
from kernels.grid.memory.workspace import Whole, Workspace
from kernels.grid.stepping.adaptive_stepper import LAST_LEVELS
from kernels.grid.stepping.batch import Pass
from kernels.grid.stepping.fixed_stepper import Stepper, Taken
from kernels.grid.stepping.methods import METHODS

Cell = tuple[int, int]  # (row, column) in the whole grid
Steps = TypeVar("Steps", bound=Workspace)

# Halo cells are computed twice and stored twice, so a halo stays a small part of its block.
_BLOCK_PER_HALO = 10
_CHEAP_HALO = {1: 32, 2: 1}  # by ndim: a depth that costs less than the calls it saves


class Split(NamedTuple):
    decomposition: Decomposition
    halo: int  # deep enough for the levels that must share a pass; 0 for a small grid on one rank


def split_grid(case: GridKeys, ranks: int, reach: int, needs_single_steps: bool = False) -> Split:
    lengths = [axis.length for axis in case.domain.axes]
    levels = LAST_LEVELS if case.time.tolerance else len(METHODS[case.time.method])
    whole = reach if case.time.tolerance else reach * levels
    decomposition = Decomposition.choose((prod(lengths[:-1]), lengths[-1]), ranks)
    ndim = len(lengths)
    if ranks == 1 and is_small(decomposition.shape):
        return Split(decomposition, 0)
    thinnest = min(decomposition.thinnest(axis) for axis in (1, 0)[:ndim])
    depth = min(PREFERRED_HALO[ndim], max(thinnest // _BLOCK_PER_HALO, _CHEAP_HALO[ndim]))
    return Split(
        decomposition, max(reach * levels, 0 if needs_single_steps else depth // whole * whole)
    )


def bytes_of_block(scheme: Scheme, split: Split, rank: int, needs: Needs, slots: int) -> int:
    """With a history of that many slots."""
    rows, columns = map(len, split.decomposition.block(rank))
    planes = needs.copies * len(scheme.species) + len(scheme.planes)
    planes += slots * len(remembered_species(scheme))
    per_cell = 2 + 16 * scheme.masked  # swings, and finding patches
    padded = prod(padded_shape(scheme, (rows, columns), split.halo))
    rings = values_in_rings(scheme, (rows, columns), split.halo, needs.rings)
    return 8 * (planes * padded + rings) + per_cell * rows * columns


class Block(Generic[Steps]):
    """Making one allocates it. All methods but those for pieces and `values` are collective."""

    def __init__(
        self,
        comm: Communicator,
        system: System,
        split: Split,
        stopwatch: Stopwatch,
        make_stepper: Callable[..., Steps],
        whole: Whole,
    ) -> None:
        self.comm, self.system, self._stopwatch = comm, system, stopwatch
        self.grid, scheme, (decomposition, halo) = system.landscape.grid, system.scheme, split
        self.rows, self.columns = decomposition.block(comm.rank)
        (height, width), top, left = self.grid.shape, self.rows.start, self.columns.start
        walls = opened(Box(-top, height - top, -left, width - left), self.grid.periodic)
        shape, swing_scale = (len(self.rows), len(self.columns)), system.make_detector().swing_scale
        pool = (lambda sums: self.pool([sums], [])) if comm.size > 1 else None
        whole = whole._replace(first_cell=(top, left), pool=pool)
        self.stepper = stepper = make_stepper(scheme, shape, halo, walls, swing_scale, whole)
        self.corner = top - stepper.origin[0], left - stepper.origin[1]  # of the padded arrays
        with comm.sharing_errors():
            for values, tree in zip(stepper.memory.landscape, scheme.planes, strict=True):
                self.grid.fill(Piece(values, self.corner), tree)
        self.patches = Patches(1, [height * width], [(0, 0)])
        if scheme.masked:
            self.patches = number_patches(
                comm, decomposition, self.grid.periodic, stepper.planes[0]
            )
        stepper.patches = len(self.patches.cells)
        stepper.count_habitat(sum(self.patches.cells))
        depth = max(halo, scheme.reach)
        layout = (
            decomposition,
            (depth * (scheme.ndim - 1), depth),
            stepper.origin,
            self.grid.periodic,
        )
        self._exchange = HaloExchange(comm, *layout, len(scheme.species), np.float64)
        if remembered := len(stepper.history.species):
            self._past_exchange = HaloExchange(comm, *layout, remembered, np.float64)
        self._has_halo = bool(halo)

    def piece(self, values: NDArray) -> Piece:
        if self.system.scheme.ndim == 1:
            return Piece(values[0] if len(values) else values.reshape(0), (self.columns.start,))
        return Piece(values, (self.rows.start, self.columns.start))

    def piece_of_history(self) -> Piece:
        """Its second axis has each slot's species in turn. The first is split as a field's."""
        planes, is_line = self.stepper.history.planes, self.system.scheme.ndim == 1
        values = planes.reshape(prod(planes.shape[:2]), *planes.shape[2:])[self.stepper.window]
        if is_line:
            line = values[:, 0] if values.shape[1] else values.reshape(len(values), 0)
            return Piece(line.T, (self.columns.start, 0))
        return Piece(values.swapaxes(0, 1), (self.rows.start, 0, self.columns.start))

    def fill_halos_of_history(self, slots: NDArray) -> None:
        self._stopwatch.charge("compute")
        for planes in slots if self._has_halo else ():
            self._past_exchange.fill(planes)
        self._stopwatch.charge("exchange")

    def clear_outside_mask(self) -> NDArray[np.bool_]:
        """Returns which species that removed altogether."""

        def present() -> NDArray:
            found = np.array([field.any() for field in self.stepper.fields], np.int64)
            self.comm.allreduce_max(found)
            return found

        before, landscape = present(), self.stepper.memory.landscape
        np.copyto(self.stepper.padded(), 0, where=landscape[HABITAT.index] == 0)
        return before > present()

    def fill_halos(self, *roles: int) -> None:
        self._stopwatch.charge("compute")
        for role in roles:
            self._exchange.fill(self.stepper.padded(role))
        self._stopwatch.charge("exchange")

    def pool(self, sums: Sequence[NDArray], maxima: Sequence[NDArray]) -> None:
        """Replace each by its sum or its maximum over the ranks."""
        if self.comm.size > 1:
            self._stopwatch.charge("compute")
            _combine(self.comm.allreduce_sum, *sums)
            _combine(self.comm.allreduce_max, *maxima)
            self._stopwatch.charge("exchange")

    def around(
        self, rows: Sequence[int], columns: Sequence[int], fields: Sequence[Field]
    ) -> NDArray[np.float64]:
        """These at every pair of these indices, whoever holds them."""
        window = np.zeros((len(fields), len(rows), len(columns)))
        for down, across in np.ndindex(window.shape[1:]):
            row, column = rows[down] % self.grid.shape[0], columns[across] % self.grid.shape[1]
            if row in self.rows and column in self.columns:
                cell = np.array([row]), np.array([column])
                window[:, down, across] = [self.values(each, *cell)[0] for each in fields]
        self.comm.allreduce_sum(window)
        return window

    def values(self, field: Field, rows: NDArray, columns: NDArray) -> NDArray[np.float64]:
        """For cells of this block. A derived field needs the stepper's `look_at_state` first."""
        top, left = self.corner
        if field.species >= len(self.system.names):
            return self.stepper.derived_in(field, rows - top, columns - left)
        rows, columns = self.grid.within_walls(rows + field.offset[0], columns + field.offset[1])
        return self.stepper.padded()[field.species, rows - top, columns - left]

    def describe(self, cell: Cell) -> str:
        """Where a cell is and what it holds."""
        species = list(map(Field, range(len(self.system.names))))
        values = self.around([cell[0]], [cell[1]], species).ravel()
        held = ", ".join(f"{n} = {v:.4g}" for n, v in zip(self.system.names, values, strict=True))
        return f"{self.grid.place(*cell)} ({held})"


class FixedBlock(Block[Stepper]):
    def take(self, passes: list[Pass], first_step: int) -> Taken:
        """The passes that all ranks took, with their measures and any failure in the whole grid."""
        first = passes[0]
        if first.steps or (first.scan and self.system.scheme.linearisation.reads_neighbours):
            self.fill_halos(0)
        taken = self.stepper.take(passes, first_step)
        self._stopwatch.charge("compute")
        if self.comm.max(taken.failed is not None):
            if not taken.failed:
                self.stepper.undo()
            count = taken.passes if taken.failed else 0
            taken = Taken(count, taken.measures, self._first_of(taken.failed))
        self._stopwatch.charge("exchange")
        if (first.survey or first.scan) and not taken.failed:
            found = taken.measures
            sums = found.sums, found.floored, found.totals, found.swings
            self.pool(sums, (found.peaks, found.extremes))
        return taken

    def _first_of(self, cell: Cell | None) -> Cell:
        """Of the cells that some ranks name within their blocks, as indices into the whole grid."""
        if cell:
            rows, columns = self.grid.shape
            cell = (self.rows.start + cell[0]) % rows, (self.columns.start + cell[1]) % columns
        return min(found for found in self.comm.allgather(cell) if found)


def _combine(allreduce: Callable[[NDArray], None], *parts: NDArray) -> None:
    """In one message."""
    if not parts:
        return
    allreduce(pooled := np.concatenate([part.ravel() for part in parts]))
    for part in parts:
        part[...], pooled = pooled[: part.size].reshape(part.shape), pooled[part.size :]
