"""The growth rates of perturbations at one point of a branch, and the stability that they imply."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postprocess.errors import Unanswerable
from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.peaks import NO_WAVE, Wave, highest_peaks, rounded_wave
from postprocess.theory.linear.roots import UNRESOLVED

# Growth rates, relative to `rate_scale`.
NEUTRAL = 1e-10  # One that is smaller has no sign.
ON_THRESHOLD = 1e-6  # One that is smaller counts as a bifurcation's 0.

_NO_PEAK = Wave(complex(-np.inf))

# Names one growth rate along a branch. An integer is the rank of a uniform root, from the right.
# "turing" and "wave" are peaks of the dispersion relation, and "mode" is a domain's fastest mode.
Watched = int | str


@dataclass
class Spectrum:
    """The perturbations of one equilibrium: in an infinite domain, unless one is given. Each is
    worked out only when it is first asked for."""

    linear: Linearisation
    domain: Domain | None

    @cached_property
    def uniform(self) -> list[complex]:
        """The roots of uniform perturbations, the rightmost first. Where edges are open there are
        none: a uniform perturbation is then at most one of the modes."""
        if self.domain and self.domain.is_open:
            return []
        return self.linear.uniform_roots.tolist() if self.linear.is_smooth else [np.nan]

    @cached_property
    def _fastest_mode(self) -> Wave | str:
        """The domain's fastest mode, or the reason why it is unknown."""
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
        """The non-uniform perturbations that may be the first to grow, by their `Watched` names."""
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
        """Its growth rate relative to `rate_scale`: NaN if unknown, and very negative if there is
        no such perturbation."""
        if not self.linear.is_smooth:
            return np.nan
        return float(np.maximum(self.wave(watched).root.real / self.linear.rate_scale, -1e3))

    @property
    def uniform_rate(self) -> float:
        return self.rate(0)

    @property
    def highest_rate(self) -> float:
        """Over all perturbations. It is NaN if one is unknown, unless another grows."""
        rates = np.array([self.uniform_rate, *map(self.rate, self.waves)])
        return float(np.nanmax(rates) if (rates > ON_THRESHOLD).any() else rates.max())

    @property
    def is_at_most_neutral(self) -> bool:
        return not self.highest_rate > ON_THRESHOLD

    @property
    def stability(self) -> str:
        if np.isnan(rate := self.highest_rate):
            return "unknown"
        if rate <= NEUTRAL:
            return "stable" if rate < -NEUTRAL else "marginal"
        is_uniform = self.uniform_rate > NEUTRAL or (self.domain and self.domain.is_open)
        return "unstable" if is_uniform else "unstable to waves"
