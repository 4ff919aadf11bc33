"""Follows a curve on which some equations hold, round folds too: pseudo-arclength continuation.

Equations take points as [coordinate, point] and give [equation, point]. There may be more of them
than are needed. The last coordinates are parameters, which stay between 0 and 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

_DIFFERENCE_STEP = 1e-7
_MOST_POINTS = 3000
_STRAIGHT = 0.985  # the least cosine of the turn in one step
_AT_KINK = 1e-5  # A step this short may turn by any angle.
_SHORTEST = 3e-7
_STILL = 1e-6  # the parameters' share of the tangent at which a curve has run off to infinity


@dataclass
class Path:
    """Points along a curve."""

    points: NDArray
    tangents: NDArray

    def passes_near(self, point: NDArray) -> list[tuple[float, float]]:
        """The places at which a chord does, each with the gap."""
        chords, offsets = np.diff(self.points, axis=0), point - self.points[:-1]
        lengths = norm(chords, axis=1)
        shares = (np.einsum("ij,ij->i", offsets, chords) / lengths**2).clip(0, 1)
        gaps = norm(offsets - shares[:, None] * chords, axis=1)
        return [(i + shares[i], gaps[i]) for i in np.flatnonzero(gaps < 0.1 * lengths + 1e-5)]


@dataclass(frozen=True)
class Continuation:
    equations: Callable[[NDArray], NDArray]
    parameters: int
    step: float  # the most by which they change in one
    accept: Callable[[NDArray], object] = lambda _point: None  # told of each point in turn

    def path_through(self, start: NDArray) -> Path | None:
        """None unless the solutions there form a single curve."""
        if (slopes := self._linearised(start)) is None:
            return None
        sizes, directions = np.linalg.svd(slopes[0])[1:]
        if (sizes > 1e-6).sum() < len(start) - 1:
            return None
        ahead = self._onward(start, directions[-1])
        if len(ahead.points) > 2 and ahead.points[-1].tolist() == start.tolist():
            return ahead
        behind = self._onward(start, -directions[-1])
        return Path(
            np.concatenate([behind.points[:0:-1], ahead.points]),
            np.concatenate([-behind.tangents[:0:-1], ahead.tangents]),
        )

    def point_at(self, path: Path, place: float) -> NDArray:
        """`place` counts the path's points, and may lie between two."""
        index = min(int(place), len(path.points) - 2)
        (first, last), (leaving, arriving) = path.points[index:][:2], path.tangents[index:][:2]
        share, chord = place - index, last - first
        if share in (0, 1):
            return last if share else first
        bend = (1 - share) * (norm(chord) * leaving - chord) - share * (
            norm(chord) * arriving - chord
        )
        guess = first + share * chord + share * (1 - share) * bend * (leaving @ arriving > 0.9)
        corrected = self._corrected(guess, chord / norm(chord))
        return corrected[0] if corrected and norm(corrected[0] - guess) < norm(chord) else guess

    def passes_through(self, path: Path, point: NDArray) -> bool:
        return any(
            norm(self.point_at(path, place) - point) < 1e-5 + 0.01 * gap
            for place, gap in path.passes_near(point)
        )

    def _onward(self, start: NDArray, tangent: NDArray) -> Path:
        points, tangents, length, still = [start], [tangent], self.step / 4, 0
        self.accept(start)
        while length > _SHORTEST and len(points) < _MOST_POINTS:
            here, tangent = points[-1], tangents[-1]
            if (room := self._room(here, tangent))[0] < 1e-12 or still > 2:
                break
            if not (found := self._stepped(here, tangent, length, *room)):
                length /= 3
                continue
            last_step = Path(np.array([here, found[0]]), np.array([tangent, found[1]]))
            if len(points) > 5 and self.passes_through(last_step, start):
                return Path(np.array([*points, start]), np.array([*tangents, tangents[0]]))
            points.append(found[0])
            tangents.append(found[1])
            self.accept(found[0])
            moving = float(norm(found[1][-self.parameters :]))
            still = still + 1 if moving < _STILL else 0
            # Where the parameters hardly change, a density is vanishing, which takes many steps.
            length = min(
                1.6 * length, self.step / max(moving, 0.25 if moving > 0.02 else 0.025), 0.4
            )
        return Path(np.array(points), np.array(tangents))

    def _room(self, point: NDArray, tangent: NDArray) -> tuple[float, int]:
        """How far it is to the end of a parameter's range, and which coordinate that is."""
        here, speeds = point[-self.parameters :], tangent[-self.parameters :]
        rooms = np.where(speeds > 0, 1 - here, here) / np.maximum(abs(speeds), 1e-100)
        return rooms.min(), rooms.argmin() - self.parameters

    def _stepped(
        self, here: NDArray, tangent: NDArray, length: float, room: float, bounded: int
    ) -> tuple[NDArray, NDArray] | None:
        """The next point and its tangent."""
        guess = here + min(length, room) * tangent
        across = tangent if length < room else np.eye(len(here))[bounded]
        guess[-self.parameters :] = guess[-self.parameters :].clip(0, 1)
        if not (corrected := self._corrected(guess, across)):
            return None
        point, slopes = corrected
        onward = np.linalg.svd(slopes)[2][-1]
        onward *= np.sign(onward @ (point - here)) or 1
        is_smooth = onward @ tangent > _STRAIGHT and norm(point - guess) < 0.15 * length
        is_kink = length < _AT_KINK and norm(point - guess) < 100 * length
        return (point, onward) if is_smooth or is_kink else None

    def _corrected(self, guess: NDArray, across: NDArray) -> tuple[NDArray, NDArray] | None:
        """The solution in the plane through the guess with that normal, and the slopes near it."""
        point, change, slopes = guess.copy(), np.inf, None
        for _ in range(12):
            if change > 1e-5:
                if not (linearised := self._linearised(point)):
                    return None
                slopes, scales, residual = linearised
                inverse = np.linalg.pinv(np.vstack([slopes, across]), 1e-13)[:, :-1]
            elif not np.isfinite(residual := self.equations(point[:, None])[:, 0]).all():
                return None
            point -= (step := inverse[:, : len(residual)] @ (residual / scales))
            before, change = change, float(norm(step))
            given = point[-self.parameters :]
            if change > min(1, before + 1e-7) or abs(given - 0.5).max() > 0.5 + 1e-9:
                return None
            given[:] = given.clip(0, 1)
            if change < 1e-12 or 1e-7 > change > before / 4:
                break
        assert slopes is not None
        is_solved = change < 1e-7 and abs(residual / scales).max(initial=0) < 1e-6
        return (point, slopes) if is_solved else None

    def _linearised(self, point: NDArray) -> tuple[NDArray, NDArray, NDArray] | None:
        """The slopes, in rows of length 1 with a row of zeros below; their scales; the residual."""
        nudges = np.where(
            point > 0.5, -_DIFFERENCE_STEP, _DIFFERENCE_STEP
        )  # within the parameters' ranges
        found = self.equations(
            point[:, None] + np.eye(len(point), len(point) + 1) * nudges[:, None]
        )
        if not np.isfinite(found).all():
            return None
        slopes = (found[:, :-1] - found[:, -1:]) / nudges
        scales = np.where(slopes.any(axis=1), norm(slopes, axis=1), 1)
        return np.vstack([slopes / scales[:, None], 0 * point]), scales, found[:, -1]
