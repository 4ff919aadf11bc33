"""The branches of uniform equilibria along the range of one key."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from postprocess.models.reaction_diffusion.equilibria import find_equilibria, misfits
from postprocess.models.reaction_diffusion.linearised import Linearised
from postprocess.models.reaction_diffusion.uniform import UniformSystem
from postprocess.thresholds.continuation import Continuation, Path
from postprocess.thresholds.ranges import Range

_PER_FACTOR_E = 0.25  # of a density, as a length beside a whole range's 1
_GUESSES_PER_SPECIES = 100
_MOST_BRANCHES = 60


@dataclass(frozen=True)
class Face:
    """The states in which some species are present. A point has a coordinate for each of those, and
    then one for each range. A density's is its logarithm, so that its unit does not matter."""

    system: UniformSystem
    ranges: Sequence[Range]
    present: NDArray[np.bool_]
    units: NDArray  # of the signed species

    def point(self, state: NDArray, coordinates: Iterable[float]) -> NDArray:
        with np.errstate(all="ignore"):
            each = np.where(self.system.signed, np.arcsinh(state / self.units), np.log(state))
        return np.array([*(_PER_FACTOR_E * each[self.present]), *coordinates])

    def states(self, points: NDArray) -> NDArray:
        """[species, point], of [coordinate, point]."""
        states = np.zeros((len(self.present), points.shape[1]))
        states[self.present] = (points[: -len(self.ranges)] / _PER_FACTOR_E).clip(-200, 200)
        signed, present = self.system.signed[:, None], self.present[:, None]
        return np.where(signed, self.units[:, None] * np.sinh(states), np.exp(states) * present)

    def values(self, points: NDArray) -> list[NDArray]:
        """Of the varied keys."""
        return list(map(Range.value, self.ranges, points[-len(self.ranges) :]))

    def misfits(self, points: NDArray) -> NDArray:
        found = misfits(self.system.at(self.values(points)), self.states(points))
        absent = np.flatnonzero(~self.present)
        return np.where(found[absent].any(axis=0), np.nan, np.delete(found, absent, axis=0))

    def linearised(self, point: NDArray) -> Linearised:
        return Linearised(self.system.at(self.values(point)), self.states(point[:, None])[:, 0])


@dataclass(frozen=True)
class Line:
    """Along one of the ranges, with any other at its coordinate in `origin`."""

    system: UniformSystem
    ranges: Sequence[Range]
    along: int
    origin: NDArray
    step: float = 0.01

    def coordinates(self, own: NDArray) -> NDArray:
        """[range, point]"""
        found = np.repeat(self.origin[:, None], len(own), axis=1)
        found[self.along] = own
        return found


@dataclass
class Branch:
    """A point of its path has only the line's own coordinate, unlike one of its face."""

    line: Line
    face: Face
    path: Path

    @cached_property
    def continuation(self) -> Continuation:
        return _continuation(self.line, self.face)

    def point_at(self, place: float) -> NDArray:
        """In its face."""
        return _in_face(self.line, self.continuation.point_at(self.path, place)[:, None])[:, 0]

    def linearised_at(self, place: float) -> Linearised:
        return self.face.linearised(self.point_at(place))

    def value_at(self, place: float) -> float:
        return float(self.face.values(self.point_at(place))[self.line.along])

    def turns_at(self, place: float) -> bool:
        """Whether the key's value turns back there."""
        index = min(int(place), len(self.path.points) - 2)
        near = self.path.tangents[max(index - 1, 0) : index + 3, -1]
        here = self.continuation.tangent_at(self.continuation.point_at(self.path, place))[-1]
        is_crossed = near.min() < 0 < near.max() or abs(near).min() < 0.3
        return bool(is_crossed and abs(here) < 1e-4 * abs(near).max() + 1e-6)


def _in_face(line: Line, points: NDArray) -> NDArray:
    return np.concatenate([points[:-1], line.coordinates(points[-1])])


def _continuation(line: Line, face: Face) -> Continuation:
    return Continuation(lambda points: face.misfits(_in_face(line, points)), 1, line.step)


class BranchSearch:
    """Follows each equilibrium that it finds, unless that lies on a branch that it has."""

    def __init__(self, line: Line) -> None:
        self._line, self._units = line, np.zeros(len(line.system.names))
        self.branches: list[Branch] = []
        self.has_continuum = self.is_crowded = False

    def search_at(self, coordinates: Iterable[float]) -> list[Branch]:
        """Returns the new branches."""
        line, known, found = self._line, len(self.branches), []
        for own in coordinates:
            values = list(map(Range.value, line.ranges, line.coordinates(np.array([own]))[:, 0]))
            states = find_equilibria(line.system.at(values), _GUESSES_PER_SPECIES)
            found += [(state, own) for state in states]
        if not self._units.any():
            largest = np.max([self._units, *(abs(state) for state, _ in found)], axis=0)
            self._units = np.where(largest > 0, 0.3 * largest, 1)
        for state, own in found:
            face = Face(line.system, line.ranges, line.system.signed | (state != 0), self._units)
            self._follow(face, face.point(state, [own]))
        return self.branches[known:]

    def _follow(self, face: Face, start: NDArray) -> None:
        alike = (each for each in self.branches if (each.face.present == face.present).all())
        if any(each.continuation.passes_through(each.path, start) for each in alike):
            return
        if len(self.branches) == _MOST_BRANCHES:
            self.is_crowded = True
        elif not (path := _continuation(self._line, face).path_through(start)):
            self.has_continuum = True
        elif np.ptp(path.points[:, -1]) > 1e-9:
            self.branches.append(Branch(self._line, face, path))
