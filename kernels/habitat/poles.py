"""Where the lightning method puts its poles and its sample points.

The solution is singular at each *break*: a corner, or a junction of protected and hunted boundary.
Gopal and Trefethen (2019) showed that n poles which cluster exponentially toward it from outside
absorb the singularity, with an error that falls like exp(-C √n). Pole j lies on the outward
bisector, at a distance proportional to

    exp(-sigma (√n - √j)).

The sample points on the boundary cluster in the same way.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kernels.habitat.shapes import Habitat, Points, Polygon

_CLUSTERING = 3.2  # sigma
_CLOSEST = 1e-13  # of the habitat's size; nearer than this, rounding moves points off the outline
_PATH = np.geomspace(1e-6, 1, 120)  # the distances at which a ray is probed, over the size


@dataclass(frozen=True)
class Resolution:
    """The size of a basis."""

    degree: int  # of the polynomial
    counts: tuple[int, ...]  # poles at the start of each arc


def _clustered(count: int, refinement: int = 1) -> NDArray[np.float64]:
    """The distances of `count` poles from their break, up to 1. With `refinement`, there are that
    many for each pole."""
    ranks = np.arange(1, count * refinement + 1) / refinement
    return np.exp(-_CLUSTERING * (np.sqrt(count) - np.sqrt(ranks)))


class PoleSites:
    """The poles and the sample points of one habitat, at any resolution."""

    def __init__(self, habitat: Habitat) -> None:
        self._habitat, outline = habitat, habitat.outline
        starts = np.array([arc.start for arc in habitat.arcs])
        self.breaks = outline.point(starts)
        after, before = outline.normal(starts), outline.normal(starts - 1e-9)
        self._outward = (after + before) / abs(after + before)
        self._reaches = np.array(
            [self._room(*ray) for ray in zip(self.breaks, self._outward, strict=True)]
        )
        tangents = outline.tangent(starts)
        self._concave = bool(
            (outline.turning * (tangents / np.roll(tangents, 1)).imag < -1e-9).any()
        )

    def _room(self, origin: complex, direction: complex) -> float:
        """How far poles may go along a ray before they near another part of the outline."""
        outline = self._habitat.outline
        if not isinstance(outline, Polygon):
            return outline.size
        clearance = outline.distance(origin + direction * outline.size * _PATH) / _PATH
        blocked = clearance < 0.6 * clearance[0]
        return float(outline.size * (_PATH[blocked.argmax()] if blocked.any() else 1))

    def poles(self, resolution: Resolution) -> tuple[Points, NDArray[np.float64]]:
        """The poles, and about how far each is from the outline."""
        poles, reaches = [np.zeros(0, complex)], [np.zeros(0)]
        for index, count in enumerate(resolution.counts):
            distances = self._reaches[index] * _clustered(count)
            reaches.append(distances[distances > _CLOSEST * self._habitat.outline.size])
            poles.append(self.breaks[index] + self._outward[index] * reaches[-1])
        for _, along, reach in self._along_bays(resolution):
            poles.append(along)
            reaches.append(np.full(len(along), reach))
        return np.concatenate(poles), np.concatenate(reaches)

    def _along_bays(self, resolution: Resolution) -> list[tuple[int, Points, float]]:
        """A polynomial converges very slowly in a bay of the outline. So each edge that faces one
        gets a row of poles beside it. Returns the index of each such arc, its poles, and their
        distance from it."""
        outline, rows = self._habitat.outline, []
        if isinstance(outline, Polygon) and self._concave:
            for index, arc in enumerate(self._habitat.arcs):
                middle, length = (arc.start + arc.stop) / 2, self._length(index)
                normal, point = complex(outline.normal(middle)), complex(outline.point(middle))
                if ((outline.vertices - point) / normal).real.max() > 1e-9 * outline.size:
                    reach = min(self._room(point, normal) / 1.5, length / 4)
                    count = min(300, round(length / reach * resolution.degree / 10))
                    along = (
                        outline.point(np.linspace(arc.start, arc.stop, count + 2)[1:-1])
                        + reach * normal
                    )
                    clear = (outline.distance(along) > 0.7 * reach) & ~outline.contains(along)
                    rows.append((index, along[clear], reach))
        return rows

    def _length(self, index: int) -> float:
        """The length of an arc, from 16 chords."""
        arc = self._habitat.arcs[index]
        return float(
            abs(np.diff(self._habitat.outline.point(np.linspace(arc.start, arc.stop, 17)))).sum()
        )

    def positions(self, resolution: Resolution, refinement: int) -> NDArray[np.float64]:
        """The sample positions along the outline. For each pole at a break there are `refinement`
        on either side of it, and each arc also has evenly spaced ones."""
        arcs, outline = self._habitat.arcs, self._habitat.outline
        lengths = [self._length(index) for index in range(len(arcs))]
        in_bays = {index: len(along) for index, along, _ in self._along_bays(resolution)}
        found = []
        for index, arc in enumerate(arcs):
            span, following = arc.stop - arc.start, (index + 1) % len(arcs)
            even = resolution.degree * (0.2 + 3 * lengths[index] / sum(lengths)) + 2 * in_bays.get(
                index, 0
            )
            shares = [np.linspace(0, 1, round(refinement * even) + 3)[1:-1]]
            for end, corner in ((0, index), (1, following)):
                distances = self._reaches[corner] * _clustered(
                    resolution.counts[corner], refinement
                )
                near = distances[
                    (distances > _CLOSEST * outline.size) & (distances < lengths[index])
                ]
                shares.append(abs(end - near / lengths[index]))
            positions = arc.start + span * np.concatenate(shares)
            found.append(positions[(positions > arc.start) & (positions < arc.stop)])
        return np.concatenate(found)
