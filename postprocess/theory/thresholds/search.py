"""Finds the thresholds along a line in parameter space, and tells their kinds apart.

Along every branch, each growth rate that may matter is sampled at the points of the path, and its
zeros are refined by Brent's method. The kind follows from the perturbation that sets in:

                  uniform                             a wave
    real root     fold, transcritical or pitchfork    turing
    complex root  hopf                                wave
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from math import ceil, floor

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar

from postprocess.errors import Unanswerable
from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.peaks import Wave
from postprocess.theory.linear.roots import characteristic_matrix
from postprocess.theory.thresholds.branches import Branch, BranchSearch, ParameterLine
from postprocess.theory.thresholds.normal_forms import is_pitchfork
from postprocess.theory.thresholds.spectrum import NEUTRAL, ON_THRESHOLD, Spectrum, Watched

# The kinds of threshold at which two branches cross, and all those with a real root of 0.
CROSSING_KINDS = ("transcritical", "pitchfork")
STEADY_KINDS = ("fold", *CROSSING_KINDS)


@dataclass
class Threshold:
    """A point of a branch at which the growth rate `watched` passes through zero."""

    kind: str
    branch: Branch
    place: float  # along the branch's path
    point: NDArray  # in the branch's face
    spectrum: Spectrum
    watched: Watched
    grows_onward: bool  # whether the growth rate rises in the direction of the path

    @cached_property
    def value(self) -> float:
        """The value of the varied key. One that is 0 but for rounding is given as 0."""
        along = self.branch.line.range
        value = float(self.branch.face.values(self.point)[self.branch.line.along])
        return value if abs(value) > 1e-13 * (along.high - along.low) or along.low > 0 else 0.0

    def sort_key(self) -> list[float]:
        """By value, and for mirror images by state."""
        along, linear = self.branch.line.range, self.spectrum.linear
        return [round(along.coordinate(self.value), 8), *linear.state]

    @property
    def wave(self) -> Wave:
        """The perturbation that sets in."""
        return self.spectrum.wave(self.watched)

    @property
    def is_irrelevant(self) -> bool:
        """Whether it is a wave in an absent species, on an equilibrium that is unstable anyway.
        Such a wave would make that species negative."""
        linear, wave = self.spectrum.linear, self.wave
        absent = ~(self.branch.face.present | linear.system.signed)
        if self.kind in STEADY_KINDS or self.spectrum.is_at_most_neutral:
            return False
        matrix = linear.matrices(np.array([wave.vector if np.isfinite(wave.vector) else 0]))
        matrix = characteristic_matrix(matrix, linear.delays, np.array([wave.root]))[0][0]
        sizes = np.linalg.svd(matrix[absent][:, absent], compute_uv=False)
        return bool(sizes.min(initial=np.inf) < ON_THRESHOLD * linear.rate_scale)

    def is_same_as(self, other: "Threshold") -> bool:
        """One threshold is found twice for the two roots of a complex pair, on two branches that
        cross, and for a wave so long that it is as good as uniform."""
        own, others = self.spectrum.linear.state, other.spectrum.linear.state
        along = self.branch.line.range
        # The arms of a pitchfork part as the root of the distance from it.
        apart = 1e-3 if "pitchfork" in (self.kind, other.kind) else 1e-6
        near_zero = apart * self.branch.face.units * self.branch.line.system.signed
        return bool(
            abs(along.coordinate(self.value) - along.coordinate(other.value)) < 1e-6
            and np.allclose(own, others, max(apart, 1e-4), near_zero)
            and np.isclose(abs(self.wave.vector), abs(other.wave.vector), 1e-4, 0, equal_nan=True)
            and np.isclose(abs(self.wave.root.imag), abs(other.wave.root.imag), 1e-4, 0)
        )


class ThresholdSearch:
    """Searches a line at once. `found` then has its thresholds, and `spectra` has each branch with
    the spectrum at every point of its path.

    Equilibria are first sought at `searches` places. With a `domain`, the thresholds are those of
    its modes, on the branches that meet its boundary conditions.
    """

    def __init__(self, line: ParameterLine, domain: Domain | None, searches: int = 17) -> None:
        self._domain, self.branch_search = domain, BranchSearch(line)
        self.found: list[Threshold] = []
        self.spectra: list[tuple[Branch, list[Spectrum]]] = []
        self.jumps: list[float] = []  # where stability changes with no threshold
        self.omissions: set[str] = set()  # the reasons for which branches were left out
        # Just off round values, which are often special ones.
        coordinates = list(np.linspace(1.37e-4, 1 - 1.13e-4, searches))
        while coordinates:
            known = len(self.found)
            for branch in self.branch_search.search_at(coordinates):
                self._examine(branch)
            # A new branch begins at each crossing, and may be too short to have been met so far.
            near = np.add.outer(_where_branches_cross(line, self.found[known:]), [-2e-4, 2e-4])
            coordinates = [each for each in near.ravel() if 0 < each < 1]
            coordinates = coordinates or self.branch_search.place_of_unknown_branch()
        self.found = sorted(_distinct(self.found), key=Threshold.sort_key)
        # Beside a crossing, a branch's points may slip onto the other branch.
        crossed = _where_branches_cross(line, self.found)
        self.jumps = [
            v for v in self.jumps if (abs(line.range.coordinate(v) - crossed) > 1e-5).all()
        ]

    def _examine(self, branch: Branch) -> None:
        """Records a branch's spectra and thresholds, and any change of stability that has no
        threshold."""

        def spectrum_at(place: float) -> Spectrum:
            return self._spectrum(branch, branch.point_at(place))

        spectra = list(map(spectrum_at, range(len(branch.path.points))))
        if reason := self._why_left_out(spectra[1:-1] or spectra):
            self.omissions.add(reason)
            return
        self.spectra.append((branch, spectra))
        places = []
        for watched in _worth_watching(spectra):
            sampled = np.array([each.rate(watched) for each in spectra])
            rate_at = partial(lambda what, place: spectrum_at(place).rate(what), watched)
            found = dict(zero_crossings(sampled, rate_at))
            for place, rises in found.items():
                point = self._point_of_threshold(branch, place, watched)
                if abs((spectrum := self._spectrum(branch, point)).rate(watched)) < ON_THRESHOLD:
                    clear = min([0.1, *(abs(other - place) for other in found if other != place)])
                    kind = _kind(spectrum, watched, branch.turns_at(place, clear / 3))
                    threshold = Threshold(kind, branch, place, point, spectrum, watched, rises)
                    places.append(place)
                    if not threshold.is_irrelevant:
                        self.found.append(threshold)
        rates = np.array([each.highest_rate for each in spectra])
        for place, _ in zero_crossings(
            rates, lambda place: spectrum_at(place).highest_rate, places
        ):
            self.jumps.append(branch.value_at(place))

    def _why_left_out(self, spectra: list[Spectrum]) -> str | None:
        """Why these states are no equilibria of the case, or may not be; None if they are."""
        try:
            if self._domain and not all(self._domain.edges.are_met_by(s.linear) for s in spectra):
                return "they do not meet the edges"
        except Unanswerable as reason:
            return str(reason)
        return None

    def _spectrum(self, branch: Branch, point: NDArray) -> Spectrum:
        return Spectrum(branch.face.linearisation(point), self._domain)

    def _point_of_threshold(self, branch: Branch, place: float, watched: Watched) -> NDArray:
        """Where two branches cross, Newton's method cannot tell them apart. So the point is
        interpolated from either side, if that comes out right."""
        places = place + np.array([-0.06, -0.03, 0.03, 0.06])
        if isinstance(watched, int) and places[0] > 0 and places[-1] < len(branch.path.points) - 1:
            points = np.array(list(map(branch.point_at, places)))
            rates = np.real([self._spectrum(branch, point).wave(watched).root for point in points])
            is_monotonic = np.isfinite(rates).all() and abs(np.sign(np.diff(rates)).sum()) == 3
            if is_monotonic:  # Fit the point as a cubic in the rate, and take it at a rate of 0.
                point = np.polynomial.polynomial.polyfit(rates / np.ptp(rates), points, 3)[0]
                if abs(self._spectrum(branch, point).rate(watched)) < 100 * NEUTRAL:
                    return point
        return branch.point_at(place)


def _where_branches_cross(line: ParameterLine, thresholds: list[Threshold]) -> NDArray:
    """As coordinates along the line."""
    values = [each.value for each in thresholds if each.kind in CROSSING_KINDS]
    return line.range.coordinate(np.array(values))


def _kind(spectrum: Spectrum, watched: Watched, turns: bool) -> str:
    """`turns` says whether the branch turns back in the varied key there."""
    wave = spectrum.wave(watched)
    if not (isinstance(watched, int) or wave.principal):
        return "wave" if wave.oscillates else "turing"
    if wave.oscillates:
        return "hopf"
    if turns:
        return "fold"
    leaking = wave.principal if wave.vector else ()
    return "pitchfork" if is_pitchfork(spectrum.linear, leaking) else "transcritical"


def _distinct(thresholds: list[Threshold]) -> list[Threshold]:
    """Keeps one of each threshold that was found more than once. A crossing is given on the branch
    with fewer species, and a pitchfork on the one that runs straight through it, not on its
    arms."""

    def precedence(threshold: Threshold) -> tuple[float, ...]:
        has_arms = threshold.kind == "pitchfork"
        steepness = threshold.branch.steepness_at(threshold.place) if has_arms else 0
        return -steepness, threshold.branch.face.present.sum()

    kept: list[Threshold] = []
    for threshold in sorted(thresholds, key=precedence):
        if not any(map(threshold.is_same_as, kept)):
            kept.append(threshold)
    return kept


def _worth_watching(spectra: list[Spectrum]) -> Iterator[Watched]:
    """The uniform roots that grow somewhere on the branch, the next one, and all kinds of wave."""
    growing = max(sum(root.real > 0 for root in each.uniform) for each in spectra)
    yield from range(growing + 1)
    yield from sorted({kind for each in spectra for kind in each.waves})


def zero_crossings(
    sampled: NDArray, rate_at: Callable[[float], float], besides: Sequence[float] = ()
) -> Iterator[tuple[float, bool]]:
    """The zeros of a growth rate along a path: the place of each, and whether the rate rises there.

    `sampled` has the rate at the path's points, with NaN where it is unknown, and `rate_at` gives
    it anywhere. A jump across zero counts too. Steps that hold one of the places `besides` are
    skipped.
    """

    def known(place: float) -> float:
        rate = sampled[int(place)] if place % 1 == 0 else rate_at(place)
        return float(np.nan_to_num(rate, nan=-1))

    signed = np.flatnonzero(~(abs(sampled) <= NEUTRAL))
    is_unknown = np.isnan(sampled)
    brackets = [
        (float(a), float(b))
        for a, b in pairwise(signed)
        if not is_unknown[[a, b]].any() and sampled[a] * sampled[b] < 0
    ]
    for index in _near_misses(sampled):
        sign = np.sign(sampled[index])
        ends = index - 1.0, index + 1.0
        nearest = minimize_scalar(lambda s, sign=sign: sign * known(s), bounds=ends)
        if nearest.fun < -NEUTRAL:
            brackets += [(ends[0], nearest.x), (nearest.x, ends[1])]
    for low, high in sorted(brackets):
        if not any(floor(low) <= place <= ceil(high) for place in besides):
            yield brentq(known, low, high, xtol=1e-12, disp=False), known(high) > 0


def _near_misses(sampled: NDArray) -> NDArray:
    """The samples that are so close to zero that the rate may cross it and come back between
    them."""
    before, here, after = (
        np.sign(sampled[1:-1]) * part for part in (sampled[:-2], sampled[1:-1], sampled[2:])
    )
    is_nearest = (here > NEUTRAL) & (here < before) & (here <= after)
    return 1 + np.flatnonzero(is_nearest & (here < np.maximum(before, after) - here))
