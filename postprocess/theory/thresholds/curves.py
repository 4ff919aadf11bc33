"""Two-parameter continuation: the curves that thresholds form in the plane of two keys.

Ten lines across the plane are searched for thresholds. Each new one is then followed through the
plane, with "its growth rate is 0" as one more equation beside those of the equilibrium.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.peaks import NO_WAVE, Wave, nearest_peak, rounded_wave
from postprocess.theory.thresholds.branches import Face, ParameterLine
from postprocess.theory.thresholds.continuation import Continuation, Path
from postprocess.theory.thresholds.ranges import Range
from postprocess.theory.thresholds.search import STEADY_KINDS, Threshold, ThresholdSearch
from postprocess.theory.thresholds.spectrum import Spectrum
from postprocess.theory.uniform.system import UniformSystem

# The coordinates of the lines, each way. They avoid round values, which are often special ones.
_LINES = (0.00137, 0.2531, 0.5027, 0.7489, 0.99887)
_STEP = 0.025


@dataclass
class Curve:
    """The curve through one threshold. One that could not be followed has a single point."""

    threshold: Threshold  # at which it was met
    path: Path = field(init=False)
    waves: dict[bytes, Wave] = field(default_factory=dict)  # at its points

    def __post_init__(self) -> None:
        self.face: Face = self.threshold.branch.face
        start = self.threshold.point
        self._wave = self.waves[start.tobytes()] = self.threshold.wave
        self._continuation = Continuation(self._residuals, 2, _STEP, self._accept)
        self.path = self._continuation.path_through(start) or Path(start[None], 0 * start[None])

    def _followed(self, linear: Linearisation) -> Wave:
        """The perturbation that sets in, traced from the one at the last point. It is NO_WAVE where
        the threshold would change its kind, which ends the curve."""
        last, domain = self._wave, self.threshold.spectrum.domain
        if not linear.is_smooth:
            return NO_WAVE
        if self.threshold.kind in STEADY_KINDS and self.threshold.watched != "mode":
            return Wave(complex(linear.determinant()))  # It stays smooth where two roots meet.
        if isinstance(self.threshold.watched, int):
            wave = rounded_wave(linear, linear.uniform_root_near(last.root))
        else:
            wave = Spectrum(linear, domain).wave("mode") if domain else nearest_peak(linear, last)
        return wave if wave.oscillates == last.oscillates else NO_WAVE

    def _residuals(self, points: NDArray) -> NDArray:
        rates = [self._followed(self.face.linearisation(point)).root.real for point in points.T]
        return np.vstack([self.face.residuals(points), rates])

    def _accept(self, point: NDArray) -> None:
        """Makes a point the last one, from which the perturbation is traced."""
        if (key := point.tobytes()) not in self.waves:
            self.waves[key] = self._followed(self.face.linearisation(point))
        self._wave = self.waves[key]

    def passes_through(self, threshold: Threshold) -> bool:
        face = threshold.branch.face
        if threshold.kind != self.threshold.kind or (face.present != self.face.present).any():
            return False
        point = self.face.point(threshold.spectrum.linear.state, threshold.point[-2:])
        self._accept(self.path.points[np.linalg.norm(self.path.points - point, axis=1).argmin()])
        return self._continuation.passes_through(self.path, point)

    def spectra(self) -> list[Spectrum]:
        linears = map(self.face.linearisation, self.path.points)
        return [replace(self.threshold.spectrum, linear=linear) for linear in linears]


def curves_in_plane(
    system: UniformSystem, ranges: Sequence[Range], domain: Domain | None
) -> tuple[list[Curve], list[ThresholdSearch]]:
    """The curves, and the searches along the lines that led to them."""
    curves: list[Curve] = []
    lines = [
        ThresholdSearch(
            ParameterLine(system, ranges, along, np.full(2, other), _STEP), domain, searches=5
        )
        for along, other in product((0, 1), _LINES)
    ]
    for threshold in (threshold for line in lines for threshold in line.found):
        if not any(curve.passes_through(threshold) for curve in curves):
            curves.append(Curve(threshold))
    return curves, lines
