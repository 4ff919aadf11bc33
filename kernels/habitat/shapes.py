"""The geometry of a habitat: its outline, and the stretches of that which are protected.

Points are complex numbers. A *position* along an outline is a polar angle in degrees for an
ellipse, and a vertex number with a fraction for a polygon, so that 1.5 is the middle of the second
edge.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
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
    def contains(self, points: Points) -> NDArray[np.bool_]:
        """Whether each point is inside or on the outline."""

    def normal(self, positions: ArrayLike) -> Points:
        """The outward unit normal."""
        tangent = self.tangent(positions)
        return -1j * self.turning * tangent / abs(tangent)


class Ellipse(Outline):
    """Centred on the origin, with its axes along x and y."""

    period = 360.0

    def __init__(self, width: float, height: float) -> None:
        self._a, self._b = width / 2, height / 2
        self.box = complex(-self._a, -self._b), complex(self._a, self._b)
        if max(width / height, height / width) > 2:  # Sharp tips need poles as corners do.
            self.corners = (0.0, 180.0) if width > height else (90.0, 270.0)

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

    def _gaps(self, points: Points, edge: int) -> NDArray[np.float64]:
        """The distance of each point from one edge."""
        along = (points - self.vertices[edge]) / self._edges[edge]
        return abs(along - along.real.clip(0, 1)) * abs(self._edges[edge])

    def distance(self, points: Points) -> NDArray[np.float64]:
        """The distance of each point from the outline."""
        nearest = np.full(points.shape, np.inf)
        for edge in range(len(self.vertices)):
            nearest = np.minimum(nearest, self._gaps(points, edge))
        return nearest

    def contains(self, points: Points) -> NDArray[np.bool_]:
        """By the even-odd rule: a ray from a point inside crosses an odd number of edges."""
        inside = np.zeros(points.shape, bool)
        for start, stop in zip(self.vertices, np.roll(self.vertices, -1), strict=True):
            straddles = (start.imag > points.imag) != (stop.imag > points.imag)
            inside ^= straddles & (
                (_cross(stop - start, points - start) > 0) == (stop.imag > start.imag)
            )
        return inside | (self.distance(points) <= _ON_THE_LINE * self.size)

    def flaw(self) -> str | None:
        """Why this is not a simple polygon, if it is not."""
        count, near = len(self.vertices), _ON_THE_LINE * self.size
        if (short := abs(self._edges) <= near).any():
            return f"vertices {short.argmax()} and {(short.argmax() + 1) % count} coincide"
        for edge, (start, step) in enumerate(zip(self.vertices, self._edges, strict=True)):
            touching = self._gaps(self.vertices, edge) <= near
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

    `arcs` are the parts between its corners and the junctions of protected and hunted boundary. It
    is `smooth` if it has neither.
    """

    def __init__(self, outline: Outline, stretches: Sequence[Sequence[float]]) -> None:
        self.outline, self._stretches = outline, stretches
        period = outline.period
        ends = {round(end % period, 10) % period for stretch in stretches for end in stretch}
        junctions = {end for end in ends if self.protects(end - 1e-8) != self.protects(end + 1e-8)}
        breaks = sorted(junctions.union(outline.corners))
        self.smooth = not breaks
        cuts = [*breaks, breaks[0] + period] if breaks else [0.0, period]
        self.arcs = [Arc(a, b, bool(self.protects((a + b) / 2))) for a, b in pairwise(cuts)]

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
