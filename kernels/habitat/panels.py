"""Divides a habitat's outline into *panels*, on each of which a function is a polynomial.

The density is singular at each *break*: a corner, or a junction of protected and hunted boundary.
Panels shrink geometrically toward those, and may become far smaller than the rounding of their
coordinates. So each is measured from the break at the nearer end of its arc, its *home*, and a
point is kept as the sum of an *anchor* and an *offset*.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.spatial import KDTree

from kernels.habitat.shapes import Habitat, Points

NODES, WEIGHTS = legendre.leggauss(10)  # on a panel that runs from -1 to 1
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, len(NODES) - 1))
_DEPTH = 0.01  # the length of `inward` at a point of a panel, over the panel's
GRADING = 4.0  # the ratio of the lengths of neighbouring panels at a break


class Places(NamedTuple):
    """Points at anchor + offset, each with the panel that it lies on, or -1. What is taken there of
    a function is its value, plus its derivative along the vector `inward`."""

    anchors: Points
    offsets: Points
    inward: Points
    panels: NDArray[np.int64]

    def take(self, indices: NDArray) -> "Places":
        return Places(*(each[indices] for each in self))

    @classmethod
    def off_the_outline(cls, anchors: Points, offsets: Points | complex = 0j) -> "Places":
        anchors, offsets = (each.copy() for each in np.broadcast_arrays(anchors, offsets))
        return cls(anchors, offsets, 0 * offsets, np.full(len(anchors), -1))


def boxes(count: int, level: int) -> NDArray[np.int64]:
    """Where each box begins, and the last ends, once this many panels are halved `level` times."""
    return np.arange(2**level + 1) * count // 2**level


def interpolated(values: NDArray, places: NDArray) -> NDArray[np.float64]:
    """From values as [panel, node], at places from -1 to 1 as [panel, place]."""
    coefficients = (values[:, None] * _TO_LEGENDRE).sum(axis=2)
    return legendre.legval(places, coefficients.T[:, :, None], tensor=False)


class Panels:
    """Each runs from its home's position + low to + high. Both have one sign. They are sorted so
    that each of the `boxes` holds panels that lie close together."""

    def __init__(self, habitat: Habitat, homes: NDArray, low: NDArray, high: NDArray) -> None:
        self.habitat, outline = habitat, habitat.outline
        positions = habitat.breaks[homes]
        order = _in_boxes(outline.point(positions) + outline.step(positions, (low + high) / 2)[0])
        self.homes, self.low, self.high = homes[order], low[order], high[order]
        self._positions = positions[order]
        self.anchors = outline.point(self._positions)
        arcs = self.homes - (self.low < 0)
        self.protected = np.array([arc.protected for arc in habitat.arcs])[arcs]
        # A break's coordinates are rounded, so the halves of an arc must be turned a little to
        # meet.
        halves, breaks = habitat.spans / 2, habitat.breaks
        gaps = np.roll(outline.point(breaks), -1) - outline.point(breaks)
        gaps += outline.step(np.roll(breaks, -1), -halves)[0] - outline.step(breaks, halves)[0]
        self._turns = (gaps / habitat.spans)[arcs, None]
        # The ends of each panel's chord, as offsets.
        self.starts, self.stops = self._steps(np.column_stack([self.low, self.high]))[0].T.copy()
        self.lengths = abs(self.stops - self.starts)
        self.depths = _DEPTH * self.lengths[:, None]

    def __len__(self) -> int:
        return len(self.homes)

    @classmethod
    def around(cls, habitat: Habitat) -> "Panels":
        """The fewest that follow its shape: each is nearly straight, and is not much longer than
        the way to any break but its home."""
        halves = habitat.spans / 2
        low, high = np.hstack([[0 * halves, halves], [-np.roll(halves, 1), 0 * halves]])
        panels = cls(habitat, np.tile(np.arange(len(halves)), 2), low, high)
        breaks = KDTree(habitat.outline.point(habitat.breaks)[:, None].view(float))
        while True:
            middles = panels.anchors + (panels.starts + panels.stops) / 2
            gaps, nearest = breaks.query(middles[:, None].view(float), 2)
            gaps = np.where(nearest[:, 0] == panels.homes, gaps[:, 1], gaps[:, 0])
            tangents = panels.at(NODES)[1]
            is_bent = abs(tangents / tangents[:, :1] - 1).max(axis=1) > 0.4
            if not (is_long := is_bent | (gaps < 0.55 * panels.lengths)).any():
                return panels
            panels = panels.divided(
                np.flatnonzero(is_long), (panels.low + panels.high)[is_long] / 2
            )

    def divided(self, which: NDArray, cuts: NDArray) -> "Panels":
        """With these panels cut at these distances from their homes. One may be named often."""
        parents = np.concatenate([np.arange(len(self)), which])
        order = np.lexsort((low := np.concatenate([self.low, cuts]), parents))
        parents, low = parents[order], low[order]
        is_last = np.diff(parents, append=-1) != 0
        high = np.where(is_last, self.high[parents], np.roll(low, -1))
        return Panels(self.habitat, self.homes[parents], low, high)

    def _steps(self, distances: NDArray) -> tuple[Points, Points]:
        offsets, tangents = self.habitat.outline.step(self._positions[:, None], distances)
        return offsets + self._turns * distances, tangents + self._turns

    def _distances(self, places: NDArray) -> NDArray[np.float64]:
        return self.low[:, None] + (self.high - self.low)[:, None] * (places + 1) / 2

    def positions(self, places: NDArray) -> NDArray[np.float64]:
        """Along the outline, as [panel, place], for places from -1 to 1."""
        return self._positions[:, None] + self._distances(places)

    def at(self, places: NDArray) -> tuple[Places, Points]:
        """The points at these places of each panel in turn; and their derivatives by the place, as
        [panel, place]."""
        offsets, tangents = self._steps(self._distances(places))
        inward = 1j * self.habitat.outline.turning * self.depths * tangents / abs(tangents)
        panels = np.repeat(np.arange(len(self)), len(places))
        found = Places(self.anchors[panels], offsets.ravel(), inward.ravel(), panels)
        return found, tangents * (self.high - self.low)[:, None] / 2

    def find(self, positions: NDArray) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The panel at each position, and the place on it."""
        period, middles = self.habitat.outline.period, self.positions(np.zeros(1))[:, 0]
        first = self.habitat.breaks[0]
        # The last arc ends a lap after the first begins.
        starts = self._positions + period * (middles < first) + self.low
        order = np.lexsort((self.low, starts))
        positions = (positions - first) % period + first
        panels = order[np.searchsorted(starts[order], positions, "right") - 1]
        shares = (positions - starts[panels]) / (self.high - self.low)[panels]
        return panels, np.minimum(2 * shares - 1, 1)

    def sample(self, values: NDArray, positions: NDArray) -> NDArray[np.float64]:
        """From values as [panel, node], at these positions along the outline."""
        panels, places = self.find(positions.ravel())
        return interpolated(values[panels], places[:, None]).reshape(positions.shape)

    def circles(self, level: int) -> tuple[Points, NDArray[np.float64]]:
        """The centre and the radius of a circle around each box."""
        bounds = boxes(len(self), level)
        ends = self.anchors + np.array([self.starts, self.stops])
        x, y = _extremes(ends.real, bounds), _extremes(ends.imag, bounds)
        centres = (x + 1j * y).mean(axis=0)
        away = self.anchors - np.repeat(centres, np.diff(bounds))
        reach = np.maximum(abs(away + self.starts), abs(away + self.stops))
        return centres, np.maximum.reduceat(reach, bounds[:-1])


def _extremes(values: NDArray, bounds: NDArray) -> NDArray[np.float64]:
    """The least and the greatest in each box, of values as [any, panel]."""
    least, most = values.min(axis=0), values.max(axis=0)
    return np.array(
        [np.minimum.reduceat(least, bounds[:-1]), np.maximum.reduceat(most, bounds[:-1])]
    )


def _in_boxes(points: Points) -> NDArray[np.int64]:
    """An order in which each box is halved across its longer side."""
    order = np.arange(len(points))
    for level in range(len(points).bit_length() - 1):
        bounds, x, y = boxes(len(points), level), points.real[order], points.imag[order]
        box = np.repeat(np.arange(2**level), np.diff(bounds))
        width, height = (np.ptp(_extremes(each[None], bounds), axis=0) for each in (x, y))
        order = order[np.lexsort((np.where((width > height)[box], x, y), box))]
    return order
