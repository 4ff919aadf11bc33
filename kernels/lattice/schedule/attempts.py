"""Which attempts a step makes, and in what order. They depend on the seed and the step alone.

If each attempt picked its site from the whole lattice, every rank would have to draw all of them to
find its own. So the lattice is covered with equal *tiles*, laid down at a new random offset in
every step so that no place is special. A step has many *rounds*. In each, every tile in turn makes
one attempt, at a random one of its sites.

Attempt number n takes the n-th number of a SplitMix64 stream, which is a function of key + n *
COUNTER_STRIDE. That second term is called its *stride* here. So a rank can make just the attempts
of its own tiles, and they are the same as on one rank.

In continuous time, a tile makes a random number of attempts in a round instead: see `bursts`.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, helper, inlined
from kernels.compile.random_streams import COUNTER_STRIDE, scramble
from kernels.lattice.window import COLUMNS, ROWS, Window

_TILE_SIDE, _LONGEST_SIDE = 64, 1024  # The second is for the tiles of a thin lattice or a ring.
_LARGE_LATTICE = 1024  # From here on tiles are half as wide, so that a rank's margin spans less.
_FEWEST_ROUNDS = 256
BATCH = 512  # attempts decoded at once
# An attempt is accepted or not by a uniform number. Its leading 15 bits, the *coarse* part, come
# free with the site and decide nearly all attempts. The fine part is drawn only when needed.
COARSE_LEVELS = 1 << 15


class Tiling(NamedTuple):
    """How a lattice is cut into tiles. Pairs are (rows, columns). Where the last tile overhangs the
    lattice, attempts are *void*: they do nothing."""

    lattice: tuple[int, int]  # its size in sites
    tile: tuple[int, int]  # the size of one tile
    counts: tuple[int, int]  # the number of tiles
    rounds: int  # in a step

    @property
    def rate(self) -> float:
        """Attempts per site and step."""
        return self.rounds / (self.tile[0] * self.tile[1])


def choose_tiling(
    lattice: tuple[int, int], attempts_per_site: float, highest_rate: float
) -> Tiling:
    """The tiling for a lattice of this size. It does not depend on the number of ranks.

    A lattice of one tile makes all `attempts_per_site`, exactly as in plain random sequential
    updating. One of several tiles thins them: if no pair of sites changes faster than
    `highest_rate` per step, the other attempts would be refused whatever the state. They are left
    out, and the rest are accepted that much more often.
    """
    short = min(lattice)
    usual = _TILE_SIDE // 2 if short >= _LARGE_LATTICE else _TILE_SIDE
    longest = min(_LONGEST_SIDE, usual**2 // min(short, usual))
    down, across = (ceil(side / (usual if side == short else longest)) for side in lattice)
    tile = ceil(lattice[0] / down), ceil(lattice[1] / across)
    area = tile[0] * tile[1]
    rounds = ceil(attempts_per_site * area)
    if down * across > 1:
        rounds = min(rounds, max(_FEWEST_ROUNDS, ceil(highest_rate * area)))
    return Tiling(lattice, tile, (down, across), rounds)


class StreamKeys(NamedTuple):
    """The keys of a run's three random streams."""

    tile_offsets: np.uint64
    attempts: np.uint64
    acceptance: np.uint64  # the fine part of an attempt's uniform number


class Segment(NamedTuple):
    """A part of one step, from round `first` up to `end`. With bursts, these count ticks."""

    step: int
    first: int
    end: int


class Batch(NamedTuple):
    """Decoded attempts, as many as there are `strides`."""

    sites: NDArray[np.uint32]  # flat indices in the window
    neighbours: NDArray[np.uint32]
    coarse: NDArray[np.uint32]  # the coarse part of the uniform number; COARSE_LEVELS if void
    strides: NDArray[np.uint64]
    fine_key: np.uint64  # This plus an attempt's stride gives the fine part.


@inlined
def uniform_of(coarse: np.uint32, fine_state: np.uint64) -> float:
    """An attempt's uniform number, to 47 bits."""
    fine = np.int64(scramble(fine_state) >> np.uint64(32))
    return float((np.int64(coarse) << 32 | fine) * (2.0**-32 / COARSE_LEVELS))


@helper
def tiles_along(tiling: Tiling, window: Window, axis: int, offset: int) -> NDArray[np.int64]:
    """The tiles along an axis that overlap the window, when tile 0 begins at `offset` in it."""
    length, side = tiling.lattice[axis], tiling.tile[axis]
    begins = (length - offset) % length  # among the tiles
    ends = begins + window.shape[axis] - 1
    first, last = begins // side, min(ends, length - 1) // side
    again = min((ends - length) // side + 1, first) if ends >= length else 0  # around the lattice
    found = np.empty(again + last + 1 - first, np.int64)
    for n in range(found.size):
        found[n] = n if n < again else first + n - again
    return found


@helper
def list_tiles(
    tiling: Tiling, window: Window, offsets: tuple[int, int]
) -> tuple[NDArray[np.int32], NDArray[np.uint64], int]:
    """The window's tiles in order, repeated for as many rounds as fill a batch.

    Returns their corners as [axis, entry], counted from the corner of tile 0; their strides within
    the step; and the number of rounds listed.
    """
    rows = tiles_along(tiling, window, ROWS, offsets[0])
    columns = tiles_along(tiling, window, COLUMNS, offsets[1])
    rounds = min(tiling.rounds, max(1, BATCH // (rows.size * columns.size)))
    corners = np.empty((2, rounds * rows.size * columns.size), np.int32)
    strides, entry = np.empty(corners.shape[1], np.uint64), 0
    for turn in range(rounds):
        for row in rows:
            for column in columns:
                corners[0, entry], corners[1, entry] = row * tiling.tile[0], column * tiling.tile[1]
                number = (turn * tiling.counts[0] + row) * tiling.counts[1] + column
                strides[entry] = np.uint64(number) * COUNTER_STRIDE
                entry += 1
    return corners, strides, rounds


@inlined
def _place(
    bits: np.uint32,
    corner: int,
    towards: int,
    offset: int,
    tiling: Tiling,
    window: Window,
    axis: int,
) -> tuple[bool, np.int32, np.int32]:
    """Turn random bits into a site of a tile, along one axis. Returns whether the window makes this
    attempt, the site's coordinate in the window, and that of its neighbour at the step `towards`.
    """
    length, extent = np.int32(tiling.lattice[axis]), np.int32(window.shape[axis])
    scaled = np.uint32(np.uint32(bits >> 10) * np.uint32(tiling.tile[axis]))
    among_tiles = np.int32(corner + (scaled >> np.uint32(22)))
    site = np.int32(among_tiles + np.int32(offset))
    site = np.int32(site - length if site >= length else site)
    inside = (site >= np.int32(window.idle[axis])) & (site < np.int32(extent - window.idle[axis]))
    other = np.int32(site + towards)
    other = np.int32(extent - 1 if other < 0 else 0 if other == extent else other)
    return bool((among_tiles < length) & inside), site, other


@borrowing
def decode(
    state: np.uint64,
    rows: NDArray[np.int32],
    columns: NDArray[np.int32],
    offsets: tuple[int, int],
    tiling: Tiling,
    window: Window,
    batch: Batch,
) -> None:
    """Fill in the site, the neighbour and the coarse uniform number of each attempt of a batch.
    `rows` and `columns` have the corner of each attempt's tile, and `state` is the stream's key.

    An attempt's 64 random bits are 22 for each coordinate, 3 for the direction and 15 for the
    uniform number. The loop has no branch and casts to 32 bits throughout, so that it vectorises.
    """
    sites, others, coarse, strides, _ = batch
    pitch = np.int32(window.pitch)
    has_rows, has_diagonals = np.uint32(window.neighbours > 2), np.uint32(window.neighbours > 4)
    for n in range(strides.size):
        bits = scramble(state + strides[n])
        sites[n], others[n] = np.uint32(bits), np.uint32(bits >> np.uint64(32))
    for n in range(strides.size):
        low, high = sites[n], others[n]
        sign, vertical = np.int32(np.int32(low & 2) - 1), np.int32(-np.int32(low & has_rows))
        down, across = np.int32(sign & vertical), np.int32(sign & ~vertical)
        turned = np.int32(-np.int32(low >> np.uint32(2) & has_diagonals))  # by 45 degrees
        down, across = np.int32(down + (across & turned)), np.int32(across - (down & turned))
        row_ok, row, other_row = _place(low, rows[n], down, offsets[0], tiling, window, ROWS)
        column_ok, column, other_column = _place(
            high, columns[n], across, offsets[1], tiling, window, COLUMNS
        )
        # Void attempts go to different sites, since a store to one would hold up the next load.
        real, anywhere = row_ok & column_ok, np.int32(np.int32(high) & np.int32(63))
        sites[n] = np.uint32(row * pitch + column if real else anywhere)
        others[n] = np.uint32(other_row * pitch + other_column if real else anywhere)
        coarse[n] = np.uint32((low & 0x3E0) << 5 | high & 0x3FF if real else COARSE_LEVELS)
