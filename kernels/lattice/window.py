"""The part of a lattice that is played at once, and what is known of its sites.

Random sequential updating is serial by nature. It is split over ranks here with no approximation,
and one exchange for each step. Around the sites that it owns, a *window* has a margin, where it
replays the attempts of its neighbours. It can, since attempts depend on the seed alone.

What happens beyond the margin is unknown, so the outermost sites are marked UNKNOWN, and this
*doubt* spreads to whatever an attempt that reads a marked site might change. If none reaches the
owned sites, they are exactly what one process would have computed on the whole lattice. If any
does, the caller plays the step again with a wider margin.

A site is one byte: its state in the low bits, and DOUBTFUL in the highest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, inlined
from kernels.lattice.counting import count_equal, count_unlike

UNKNOWN = 255  # a site whose state is unknown. It has the DOUBTFUL bit too.
DOUBTFUL = 128  # a flag on a site next to an unknown one, whose payoff is therefore unknown
IDLE_RINGS = 2  # An attempt touches sites two away, so none is made in this many outermost rows.
DOUBTFUL_RINGS = 2 * IDLE_RINGS  # the rows that those omitted attempts might have touched
MOST_STATES = 16

# The steps to each neighbour. A ring has the first two, and a square lattice four or all eight.
_DOWN = np.array([0, 0, -1, 1, -1, -1, 1, 1])
_ACROSS = np.array([-1, 1, 0, 0, -1, 1, -1, 1])
# These are NumPy's integers, since numba compiles a function anew for each plain constant.
_RIGHT, _BELOW = np.int64(1), np.int64(3)
ROWS, COLUMNS = np.int64(0), np.int64(1)  # the axes

Sites = NDArray[np.uint8]
Tallies = NDArray[np.int64]  # as a Census describes them
Place = tuple[int, int]  # (row, column) in a window


class Window(NamedTuple):
    """The geometry of a window. Its sites are in a flat array, with `pitch` of them for each row.

    An axis that is as long as the lattice wraps around, and needs no margin. Pairs are (row,
    column).
    """

    origin: Place  # where it begins in the lattice
    shape: tuple[int, int]
    pitch: int
    idle: tuple[int, int]  # No attempt is made this near its edge.
    owned_first: Place  # where the owned sites begin in the window
    owned_shape: tuple[int, int]
    neighbours: int  # how many a site has


class Census(NamedTuple):
    """What is tallied: the sites in each state, and then perhaps the bonds between unlike ones."""

    states: int
    state_bits: int  # the mask that takes the state from a site's byte
    has_bonds: bool


@inlined
def locate(site: np.uint32, window: Window) -> Place:
    """The row and column of a flat index."""
    row = np.int64(site // np.uint32(window.pitch))
    return int(row), int(site - row * window.pitch)


@inlined
def index_of(place: Place, window: Window) -> np.uint64:
    return np.uint64(place[0] * window.pitch + place[1])


@inlined
def beside(place: Place, side: int, window: Window) -> Place:
    """The neighbour with the number `side`, wrapping around the window."""
    rows, columns = window.shape
    row, column = place[0] + _DOWN[np.uint64(side)], place[1] + _ACROSS[np.uint64(side)]
    if np.uint64(row) < np.uint64(rows) and np.uint64(column) < np.uint64(columns):
        return row, column
    return (
        rows - 1 if row < 0 else 0 if row == rows else row,
        columns - 1 if column < 0 else 0 if column == columns else column,
    )


@inlined
def mark_unknown(sites: Sites, site: np.uint32, window: Window) -> None:
    """Mark a site that may have changed as unknown, and its neighbours as doubtful."""
    place = locate(site, window)
    sites[site] = UNKNOWN
    for side in range(window.neighbours):
        sites[index_of(beside(place, side, window), window)] |= DOUBTFUL


@borrowing
def tally(sites: Sites, window: Window, census: Census, tallies: Tallies) -> None:
    """Add the counts of the owned sites to `tallies`. Each site has a bond to the right and one
    down.

    A doubtful site is counted in no state, so a total that falls short shows that doubt has
    arrived. Counting all sites anew in vectors is faster than following each change.
    """
    (top, left), (height, width) = window.owned_first, window.owned_shape
    bits = census.state_bits
    for row in range(top, top + height):
        first = row * window.pitch + left
        for state in range(census.states):
            tallies[state] += count_equal(sites, first, width, bits | DOUBTFUL, state)
        if census.has_bonds:
            below = np.int64(index_of(beside((row, left), _BELOW, window), window))
            after = index_of(beside((row, left + width - 1), _RIGHT, window), window)
            tallies[census.states] += (
                count_unlike(sites, first, below, width, bits)
                + count_unlike(sites, first, first + 1, width - 1, bits)
                + ((sites[first + width - 1] ^ sites[after]) & bits != 0)
            )
