"""One rank's block of the grid: its arrays, its halo, and what it works out with other ranks.

The grid is cut into one rectangle for each rank. A block is stored *padded* with a halo, a rim of
its neighbours' cells. A halo that is n stencils deep lets a block take n stages between messages.
"""

from collections.abc import Callable, Collection, Sequence
from math import prod
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc.driver.timing import Stopwatch
from hpc.models.grid.case import GridCase
from hpc.models.grid.keys import DEFAULT_TOLERANCE, GridKeys
from hpc.models.grid.landscape.landscape import Landscape
from hpc.models.grid.landscape.patches import Patches, number_patches
from hpc.models.grid.system import System
from hpc.parallel.arrays import ArraySpec, Axis, Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.halo import HaloExchange
from hpc.parallel.memory import require_memory
from kernels.compile.exact_sums import DIGITS, add_values, take_sum
from kernels.formulas.tree import Field
from kernels.grid.discretise.scheme import HABITAT, SHARE, Scheme
from kernels.grid.discretise.species import FORWARD
from kernels.grid.memory.buffers import (
    PREFERRED_HALO,
    Needs,
    is_small,
    padded_shape,
    values_in_rings,
)
from kernels.grid.memory.geometry import Box, opened
from kernels.grid.memory.history import history_slots, remembered_species
from kernels.grid.memory.workspace import Whole
from kernels.grid.stepping.adaptive_stepper import LAST_LEVELS, AdaptiveStepper
from kernels.grid.stepping.fixed_stepper import FixedStepper
from kernels.grid.stepping.methods import METHODS

Cell = tuple[int, int]  # (row, column) in the whole grid
Stepper = TypeVar("Stepper", bound=FixedStepper | AdaptiveStepper)

# Halo cells are computed twice and stored twice, so a halo stays a small part of its block.
_BLOCK_PER_HALO = 10
_CHEAP_HALO = {1: 32, 2: 1}  # by ndim: a depth that costs less than the calls it saves
_QUICKLY_LAID = 2**18  # cells. Up to here, a draft would save no time.
_HISTORY = "history of delays"  # Its name in a checkpoint, which no species can have.


class Split(NamedTuple):
    decomposition: Decomposition
    halo: int  # its depth in cells; 0 for a small grid on one rank


def split_grid(case: GridKeys, ranks: int, reach: int, needs_single_steps: bool = False) -> Split:
    """Choose the blocks, and the depth of their halo, for a stencil of that reach."""
    lengths = [axis.length for axis in case.domain.axes]
    ndim, is_adaptive = len(lengths), bool(case.time.tolerance)
    grain = case.domain.cells_per_frame_cell ** (ndim - 1), case.domain.cells_per_frame_cell
    decomposition = Decomposition.choose((prod(lengths[:-1]), lengths[-1]), ranks, grain)
    if ranks == 1 and is_small(decomposition.shape):
        return Split(decomposition, 0)
    # Some stages must be taken with no message in between: all those of a fixed step, and the
    # last few of an adaptive one.
    least = reach * (LAST_LEVELS if is_adaptive else len(METHODS[case.time.method]))
    if needs_single_steps:
        return Split(decomposition, least)
    thinnest = min(decomposition.thinnest(axis) for axis in (1, 0)[:ndim])
    depth = min(PREFERRED_HALO[ndim], max(thinnest // _BLOCK_PER_HALO, _CHEAP_HALO[ndim]))
    useful = reach if is_adaptive else least  # Only multiples of this are of any use.
    return Split(decomposition, max(least, depth // useful * useful))


def require_room(
    case: GridKeys, landscape: Landscape, scheme: Scheme, comm: Communicator, needs: Needs
) -> None:
    """Refuse a grid that does not fit in memory with this scheme. All ranks call this."""
    shape, domain = landscape.grid.shape, case.domain
    decomposition, halo = split_grid(case, comm.size, scheme.reach, scheme.needs_single_steps)
    past_fields = history_slots(scheme, shape, case.time.moments_kept)
    past_fields *= len(remembered_species(scheme))
    rows, columns = map(len, decomposition.block(comm.rank))
    planes = needs.copies * len(scheme.species) + len(scheme.planes) + past_fields
    padded = prod(padded_shape(scheme, (rows, columns), halo))
    rings = values_in_rings(scheme, (rows, columns), halo, needs.rings)
    per_cell = 2 + 16 * scheme.masked + 20 * scheme.is_cut  # for the swings and the patches

    width = "" if domain.spacing else f" of {domain.cell_width:g}, as its data or frames do,"
    extras = []
    remedy = "Use a smaller size, a wider spacing or more nodes."
    if radius := max(
        (mean.radius.constant() for mean in landscape.means if mean.radius), default=0
    ):
        extras.append(f"a halo of {scheme.reach} cells for a mean's radius of {radius:g}")
        remedy += " The halo shrinks with the radius, and a mean over the whole habitat needs none."
    if past_fields:
        extras.append(f"a history of {past_fields:.3g} fields for its delays")
        shorter = "a smaller time.history" if scheme.is_adaptive else "a longer time.step"
        remedy += f" The history shrinks with {shorter}."
    needed = 8 * (planes * padded + rings) + per_cell * rows * columns
    cause = f"{domain.describe()} has {prod(shape):.3g} cells{width} and"
    cause += f", with {' and '.join(extras)}," if extras else ""
    require_memory(comm, needed, cause, remedy)


def require_room_for_draft(case: GridCase, comm: Communicator) -> None:
    """The same from the keys alone, before any cell is looked at. If no spacing is chosen yet, it
    is for the widest that could be. All ranks call this."""
    lengths = [axis.length for axis in case.domain.axes]
    if max(lengths) ** len(lengths) <= _QUICKLY_LAID:  # A radius may make the grid that square.
        return
    if not case.time.step:  # Adaptive steps are also set up just to choose a fixed one.
        case = case.with_steps(tolerance=case.time.tolerance or DEFAULT_TOLERANCE)
    landscape = case.landscape()
    with comm.sharing_errors():
        scheme = landscape.draft(case.equations(landscape))
    stepper = AdaptiveStepper if scheme.is_adaptive else FixedStepper
    require_room(case, landscape, scheme, comm, stepper.NEEDS)


class BlockLayout:
    """The sizes of a run's arrays. Making one refuses a grid that does not fit in memory. It is
    collective, and allocates nothing."""

    def __init__(self, case: GridKeys, system: System, comm: Communicator, needs: Needs) -> None:
        scheme, shape = system.scheme, system.landscape.grid.shape
        require_room(case, system.landscape, scheme, comm, needs)
        self.system, self.cells = system, prod(shape)
        self.swing_scale = system.make_detector().swing_scale
        self.split = split_grid(case, comm.size, scheme.reach, scheme.needs_single_steps)
        slots = history_slots(scheme, shape, case.time.moments_kept)
        self.whole = Whole(shape, seed=case.seed, history_slots=slots)
        self._past_fields = slots * len(remembered_species(scheme))

    def checkpoint_arrays(self, axes: tuple[Axis, ...]) -> dict[str, ArraySpec]:
        """The arrays of which `Block.checkpoint_pieces` gives this rank's parts."""
        arrays = dict.fromkeys(self.system.names, ArraySpec(axes, "float64"))
        arrays["swings"] = ArraySpec(axes, "uint16")
        if self._past_fields:
            past = Axis("past states", self._past_fields)
            arrays[_HISTORY] = ArraySpec((axes[0], past, *axes[1:]), "float64")
        return arrays

    def stepper_of_one_cell(self, make_stepper: Callable[..., Stepper]) -> Stepper:
        """It has the same kernels as any other, so a call of it compiles them."""
        whole = Whole(history_slots=min(self.whole.history_slots, 4))
        scheme, walls = self.system.scheme, Box(0, 1, 0, 1)
        return make_stepper(scheme, (1, 1), 0, walls, self.swing_scale, whole)


class Block(Generic[Stepper]):
    """Making one allocates it. All ranks call each method together, except for `values` and those
    that give pieces."""

    def __init__(
        self,
        comm: Communicator,
        layout: BlockLayout,
        stopwatch: Stopwatch,
        make_stepper: Callable[..., Stepper],
    ) -> None:
        self.comm, self.system, self._stopwatch = comm, layout.system, stopwatch
        self.grid, scheme = self.system.landscape.grid, self.system.scheme
        decomposition, halo = layout.split
        self.rows, self.columns = decomposition.block(comm.rank)
        (height, width), top, left = self.grid.shape, self.rows.start, self.columns.start

        shape = len(self.rows), len(self.columns)
        walls = opened(Box(-top, height - top, -left, width - left), self.grid.periodic)
        sum_over_ranks = (lambda sums: self.reduce([sums])) if comm.size > 1 else None
        whole = layout.whole._replace(first_cell=(top, left), pool=sum_over_ranks)
        self.stepper = stepper = make_stepper(scheme, shape, halo, walls, layout.swing_scale, whole)
        # Where the first entry of a padded array lies in the whole grid.
        self.corner = top - stepper.origin[0], left - stepper.origin[1]
        self.patches = self._lay_out_landscape(decomposition)
        self.habitat_cells = float(sum(self.patches.cells))  # its area
        if scheme.is_cut:
            (self.habitat_cells,) = self.exact_totals([self._piece(np.broadcast_to(1.0, shape))])
        stepper.count_habitat(self.habitat_cells)

        depth, self._has_halo = max(halo, scheme.reach), bool(halo)
        rim = decomposition, (depth * (scheme.ndim - 1), depth), stepper.origin, self.grid.periodic
        self._exchange = HaloExchange(comm, *rim, len(scheme.species), np.float64)
        if remembered := len(stepper.history.species):
            self._past_exchange = HaloExchange(comm, *rim, remembered, np.float64)

    def _lay_out_landscape(self, decomposition: Decomposition) -> Patches:
        """Fill the planes of all that varies with place. A mask's plane gets the patch numbers."""
        stepper, scheme = self.stepper, self.system.scheme
        with self.comm.sharing_errors():
            for values, tree in zip(stepper.memory.landscape, scheme.planes, strict=True):
                self.grid.fill(Piece(values, self.corner), tree)
        patches = Patches(1, [prod(self.grid.shape)], [(0, 0)])
        if scheme.masked:
            mask, is_open = stepper.planes[HABITAT.index], self._open_faces()
            patches = number_patches(self.comm, decomposition, self.grid.periodic, mask, is_open)
        stepper.meter.tell_patches_apart(len(patches.cells))
        return patches

    def _open_faces(self) -> NDArray[np.bool_] | None:
        """As `number_patches` takes them, if the mask cuts cells."""
        if not ((habitat := self.system.landscape.habitat) and habitat.is_cut):
            return None
        is_open = np.zeros((2, len(self.rows), len(self.columns)), bool)
        for plane, axis in zip(is_open[::-1], self.system.landscape.scope.axes, strict=False):
            piece = Piece(plane, (self.rows.start, self.columns.start))
            self.grid.fill(piece, habitat.opening(FORWARD[axis]))
        return is_open

    @property
    def shares(self) -> Piece:
        """Each cell's share of habitat, shaped like a piece of a frame. It is 0 outside a mask, and
        1 in a whole cell. A total is the sum of share times density, times a cell's area."""
        planes, scheme = self.stepper.planes, self.system.scheme
        if scheme.is_cut:
            return self._piece(planes[SHARE.index])
        if scheme.masked:
            return self._piece(1.0 * (planes[HABITAT.index] != 0))
        return self._piece(np.broadcast_to(1.0, (len(self.rows), len(self.columns))))

    def exact_totals(self, pieces: Collection[Piece]) -> list[float]:
        """The sum over the grid of each of these fields, with each cell counted by its share. It
        has the same bits on any number of ranks."""
        digits = np.zeros((len(pieces), DIGITS), np.int64)
        shares = self.shares.slabs() if self.system.scheme.is_cut else None
        for of_field, piece in zip(digits, pieces, strict=True):
            for index, slab in enumerate(piece.slabs()):
                add_values(of_field, slab.values * shares[index].values if shares else slab.values)
        self.reduce([digits])
        return list(map(take_sum, digits))

    def fill_start(self) -> list[bool]:
        """Take the case's start. Returns by species whether all of it lay outside the mask."""

        def is_present() -> NDArray:
            found = np.array([field.any() for field in self.stepper.fields], np.int64)
            self.comm.allreduce_max(found)
            return found

        memory = self.stepper.memory
        memory.swings[...] = 0
        with self.comm.sharing_errors():
            self.system.model.fill_start(self.pieces(self.stepper.fields))
        if not self.system.scheme.masked:
            return [False] * len(self.system.names)
        was_present = is_present()
        np.copyto(self.stepper.padded(), 0, where=memory.landscape[HABITAT.index] == 0)
        return (was_present > is_present()).tolist()

    def pieces(self, fields: NDArray) -> dict[str, Piece]:
        """By name, the species in this array [species, row, column], which has no halo."""
        return dict(zip(self.system.names, map(self._piece, fields), strict=True))

    def checkpoint_pieces(self) -> dict[str, Piece]:
        """They are views, so a resume can read into them."""
        pieces = self.pieces(self.stepper.fields)
        pieces["swings"] = self._piece(self.stepper.memory.swings)
        if len(self.stepper.history.planes):
            pieces[_HISTORY] = self._piece_of_history()
        return pieces

    def _piece(self, values: NDArray) -> Piece:
        """A line is held as a plane of one row, or of none on a rank that has no cells."""
        if self.system.scheme.ndim == 1:
            return Piece(values[0] if len(values) else values.reshape(0), (self.columns.start,))
        return Piece(values, (self.rows.start, self.columns.start))

    def _piece_of_history(self) -> Piece:
        """Its first axis is split like that of a field. Its second has each past field in turn."""
        planes = self.stepper.history.planes
        values = planes.reshape(prod(planes.shape[:2]), *planes.shape[2:])[self.stepper.window]
        if self.system.scheme.ndim == 1:
            line = values[:, 0] if values.shape[1] else values.reshape(len(values), 0)
            return Piece(line.T, (self.columns.start, 0))
        return Piece(values.swapaxes(0, 1), (self.rows.start, 0, self.columns.start))

    def fill_halos(self, *roles: int) -> None:
        """Of the copies of the block that play these roles; by default, of the state."""
        self._stopwatch.charge("compute")
        for role in roles or [0]:
            self._exchange.fill(self.stepper.padded(role))
        self._stopwatch.charge("exchange")

    def fill_halos_of_history(self, slots: NDArray) -> None:
        self._stopwatch.charge("compute")
        for planes in slots if self._has_halo else ():
            self._past_exchange.fill(planes)
        self._stopwatch.charge("exchange")

    def reduce(self, sums: Sequence[NDArray] = (), maxima: Sequence[NDArray] = ()) -> None:
        """Replace each array by its sum, or by its maximum, over the ranks."""
        if self.comm.size > 1:
            self._stopwatch.charge("compute")
            _in_one_message(self.comm.allreduce_sum, sums)
            _in_one_message(self.comm.allreduce_max, maxima)
            self._stopwatch.charge("exchange")

    def look_at_state(self, time: float, steps: int = 0) -> None:
        """Get ready for `values` to give a cell's neighbours, and its means and delays."""
        self.fill_halos()
        self.stepper.look_at_state(time, steps)

    def values(self, field: Field, rows: NDArray, columns: NDArray) -> NDArray[np.float64]:
        """A field in some cells of this block, which are given by their place in the whole grid."""
        top, left = self.corner
        if field.species >= len(self.system.names):
            return self.stepper.derived_in(field, rows - top, columns - left)
        rows, columns = self.grid.within_walls(rows + field.offset[0], columns + field.offset[1])
        return self.stepper.padded()[field.species, rows - top, columns - left]

    def gather(
        self, rows: Sequence[int], columns: Sequence[int], fields: Sequence[Field]
    ) -> NDArray[np.float64]:
        """A small window of the grid as [field, row, column], whichever ranks hold it."""
        window = np.zeros((len(fields), len(rows), len(columns)))
        for down, across in np.ndindex(window.shape[1:]):
            row, column = rows[down] % self.grid.shape[0], columns[across] % self.grid.shape[1]
            if row in self.rows and column in self.columns:
                cell = np.array([row]), np.array([column])
                window[:, down, across] = [self.values(each, *cell)[0] for each in fields]
        self.comm.allreduce_sum(window)
        return window

    def describe(self, cell: Cell) -> str:
        """For a message: where a cell is, and what it holds."""
        species = list(map(Field, range(len(self.system.names))))
        values = self.gather([cell[0]], [cell[1]], species).ravel()
        held = ", ".join(f"{n} = {v:.4g}" for n, v in zip(self.system.names, values, strict=True))
        return f"{self.grid.place(*cell)} ({held})"


def _in_one_message(allreduce: Callable[[NDArray], None], parts: Sequence[NDArray]) -> None:
    if not parts:
        return
    allreduce(joined := np.concatenate([part.ravel() for part in parts]))
    for part in parts:
        part[...], joined = joined[: part.size].reshape(part.shape), joined[part.size :]
