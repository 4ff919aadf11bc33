"""Leaves one piece of habitat in each cell, since a cell has one density.

A cell keeps its largest piece. Any other, such as what lies beyond a fence, is merged into the
neighbour with which it has its widest contact. That cell gains its area, its border and its other
contacts, so the fence parts the two sides and neither loses any habitat. Where that would cut a
corridor in two, the cell keeps the corridor instead.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.mask.pieces import NONE, STEPS, WALL, Pieces, largest_by, sums_by
from hpc.models.grid.landscape.mask.probe import MIDDLE

# Arrays by side are [axis, end, cell]: left and right, then bottom and top.
OUTWARD = np.array([-STEPS, STEPS]).T
ROUNDING = 1e-7  # A share or an opening this near to 1 is 1, and a sliver this thin is none.
_MOST_TRIES = 3
_MOST_MERGES = 3  # A piece may be merged into one that has itself been merged.


class Border(NamedTuple):
    """Straight stretches of the habitat's border."""

    cell: NDArray
    length: NDArray
    normal: NDArray  # out of the habitat
    middle: NDArray  # from the cell's centre
    is_face: NDArray  # It lies on a face of the cell.


class Merged(NamedTuple):
    """A window's cells, row by row. Lengths are in cells, and places and directions are x + iy."""

    shape: tuple[int, int]
    share: NDArray
    anchor: NDArray  # from the centre to a place in the piece that it keeps
    beyond: NDArray  # and to one in the next largest piece, or else the same
    opening: NDArray  # by side: the length through which it meets its neighbour, or a wall
    shift: NDArray  # by side: from the middle of the face to that of its opening
    # By side: the outward normals of the openings that merged pieces have brought, times their
    # lengths, less that of the face itself. A current crosses those openings and not the face.
    skew: NDArray
    border: Border
    lost: NDArray  # by cell, the area of pieces and the length of contacts that have no place

    @property
    def neighbours(self) -> NDArray:
        """By side. Beyond the window, a cell is its own."""
        padded = np.pad(np.arange(len(self.share)).reshape(self.shape), 1, mode="edge")
        beside = [padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1]]
        return np.reshape(beside, (2, 2, -1))


def merged(pieces: Pieces, shape: tuple[int, int]) -> Merged:
    is_favoured = np.zeros(len(pieces.cell), bool)
    for _ in range(_MOST_TRIES):
        cells, cut_off = _merged(pieces, shape, is_favoured)
        if is_favoured[cut_off].all():
            break
        is_favoured[cut_off] = True
    return cells


def _merged(pieces: Pieces, shape: tuple[int, int], is_favoured: NDArray) -> tuple[Merged, NDArray]:
    """Also returns the merged pieces that have lost a contact."""
    count, contacts = shape[0] * shape[1], pieces.contacts
    owner, kept = _owners(pieces, count, is_favoured)
    has_owner, is_whole = owner[:WALL] >= 0, pieces.area[:count] == 1
    anchor = np.zeros(count, complex)
    anchor[pieces.cell[kept]] = pieces.anchor[kept] - MIDDLE
    beyond, others = anchor.copy(), np.setdiff1d(np.flatnonzero(pieces.area > ROUNDING), kept)
    others = others[others >= count]
    second = others[largest_by(pieces.cell[others], pieces.area[others])]
    beyond[pieces.cell[second]] = pieces.anchor[second] - MIDDLE
    cells = Merged(
        shape,
        _snapped(sums_by(owner[:WALL][has_owner], pieces.area[has_owner], count)),
        anchor,
        beyond,
        np.zeros((2, 2, count)),
        np.zeros((2, 2, count), complex),
        np.zeros((2, 2, count), complex),
        _border(pieces, owner, shape[1]),
        sums_by(pieces.cell[~has_owner], pieces.area[~has_owner], count),
    )
    cells.opening[...] = is_whole & is_whole[cells.neighbours]

    ends = np.array([contacts.behind, contacts.ahead])
    is_at_home = (ends == WALL) | ((ends >= 0) & (owner[ends] == pieces.cell[np.maximum(ends, 0)]))
    is_open, is_direct = (owner[ends] != NONE).all(axis=0), is_at_home.all(axis=0)
    for end, piece in zip((1, 0), ends, strict=True):
        # A merged piece's contact with a wall counts only if its new cell lies along that wall.
        cell, side = owner[piece], (contacts.axis, end, np.maximum(owner[piece], 0))
        is_walled = (ends[end] == WALL) & (cells.neighbours[side] == cell)
        own = np.flatnonzero((cell >= 0) & is_open & (is_direct | is_walled))
        face = contacts.axis[own], cell[own]
        np.add.at(cells.opening[:, end], face, contacts.length[own])
        along = STEPS[1 - contacts.axis[own]] * (contacts.middle[own] - 0.5)
        np.add.at(cells.shift[:, end], face, along * contacts.length[own] * is_direct[own])
    np.divide(cells.shift, cells.opening, out=cells.shift, where=cells.opening > 0)
    moved = np.flatnonzero(~is_direct & (owner[ends] >= 0).all(axis=0))
    one, other = owner[ends[:, moved]]
    lost = moved[_reroute(cells, one, other, contacts.axis[moved], contacts.length[moved])]
    return cells._replace(opening=_snapped(cells.opening)), ends[:, lost][~is_at_home[:, lost]]


def _owners(pieces: Pieces, count: int, is_favoured: NDArray) -> tuple[NDArray, NDArray]:
    """Each piece's cell after merging, or NONE; and the pieces of cut cells that stay. The first
    ends with entries by which WALL and NONE stay what they are."""
    contacts, total = pieces.contacts, len(pieces.cell)
    one, other = (
        np.concatenate(each)
        for each in ((contacts.behind, contacts.ahead), (contacts.ahead, contacts.behind))
    )
    is_pair = (one >= count) & (other >= 0)
    pair, which = np.unique((one * total + other)[is_pair], return_inverse=True)
    length = sums_by(which, np.tile(contacts.length, 2)[is_pair])
    one, other = np.divmod(pair, total)

    is_sliver = pieces.area <= ROUNDING * np.maximum(sums_by(one, length, total), ROUNDING**2)
    cut = count + np.flatnonzero(~is_sliver[count:])
    # With rounding, so that a fence through the middles of cells leaves them all on one side.
    kept = cut[
        largest_by(pieces.cell[cut], pieces.area[cut].astype(np.float16) + 2.0 * is_favoured[cut])
    ]
    owner = np.concatenate([np.where(pieces.area == 1, pieces.cell, NONE), [WALL, NONE]])
    owner[count:WALL] = NONE
    owner[kept] = pieces.cell[kept]
    for _ in range(_MOST_MERGES):
        offers = np.flatnonzero((owner[one] == NONE) & (owner[other] != NONE))
        best = offers[largest_by(one[offers], length[offers].astype(np.float16))]
        owner[one[best]] = owner[other[best]]
    return owner, kept


def _reroute(
    cells: Merged, start: NDArray, end: NDArray, axis: NDArray, length: NDArray
) -> NDArray:
    """Add the contacts of merged pieces to the faces between their new cells. Those may be
    neighbours, or have an open way around a corner, or across one more cell. Returns by contact
    whether there is none."""
    neighbours, was_open = cells.neighbours, cells.opening > 0

    def add(which: NDArray, cell: NDArray, along: int, side: int) -> None:
        skew = length[which] * (STEPS[axis[which]] - OUTWARD[along, side])
        for own, its_side, sign in ((cell, side, 1), (neighbours[along, side, cell], 1 - side, -1)):
            np.add.at(cells.opening[along, its_side], own, length[which])
            np.add.at(cells.skew[along, its_side], own, sign * skew)

    is_left = start != end
    sides = list(np.ndindex(2, 2))
    for side in sides:
        which = np.flatnonzero(is_left & (neighbours[side][start] == end))
        add(which, start[which], *side)
        is_left[which] = False
    for first, second in ((one, other) for one in sides for other in sides):
        between = neighbours[first][start]
        is_way = was_open[first][start] & was_open[second][between] & (between != start)
        which = np.flatnonzero(is_left & is_way & (neighbours[second][between] == end))
        add(which, start[which], *first)
        add(which, between[which], *second)
        is_left[which] = False
    np.add.at(cells.lost, start[is_left], length[is_left])
    return is_left


def _border(pieces: Pieces, owner: NDArray, width: int) -> Border:
    """The segments within cells, and the faces that have habitat on one side only."""
    contacts, segments = pieces.contacts, pieces.segments
    found = [(*segments, np.zeros(len(segments.piece), bool))]
    for end, (own, other) in enumerate([contacts[1::-1], contacts[:2]]):
        coast = np.flatnonzero((own >= 0) & (other == NONE) & (contacts.length > ROUNDING))
        axis = contacts.axis[coast]
        middle = STEPS[axis] * end + STEPS[1 - axis] * contacts.middle[coast]
        is_face = np.ones(len(coast), bool)
        found.append((own[coast], contacts.length[coast], OUTWARD[axis, end], middle, is_face))
    piece, *rest = map(np.concatenate, zip(*found, strict=True))
    piece, length, normal, middle, is_face = (each[owner[piece] >= 0] for each in (piece, *rest))
    (row, column), (new_row, new_column) = (
        np.divmod(c[piece], width) for c in (pieces.cell, owner)
    )
    middle = middle - MIDDLE + (column - new_column) + 1j * (row - new_row)
    return Border(owner[piece], length, normal, middle, is_face)


def _snapped(values: NDArray) -> NDArray:
    return np.where(abs(values - 1) < ROUNDING, 1.0, values)
