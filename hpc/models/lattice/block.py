"""One rank's block of the lattice, with its margin, cut into patches that fit in a core's cache.

Attempts fall at random sites, so on a block larger than the cache nearly each would wait for
memory. So each *patch* is copied out and played by itself for a step. It replays its neighbours in
a margin just as a rank does (see `kernels.lattice.window`), and the result does not depend on the
cuts.
"""

from collections.abc import Iterator
from itertools import product
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from hpc.parallel.decomposition import Decomposition, share
from kernels.lattice.window import DOUBTFUL, DOUBTFUL_RINGS, IDLE_RINGS, UNKNOWN, Sites, Window

_PATCH_SIDE = 1450  # A square of this side takes 2 MB.
_MARGINS_PER_PATCH = 12  # A narrower patch would spend more on its margins than the cache saves.

_Slices = tuple[slice, ...]


class _Extent(NamedTuple):
    """A window along one axis. All but the last are as in `Window`."""

    origin: int
    length: int
    idle: int
    owned_first: int
    owned_length: int
    begins: int  # in the block's padded array


class Patch(NamedTuple):
    """A part of a block, with its margin."""

    window: Window
    held: _Slices  # where it lies in the block's padded array, with its margin
    owned: _Slices  # and without
    room: Sites  # the scratch array in which it is played

    def load(self, padded: Sites) -> Sites:
        """Copy it from the block, and mark the outermost sites, which depend on what lies beyond
        its margin. Returns its sites as a flat array."""
        held = self.room[: self.window.shape[0], : self.window.shape[1]]
        held[...] = padded[self.held]
        for idle, lines in zip(self.window.idle, (held, held.T), strict=True):
            for edge in (lines, lines[::-1]) if idle else ():
                edge[: DOUBTFUL_RINGS - 1] = UNKNOWN
                edge[DOUBTFUL_RINGS - 1] |= DOUBTFUL
        return self.room.reshape(-1)

    def store(self, padded: Sites) -> None:
        """Copy its owned sites into a block."""
        (top, left), (height, width) = self.window.owned_first, self.window.owned_shape
        padded[self.owned] = self.room[top : top + height, left : left + width]


def _cuts(sides: list[int], most_sites: int) -> list[int]:
    """The number of patches along each axis: few, nearly square, and of at most `most_sites`."""
    cuts = [1, 1]
    while prod(parts := [ceil(s / c) for s, c in zip(sides, cuts, strict=True)]) > most_sites:
        cuts[parts[1] > parts[0]] += 1
    return cuts


class BlockLayout:
    """The geometry of one rank's block, without its sites.

    The block is padded with a halo, which other ranks fill, to `depths` rows and columns. `window`
    describes the whole padded array.
    """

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
        down, across = (self._extent(axis, range(len(self._spans[axis]))) for axis in (0, 1))
        self.window = self._window(down, across, pitch=self.padded_shape[1])

    def owned(self, padded: Sites) -> Sites:
        """A view of the block without its halo."""
        (top, left), (height, width) = self.depths, self.window.owned_shape
        return padded[top : top + height, left : left + width]

    def patches(self) -> list[Patch]:
        """The block's patches, which share one scratch array. Its rows are an odd number of cache
        lines long, so that the sites of a column fall into different cache sets."""
        if not self._spans[0]:
            return []
        down, across = list(self._patch_extents(0)), list(self._patch_extents(1))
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

    def _patch_extents(self, axis: int) -> Iterator[_Extent]:
        for part in range(self._cuts[axis]):
            yield self._extent(axis, share(len(self._spans[axis]), self._cuts[axis], part))

    def _extent(self, axis: int, owned: range) -> _Extent:
        """The window around this range of the block's own sites."""
        depth, wraps = self.depths[axis], self._wraps[axis]
        return _Extent(
            origin=self._spans[axis].start + owned.start - depth,
            length=self._lengths[axis] if wraps else len(owned) + 2 * depth,
            idle=0 if wraps else IDLE_RINGS,
            owned_first=depth,
            owned_length=len(owned),
            begins=owned.start,
        )

    def _window(self, down: _Extent, across: _Extent, pitch: int) -> Window:
        origin, shape, idle, owned_first, owned_shape, _ = zip(down, across, strict=True)
        return Window(origin, shape, pitch, idle, owned_first, owned_shape, self._neighbours)
