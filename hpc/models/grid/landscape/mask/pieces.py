"""Traces the connected pieces of habitat within each cell of a window, by marching squares.

A cell that may hold some of the border is divided into 4 by 4 squares. The border's crossings with
their sides part the rim of each square into *arcs*, which are habitat and not in turn. Within a
square the border is taken as straight. Arcs that touch make up a *piece*. A fence leaves two pieces
in a cell, however thin it is.

Lengths are in cells, and places and directions are x + iy.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.mask.crossings import LINE, crossings_of
from hpc.models.grid.landscape.mask.probe import MIDDLE, Probe

STEPS = np.array([1, 1j])  # by axis, to the next cell
NONE = -1  # in place of a piece or an arc, where there is no habitat
WALL = -2  # and beyond the window
_PARTS = 4  # squares along a cell's side
_BOTTOM, _RIGHT, _TOP, _LEFT = range(4)  # a square's sides, anticlockwise from its corner at 0
_CORNERS = np.array([0, 1, 1 + 1j, 1j, 0])
_MISMATCH = 1e-8  # Two cells may differ by this on where the border crosses the face between them.


class Contacts(NamedTuple):
    """Stretches of faces that have the same piece, or NONE or WALL, all along either side. Faces
    between two whole cells, or between one and a wall, are left out."""

    behind: NDArray
    ahead: NDArray
    axis: NDArray  # across the face
    length: NDArray
    middle: NDArray  # along the face, from 0 to 1


class Segments(NamedTuple):
    """Straight stretches of the border."""

    piece: NDArray
    length: NDArray
    normal: NDArray  # out of the habitat
    middle: NDArray  # within the piece's cell


class Pieces(NamedTuple):
    """The first pieces are the window's cells themselves, each with an area of 1 if it is wholly
    habitat, and else 0. Those of the cut cells follow."""

    cell: NDArray
    area: NDArray
    anchor: NDArray  # a place in its cell that lies within it, or very near
    contacts: Contacts
    segments: Segments  # within cells. Where the border is on a face, a contact has NONE.


def pieces_in(probe: Probe, is_cut: NDArray, centre_holds: NDArray) -> Pieces:
    """Both arrays are by cell. One that is not cut is what its centre is."""
    return _Squares(probe, np.flatnonzero(is_cut), centre_holds & ~is_cut).pieces()


class _Squares:
    """The squares of the cut cells, followed by one for each cell that stands for it as a whole.

    A *part* is a square that is all habitat, or an arc of habitat with the area that it bounds. A
    square's part has the square's number, and an arc's the number of squares plus that of the
    crossing at which it begins.
    """

    def __init__(self, probe: Probe, cut: NDArray, is_whole: NDArray) -> None:
        self._probe, self._cut = probe, cut
        up, along = np.indices((_PARTS + 1, _PARTS + 1))
        nodes = np.tile((along + 1j * up) / _PARTS, (len(cut), 1, 1))  # [cut cell, up, along]
        cells = np.broadcast_to(cut[:, None, None], nodes.shape)
        holds = probe.holds(cells.ravel(), nodes.ravel()).reshape(nodes.shape)
        self._numbers = np.arange(len(cut) * _PARTS**2).reshape(-1, _PARTS, _PARTS)
        self._first_whole = self._numbers.size
        self._cell = np.concatenate([cells[:, 1:, 1:].ravel(), np.arange(len(is_whole))])
        self._corner = np.concatenate([nodes[:, :-1, :-1].ravel(), np.zeros(len(is_whole))])
        starts_inside = np.concatenate([holds[:, :-1, :-1].ravel(), is_whole])

        # Crossings, in the order of their squares and then anticlockwise around each.
        self._keys = np.sort(np.concatenate(self._crossings(cells, nodes, holds)))
        self._square, self._around = np.divmod(self._keys, 8 * LINE)
        self._count = np.bincount(self._square, minlength=len(self._cell))
        self._first = self._count.cumsum() - self._count
        first, count = self._first[self._square], self._count[self._square]
        turn = np.arange(len(self._keys)) - first
        self._next = first + (turn + 1) % count
        self._enters = starts_inside[self._square] == (turn % 2 == 1)
        self._is_full = starts_inside & (self._count == 0)

    def _crossings(self, cells: NDArray, nodes: NDArray, holds: NDArray) -> list[NDArray]:
        """The keys of the crossings. A line between two squares gives each its own."""
        padded = np.pad(self._numbers, [(0, 0), (1, 1), (1, 1)], constant_values=NONE)
        along_x, along_y = (np.s_[:, :, :-1], np.s_[:, :, 1:]), (np.s_[:, :-1], np.s_[:, 1:])
        beside = (
            {_BOTTOM: padded[:, 1:, 1:-1], _TOP: padded[:, :-1, 1:-1]},
            {_LEFT: padded[:, 1:-1, 1:], _RIGHT: padded[:, 1:-1, :-1]},
        )
        keys = []
        for step, (start, end), squares in zip(STEPS, (along_x, along_y), beside, strict=True):
            own, starts = cells[start].ravel(), nodes[start].ravel()
            ends_hold = np.array([holds[start].ravel(), holds[end].ravel()])
            steps = np.full(len(own), step / _PARTS)
            line, place = crossings_of(self._probe, own, starts, steps, ends_hold)
            for side, of_lines in squares.items():
                square = of_lines.ravel()[line]
                keys.append(_key(square, side, place)[square != NONE])
        return keys

    def _place(self, around: NDArray) -> NDArray:
        """From a distance around a square to the place, in a square of side 1."""
        side, rest = np.divmod(around % (4 * LINE), LINE)
        return _CORNERS[side] + np.diff(_CORNERS)[side] * (rest / LINE)

    def _joins_its_arcs(self) -> NDArray[np.bool_]:
        """By square: whether its arcs are joined, as by a corridor, and not parted, as by a fence.

        Two arcs are parted if no habitat lies on the line between the two gaps, and joined if the
        line between them is all habitat. Otherwise a band may bend or branch here, and the shortest
        stretch of the rim is taken for where it enters.
        """
        length = (self._around[self._next] - self._around) % (4 * LINE)
        shortest = largest_by(self._square, -length)
        is_joined = np.zeros(len(self._cell), bool)
        is_joined[self._square[shortest]] = self._enters[shortest]

        first = (self._first[self._count == 4, None] + [0, 1]).ravel()
        square, is_arc = self._square[first], self._enters[first]
        start, end = (self._place(self._around[k] + length[k] // 2) for k in (first, first + 2))
        line = self._corner[square] + start / _PARTS, (end - start) / _PARTS
        # Such a line may run along a band, or across it, but hardly ever grazes it.
        ends_hold = np.array([is_arc, is_arc])
        crossed, _ = crossings_of(self._probe, self._cell[square], *line, ends_hold, 16)
        is_clear = np.bincount(crossed, minlength=len(first)) == 0
        is_joined[square[is_clear & is_arc]] = True
        is_joined[square[is_clear & ~is_arc]] = is_joined[self._saddles(length)] = False
        return is_joined

    def _saddles(self, length: NDArray) -> NDArray:
        """The squares in which two borders cross, so that the arcs touch in a point, as on a
        chessboard. `length` is the way from each crossing to the next."""
        square = np.flatnonzero(self._count == 4)
        each = self._first[square] + np.arange(4)[:, None]
        a, b, c, d = self._place(self._around[each])
        with np.errstate(all="ignore"):
            centre = np.nan_to_num(
                a + (c - a) * ((b - a) / (d - b)).imag / ((c - a) / (d - b)).imag
            )
        # From just before or after a crossing, the way to that centre stays on one side.
        aside = np.array([-1, 1])[:, None, None] * (length[each].min(axis=0) // 2)
        near = centre + (self._place(self._around[each] + aside) - centre) / 4
        places = (self._corner[square] + near / _PARTS).ravel()
        before, after = self._probe.holds(np.tile(self._cell[square], 8), places).reshape(
            near.shape
        )
        return square[((before != after) & (after == self._enters[each])).all(axis=0)]

    def pieces(self) -> Pieces:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        # Going anticlockwise, each arc ends where the border leaves the rim for another crossing.
        entry = np.flatnonzero(self._enters)
        leaving, square = self._next[entry], self._square[entry]
        landing = np.where(self._joins_its_arcs()[square], self._next[leaving], entry)
        start, end = (self._place(self._around[each]) - MIDDLE for each in (leaving, landing))
        arc = (self._around[leaving] - self._around[entry]) % (4 * LINE)
        squares, parts = len(self._cell), len(self._cell) + len(self._keys)
        area, cell = np.zeros(parts), np.concatenate([self._cell, self._cell[self._square]])
        area[:squares] = self._is_full
        area[squares + entry] = arc / (4 * LINE) + (start.conj() * end).imag / 2  # Green's theorem

        inner = self._touching(*self._inner_sides())
        touching = np.array([inner.behind, inner.ahead])
        links = np.hstack(
            [touching[:, touching.min(axis=0) >= 0], squares + np.array([entry, landing])]
        )
        graph = coo_array((np.ones(links.shape[1]), tuple(links)), (parts, parts))
        of_cut = np.concatenate(
            [np.flatnonzero(self._is_full[: self._first_whole]), squares + entry]
        )
        _, one_part, number = np.unique(
            connected_components(graph, directed=False)[1][of_cut],
            return_index=True,
            return_inverse=True,
        )
        cells = np.arange(squares - self._first_whole)
        # WALL and NONE are looked up from the end, and stay what they are.
        piece = np.concatenate([np.zeros(parts, int), [WALL, NONE]])
        piece[self._first_whole : squares], piece[of_cut] = cells, len(cells) + number

        anchor = np.concatenate([self._corner + MIDDLE / _PARTS, self._corner[self._square]])
        anchor[squares + entry] += self._place(self._around[entry] + arc // 2) / _PARTS
        areas = sums_by(number, area[of_cut])
        centroid = sums_by(number, (area * anchor)[of_cut]) / np.maximum(areas, 1e-300)
        nearest = largest_by(number, -abs(anchor[of_cut] - centroid[number]))
        outer, chord = self._touching(*self._outer_sides()), end - start
        return Pieces(
            np.concatenate([cells, cell[of_cut[one_part]]]),
            np.concatenate([area[self._first_whole : squares], areas / _PARTS**2]),
            np.concatenate([np.full(len(cells), MIDDLE), anchor[of_cut[nearest]]]),
            outer._replace(behind=piece[outer.behind], ahead=piece[outer.ahead]),
            Segments(
                piece[squares + entry],
                abs(chord) / _PARTS,
                -1j * chord / abs(chord),
                self._corner[square] + ((start + end) / 2 + MIDDLE) / _PARTS,
            ),
        )

    def _inner_sides(self) -> list[NDArray]:
        """The sides between two squares of one cell, as `_touching` takes them."""
        numbers = self._numbers
        behind = np.concatenate([numbers[:, :, :-1].ravel(), numbers[:, :-1].ravel()])
        axis = np.repeat([0, 1], len(behind) // 2)
        return [behind, behind + np.array([1, _PARTS])[axis], axis, np.zeros(len(axis), int)]

    def _outer_sides(self) -> list[NDArray]:
        """The same for the faces of the cut cells, and those between a whole and an empty one."""
        shape, first = self._probe.shape, self._first_whole
        # A cut cell's number among those, and else -1 if it is whole and -3 if it is empty.
        state = np.where(self._is_full[first:], -1, -3)
        state[self._cut] = np.arange(len(self._cut))
        states, cells = (
            np.pad(each.reshape(shape), 1, constant_values=WALL)
            for each in (state, np.arange(len(state)))
        )
        numbers = np.concatenate([self._numbers, np.zeros((1, _PARTS, _PARTS), int)])
        rims = ((numbers[:, :, -1], numbers[:, :, 0]), (numbers[:, -1], numbers[:, 0]))
        views = ((np.s_[1:-1, :-1], np.s_[1:-1, 1:]), (np.s_[:-1, 1:-1], np.s_[1:, 1:-1]))
        found = []
        for axis, (behind, ahead) in enumerate(views):
            is_inner = (cells[behind] != WALL) & (cells[ahead] != WALL)
            is_wanted = np.maximum(states[behind], states[ahead]) >= 0
            is_wanted |= is_inner & (states[behind] != states[ahead])
            both = []
            for view, rim in zip((behind, ahead), rims[axis], strict=True):
                own, cell = states[view][is_wanted], cells[view][is_wanted]
                whole = np.where(cell == WALL, WALL, first + cell)[:, None]
                both.append(np.where(own[:, None] >= 0, rim[np.maximum(own, -1)], whole).ravel())
            count = len(both[0])
            found.append([*both, np.full(count, axis), np.arange(count) % _PARTS])
        return list(np.hstack(found))

    def _touching(self, behind: NDArray, ahead: NDArray, axis: NDArray, nth: NDArray) -> Contacts:
        """The contacts between parts. They are on the sides between the squares `behind` and
        `ahead` along an axis, each of which is the `nth` along its face."""
        every = np.arange(len(axis))
        facing = (behind, np.array([_RIGHT, _TOP])[axis]), (ahead, np.array([_LEFT, _BOTTOM])[axis])
        breaks = [every * 2 * LINE, every * 2 * LINE + LINE]
        side, rest = np.divmod(self._around, LINE)
        for square, its_side in facing:
            shared = np.full((len(self._cell) - WALL, 4), NONE, np.int32)
            shared[square, its_side] = every
            # A whole cell's square stands at several sides, but has no crossings.
            own = shared[self._square, side].astype(np.int64)
            breaks.append((own * 2 * LINE + np.where(side < _TOP, rest, LINE - rest))[own != NONE])
        which, place = np.divmod(np.sort(np.concatenate(breaks)), 2 * LINE)
        length = np.diff(place, append=0)
        is_stretch = length > _MISMATCH * _PARTS * LINE
        which, place, length = which[is_stretch], place[is_stretch], length[is_stretch]
        one, other = (self._part_at(s[which], side[which], place + place % 2) for s, side in facing)
        return Contacts(
            one,
            other,
            axis[which],
            length / (_PARTS * LINE),
            (nth[which] + (place + length / 2) / LINE) / _PARTS,
        )

    def _part_at(self, square: NDArray, side: NDArray, place: NDArray) -> NDArray:
        part = np.where(square == WALL, WALL, np.where(self._is_full[square], square, NONE))
        crossed = np.flatnonzero((square != WALL) & (self._count[square] > 0))
        own = square[crossed]
        before = np.searchsorted(self._keys, _key(own, side[crossed], place[crossed])) - 1
        before += self._count[own] * (before < self._first[own])
        part[crossed] = np.where(self._enters[before], len(self._cell) + before, NONE)
        return part


def _key(square: NDArray, side: NDArray | int, place: NDArray) -> NDArray:
    """A whole number that sorts places by their square, and then anticlockwise around it. A place
    on a side is counted along x or y."""
    return (square * 8 + side) * LINE + np.where(side < _TOP, place, LINE - place)


def sums_by(group: NDArray, values: NDArray, count: int = 0) -> NDArray:
    """The sum in each group, for real or complex values."""
    if np.iscomplexobj(values):
        return sums_by(group, values.real, count) + 1j * sums_by(group, values.imag, count)
    return np.bincount(group, values, count).astype(float)


def largest_by(group: NDArray, values: NDArray) -> NDArray:
    """For each group that has any, in order, the index of its first largest value."""
    order = np.lexsort((-values, group))
    return order[np.diff(group[order], prepend=-1) > 0]
