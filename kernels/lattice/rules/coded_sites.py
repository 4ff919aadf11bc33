"""Attempts in the game of grouping strategies, by table.

A site's payoff depends on its neighbours, so an attempt would have to read eight sites. Instead
each site's byte is a *code*, which has its state and also counts its grouped neighbours (see
`grouping_game`). The codes of the two sites then say all that can happen. A change must update the
four codes around it, but changes are much rarer than attempts.

A *change* is a number: its low two bits are XORed into the site's state, and the next two into the
neighbour's.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, inlined, kernel
from kernels.lattice.rules.grouping_game import CODES, PER_GROUPED_NEIGHBOUR
from kernels.lattice.schedule.attempts import COARSE_LEVELS, Batch, uniform_of
from kernels.lattice.window import (
    DOUBTFUL,
    UNKNOWN,
    Place,
    Sites,
    Window,
    index_of,
    locate,
    mark_unknown,
)


class CodeTable(NamedTuple):
    """What an attempt does, by the codes of its site and its neighbour."""

    # [256 site + neighbour]: from this coarse uniform number up, nothing happens.
    coarse: NDArray[np.uint16]
    cumulative: NDArray[np.float64]  # [site, neighbour, entry of `changes`]: probabilities, summed
    changes: NDArray[np.int64]  # those that can occur, in order


def tabulate(rates: NDArray[np.float64], attempt_rate: float) -> CodeTable:
    """The table for `Game.rates`, with this many attempts per site and step. An attempt on a
    doubtful code goes through and spreads the doubt, unless all that it could change is unknown
    already."""
    changes = np.flatnonzero(rates.any(axis=(0, 1)))
    cumulative = np.ascontiguousarray(rates[..., changes].cumsum(axis=2) / attempt_rate)
    coarse = np.full((256, 256), COARSE_LEVELS, np.uint16)
    coarse[:CODES, :CODES] = np.ceil(COARSE_LEVELS * cumulative.max(axis=2, initial=0).clip(0, 1))
    coarse[UNKNOWN, UNKNOWN if changes.max(initial=0) > 3 else slice(None)] = 0
    return CodeTable(coarse.ravel(), cumulative, changes)


@inlined
def _around(row: int, column: int, window: Window) -> tuple[int, int, int, int]:
    """The flat indices of a site's four neighbours."""
    (rows, columns), pitch = window.shape, window.pitch
    return (
        (row - 1 if row else rows - 1) * pitch + column,
        row * pitch + (column - 1 if column else columns - 1),
        (row + 1 if row + 1 < rows else 0) * pitch + column,
        row * pitch + (column + 1 if column + 1 < columns else 0),
    )


@inlined
def _contribution(state: int) -> int:
    """What a site adds to each neighbour's code."""
    return (state & 1) * PER_GROUPED_NEIGHBOUR[0] + (state >> 1 & 1) * PER_GROUPED_NEIGHBOUR[1]


@inlined
def _change(sites: Sites, site: np.uint32, change: int, window: Window) -> None:
    """Change a site's state, and the counts in its neighbours' codes."""
    row, column = locate(site, window)
    old = np.int64(sites[site] & 3)
    sites[site] ^= change
    shift = _contribution(old ^ change) - _contribution(old)
    above, left, below, right = _around(row, column, window)
    sites[np.uint64(above)] += shift
    sites[np.uint64(left)] += shift
    sites[np.uint64(below)] += shift
    sites[np.uint64(right)] += shift


@borrowing
def make_attempts(table: CodeTable, sites: Sites, window: Window, batch: Batch) -> None:
    """Make a batch of attempts in order. Most are refused after two loads and one look-up."""
    coarse_chance, cumulative, changes = table
    firsts, seconds, coarse, strides, fine_key = batch
    moves_neighbour = changes.size > 0 and changes[-1] > 3
    for n in range(strides.size):
        site, other = firsts[n], seconds[n]
        code, other_code = np.uint64(sites[site]), np.uint64(sites[other])
        if coarse[n] >= coarse_chance[code << np.uint64(8) | other_code]:
            continue
        if (code | other_code) & np.uint64(DOUBTFUL):
            mark_unknown(sites, site, window)
            if moves_neighbour:
                mark_unknown(sites, other, window)
            continue
        uniform, entry = uniform_of(coarse[n], fine_key + strides[n]), 0
        for candidate in range(changes.size):
            entry += int(uniform >= cumulative[code, other_code, candidate])
        if entry < changes.size:
            if changes[entry] & 3:
                _change(sites, site, changes[entry] & 3, window)
            if changes[entry] >> 2:
                _change(sites, other, changes[entry] >> 2, window)


@inlined
def is_active(table: CodeTable, sites: Sites, window: Window, place: Place, other: Place) -> bool:
    """Whether the pair is unlike, or can change. This game counts as settled only once all sites
    are alike."""
    code, other_code = sites[index_of(place, window)], sites[index_of(other, window)]
    return bool((code ^ other_code) & 3 or table.coarse[256 * code + other_code])


@kernel
def encode(sites: Sites, window: Window) -> None:
    """Give the owned sites their codes, from their states and their neighbours'."""
    (top, left), (height, width) = window.owned_first, window.owned_shape
    for row in range(top, top + height):
        for column in range(left, left + width):
            code = sites[row * window.pitch + column] & 3
            for index in _around(row, column, window):
                code += _contribution(sites[np.uint64(index)] & 3)
            sites[row * window.pitch + column] = code
