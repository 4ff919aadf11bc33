"""The memory of one rank's block: copies of its state, rings of rows, and the landscape.

A *ring* holds only the last few rows of a stage, each new one in place of the oldest. The
*landscape* is the planes of values that depend on place alone.

A *buffer* is a copy or a ring. Kernels find its rows through a table of their addresses, in which a
row beyond a wall is its image inside, and a ring's rows repeat. So they need to know of neither.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.arrays import (
    Doubles,
    Doubles1D,
    Doubles3D,
    Doubles4D,
    Integers1D,
    aligned_zeros,
)
from kernels.compile.structs import Struct
from kernels.compile.target import WIDTH
from kernels.grid.discretise import discs
from kernels.grid.discretise.derived import Faces, NearMean
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.memory.geometry import FAR, Box, Geometry

MOST_EARLIER = 4  # states that a stage reads, besides the one before it


def _record(**fields: Any) -> np.dtype:
    """The layout of a record that Python, numba and the band kernels all read."""
    return np.dtype(list(fields.items()))


BUFFER = _record(
    rows=int,  # the address of its table of rows
    shift=int,  # bytes to add to each, since a ring holds only the present strip
    plane_bytes=int,  # from one species to the next
)
# A *level* is one stage of a pass. Its stencil reads the buffer that the level before it wrote.
LEVEL = _record(
    kernel=int,  # the address of its band kernel
    numbers=int,  # and of that kernel's constants
    out=int,  # the number of the buffer that it writes
    earlier=int,  # how many levels before the stencil's it also reads, in its own cell
    careful=int,  # whether a fixed stage tests each cell, or only flags a row
    time=float,
    start_time=float,  # of the step
    gain=float,  # the rate's factor in an adaptive stage; the floor's share in a fixed one
    step=float,
    rate_scale=float,  # the factor on a cell's reaction rate, in the test of its relative error
    start_weight=float,  # of the step's start, in the estimate of the error
    weights=(float, MOST_EARLIER),  # of the earlier levels
    # The rest is for derived fields.
    number=int,  # its own place among the levels
    phase=int,
    count=int,  # of the fixed steps or the kicks of noise so far
    moment=float,  # its time within a fixed step, from 0 to 1
    noise_scale=float,  # 0 in a stage that has no noise
    derived=int,  # the address of the planes that hold them, for the present band
    derived_plane_bytes=int,
    derived_row_bytes=int,
)
# A level's phases. In the last two it only sums a mean over the habitat: see `wavefront.run_pass`.
STEPPING, SCANNING, SUMMING, CLOSING = range(4)
# How one derived field is worked out. A band kernel writes its operand, such as the f of mean(f),
# and one of the `routines` does the rest. Pairs are (rows, columns), and fours are like a `Box`.
DERIVED = _record(
    # These are the same for all fields.
    scratch=int,  # the address of the planes
    rounds=int,  # how deeply means over the habitat are nested
    pool=int,  # the address of a function that adds their sums over the ranks, if any
    operand_plane=int,
    reach=(int, 2),
    wraps=(int, 2),
    walls=(int, 4),
    closed=(int, 4),  # the walls, without those that wrap
    # Every field has its own of these.
    kernel=int,
    numbers=int,
    routine=int,
    plane=int,  # that it fills
    is_for_steps=int,  # A scan does not need it.
    margin=(int, 4),  # how far beyond a band it is read
    operand_margin=(int, 4),
    table=int,  # an address, whose meaning its routine gives
    table_length=int,
    # For the flux through faces:
    toward=(int, 2),
    # For means:
    is_summed=int,  # It is over the whole habitat.
    means=int,
    habitat_cells=float,  # the sum of the cells' shares
    mask=int,  # the address of a plane that is 0 outside the habitat, if any
    is_cut=int,  # That plane holds the shares.
    mask_row_bytes=int,
    # For delays:
    past=int,  # the address of the history
    slots=int,
    slot_bytes=int,
    past_row_bytes=int,
    has_rates=int,  # Each state in the history is followed by its rate.
    delay=float,  # in steps if those are fixed, and else in time
    least=float,  # Interpolation must not take a density below 0.
    # For noise:
    key=int,  # of its random stream
    is_exponential=int,
    corner=(int, 2),  # the place of the padded block in the whole grid
    shape=(int, 2),  # of the whole grid
)
SOURCES = 2  # The levels begin with entries that only name the buffers that a pass starts from.

# Deeper passes save memory traffic and messages but repeat more cells along a strip's sides.
PREFERRED_HALO = {1: 128, 2: 20}  # by ndim
_STRIP_WIDTH = 2048
_BAND_BYTES = 2**16
_MOST_LEVELS = 256
MOST_STEPS_WITH_HISTORY = 64  # in a pass over a small grid
_LEAST_BAND_WITH_DERIVED = 16  # It works those out for some rows beyond it too.
_SMALL = 2**15  # cells
_LINE = 8  # float64 values in a cache line


class Tiling(NamedTuple):
    """How a pass goes over a block: see `wavefront`."""

    levels: int  # at most
    strip_width: int
    band: int  # rows


class Memory(Struct):
    """A block as kernels are given it."""

    geometry: Geometry
    tiling: Tiling
    copies: Doubles4D  # [copy, species, row, column], padded
    roles: Integers1D  # which copy plays each part; the first holds the state
    buffers: Annotated[NDArray, BUFFER, 1]  # the copies, then the rings
    levels: Annotated[NDArray, LEVEL, 1]
    derived: Annotated[NDArray, DERIVED, 1]
    landscape: Doubles3D  # [plane, row, column], padded alike
    is_masked: bool  # The first plane then numbers the patches from 1, with 0 outside them.
    is_cut: bool  # The second then has each cell's share of habitat.
    sizes: Doubles1D  # each species' unit in the scan and in the floor's tally
    doublings: Integers1D  # by which each species is held magnified
    tally: Doubles3D  # [kind, species, lane], for what a pass measures
    swings: Annotated[NDArray, np.uint16, 2]  # for each cell, how it has risen and fallen


class Needs(NamedTuple):
    """How many of each a method of stepping asks for."""

    copies: int
    rings: int
    tallies: int


def is_small(shape: tuple[int, int]) -> bool:
    """Whether a whole grid stays in cache, so that a pass may take each level over all of it."""
    return shape[1] <= _STRIP_WIDTH and math.prod(shape) <= _SMALL


def padded_shape(scheme: Scheme, shape: tuple[int, int], halo: int) -> tuple[int, int]:
    """A block's rows and columns in memory: halo, wall cells and room for whole vectors."""
    top, left = _origin(scheme, halo)
    return shape[0] + 2 * top, _pitch(shape[1] + 2 * left)


def scratch_shape(scheme: Scheme, shape: tuple[int, int], halo: int) -> tuple[int, int, int]:
    """Of the planes for a band's derived fields, and for the work on them."""
    kinds = set(map(type, scheme.derived.values()))
    spare = 2 * len(discs.PLANES) if NearMean in kinds else bool(kinds - {Faces})
    rows, columns = _ring_shape(scheme, shape, halo, 2)
    return scheme.spare_field.species - len(scheme.species) + spare, rows + 1, columns


def _ring_shape(scheme: Scheme, shape: tuple[int, int], halo: int, reaches: int) -> tuple[int, int]:
    tiling, left = _tiling(scheme, shape, halo), _origin(scheme, halo)[1]
    rows = min(padded_shape(scheme, shape, halo)[0], tiling.band + scheme.row_reach * reaches)
    return rows, _pitch(tiling.strip_width + 2 * left)


def values_in_rings(scheme: Scheme, shape: tuple[int, int], halo: int, rings: int) -> int:
    """How many float64 values the rings hold, together with the planes for derived fields."""
    ring = _ring_shape(scheme, shape, halo, _tiling(scheme, shape, halo).levels + 1)
    planes = rings * len(scheme.species)
    return planes * math.prod(ring) + math.prod(scratch_shape(scheme, shape, halo))


class Buffers:
    """Blocks are [species, row, column], with one row in 1D. `walls` is the domain, counted from
    the block's first cell, and `opened` where it is periodic. `halo` cells around the block must be
    up to date before a pass, except beyond a wall. With no halo, the block is the whole grid.
    """

    def __init__(
        self, scheme: Scheme, shape: tuple[int, int], halo: int, walls: Box, needs: Needs
    ) -> None:
        species, padded = len(scheme.species), padded_shape(scheme, shape, halo)
        self.origin = top, left = _origin(scheme, halo)
        self.window = np.s_[:, top : top + shape[0], left : left + shape[1]]

        block, corner = Box(top, top + shape[0], left, left + shape[1]), (top, top, left, left)
        wraps = not halo and walls.stop_row == FAR, not halo and walls.stop_column == FAR
        walls = Box(*np.add(walls, corner).tolist()) if halo else block
        self.geometry = Geometry(block, walls, wraps, species, scheme.reach, scheme.row_reach)
        self.tiling = tiling = _tiling(scheme, shape, halo)

        copies = aligned_zeros(needs.copies, species, *padded)
        slots, pitch = _ring_shape(scheme, shape, halo, tiling.levels + 1)
        self._rings = aligned_zeros(needs.rings, slots, species, pitch).swapaxes(1, 2)
        planes, rows = [*copies, *self._rings], _images(padded[0], self.geometry)
        self._rows = [each.ctypes.data + rows % each.shape[1] * each.strides[1] for each in planes]
        table = [(r.ctypes.data, 0, p.strides[0]) for r, p in zip(self._rows, planes, strict=True)]
        self.memory = Memory(
            geometry=self.geometry,
            tiling=tiling,
            copies=copies,
            roles=np.arange(needs.copies),
            buffers=np.array(table, BUFFER),
            levels=np.zeros(SOURCES + tiling.levels, LEVEL),
            derived=np.zeros(len(scheme.derived), DERIVED),
            landscape=aligned_zeros(len(scheme.planes), *padded),
            is_masked=scheme.masked,
            is_cut=scheme.is_cut,
            sizes=np.ones(species),
            doublings=np.zeros(species, np.int64),
            tally=np.zeros((needs.tallies, species, WIDTH)),
            swings=np.zeros(shape, np.uint16),
        )
        self.memory.levels["number"] = np.arange(len(self.memory.levels))

    def padded(self, role: int = 0) -> Doubles:
        """A view that is stale after a pass, as are `fields`."""
        return self.memory.copies[self.memory.roles[role]]

    @property
    def fields(self) -> Doubles:
        """The state without its halo."""
        return self.padded()[self.window]

    @property
    def planes(self) -> Doubles:
        """The same view of the landscape."""
        return self.memory.landscape[self.window]


def _tiling(scheme: Scheme, shape: tuple[int, int], halo: int) -> Tiling:
    """Strips and bands of a size that stays in cache. A small grid with no halo is one band."""
    width = max(1, shape[1])
    if not halo:
        return Tiling(_MOST_LEVELS, _whole_lines(width), shape[0] + scheme.reach * _MOST_LEVELS)
    least_band = max(_LEAST_BAND_WITH_DERIVED, scheme.row_reach) if scheme.derived else 1
    strips = max(1, round(width / max(_STRIP_WIDTH, 8 * halo)))
    strip_width = _whole_lines(math.ceil(width / strips))
    band = max(least_band, _BAND_BYTES // (8 * len(scheme.species) * strip_width))
    return Tiling(halo // scheme.reach, strip_width, band)


def _images(rows: int, geometry: Geometry) -> NDArray[np.int64]:
    """For each padded row, the one that stands for it."""
    first = max(geometry.walls.first_row, -rows)
    length, index = min(geometry.walls.stop_row, 2 * rows) - first, np.arange(rows) - first
    if geometry.wraps[0]:
        return first + index % length
    return first + np.minimum(index % (2 * length), (-1 - index) % (2 * length))


def _origin(scheme: Scheme, halo: int) -> tuple[int, int]:
    """The block's first row and column in memory. Columns have room for a vector read ahead."""
    depth = max(halo, scheme.reach)
    return depth * (scheme.ndim - 1), _whole_lines(depth) + 2 * _LINE


def _whole_lines(cells: int) -> int:
    return -(-cells // _LINE) * _LINE


def _pitch(cells: int) -> int:
    """An odd number of cache lines, so that rows above one another use different cache sets."""
    return _whole_lines(cells) | _LINE
