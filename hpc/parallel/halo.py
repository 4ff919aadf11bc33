"""Halo exchange: fills the ghost cells around a rank's block with their owners' values.

A halo may be deeper than the next block is wide, or wrap around a small grid several times. So each
rank cuts its halo into rectangular patches by owner. It cuts its neighbours' halos in the same way,
to learn what to send. All patches, corners too, travel in one round of non-blocking messages.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition

_Window = tuple[slice, slice, slice]


@dataclass(frozen=True)
class _Stretch:
    """Consecutive cells along one axis that have one owner, which is that axis's `part`. They are
    `there` in the owner's array, and `here` in the receiver's."""

    part: int
    count: int
    there: slice
    here: slice


@dataclass(frozen=True)
class _Patch:
    """Part of a halo: where it is in its owner's array, and where it goes in the receiver's."""

    owner: int
    source: _Window
    target: _Window
    shape: tuple[int, int]


class HaloExchange:
    """Plans the messages once, for arrays indexed [plane, row, column].

    `origin` is the row and column at which the block begins in its padded array, the same on every
    rank. `depths` is that of the halo along each axis. `periodic` is for both axes, or for each.
    """

    def __init__(
        self,
        comm: Communicator,
        decomposition: Decomposition,
        depths: tuple[int, int],
        origin: tuple[int, int],
        periodic: bool | tuple[bool, bool],
        planes: int,
        dtype: DTypeLike,
    ) -> None:
        self._mpi_comm = comm.mpi_comm
        self._decomposition, self._depths = decomposition, depths
        self._origin, self._periodic = origin, np.broadcast_to(periodic, 2)
        mine = list(self._patches(comm.rank))
        self._copies = [patch for patch in mine if patch.owner == comm.rank]
        incoming = [patch for patch in mine if patch.owner != comm.rank]
        # Both ends list a pair's patches in the same order, and MPI keeps that order.
        self._receives = [
            (p.owner, p.target, np.empty((planes, *p.shape), dtype)) for p in incoming
        ]
        self._sends = [
            (neighbour, patch.source, np.empty((planes, *patch.shape), dtype))
            for neighbour in sorted({patch.owner for patch in incoming})
            for patch in self._patches(neighbour)
            if patch.owner == comm.rank
        ]

    def fill(self, padded: NDArray) -> None:
        """Collective. Cells beyond a side that is not periodic are left as they are."""
        requests = [self._mpi_comm.Irecv(buffer, rank) for rank, _, buffer in self._receives]
        for rank, window, buffer in self._sends:
            buffer[...] = padded[window]
            requests.append(self._mpi_comm.Isend(buffer, rank))
        for patch in self._copies:
            for plane in padded:  # One at a time, or NumPy fears an overlap and copies twice.
                plane[patch.target[1:]] = plane[patch.source[1:]]
        if requests:
            requests[0].Waitall(requests)
        for _, window, buffer in self._receives:
            padded[window] = buffer

    def _patches(self, rank: int) -> Iterator[_Patch]:
        """The patches of that rank's halo."""
        rows, columns = self._decomposition.block(rank)
        if not rows:
            return
        for down, across in product(self._stretches(0, rows), self._stretches(1, columns)):
            if (down.here.start, across.here.start) != self._origin:
                yield _Patch(
                    owner=down.part * self._decomposition.parts[1] + across.part,
                    source=(slice(None), down.there, across.there),
                    target=(slice(None), down.here, across.here),
                    shape=(down.count, across.count),
                )

    def _stretches(self, axis: int, span: range) -> Iterator[_Stretch]:
        """Cut a span and its halo by owner."""
        length, origin = self._decomposition.shape[axis], self._origin[axis]
        index, stop = span.start - self._depths[axis], span.stop + self._depths[axis]
        if not self._periodic[axis]:
            index, stop = max(index, 0), min(stop, length)
        while index < stop:
            part = self._decomposition.owner(axis, index % length)
            theirs = self._decomposition.span(axis, part)
            count = min(theirs.stop - index % length, stop - index)
            there, here = origin + index % length - theirs.start, origin + index - span.start
            yield _Stretch(part, count, slice(there, there + count), slice(here, here + count))
            index += count
