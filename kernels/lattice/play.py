"""Makes the attempts of whole steps on a rank's window, one at a time on the current state.

Beyond its own block a rank holds a margin, where it replays its neighbours' attempts. What happens
beyond the margin it cannot know, so the outermost sites are marked DOUBTFUL, and doubt spreads to
whatever an attempt that reads a doubtful site might change. If none reaches the block, the block is
exactly what one process would have computed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import helper, inlined, kernel
from kernels.intrinsics import address_of, prefetch
from kernels.lattice.attempts import BATCH, COARSE_LEVELS, Tiling, Window, decode, list_tiles
from kernels.lattice.game import CODES, PER_GROUPED_NEIGHBOUR
from kernels.random_streams import COUNTER_STRIDE, scramble

DOUBTFUL = 128  # a flag beside a site's code
LOST = 255  # doubtful, and so are all its neighbours: nothing more can happen to it
IDLE_RINGS = 2  # An attempt touches sites two away, so it cannot be made nearer to the edge.
DOUBTFUL_RINGS = 2 * IDLE_RINGS  # what those attempts might have touched

UNLIKE_BONDS = 4  # Tallies are the sites in each of the four states, and then this.

_CACHED_SITES = 1 << 19  # A larger window does not fit in a core's own cache.
_AHEAD = 32  # attempts

Sites = NDArray[np.uint8]
Tallies = NDArray[np.int64]


class Chances(NamedTuple):
    """What an attempt does, by the codes of its site and its neighbour."""

    coarse: NDArray[np.uint16]  # [256 site + neighbour]: from this number up, nothing happens
    cumulative: NDArray[np.float64]  # [site, neighbour, entry of `changes`]
    changes: NDArray[np.int64]


class StreamKeys(NamedTuple):
    tile_offsets: np.uint64
    attempts: np.uint64
    acceptance: np.uint64  # the fine part of an attempt's uniform number


def tabulate(rates: NDArray[np.float64], attempt_rate: float) -> Chances:
    changes = np.flatnonzero(rates.any(axis=(0, 1)))
    cumulative = np.ascontiguousarray(rates[..., changes].cumsum(axis=2) / attempt_rate)
    coarse = np.full((256, 256), COARSE_LEVELS, np.uint16)
    coarse[:CODES, :CODES] = np.ceil(COARSE_LEVELS * cumulative.max(axis=2, initial=0))
    coarse[LOST, LOST if changes.max(initial=0) > 3 else slice(None)] = 0
    return Chances(coarse.ravel(), cumulative, changes)


@inlined
def _neighbours(row: int, column: int, window: Window) -> tuple[int, int, int, int]:
    """Above, left, below and right, as flat indices."""
    (rows, columns), pitch = window.shape, window.pitch
    return (
        (row - 1 if row else rows - 1) * pitch + column,
        row * pitch + (column - 1 if column else columns - 1),
        (row + 1 if row + 1 < rows else 0) * pitch + column,
        row * pitch + (column + 1 if column + 1 < columns else 0),
    )


@inlined
def _owned(row: int, column: int, window: Window, reach: int) -> bool:
    """Whether a site is in the block, or within `reach` of it."""
    (top, left), (height, width) = window.owned_first, window.owned_shape
    return (
        top - reach <= row < top + height + reach and left - reach <= column < left + width + reach
    )


@inlined
def _locate(site: np.uint32, window: Window) -> tuple[int, int]:
    row = np.int64(site // np.uint32(window.pitch))
    return int(row), int(site - row * window.pitch)


@inlined
def _contribution(state: int) -> int:
    """What a site adds to each neighbour's code."""
    return (state & 1) * PER_GROUPED_NEIGHBOUR[0] + (state >> 1 & 1) * PER_GROUPED_NEIGHBOUR[1]


@inlined
def _change(sites: Sites, site: np.uint32, change: int, window: Window, tallies: Tallies) -> None:
    row, column = _locate(site, window)
    old = np.int64(sites[site] & 3)
    new = old ^ change
    sites[site] ^= change
    shift, bonds = _contribution(new) - _contribution(old), 0
    for index in _neighbours(row, column, window):
        code = np.int64(sites[np.uint64(index)])
        sites[np.uint64(index)] = code + shift
        bonds += int(code & 3 == old) - int(code & 3 == new)
    if _owned(row, column, window, 0):
        tallies[np.uint64(old)] -= 1
        tallies[np.uint64(new)] += 1
        tallies[UNLIKE_BONDS] += bonds


@inlined
def _doubt(sites: Sites, site: np.uint32, window: Window) -> bool:
    """Mark a site that may have changed, and its neighbours. Returns whether that hit the block."""
    row, column = _locate(site, window)
    sites[site] = LOST
    for index in _neighbours(row, column, window):
        sites[np.uint64(index)] |= DOUBTFUL
    return _owned(row, column, window, 1)


@helper
def _make_attempts(
    sites: Sites,
    batch: NDArray[np.uint32],
    state: np.uint64,
    strides: NDArray[np.uint64],
    chances: Chances,
    window: Window,
    tallies: Tallies,
) -> bool:
    """Most attempts are two loads and one look-up. Returns False if doubt reached the block."""
    coarse_chance, cumulative, changes = chances
    firsts, seconds, coarse = batch[0], batch[1], batch[2]
    moves_neighbour = changes.size > 0 and changes[-1] > 3
    first_site, uncached = address_of(sites), sites.size > _CACHED_SITES
    for n in range(strides.size):
        if uncached:  # Each accepted attempt is a wrong guess, which stops the CPU looking ahead.
            prefetch(first_site + firsts[n + _AHEAD])
            prefetch(first_site + seconds[n + _AHEAD])
        site, other = firsts[n], seconds[n]
        code, other_code = np.uint64(sites[site]), np.uint64(sites[other])
        if coarse[n] >= coarse_chance[code << np.uint64(8) | other_code]:
            continue
        if (code | other_code) & np.uint64(DOUBTFUL):
            if _doubt(sites, site, window) or (moves_neighbour and _doubt(sites, other, window)):
                return False
            continue
        fine = np.int64(scramble(state + strides[n]) >> np.uint64(32))
        uniform = (np.int64(coarse[n]) << 32 | fine) * (2.0**-32 / COARSE_LEVELS)
        entry = 0
        for candidate in range(changes.size):
            entry += int(uniform >= cumulative[code, other_code, candidate])
        if entry < changes.size:
            if changes[entry] & 3:
                _change(sites, site, changes[entry] & 3, window, tallies)
            if changes[entry] >> 2:
                _change(sites, other, changes[entry] >> 2, window, tallies)
    return True


@kernel
def play(
    sites: Sites,
    window: Window,
    tiling: Tiling,
    chances: Chances,
    keys: StreamKeys,
    first_step: int,
    tallies: Tallies,
    stop_at: int,
) -> int:
    """Take len(tallies) - 1 steps, carrying the block's tallies from each row to the next.

    Returns the steps taken: fewer once a state has `stop_at` sites, and 0 if doubt reached the
    block.
    """
    batch = np.zeros((3, BATCH + _AHEAD), np.uint32)
    tiles = np.uint64(tiling.counts[0] * tiling.counts[1])
    for taken in range(len(tallies) - 1):
        step = np.uint64(first_step + taken)
        shift = scramble(keys.tile_offsets + step * COUNTER_STRIDE)
        offsets = (
            (np.int64(shift >> np.uint64(32)) - window.origin[0]) % tiling.lattice[0],
            (np.int64(np.uint32(shift)) - window.origin[1]) % tiling.lattice[1],
        )
        corners, strides, listed = list_tiles(tiling, window, offsets)
        now = tallies[taken + 1]
        for index in range(now.size):
            now[index] = tallies[taken, index]
        for turn in range(0, tiling.rounds, listed):
            ahead = (step * np.uint64(tiling.rounds) + np.uint64(turn)) * tiles * COUNTER_STRIDE
            count = min(listed, tiling.rounds - turn) * (strides.size // listed)
            for first in range(0, count, BATCH):
                stop = min(first + BATCH, count)
                some = strides[first:stop]
                rows = corners[0, first:stop]
                columns = corners[1, first:stop]
                decode(keys.attempts + ahead, some, rows, columns, offsets, tiling, window, batch)
                fine = keys.acceptance + ahead
                if not _make_attempts(sites, batch, fine, some, chances, window, now):
                    return 0
        if max(now[0], now[1], now[2], now[3]) == stop_at:
            return taken + 1
    return len(tallies) - 1


@kernel
def encode(sites: Sites, window: Window, tallies: Tallies) -> None:
    """Give the block's sites their codes, from its states and its neighbours', and tally them."""
    (top, left), (height, width) = window.owned_first, window.owned_shape
    for row in range(top, top + height):
        for column in range(left, left + width):
            state = code = sites[row * window.pitch + column] & 3
            for side, index in enumerate(_neighbours(row, column, window)):
                other = sites[np.uint64(index)] & 3
                code += _contribution(other)
                tallies[UNLIKE_BONDS] += side >= 2 and other != state
            sites[row * window.pitch + column] = code
            tallies[state] += 1
