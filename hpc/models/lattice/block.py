"""One rank's block of the lattice, with its margin, cut into patches that fit in a core's cache.

A patch is played by itself for a step, replaying its neighbours in a margin just as a rank does.
"""

from collections.abc import Iterator
from itertools import product
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from hpc.parallel.decomposition import Decomposition, share
from kernels.lattice.window import DOUBTFUL, DOUBTFUL_RINGS, IDLE_RINGS, LOST, Sites, Window

_PATCH_SIDE = 1450  # of a square of 2 MB
_MARGINS_PER_PATCH = 12  # at least, or replaying would cost more than the cache saves

_Slices = tuple[slice, ...]


class _Stretch(NamedTuple):
    """A window along one axis."""

    origin: int
    length: int
    idle: int
    owned_first: int
    owned_length: int
    begins: int  # in the block's padded array


class Patch(NamedTuple):
    window: Window
    held: _Slices  # of the block's padded array
    owned: _Slices  # the same
    room: Sites  # where it is played

    def load(self, padded: Sites) -> Sites:
        """Its sites, flat, with those marked that depend on what is beyond its margin."""
        held = self.room[: self.window.shape[0], : self.window.shape[1]]
        held[...] = padded[self.held]
        for idle, lines in zip(self.window.idle, (held, held.T), strict=True):
            for edge in (lines, lines[::-1]) if idle else ():
                edge[: DOUBTFUL_RINGS - 1] = LOST
                edge[DOUBTFUL_RINGS - 1] |= DOUBTFUL
        return self.room.reshape(-1)

    def store(self, padded: Sites) -> None:
        (top, left), (height, width) = self.window.owned_first, self.window.owned_shape
        padded[self.owned] = self.room[top : top + height, left : left + width]


def _cuts(sides: list[int], most_sites: int) -> list[int]:
    """Into how many parts along each axis: few, and nearly square."""
    cuts = [1, 1]
    while prod(parts := [ceil(s / c) for s, c in zip(sides, cuts, strict=True)]) > most_sites:
        cuts[parts[1] > parts[0]] += 1
    return cuts


class BlockLayout:
    """It holds no sites. `depths` are those of the halo that other blocks fill."""

    def __init__(self, decomposition: Decomposition, rank: int, margin: int, neighbours: int):
        self._spans, self._margin, self._neighbours = decomposition.block(rank), margin, neighbours
        self._lengths = lengths = decomposition.shape
        sides = [decomposition.thinnest(axis) for axis in (0, 1)]
        self._cuts = _cuts(sides, max(_PATCH_SIDE, _MARGINS_PER_PATCH * margin) ** 2)
        # Where two margins would meet around the torus, a rank holds that whole axis instead.
        self._wraps = [
            self._cuts[a] == 1 and sides[a] + 2 * margin + 1 >= lengths[a] for a in (0, 1)
        ]
        rows, columns = (
            (lengths[a] - sides[a] + 1) // 2 if self._wraps[a] else margin for a in (0, 1)
        )
        self.depths = rows, columns
        self.padded_shape = len(self._spans[0]) + 2 * rows, len(self._spans[1]) + 2 * columns
        self.is_whole_lattice = self.depths == (0, 0)
        down, across = (self._stretch(axis, range(len(self._spans[axis]))) for axis in (0, 1))
        self.window = self._window(down, across, pitch=self.padded_shape[1])

    def owned(self, padded: Sites) -> Sites:
        (top, left), (height, width) = self.depths, self.window.owned_shape
        return padded[top : top + height, left : left + width]

    def patches(self) -> list[Patch]:
        """They share their room, whose rows are an odd number of cache lines, so that a column does
        not share one cache set."""
        if not self._spans[0]:
            return []
        down, across = list(self._stretches(0)), list(self._stretches(1))
        height, width = (max(each.length for each in along) for along in (down, across))
        room = np.zeros((height, (width + 63) // 64 * 64 | 64), np.uint8)
        return [
            Patch(
                self._window(*pair, pitch=room.shape[1]),
                tuple(slice(s.begins, s.begins + s.length) for s in pair),
                tuple(slice(f := s.begins + s.owned_first, f + s.owned_length) for s in pair),
                room,
            )
            for pair in product(down, across)
        ]

    def _stretches(self, axis: int) -> Iterator[_Stretch]:
        for part in range(self._cuts[axis]):
            yield self._stretch(axis, share(len(self._spans[axis]), self._cuts[axis], part))

    def _stretch(self, axis: int, owned: range) -> _Stretch:
        depth, wraps = self.depths[axis], self._wraps[axis]
        return _Stretch(
            origin=self._spans[axis].start + owned.start - depth,
            length=self._lengths[axis] if wraps else len(owned) + 2 * depth,
            idle=0 if wraps else IDLE_RINGS,
            owned_first=depth,
            owned_length=len(owned),
            begins=owned.start,
        )

    def _window(self, down: _Stretch, across: _Stretch, pitch: int) -> Window:
        origin, shape, idle, owned_first, owned_shape, _ = zip(down, across, strict=True)
        return Window(origin, shape, pitch, idle, owned_first, owned_shape, self._neighbours)
