"""The thresholds along a line: where some disturbance of an equilibrium begins to grow."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from postprocess.models.reaction_diffusion.linearised import Linearised
from postprocess.models.reaction_diffusion.roots import characteristic
from postprocess.thresholds.branches import Branch, BranchSearch, Line
from postprocess.thresholds.crossings import NEUTRAL, crossings
from postprocess.thresholds.modes import Domain
from postprocess.thresholds.peaks import NO_WAVE, Wave, highest_peaks, wave_of

_ON_THRESHOLD = 1e-6  # of the reactions' pace
_NO_PEAK = Wave(complex(-np.inf))

Watched = int | str  # a uniform root by its rank; a peak by its kind; or "mode"


@dataclass
class Spectrum:
    """How disturbances of one equilibrium grow: on an endless domain, unless one is given."""

    linear: Linearised
    domain: Domain | None

    @cached_property
    def uniform(self) -> list[complex]:
        """Where edges hold the species, nothing can change uniformly."""
        if self.domain and self.domain.is_held:
            return []
        return self.linear.uniform_roots.tolist() if self.linear.is_smooth else [np.nan]

    @cached_property
    def waves(self) -> dict[str, Wave]:
        return (
            {"mode": self.domain.fastest(self.linear)}
            if self.domain
            else highest_peaks(self.linear)
        )

    def wave(self, watched: Watched) -> Wave:
        if isinstance(watched, str):
            return self.waves.get(watched, _NO_PEAK)
        if watched >= len(self.uniform) or np.isnan(root := self.uniform[watched]):
            return _NO_PEAK if np.isfinite(self.uniform).all() else NO_WAVE
        return wave_of(
            self.linear, self.linear.uniform_root_near(root) if self.linear.has_delays else root
        )

    def rate(self, watched: Watched) -> float:
        if not self.linear.is_smooth:
            return np.nan
        return float(np.maximum(self.wave(watched).root.real / self.linear.pace, -1e3))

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
        is_uniform = self.uniform_rate > NEUTRAL or (self.domain and self.domain.is_held)
        return "unstable" if is_uniform else "unstable to waves"


@dataclass
class Onset:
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

    @property
    def wave(self) -> Wave:
        return self.spectrum.wave(self.watched)

    @property
    def is_idle(self) -> bool:
        """Whether it is a wave in a species that is absent, which would make it negative, on an
        equilibrium that is unstable anyway."""
        linear, wave, absent = self.spectrum.linear, self.wave, ~self.branch.face.present
        if self.kind in ("fold", "transcritical") or self.spectrum.is_at_most_neutral:
            return False
        matrix = linear.matrices(np.array([wave.vector if np.isfinite(wave.vector) else 0]))
        matrix = characteristic(matrix, linear.delays, np.array([wave.root]))[0][0]
        sizes = np.linalg.svd(matrix[absent][:, absent], compute_uv=False)
        return bool(sizes.min(initial=np.inf) < _ON_THRESHOLD * linear.pace)

    def is_same_as(self, other: "Onset") -> bool:
        """As for the two roots of a pair, two branches that cross, or a long wave that is as good
        as uniform."""
        own, others = self.spectrum.linear.state, other.spectrum.linear.state
        along = self.branch.line.ranges[self.branch.line.along]
        return bool(
            abs(along.coordinate(self.value) - along.coordinate(other.value)) < 1e-6
            and np.allclose(
                own,
                others,
                1e-4,
                1e-6 * abs(self.branch.face.units) * self.branch.line.system.signed,
            )
            and np.isclose(abs(self.wave.vector), abs(other.wave.vector), 1e-4, 0)
            and np.isclose(abs(self.wave.root.imag), abs(other.wave.root.imag), 1e-4, 0)
        )


class Onsets:
    """Those of every branch along a line, and each branch's spectra at the points of its path.

    With `domain`, they are those of its modes, on the branches that have such.
    """

    def __init__(self, line: Line, domain: Domain | None, searches: int = 17) -> None:
        self._domain, self.search = domain, BranchSearch(line)
        self.found: list[Onset] = []
        self.spectra: list[tuple[Branch, list[Spectrum]]] = []
        self.jumps: list[float] = []  # where stability changes with no threshold
        self.obstacles: set[str] = set()
        coordinates = list(np.linspace(1.37e-4, 1 - 1.13e-4, searches))
        while coordinates:
            known = len(self.found)
            for branch in self.search.search_at(coordinates):
                self._examine(branch)
            # A branch begins at each of these, and may be too short to have been met.
            crossed = [each.value for each in self.found[known:] if each.kind == "transcritical"]
            near = np.add.outer(
                line.ranges[line.along].coordinate(np.array(crossed)), [-2e-4, 2e-4]
            )
            coordinates = [each for each in near.ravel() if 0 < each < 1]
        self.found.sort(key=lambda onset: onset.value)

    def _examine(self, branch: Branch) -> None:
        def spectrum_at(place: float) -> Spectrum:
            return self._spectrum(branch, branch.point_at(place))

        spectra = list(map(spectrum_at, range(len(branch.path.points))))
        inner = spectra[1:-1] if self._domain else []
        obstacles = {each.domain.obstacle_at(each.linear) for each in inner if each.domain}
        if any(obstacles):
            self.obstacles.update(filter(None, obstacles))
            return
        self.spectra.append((branch, spectra))
        places = []
        for watched in _worth_watching(spectra):
            sampled = np.array([each.rate(watched) for each in spectra])
            rate_at = partial(lambda what, place: spectrum_at(place).rate(what), watched)
            for place, rises in crossings(sampled, rate_at):
                point = self._point_of_onset(branch, place, watched)
                if abs((spectrum := self._spectrum(branch, point)).rate(watched)) < _ON_THRESHOLD:
                    kind = self._kind(branch, place, spectrum, watched)
                    onset = Onset(kind, branch, place, point, spectrum, watched, rises)
                    places.append(place)
                    if not (onset.is_idle or any(map(onset.is_same_as, self.found))):
                        self.found.append(onset)
        rates = np.array([each.highest_rate for each in spectra])
        for place, _ in crossings(rates, lambda place: spectrum_at(place).highest_rate, places):
            self.jumps.append(branch.value_at(place))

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

    def _kind(self, branch: Branch, place: float, spectrum: Spectrum, watched: Watched) -> str:
        wave, domain = spectrum.wave(watched), self._domain
        if isinstance(watched, int):
            return (
                "hopf" if wave.oscillates else "fold" if branch.turns_at(place) else "transcritical"
            )
        # The first mode between held edges is of one sign, and takes the place of a uniform change.
        if (
            domain
            and domain.is_held
            and wave.vector == domain.modes_near(spectrum.linear, 0, 1)[0].vector
        ):
            return "hopf" if wave.oscillates else "transcritical"
        return "wave" if wave.oscillates else "turing"


def _worth_watching(spectra: list[Spectrum]) -> Iterator[Watched]:
    growing = max(sum(root.real > 0 for root in each.uniform) for each in spectra)
    yield from range(growing + 1)
    yield from sorted({kind for each in spectra for kind in each.waves})
