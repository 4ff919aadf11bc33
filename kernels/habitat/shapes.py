"""The geometry of a habitat: its outline, and the stretches of that which are protected.

Points are complex numbers. A *position* along an outline is a polar angle in degrees for an
ellipse, and a vertex number with a fraction for a polygon, so that 1.5 is the middle of the second
edge.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Points = NDArray[np.complex128]

RECTANGLE_SIDES = ("bottom", "right", "top", "left")
_ON_THE_LINE = 1e-9  # Within this share of the habitat's size, a point is on the outline.


class Outline(ABC):
    """A closed curve, parametrised by position."""

    period: float  # the position after one lap
    corners: tuple[float, ...] = ()  # their positions
    turning = 1.0  # -1 if positions run clockwise
    centre = 0j
    box: tuple[complex, complex]  # the lower left and upper right of its bounding box

    @property
    def size(self) -> float:
        """Half the diagonal of its bounding box."""
        return abs(self.box[1] - self.box[0]) / 2

    @abstractmethod
    def point(self, positions: ArrayLike) -> Points: ...

    @abstractmethod
    def tangent(self, positions: ArrayLike) -> Points:
        """The derivative of `point`."""

    @abstractmethod
    def step(self, positions: NDArray, distances: NDArray) -> tuple[Points, Points]:
        """From each position to one that is a distance on, or back, with no corner between: the
        way there, to full precision however short it is, and the tangent there."""

    @abstractmethod
    def position(self, points: Points) -> NDArray[np.float64]:
        """Of each point that is on the outline, and NaN for the others."""

    @abstractmethod
    def contains(self, points: Points) -> NDArray[np.bool_]:
        """Whether each point is inside or on the outline."""


class Ellipse(Outline):
    """Centred on the origin, with its axes along x and y."""

    period = 360.0

    def __init__(self, width: float, height: float) -> None:
        self._a, self._b = width / 2, height / 2
        self.box = complex(-self._a, -self._b), complex(self._a, self._b)

    def _radius(self, angle: NDArray) -> NDArray:
        return 1 / np.hypot(np.cos(angle) / self._a, np.sin(angle) / self._b)

    def point(self, positions: ArrayLike) -> Points:
        angle = np.radians(positions)
        return self._radius(angle) * np.exp(1j * angle)

    def tangent(self, positions: ArrayLike) -> Points:
        angle = np.radians(positions)
        log_slope = self._radius(angle) ** 2 * np.sin(2 * angle) * (self._a**-2 - self._b**-2) / 2
        # The point is r exp(iθ), and log_slope is d(log r) / dθ.
        return self.point(positions) * (log_slope + 1j) * np.pi / 180

    def step(self, positions: NDArray, distances: NDArray) -> tuple[Points, Points]:
        """By the angle t for which a point is (a cos t, b sin t)."""
        a, b = self._a, self._b
        first, second = np.radians(positions), np.radians(positions + distances)
        along = b**2 * np.cos(first) * np.cos(second) + a**2 * np.sin(first) * np.sin(second)
        half = np.copysign(np.arctan2(a * b * np.sin(np.radians(distances)), along), distances) / 2
        t = np.arctan2(a * np.sin(first), b * np.cos(first)) + half
        way = 2 * np.sin(half) * (1j * b * np.cos(t) - a * np.sin(t))
        return way, self.tangent(positions + distances)

    def position(self, points: Points) -> NDArray[np.float64]:
        is_on = abs(np.hypot(points.real / self._a, points.imag / self._b) - 1) <= _ON_THE_LINE
        return np.where(is_on, np.angle(points, deg=True), np.nan)

    def contains(self, points: Points) -> NDArray[np.bool_]:
        return np.hypot(points.real / self._a, points.imag / self._b) <= 1 + _ON_THE_LINE


def _cross(first: Any, second: Any) -> Any:
    return first.real * second.imag - first.imag * second.real


class Polygon(Outline):
    """Its vertices may run either way round. Edge k goes from vertex k to the next."""

    def __init__(self, vertices: ArrayLike) -> None:
        x, y = np.asarray(vertices, float).T
        self.vertices = x + 1j * y
        self._edges = np.roll(self.vertices, -1) - self.vertices
        self.period, self.corners = float(len(x)), tuple(map(float, range(len(x))))
        self.box = complex(x.min(), y.min()), complex(x.max(), y.max())
        relative = self.vertices - self.vertices[0]
        # Twice the signed area of each triangle in a fan from the first vertex. Their sum gives
        # the orientation, and their weighted centres the centroid.
        triangles = _cross(relative, self._edges)
        self.turning = float(np.sign(triangles.sum()))
        moment = (triangles * (2 * relative + self._edges)).sum() / 3
        self.centre = complex(self.vertices[0] + moment / (triangles.sum() or 1))

    def point(self, positions: ArrayLike) -> Points:
        edge, fraction = np.divmod(positions, 1)
        index = edge.astype(int) % len(self.vertices)
        return self.vertices[index] + fraction * self._edges[index]

    def tangent(self, positions: ArrayLike) -> Points:
        return self._edges[np.floor(positions).astype(int) % len(self.vertices)]

    def step(self, positions: NDArray, distances: NDArray) -> tuple[Points, Points]:
        tangents = self.tangent(np.where(distances < 0, np.ceil(positions) - 1, positions))
        return distances * tangents, tangents

    def _nearest(self, points: Points, edge: int) -> tuple[NDArray, NDArray]:
        """For each point, the share of the way along one edge that is nearest, and its distance."""
        along = (points - self.vertices[edge]) / self._edges[edge]
        shares = along.real.clip(0, 1)
        return shares, abs(along - shares) * abs(self._edges[edge])

    def _beside_edges(self, points: Points) -> Iterator[tuple[int, NDArray]]:
        """Each edge, with the indices of the points that are level with some part of it."""
        order, near = points.imag.argsort(), _ON_THE_LINE * self.size
        low, high = np.sort([self.vertices.imag, np.roll(self.vertices, -1).imag], axis=0)
        first, stop = np.searchsorted(points.imag[order], [low - 2 * near, high + 2 * near])
        for edge in np.flatnonzero(stop > first).tolist():
            yield edge, order[first[edge] : stop[edge]]

    def position(self, points: Points) -> NDArray[np.float64]:
        flat, found = points.ravel(), np.full(points.size, np.nan)
        for edge, level in self._beside_edges(flat):
            shares, gaps = self._nearest(flat[level], edge)
            is_on = gaps <= _ON_THE_LINE * self.size
            found[level[is_on]] = edge + shares[is_on]
        return found.reshape(points.shape)

    def contains(self, points: Points) -> NDArray[np.bool_]:
        """By the even-odd rule: a ray from a point inside crosses an odd number of edges."""
        flat, inside = points.ravel(), np.zeros(points.size, bool)
        for edge, level in self._beside_edges(flat):
            start, stop = self.vertices.take([edge, edge + 1], mode="wrap")
            straddles = (start.imag > flat[level].imag) != (stop.imag > flat[level].imag)
            is_left = _cross(stop - start, flat[level] - start) > 0
            inside[level] ^= straddles & (is_left == (stop.imag > start.imag))
        return inside.reshape(points.shape) | ~np.isnan(self.position(points))

    def flaw(self) -> str | None:
        """Why this is not a simple polygon, if it is not."""
        count, near = len(self.vertices), _ON_THE_LINE * self.size
        if (short := abs(self._edges) <= near).any():
            return f"vertices {short.argmax()} and {(short.argmax() + 1) % count} coincide"
        for edge, (start, step) in enumerate(zip(self.vertices, self._edges, strict=True)):
            touching = self._nearest(self.vertices, edge)[1] <= near
            touching[[edge, (edge + 1) % count]] = False
            if touching.any():
                return f"vertex {touching.argmax()} lies on edge {edge}"
            sides = _cross(step, self.vertices - start)
            ends = (_cross(self._edges, end - self.vertices) for end in (start, start + step))
            crossing = (sides * np.roll(sides, -1) < 0) & (next(ends) * next(ends) < 0)
            crossing[[edge - 1, edge, (edge + 1) % count]] = False
            if crossing.any():
                return f"edges {edge} and {crossing.argmax()} cross"
        return None


@dataclass(frozen=True)
class Arc:
    """A smooth part of the outline with one kind of boundary."""

    start: float
    stop: float
    protected: bool


class Habitat:
    """An outline with protected `stretches`, each from its first position forward to its second.

    `arcs` are the parts between its corners and the junctions of protected and hunted boundary.
    `breaks` are the positions at which they begin, and `spans` how far they go.
    """

    def __init__(self, outline: Outline, stretches: Sequence[Sequence[float]]) -> None:
        self.outline, self._stretches = outline, stretches
        period = outline.period
        ends = {round(end % period, 10) % period for stretch in stretches for end in stretch}
        before, after = self.protects(np.add.outer([-1e-8, 1e-8], list(ends)))
        junctions = set(compress(ends, before != after))
        breaks = sorted(junctions.union(outline.corners))
        cuts = [*breaks, breaks[0] + period] if breaks else [0.0, period]
        self.breaks, self.spans = np.array(cuts[:-1]), np.diff(cuts)
        protected = self.protects(self.breaks + self.spans / 2).tolist()
        self.arcs = list(map(Arc, cuts, cuts[1:], protected))

    def protects(self, positions: ArrayLike) -> NDArray[np.bool_]:
        """Whether each position is on a protected stretch."""
        period, covered = self.outline.period, np.zeros(np.shape(positions), bool)
        for start, stop in self._stretches:
            covered |= np.subtract(positions, start) % period <= ((stop - start) % period or period)
        return covered

    @classmethod
    def from_keys(cls, domain: Mapping[str, Any]) -> "Habitat":
        """From a resolved case's [domain] table."""
        outline: Outline
        if domain["shape"] == "disc":
            outline = Ellipse(2 * domain["radius"], 2 * domain["radius"])
        elif domain["shape"] == "ellipse":
            outline = Ellipse(*domain["size"])
        elif domain["shape"] == "rectangle":
            outline = Polygon(np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * domain["size"] / 2)
        else:
            outline = Polygon(domain["vertices"])
        return cls(outline, domain["protected"])

    def quadrature(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Positions and weights for integrals around the outline. They are Gauss-Legendre rules on
        panels that shrink geometrically toward the ends of each arc, where the solution is
        singular."""
        nodes, weights = np.polynomial.legendre.leggauss(16)
        half = np.concatenate([[0], 0.25 ** np.arange(16, 0, -1) / 32, np.arange(1, 17) / 32])
        panels = np.concatenate([half, 1 - half[-2::-1]])
        cuts = np.concatenate(
            [arc.start + (arc.stop - arc.start) * panels[:-1] for arc in self.arcs]
        )
        widths = np.diff(cuts, append=self.arcs[-1].stop)[:, None] / 2
        return (cuts[:, None] + widths * (1 + nodes)).ravel(), (widths * weights).ravel()
