"""Finds the branches of uniform equilibria along the range of one key.

Equilibria are sought at several values of the key, and each new one is followed by continuation. A
branch keeps the same species present throughout, so those that cross are followed separately.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.thresholds.continuation import Continuation, Path
from postprocess.theory.thresholds.ranges import Range
from postprocess.theory.uniform.equilibria import (
    UNBOUNDED,
    equilibria_anywhere,
    find_equilibria,
    residuals,
)
from postprocess.theory.uniform.system import UniformSystem

_LOG_WEIGHT = 0.25  # the arclength of a factor e in a density, where a whole range has 1
_GUESSES_PER_SPECIES = 100
_MOST_BRANCHES = 60
_MOST_EXTRA_SEARCHES = 6


@dataclass(frozen=True)
class Face:
    """The states in which just these species are present: a face of the positive orthant.

    A *point* in it has a coordinate for each present species, and then one for each range. A
    density's coordinate is its logarithm, so that it stays positive and its unit does not matter. A
    signed species' is an arcsinh.
    """

    system: UniformSystem
    ranges: Sequence[Range]
    present: NDArray[np.bool_]
    units: NDArray  # of the signed species

    def point(self, state: NDArray, coordinates: Iterable[float]) -> NDArray:
        with np.errstate(all="ignore"):
            each = np.where(self.system.signed, np.arcsinh(state / self.units), np.log(state))
        return np.array([*(_LOG_WEIGHT * each[self.present]), *coordinates])

    def states(self, points: NDArray) -> NDArray:
        """The states [species, point] at points [coordinate, point]."""
        states = np.zeros((len(self.present), points.shape[1]))
        states[self.present] = (points[: -len(self.ranges)] / _LOG_WEIGHT).clip(-200, 200)
        signed, present = self.system.signed[:, None], self.present[:, None]
        return np.where(signed, self.units[:, None] * np.sinh(states), np.exp(states)) * present

    def values(self, points: NDArray) -> list[NDArray]:
        """The values of the varied keys at these points."""
        return list(map(Range.value, self.ranges, points[-len(self.ranges) :]))

    def residuals(self, points: NDArray) -> NDArray:
        """Those of the equilibrium's equations. They are NaN, which ends a branch, where a density
        runs off to infinity or an absent species would not stay absent."""
        states = self.states(points)
        found = residuals(self.system.at(self.values(points)), states)
        found[:, (abs(states) > UNBOUNDED * self.system.units[:, None]).any(axis=0)] = np.nan
        absent = np.flatnonzero(~self.present)
        return np.where(found[absent].any(axis=0), np.nan, np.delete(found, absent, axis=0))

    def linearisation(self, point: NDArray) -> Linearisation:
        return Linearisation(self.system.at(self.values(point)), self.states(point[:, None])[:, 0])


@dataclass(frozen=True)
class ParameterLine:
    """A line through the varied keys: along the range numbered `along`, with any other key held at
    its coordinate in `origin`."""

    system: UniformSystem
    ranges: Sequence[Range]
    along: int
    origin: NDArray
    step: float = 0.01

    @property
    def range(self) -> Range:
        """That of the key that varies along it."""
        return self.ranges[self.along]

    def coordinates(self, own: NDArray) -> NDArray:
        """[range, point]: all coordinates, given those along the line."""
        found = np.repeat(self.origin[:, None], len(own), axis=1)
        found[self.along] = own
        return found

    def system_at(self, own: NDArray | float) -> UniformSystem:
        coordinates = self.coordinates(np.ravel(own)).reshape(-1, *np.shape(own))
        return self.system.at(list(map(Range.value, self.ranges, coordinates)))


@dataclass
class Branch:
    """A curve of equilibria. Of the ranges' coordinates, the points of its `path` have only that
    along the line, whereas a point of its face has all."""

    line: ParameterLine
    face: Face
    path: Path

    @cached_property
    def continuation(self) -> Continuation:
        return _continuation(self.line, self.face)

    def point_at(self, place: float) -> NDArray:
        """The point of its face at a place along its path."""
        return _in_face(self.line, self.continuation.point_at(self.path, place)[:, None])[:, 0]

    def linearisation_at(self, place: float) -> Linearisation:
        return self.face.linearisation(self.point_at(place))

    def value_at(self, place: float) -> float:
        """The value of the varied key at a place along its path."""
        return float(self.face.values(self.point_at(place))[self.line.along])

    def turns_at(self, place: float, within: float) -> bool:
        """Whether the key's value turns back there, judging by so many steps to each side."""
        within = min(within, place, len(self.path.points) - 1 - place)
        before, here, after = (self.value_at(place + way * within) for way in (-1, 0, 1))
        return (before - here) * (after - here) > 0

    def steepness_at(self, place: float) -> float:
        """The key's share of the tangent, at the nearest point of the path."""
        return float(abs(self.path.tangents[round(place), -1]))


def _in_face(line: ParameterLine, points: NDArray) -> NDArray:
    return np.concatenate([points[:-1], line.coordinates(points[-1])])


def _continuation(line: ParameterLine, face: Face) -> Continuation:
    return Continuation(lambda points: face.residuals(_in_face(line, points)), 1, line.step)


class BranchSearch:
    """Collects the `branches` along a line. It follows each equilibrium that it finds, unless that
    lies on a branch that it has."""

    def __init__(self, line: ParameterLine) -> None:
        self._line, self._units = line, np.zeros(len(line.system.names))
        self.branches: list[Branch] = []
        self.has_continuum = self.is_crowded = False
        self._extra_searches = 0

    def search_at(self, coordinates: Iterable[float]) -> list[Branch]:
        """Seeks equilibria at these coordinates along the line, and returns the new branches."""
        line, known, found = self._line, len(self.branches), []
        for own in coordinates:
            states = find_equilibria(line.system_at(own), _GUESSES_PER_SPECIES)
            found += [(state, own) for state in states]
        if not self._units.any():
            largest = np.max([self._units, *(abs(state) for state, _ in found)], axis=0)
            self._units = np.where(largest > 0, 0.3 * largest, line.system.units)
        for state, own in found:
            face = Face(line.system, line.ranges, self._present(state), self._units)
            self._follow(face, face.point(state, [own]))
        return self.branches[known:]

    def place_of_unknown_branch(self) -> list[float]:
        """A list with the coordinate at which to search next, if there is any. A closed branch, an
        isola, may lie wholly between the coordinates that were searched."""
        if self.has_continuum or self._extra_searches == _MOST_EXTRA_SEARCHES:
            return []
        ends = np.array([each.path.points[[0, -1], -1] for each in self.branches])
        for state, own in self._scattered:
            is_known = (abs(ends - own) < 1e-4).any() or any(
                each.path.passes_near(each.face.point(state, [own]))
                for each in self.branches
                if (each.face.present >= (state != 0)).all()
                and (each.face.present <= (state != 0) | self._line.system.signed).all()
            )
            if not is_known:
                self._extra_searches += 1
                return [own]
        return []

    @cached_property
    def _scattered(self) -> Iterator[tuple[NDArray, float]]:
        """Equilibria anywhere along the line, each to be looked at once."""
        system = self._line.system
        if system.totals_vary:  # Each guess would need the start's mean anew.
            return iter(())
        states, places = equilibria_anywhere(self._line.system_at, 40 * len(system.names))
        return zip(states.T, places, strict=True)

    def _present(self, state: NDArray) -> NDArray:
        """Signed species at 0 count as absent only if they stay at 0 when all else changes."""
        line, shares = self._line, np.array([0.173, 0.618])
        system = line.system.at([each.value(shares) for each in line.ranges])
        rates = system.rates(np.outer(state, 1 + shares))
        return (state != 0) | (system.signed & rates[state == 0].any())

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
