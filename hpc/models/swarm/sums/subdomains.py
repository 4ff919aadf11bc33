"""Cuts the plane, or a periodic box, into a rectangle for each rank."""

import numpy as np

from hpc.models.swarm.sums.method import Ranks
from kernels.compile.arrays import Doubles
from kernels.swarm.space import Box


class Subdomains:
    """Made by recursive coordinate bisection, so that each has the same weight of a sample of prey.

    In open space, the outer ones reach to infinity.
    """

    def __init__(self, sample: Doubles, ranks: int, box: Box) -> None:
        """`sample` is [prey, x or y or weight]."""
        self._sides = np.array(box)
        whole = [(0.0, 0.0), box] if box.width else [(-np.inf,) * 2, (np.inf,) * 2]
        self.corners = np.tile(whole, (ranks, 1, 1))  # [rank, low or high, axis]
        self._cuts: dict[int, tuple[int, float]] = {}  # axis and position, by the first rank beyond
        self._cut(sample, 0, ranks)

    def _cut(self, sample: Doubles, first: int, stop: int) -> None:
        """Divide the rectangle of ranks `first` to `stop`, across the longer side of its sample."""
        if (middle := (first + stop) // 2) == first:
            return
        axis = int(np.ptp(sample[:, :2], axis=0).argmax()) if len(sample) else 0
        sample = sample[np.argsort(sample[:, axis])]
        weights = np.cumsum(sample[:, 2])
        count = np.searchsorted(weights, weights[-1:].sum() * (middle - first) / (stop - first))
        at = sample[count, axis] if len(sample) else np.clip(0, *self.corners[first, :, axis])
        self.corners[first:middle, 1, axis] = self.corners[middle:stop, 0, axis] = at
        self._cuts[middle] = axis, at
        self._cut(sample[:count], first, middle)
        self._cut(sample[count:], middle, stop)

    def owners(self, positions: Doubles) -> Ranks:
        """The rank whose subdomain holds each of those positions [axis, prey]."""
        owners = np.empty(positions.shape[1], int)
        waiting = [(np.arange(len(owners)), 0, len(self.corners))]
        while waiting:
            indices, first, stop = waiting.pop()
            if (middle := (first + stop) // 2) == first:
                owners[indices] = first
            elif len(indices):
                axis, at = self._cuts[middle]
                is_beyond = positions[axis, indices] >= at
                waiting += (indices[~is_beyond], first, middle), (indices[is_beyond], middle, stop)
        return owners

    def gaps(self, rank: int, lows: Doubles, highs: Doubles) -> Doubles:
        """The distances in the maximum norm from a rank's subdomain to rectangles, or points, with
        these corners [which, axis].

        That between two subdomains has the same bits from either side, so two ranks always agree
        on whether they are neighbours.
        """
        low, high = self.corners[rank]
        shifts = (-self._sides, 0, self._sides) if self._sides[0] else (0,)
        gaps = [np.maximum((lows - high) + shift, (low - highs) - shift) for shift in shifts]
        return np.maximum(np.min(gaps, axis=0).max(axis=1), 0)

    def near_border(self, rank: int, positions: Doubles, depth: float) -> Ranks:
        """The indices of positions [axis, prey] outside a subdomain, or at most so deep in it."""
        is_near = np.zeros(positions.shape[1], bool)
        for along, low, high, side in zip(positions, *self.corners[rank], self._sides, strict=True):
            if high - low != side or not side:  # One that spans the box borders on itself.
                is_near |= (along <= low + depth) | (along >= high - depth)
        return np.flatnonzero(is_near)
