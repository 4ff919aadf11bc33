"""The thresholds along a line: where some disturbance of an equilibrium begins to grow."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from postprocess.errors import Unanswerable
from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.peaks import NO_WAVE, Wave, highest_peaks, rounded_wave
from postprocess.theory.linear.roots import UNRESOLVED, characteristic_matrix
from postprocess.theory.thresholds.branches import Branch, BranchSearch, Line
from postprocess.theory.thresholds.crossings import NEUTRAL, crossings
from postprocess.theory.thresholds.pitchforks import is_pitchfork

_ON_THRESHOLD = 1e-6  # of `rate_scale`
_NO_PEAK = Wave(complex(-np.inf))

# The kinds at which branches meet.
CROSSINGS = ("transcritical", "pitchfork")
MEETINGS = ("fold", *CROSSINGS)

Watched = int | str  # a uniform root by its rank; a peak by its kind; or "mode"


@dataclass
class Spectrum:
    """How disturbances of one equilibrium grow: on an endless domain, unless one is given."""

    linear: Linearisation
    domain: Domain | None

    @cached_property
    def uniform(self) -> list[complex]:
        """Where edges are open, a uniform change is at most one of the modes."""
        if self.domain and self.domain.is_open:
            return []
        return self.linear.uniform_roots.tolist() if self.linear.is_smooth else [np.nan]

    @cached_property
    def _fastest_mode(self) -> Wave | str:
        assert self.domain
        try:
            return self.domain.fastest(self.linear, roughly=True)
        except Unanswerable as reason:
            return str(reason)

    @property
    def obstacle(self) -> str:
        """Why its stability may be unknown."""
        if self.domain and isinstance(self._fastest_mode, str):
            return self._fastest_mode
        return UNRESOLVED if self.linear.is_smooth else "a formula has no slope there"

    @cached_property
    def waves(self) -> dict[str, Wave]:
        if not self.domain:
            return highest_peaks(self.linear)
        return {"mode": NO_WAVE if isinstance(self._fastest_mode, str) else self._fastest_mode}

    def wave(self, watched: Watched) -> Wave:
        if isinstance(watched, str):
            return self.waves.get(watched, _NO_PEAK)
        if watched >= len(self.uniform) or np.isnan(root := self.uniform[watched]):
            return _NO_PEAK if np.isfinite(self.uniform).all() else NO_WAVE
        return rounded_wave(
            self.linear, self.linear.uniform_root_near(root) if self.linear.has_delays else root
        )

    def rate(self, watched: Watched) -> float:
        if not self.linear.is_smooth:
            return np.nan
        return float(np.maximum(self.wave(watched).root.real / self.linear.rate_scale, -1e3))

    @property
    def uniform_rate(self) -> float:
        return self.rate(0)

    @property
    def highest_rate(self) -> float:
        """NaN if one is unknown, unless another grows."""
        rates = np.array([self.uniform_rate, *map(self.rate, self.waves)])
        return float(np.nanmax(rates) if (rates > _ON_THRESHOLD).any() else rates.max())

    @property
    def is_at_most_neutral(self) -> bool:
        return not self.highest_rate > _ON_THRESHOLD

    @property
    def stability(self) -> str:
        if np.isnan(rate := self.highest_rate):
            return "unknown"
        if rate <= NEUTRAL:
            return "stable" if rate < -NEUTRAL else "marginal"
        is_uniform = self.uniform_rate > NEUTRAL or (self.domain and self.domain.is_open)
        return "unstable" if is_uniform else "unstable to waves"


@dataclass
class Threshold:
    kind: str
    branch: Branch
    place: float
    point: NDArray  # in the branch's face
    spectrum: Spectrum
    watched: Watched
    grows_onward: bool  # along the branch's path

    @cached_property
    def value(self) -> float:
        along = self.branch.line.ranges[self.branch.line.along]
        value = float(self.branch.face.values(self.point)[self.branch.line.along])
        return value if abs(value) > 1e-13 * (along.high - along.low) or along.low > 0 else 0.0

    def rank(self) -> list[float]:
        """By value, and for mirror images by state."""
        along, linear = self.branch.line.ranges[self.branch.line.along], self.spectrum.linear
        return [round(along.coordinate(self.value), 8), *linear.state]

    @property
    def wave(self) -> Wave:
        return self.spectrum.wave(self.watched)

    @property
    def is_idle(self) -> bool:
        """Whether it is a wave in a species that is absent, which would make it negative, on an
        equilibrium that is unstable anyway."""
        linear, wave = self.spectrum.linear, self.wave
        absent = ~(self.branch.face.present | linear.system.signed)
        if self.kind in MEETINGS or self.spectrum.is_at_most_neutral:
            return False
        matrix = linear.matrices(np.array([wave.vector if np.isfinite(wave.vector) else 0]))
        matrix = characteristic_matrix(matrix, linear.delays, np.array([wave.root]))[0][0]
        sizes = np.linalg.svd(matrix[absent][:, absent], compute_uv=False)
        return bool(sizes.min(initial=np.inf) < _ON_THRESHOLD * linear.rate_scale)

    def is_same_as(self, other: "Threshold") -> bool:
        """As for the two roots of a pair, two branches that cross, or a long wave that is as good
        as uniform."""
        own, others = self.spectrum.linear.state, other.spectrum.linear.state
        along = self.branch.line.ranges[self.branch.line.along]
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
    """Those of every branch along a line, and each branch's spectra at the points of its path.

    With `domain`, they are those of its modes, on the branches that meet its edges.
    """

    def __init__(self, line: Line, domain: Domain | None, searches: int = 17) -> None:
        self._domain, self.search = domain, BranchSearch(line)
        self.found: list[Threshold] = []
        self.spectra: list[tuple[Branch, list[Spectrum]]] = []
        self.jumps: list[float] = []  # where stability changes with no threshold
        self.omissions: set[str] = set()  # why branches are
        coordinates = list(np.linspace(1.37e-4, 1 - 1.13e-4, searches))
        while coordinates:
            known = len(self.found)
            for branch in self.search.search_at(coordinates):
                self._examine(branch)
            # A branch begins at each of these, and may be too short to have been met.
            crossed = [each.value for each in self.found[known:] if each.kind in CROSSINGS]
            near = np.add.outer(
                line.ranges[line.along].coordinate(np.array(crossed)), [-2e-4, 2e-4]
            )
            coordinates = [each for each in near.ravel() if 0 < each < 1]
            coordinates = coordinates or self.search.place_of_unknown_branch()
        self.found = sorted(_distinct(self.found), key=Threshold.rank)
        # Beside a crossing, a branch's points may slip onto the other branch.
        place = line.ranges[line.along].coordinate
        met = place(np.array([each.value for each in self.found if each.kind in CROSSINGS]))
        self.jumps = [value for value in self.jumps if (abs(place(value) - met) > 1e-5).all()]

    def _examine(self, branch: Branch) -> None:
        def spectrum_at(place: float) -> Spectrum:
            return self._spectrum(branch, branch.point_at(place))

        spectra = list(map(spectrum_at, range(len(branch.path.points))))
        if reason := self._residual(spectra[1:-1] or spectra):
            self.omissions.add(reason)
            return
        self.spectra.append((branch, spectra))
        places = []
        for watched in _worth_watching(spectra):
            sampled = np.array([each.rate(watched) for each in spectra])
            rate_at = partial(lambda what, place: spectrum_at(place).rate(what), watched)
            found = dict(crossings(sampled, rate_at))
            for place, rises in found.items():
                point = self._point_of_onset(branch, place, watched)
                if abs((spectrum := self._spectrum(branch, point)).rate(watched)) < _ON_THRESHOLD:
                    clear = min([0.1, *(abs(other - place) for other in found if other != place)])
                    kind = _kind(spectrum, watched, branch.turns_at(place, clear / 3))
                    onset = Threshold(kind, branch, place, point, spectrum, watched, rises)
                    places.append(place)
                    if not onset.is_idle:
                        self.found.append(onset)
        rates = np.array([each.highest_rate for each in spectra])
        for place, _ in crossings(rates, lambda place: spectrum_at(place).highest_rate, places):
            self.jumps.append(branch.value_at(place))

    def _residual(self, spectra: list[Spectrum]) -> str | None:
        """Why these are no equilibria of the case, or may not be."""
        try:
            if self._domain and not all(self._domain.edges.are_met_by(s.linear) for s in spectra):
                return "they do not meet the edges"
        except Unanswerable as reason:
            return str(reason)
        return None

    def _spectrum(self, branch: Branch, point: NDArray) -> Spectrum:
        return Spectrum(branch.face.linearised(point), self._domain)

    def _point_of_onset(self, branch: Branch, place: float, watched: Watched) -> NDArray:
        """Where two branches cross, Newton's method cannot tell them apart. So the point is
        interpolated from either side, if that comes out right."""
        places = place + np.array([-0.06, -0.03, 0.03, 0.06])
        if isinstance(watched, int) and places[0] > 0 and places[-1] < len(branch.path.points) - 1:
            points = np.array(list(map(branch.point_at, places)))
            rates = np.real([self._spectrum(branch, point).wave(watched).root for point in points])
            if np.isfinite(rates).all() and abs(np.sign(np.diff(rates)).sum()) == 3:
                point = np.polynomial.polynomial.polyfit(rates / np.ptp(rates), points, 3)[0]
                if abs(self._spectrum(branch, point).rate(watched)) < 100 * NEUTRAL:
                    return point
        return branch.point_at(place)


def _kind(spectrum: Spectrum, watched: Watched, turns: bool) -> str:
    wave = spectrum.wave(watched)
    if not (isinstance(watched, int) or wave.principal):
        return "wave" if wave.oscillates else "turing"
    if wave.oscillates:
        return "hopf"
    if turns:
        return "fold"
    leaking = wave.principal if wave.vector else ()
    return "pitchfork" if is_pitchfork(spectrum.linear, leaking) else "transcritical"


def _distinct(onsets: list[Threshold]) -> list[Threshold]:
    """A crossing is given on the branch with fewer species, and a pitchfork on the one that runs
    straight through it, not on its arms."""

    def precedence(onset: Threshold) -> tuple[float, ...]:
        steepness = onset.branch.steepness_at(onset.place) * (onset.kind == "pitchfork")
        return -steepness, onset.branch.face.present.sum()

    kept: list[Threshold] = []
    for onset in sorted(onsets, key=precedence):
        if not any(map(onset.is_same_as, kept)):
            kept.append(onset)
    return kept


def _worth_watching(spectra: list[Spectrum]) -> Iterator[Watched]:
    growing = max(sum(root.real > 0 for root in each.uniform) for each in spectra)
    yield from range(growing + 1)
    yield from sorted({kind for each in spectra for kind in each.waves})
