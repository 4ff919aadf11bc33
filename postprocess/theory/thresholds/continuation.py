"""Pseudo-arclength continuation: follows a curve on which some equations hold, round folds too.

Each step predicts the next point along the tangent, and corrects it by Newton's method in the plane
normal to that. The step shrinks where the curve bends.

Equations take points as [coordinate, point] and give residuals [equation, point]. There may be more
equations than are needed. The last coordinates are parameters, which stay between 0 and 1. The
others are the state, in units in which a change of 1 is large.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

_DIFFERENCE_STEP = 1e-7
_MOST_POINTS = 3000
_LEAST_COSINE = 0.985  # of the angle by which the tangent may turn in one step
_AT_KINK = 1e-5  # A step this short may turn by any angle.
_SHORTEST = 3e-7  # Where steps fail down to this length, the curve ends.
_LONGEST, _GROWTH = 0.4, 1.6  # the most for a step's length, and for its ratio to the last
_CONVERGED = 1e-12  # a Newton correction this small
_NOISY = 1e-7  # Below this, a correction that has stopped shrinking is only rounding.
_STILL = 1e-6  # the parameters' share of the tangent at which a curve has run off to infinity


@dataclass
class Path:
    """Points along a curve, with its unit tangents there, each as [point, coordinate]. A *place* on
    a path counts its points: 2.5 is halfway between the third and the fourth."""

    points: NDArray
    tangents: NDArray

    def passes_near(self, point: NDArray) -> list[tuple[float, float]]:
        """The places at which a chord of the path comes near a point, each with the distance."""
        chords, offsets = np.diff(self.points, axis=0), point - self.points[:-1]
        lengths = norm(chords, axis=1)
        shares = (np.einsum("ij,ij->i", offsets, chords) / lengths**2).clip(0, 1)
        gaps = norm(offsets - shares[:, None] * chords, axis=1)
        return [(i + shares[i], gaps[i]) for i in np.flatnonzero(gaps < 0.1 * lengths + 1e-5)]


@dataclass(frozen=True)
class Continuation:
    equations: Callable[[NDArray], NDArray]
    parameters: int  # the number of coordinates that are parameters
    step: float  # the most by which the parameters change in one step
    # It is told of each new point in turn, for equations that depend on where the curve has been.
    on_point: Callable[[NDArray], object] = lambda _point: None

    def path_through(self, start: NDArray) -> Path | None:
        """Follows the curve both ways from a solution, or once round if it is closed. None unless
        the solutions there form a single curve."""
        if (linearised := self._linearised(start)) is None:
            return None
        jacobian, _, _ = linearised
        sizes, directions = np.linalg.svd(jacobian)[1:]
        if (sizes > 1e-6).sum() < len(start) - 1:
            return None
        ahead = self._followed_one_way(start, directions[-1])
        if len(ahead.points) > 2 and ahead.points[-1].tolist() == start.tolist():
            return ahead
        behind = self._followed_one_way(start, -directions[-1])
        return Path(
            np.concatenate([behind.points[:0:-1], ahead.points]),
            np.concatenate([-behind.tangents[:0:-1], ahead.tangents]),
        )

    def point_at(self, path: Path, place: float) -> NDArray:
        """The solution at any place along a path."""
        index = min(int(place), len(path.points) - 2)
        (first, last), (leaving, arriving) = path.points[index:][:2], path.tangents[index:][:2]
        share, chord = place - index, last - first
        if share in (0, 1):
            return last if share else first
        # Cubic Hermite interpolation, unless there is a kink between the two points.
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

    def _followed_one_way(self, start: NDArray, tangent: NDArray) -> Path:
        """Until the curve leaves the parameters' ranges, closes, or cannot be followed."""
        points, tangents, length, still = [start], [tangent], self.step / 4, 0
        self.on_point(start)
        while length > _SHORTEST and len(points) < _MOST_POINTS:
            here, tangent = points[-1], tangents[-1]
            if (to_bound := self._distance_to_bound(here, tangent))[0] < 1e-12 or still > 2:
                break
            if not (found := self._stepped(here, tangent, length, *to_bound)):
                length /= 3
                continue
            last_step = Path(np.array([here, found[0]]), np.array([tangent, found[1]]))
            if len(points) > 5 and self.passes_through(last_step, start):
                return Path(np.array([*points, start]), np.array([*tangents, tangents[0]]))
            points.append(found[0])
            tangents.append(found[1])
            self.on_point(found[0])
            moving = float(norm(found[1][-self.parameters :]))
            still = still + 1 if moving < _STILL else 0
            length = min(_GROWTH * length, self._longest_step(moving), _LONGEST)
        return Path(np.array(points), np.array(tangents))

    def _longest_step(self, moving: float) -> float:
        """`moving` is the parameters' share of the tangent. They change by at most `step`, and the
        state by four times that. Where they hardly change at all, the state is running off toward
        zero or infinity, and ten times longer steps get there sooner."""
        return self.step / max(moving, 0.25 if moving > 0.02 else 0.025)

    def _distance_to_bound(self, point: NDArray, tangent: NDArray) -> tuple[float, int]:
        """How far it is along the tangent to the end of a parameter's range, and which coordinate
        that is, counted from the end."""
        here, speeds = point[-self.parameters :], tangent[-self.parameters :]
        distances = np.where(speeds > 0, 1 - here, here) / np.maximum(abs(speeds), 1e-100)
        return distances.min(), distances.argmin() - self.parameters

    def _stepped(
        self, here: NDArray, tangent: NDArray, length: float, to_bound: float, bound_coordinate: int
    ) -> tuple[NDArray, NDArray] | None:
        """The next point and its tangent, or None if the step must be shorter. A step that would
        pass the end of a range lands on it."""
        guess = here + min(length, to_bound) * tangent
        across = tangent if length < to_bound else np.eye(len(here))[bound_coordinate]
        guess[-self.parameters :] = guess[-self.parameters :].clip(0, 1)
        if not (corrected := self._corrected(guess, across)):
            return None
        point, jacobian = corrected
        onward = np.linalg.svd(jacobian)[2][-1]
        onward *= np.sign(onward @ (point - here)) or 1
        is_smooth = onward @ tangent > _LEAST_COSINE and norm(point - guess) < 0.15 * length
        is_kink = length < _AT_KINK and norm(point - guess) < 100 * length
        return (point, onward) if is_smooth or is_kink else None

    def _corrected(self, guess: NDArray, across: NDArray) -> tuple[NDArray, NDArray] | None:
        """The solution in the plane through the guess with the normal `across`, and the Jacobian
        near it. None if Newton's method does not converge."""
        point, change, jacobian = guess.copy(), np.inf, None
        for _ in range(12):
            if change > 1e-5:
                if not (linearised := self._linearised(point)):
                    return None
                jacobian, scales, residual = linearised
                inverse = np.linalg.pinv(np.vstack([jacobian, across]), 1e-13)[:, :-1]
            elif not np.isfinite(residual := self.equations(point[:, None])[:, 0]).all():
                return None
            point -= (step := inverse[:, : len(residual)] @ (residual / scales))
            before, change = change, float(norm(step))
            given = point[-self.parameters :]
            is_diverging = change > min(1, before + _NOISY)
            has_left_range = abs(given - 0.5).max() > 0.5 + 1e-9
            if is_diverging or has_left_range:
                return None
            given[:] = given.clip(0, 1)
            if change < _CONVERGED or _NOISY > change > before / 4:
                break
        assert jacobian is not None
        is_solved = change < _NOISY and abs(residual / scales).max(initial=0) < 1e-6
        return (point, jacobian) if is_solved else None

    def _linearised(self, point: NDArray) -> tuple[NDArray, NDArray, NDArray] | None:
        """The Jacobian by finite differences, the scales of its rows, and the residuals. The rows
        are scaled to length 1. A row of zeros is added, so that there is one even with no
        equations, as for the state in which every species is absent."""
        # Toward the middle, so that no parameter leaves its range.
        nudges = np.where(point > 0.5, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
        found = self.equations(
            point[:, None] + np.eye(len(point), len(point) + 1) * nudges[:, None]
        )
        if not np.isfinite(found).all():
            return None
        jacobian = (found[:, :-1] - found[:, -1:]) / nudges
        scales = np.where(jacobian.any(axis=1), norm(jacobian, axis=1), 1)
        return np.vstack([jacobian / scales[:, None], 0 * point]), scales, found[:, -1]
