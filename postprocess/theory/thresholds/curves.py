"""Thresholds in the plane of two keys. Each that is met on some lines across the plane is followed
from there."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.peaks import NO_WAVE, Wave, nearest_peak, rounded_wave
from postprocess.theory.thresholds.branches import Face, Line
from postprocess.theory.thresholds.continuation import Continuation, Path
from postprocess.theory.thresholds.ranges import Range
from postprocess.theory.thresholds.search import MEETINGS, Spectrum, Threshold, ThresholdSearch
from postprocess.theory.uniform.system import UniformSystem

_LINES = (0.00137, 0.2531, 0.5027, 0.7489, 0.99887)  # each way
_STEP = 0.025


@dataclass
class Curve:
    """One that could not be followed has a single point."""

    onset: Threshold  # at which it was met
    path: Path = field(init=False)
    waves: dict[bytes, Wave] = field(default_factory=dict)  # at its points

    def __post_init__(self) -> None:
        self.face: Face = self.onset.branch.face
        start = self.onset.point
        self._wave = self.waves[start.tobytes()] = self.onset.wave
        self._continuation = Continuation(self._residuals, 2, _STEP, self._accept)
        self.path = self._continuation.path_through(start) or Path(start[None], 0 * start[None])

    def _followed(self, linear: Linearisation) -> Wave:
        """The wave that sets in, from that at the last point."""
        last, domain = self._wave, self.onset.spectrum.domain
        if not linear.is_smooth:
            return NO_WAVE
        if self.onset.kind in MEETINGS and self.onset.watched != "mode":
            return Wave(complex(linear.determinant()))  # It stays smooth where two roots meet.
        if isinstance(self.onset.watched, int):
            wave = rounded_wave(linear, linear.uniform_root_near(last.root))
        else:
            wave = Spectrum(linear, domain).wave("mode") if domain else nearest_peak(linear, last)
        return wave if wave.oscillates == last.oscillates else NO_WAVE

    def _residuals(self, points: NDArray) -> NDArray:
        rates = [self._followed(self.face.linearised(point)).root.real for point in points.T]
        return np.vstack([self.face.residuals(points), rates])

    def _accept(self, point: NDArray) -> None:
        if (key := point.tobytes()) not in self.waves:
            self.waves[key] = self._followed(self.face.linearised(point))
        self._wave = self.waves[key]

    def passes_through(self, onset: Threshold) -> bool:
        face = onset.branch.face
        if onset.kind != self.onset.kind or (face.present != self.face.present).any():
            return False
        point = self.face.point(onset.spectrum.linear.state, onset.point[-2:])
        self._accept(self.path.points[np.linalg.norm(self.path.points - point, axis=1).argmin()])
        return self._continuation.passes_through(self.path, point)

    def spectra(self) -> list[Spectrum]:
        linears = map(self.face.linearised, self.path.points)
        return [replace(self.onset.spectrum, linear=linear) for linear in linears]


def curves_in_plane(
    system: UniformSystem, ranges: Sequence[Range], domain: Domain | None
) -> tuple[list[Curve], list[ThresholdSearch]]:
    """And what was found on the lines."""
    curves: list[Curve] = []
    lines = [
        ThresholdSearch(Line(system, ranges, along, np.full(2, other), _STEP), domain, searches=5)
        for along, other in product((0, 1), _LINES)
    ]
    for onset in (onset for line in lines for onset in line.found):
        if not any(curve.passes_through(onset) for curve in curves):
            curves.append(Curve(onset))
    return curves, lines
