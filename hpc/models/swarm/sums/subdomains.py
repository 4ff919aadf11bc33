"""Cuts the plane, or a periodic box, into a rectangle for each rank."""

import numpy as np

from hpc.models.swarm.sums.method import Ranks
from kernels.swarm.arrays import Doubles
from kernels.swarm.space import Box


class Subdomains:
    """By bisection across the longer side, so that each has the same weight of a sample of prey."""

    def __init__(self, sample: Doubles, ranks: int, box: Box) -> None:
        """`sample` is [prey, x or y or weight]."""
        self._sides = np.array(box)
        whole = [(0.0, 0.0), box] if box.width else [(-np.inf,) * 2, (np.inf,) * 2]
        self.corners = np.tile(whole, (ranks, 1, 1))  # [rank, low or high, axis]
        self._cuts: dict[int, tuple[int, float]] = {}  # by the first rank beyond it
        self._cut(sample, 0, ranks)

    def _cut(self, sample: Doubles, first: int, stop: int) -> None:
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

    def owners(self, places: Doubles) -> Ranks:
        """Of places [axis, prey] within the box."""
        owners = np.empty(places.shape[1], int)
        waiting = [(np.arange(len(owners)), 0, len(self.corners))]
        while waiting:
            indices, first, stop = waiting.pop()
            if (middle := (first + stop) // 2) == first:
                owners[indices] = first
            elif len(indices):
                axis, at = self._cuts[middle]
                is_beyond = places[axis, indices] >= at
                waiting += (indices[~is_beyond], first, middle), (indices[is_beyond], middle, stop)
        return owners

    def gaps(self, rank: int, lows: Doubles, highs: Doubles) -> Doubles:
        """From a subdomain to rectangles or points [which, axis], along the worse axis. That
        between two territories has the same bits from either side."""
        low, high = self.corners[rank]
        shifts = (-self._sides, 0, self._sides) if self._sides[0] else (0,)
        gaps = [np.maximum((lows - high) + shift, (low - highs) - shift) for shift in shifts]
        return np.maximum(np.min(gaps, axis=0).max(axis=1), 0)

    def near_border(self, rank: int, places: Doubles, depth: float) -> Ranks:
        """The indices of those places [axis, prey] that are not deeper than this inside."""
        is_near = np.zeros(places.shape[1], bool)
        for along, low, high, side in zip(places, *self.corners[rank], self._sides, strict=True):
            if high - low != side or not side:  # Or else it has only itself beyond those edges.
                is_near |= (along <= low + depth) | (along >= high - depth)
        return np.flatnonzero(is_near)
