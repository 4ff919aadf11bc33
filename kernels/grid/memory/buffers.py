"""The memory of one rank's block: copies of its state, rings of rows, and the landscape.

A *buffer* is a copy or a ring. Kernels find its rows through a table of their addresses, in which a
row beyond a wall is its image inside, and a ring's rows repeat. So they need to know of neither.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.lanes import WIDTH
from kernels.grid.discretise import discs
from kernels.grid.discretise.derived import Faces, NearMean
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.memory.geometry import FAR, Box, Doubles, Geometry

MOST_EARLIER = 4  # states that a stage reads, besides the one before it

BUFFER = np.dtype([(name, np.int64) for name in ("rows", "shift", "plane_bytes")])
# One stage of a pass. Its stencil reads the buffer that the level before it wrote, and it also
# reads its own cell in those of the `earlier` levels before that.
LEVEL = np.dtype(
    [(name, np.int64) for name in ("kernel", "numbers", "out", "earlier", "careful")]
    + [(name, float) for name in ("time", "start_time", "gain", "step", "caution", "start_weight")]
    + [("weights", float, MOST_EARLIER)]
    # For derived fields: its place among the levels, the fixed steps so far and its moment in the
    # next, the scale of its noise, and the planes that are worked out for the present band.
    + [(name, np.int64) for name in ("number", "phase", "count")]
    + [(name, float) for name in ("moment", "noise_scale")]
    + [(name, np.int64) for name in ("derived", "derived_plane_bytes", "derived_row_bytes")]
)
STEPPING, SCANNING, SUMMING, CLOSING = range(4)  # a level's phases: see `run_pass` for the last two
# How one derived field is worked out. A kernel writes its operand, and a routine does the rest.
DERIVED = np.dtype(
    # The same for all.
    [(name, np.int64) for name in ("scratch", "rounds", "pool", "operand_plane")]
    + [(name, np.int64, 2) for name in ("reach", "wraps")]
    + [(name, np.int64, 4) for name in ("walls", "closed")]  # all, and those that do not wrap
    + [(name, np.int64) for name in ("kernel", "numbers", "routine", "plane", "is_for_steps")]
    + [(name, np.int64, 4) for name in ("margin", "operand_margin")]
    # Of faces, means, delays and noise.
    + [("toward", np.int64, 2), ("table", np.int64), ("table_length", np.int64)]
    + [
        (name, np.int64)
        for name in ("is_summed", "means", "habitat_cells", "mask", "mask_row_bytes")
    ]
    + [(name, np.int64) for name in ("past", "slots", "slot_bytes", "past_row_bytes", "has_rates")]
    + [("delay", float), ("least", float)]
    + [(name, np.int64) for name in ("key", "is_exponential")]
    + [(name, np.int64, 2) for name in ("corner", "shape")]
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


class Memory(NamedTuple):
    copies: Doubles  # [copy, species, row, column], padded
    roles: NDArray[np.int64]  # which copy plays each part; the first holds the state
    buffers: NDArray  # of BUFFER: the copies, then the rings
    levels: NDArray  # of LEVEL
    landscape: Doubles  # [plane, row, column], padded alike
    sizes: Doubles  # each species' unit in the scan and in the floor's tally
    doublings: NDArray[np.int64]  # by which each species is held magnified
    tally: Doubles  # [kind, species, lane], for what a pass measures
    swings: NDArray[np.uint16]
    derived: NDArray  # of DERIVED


class Needs(NamedTuple):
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
    """And in the planes for derived fields."""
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
        self.patches = 1  # If there are more, the first plane numbers them.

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
            copies=copies,
            roles=np.arange(needs.copies),
            buffers=np.array(table, BUFFER),
            levels=np.zeros(SOURCES + tiling.levels, LEVEL),
            landscape=aligned_zeros(len(scheme.planes), *padded),
            sizes=np.ones(species),
            doublings=np.zeros(species, np.int64),
            tally=np.zeros((needs.tallies, species, WIDTH)),
            swings=np.zeros(shape, np.uint16),
            derived=np.zeros(0, DERIVED),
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
    """Columns also have room for a vector that is read ahead."""
    depth = max(halo, scheme.reach)
    return depth * (scheme.ndim - 1), _whole_lines(depth) + 2 * _LINE


def _whole_lines(cells: int) -> int:
    return -(-cells // _LINE) * _LINE


def _pitch(cells: int) -> int:
    """An odd number of cache lines, so that rows above one another use different cache sets."""
    return _whole_lines(cells) | _LINE


def aligned_zeros(*shape: int) -> Doubles:
    count = math.prod(shape)
    memory = np.full(count + _LINE, 0.0)  # Touched now, so that a lack of memory shows at once.
    skip = -memory.ctypes.data % (8 * _LINE) // 8
    return memory[skip : skip + count].reshape(shape)
