"""The harmonic function that has given values w and outward slopes q on the outline. By Green's
third identity, with G = -log|z - x| / 2π, it is

    w(x) = ∮ (G q - w ∂G/∂n) ds.

On a panel, w and q dz/ds are polynomials in the complex coordinate t that is -1 and 1 at its ends.
Both terms then come to

    Re Σ_n a_n ∫ P_n(t) / (t - x) dt + charge log|end - x|,

with the Legendre polynomials P_n. Those integrals obey a recurrence, and so are exact however near
x is, as across a narrow channel (after Helsing and Ojala 2008). By Cauchy's theorem, a curved panel
may be replaced by its chord. Boxes of panels far from x are summed as one multipole series.
"""

from math import atan2, log, pi
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, inlined, kernel
from kernels.habitat.panels import NODES, Panels, Places, boxes
from kernels.habitat.shapes import Ellipse, Points

_COUNT = len(NODES) + 1  # of the a_n. The charge is kept after them.
_RATIOS = 1 + 1 / np.arange(_COUNT + 22).clip(1)  # (n + 1) / n
_FAR = 2.5  # radii from a box's centre, beyond which its series is used
_TERMS = 34  # of a series, whose error is then near rounding
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss((_COUNT + _TERMS + 1) // 2)  # exact for those


class Chords(NamedTuple):
    """The panels, as the kernels need them."""

    anchors: Points
    starts: Points
    stops: Points
    turning: float
    are_curved: bool
    unit: float  # of length in the logarithm. Near the habitat's size, it could make G singular.


class Layers:
    """Turns values at the panels' nodes into *sources*: rows of the a_n and the charge."""

    def __init__(self, panels: Panels) -> None:
        self.panels, outline = panels, panels.habitat.outline
        self.chords = Chords(
            *(panels.anchors, panels.starts, panels.stops),
            *(outline.turning, isinstance(outline, Ellipse), 16 * outline.size),
        )
        self.nodes, tangents = panels.at(NODES)
        halves = (panels.stops - panels.starts)[:, None] / 2
        t = (self.nodes.offsets.reshape(tangents.shape) - panels.starts[:, None]) / halves - 1
        # [panel, node, n]: the polynomials that are 1 at one node, and 0 at the others
        cardinal = np.linalg.inv(legendre.legvander(t, len(NODES) - 1)).transpose(0, 2, 1)
        self._of_values = np.pad(cardinal * outline.turning / (2j * pi), ((0, 0), (0, 0), (0, 2)))
        # Integrating by parts turns the logarithm into the same integrals.
        charges = cardinal * (halves * abs(tangents) / tangents)[:, :, None] / (2 * pi)
        self._of_slopes = np.dstack(
            [legendre.legint(charges, lbnd=-1, axis=2), -2 * charges[..., 0]]
        )
        levels = range(max(1, len(panels).bit_length() - 2))
        circles = zip(*map(panels.circles, levels), strict=True)
        self._centres, self._radii = map(np.concatenate, circles)
        bounds = [boxes(len(panels), level) for level in levels]
        self._spans = np.vstack([np.column_stack([each[:-1], each[1:]]) for each in bounds])

    def sources(self, values: NDArray, slopes: NDArray) -> Points:
        """[panel, node, term]: that of each node alone."""
        return values[:, :, None] * self._of_values + slopes[:, :, None] * self._of_slopes

    def field(self, values: NDArray, slopes: NDArray) -> "Field":
        sources = self.sources(values, slopes).sum(axis=1)
        weights = legendre.legvander(_FINE_NODES, _COUNT - 1).T * _FINE_WEIGHTS
        tree = self._spans, self._centres, self._radii
        series = _series(self.chords, sources, sources[:, :-1] @ weights, _FINE_NODES, *tree)
        return Field(self.chords, sources, series, *tree)

    def matrix(self, places: Places, sources: Points, panels: NDArray) -> NDArray[np.float64]:
        """[place, source]: the effect of sources that lie on these panels."""
        return _effects(self.chords, places, sources, panels)


class Field(NamedTuple):
    """Box k holds the panels of spans[k], and its halves are the boxes 2k + 1 and 2k + 2."""

    chords: Chords
    sources: Points
    series: Points
    spans: NDArray[np.int64]
    centres: Points
    radii: NDArray[np.float64]

    def __call__(self, places: Places) -> NDArray[np.float64]:
        """On the outline, it is the limit from inside. Each point is summed on its own, so the
        result does not depend on how ranks share them."""
        return _summed(self, places)


@inlined
def _inverse(z: complex) -> complex:
    return z.conjugate() * (1 / (z.real**2 + z.imag**2))


@borrowing
def _integrals(chords: Chords, panel: int, places: Places, i: int, found: Points) -> None:
    """Fills `found` with the factors of a source's terms, for one panel and one place x."""
    away, offset = places.anchors[i] - chords.anchors[panel], places.offsets[i]
    before, after = away + (offset - chords.starts[panel]), away + (offset - chords.stops[panel])
    x = (before + after) * _inverse(chords.stops[panel] - chords.starts[panel])
    squared = x.real**2 + x.imag**2
    if (x.real / 1.25) ** 2 + (x.imag / 0.75) ** 2 < 1:
        ratio = after / before
        angle = chords.turning * atan2(ratio.imag, ratio.real)  # that the panel fills, seen from x
        if angle < -1 and (places.panels[i] == panel or chords.are_curved):
            angle += 2 * pi  # x is on the panel, or in its bulge.
        found[0] = complex(log(abs(ratio)), chords.turning * angle)
        found[1] = x * found[0] + 2
        for n in range(1, _COUNT - 1):
            found[n + 1] = ((2 * n + 1) * x * found[n] - n * found[n - 1]) * (1 / (n + 1))
    else:
        # Further off, the recurrence is stable only downward (Miller's method). Term n is kept
        # times xⁿ, lest it overflow.
        inverse = _inverse(x)
        factor, above, term = inverse * inverse, 0j, 1 + 0j
        for n in range(_COUNT + (0 if squared > 100 else 5 if squared > 9 else 21), 0, -1):
            above, term = term, term + _RATIOS[n] * (term - factor * above)
            if n <= _COUNT:
                found[n - 1] = term
        scale = -2 * inverse * _inverse(term - factor * above)
        for n in range(_COUNT):
            found[n] *= scale
            scale *= inverse
    logarithm = log((after.real**2 + after.imag**2) / chords.unit**2) / 2
    inward = places.inward[i]
    if inward != 0:
        # The derivatives by x obey C'_(n+1) = C'_(n-1) + (2n + 1) C_n.
        along = 2 * inward * _inverse(chords.stops[panel] - chords.starts[panel])
        to_end, to_start = inward * _inverse(after), inward * _inverse(before)
        slope, earlier = to_end - to_start, to_end + to_start
        for n in range(_COUNT):
            following = earlier + (2 * n + 1) * (along * found[n])
            found[n] += slope
            slope, earlier = following, slope
        logarithm += to_end.real
    found[_COUNT] = logarithm


@borrowing
def _effect(sources: Points, row: int, integrals: Points) -> float:
    total = 0.0
    for n in range(_COUNT + 1):
        total += sources[row, n].real * integrals[n].real - sources[row, n].imag * integrals[n].imag
    return total


@kernel
def _effects(chords: Chords, places: Places, sources: Points, panels: NDArray) -> NDArray:
    result = np.empty((places.anchors.size, panels.size))
    integrals = np.empty(_COUNT + 1, np.complex128)
    for i in range(len(result)):
        for j in range(panels.size):
            if j == 0 or panels[j] != panels[j - 1]:
                _integrals(chords, panels[j], places, i, integrals)
            result[i, j] = _effect(sources, j, integrals)
    return result


@kernel
def _series(
    chords: Chords,
    sources: Points,
    weighted: Points,
    nodes: NDArray,
    spans: NDArray,
    centres: Points,
    radii: NDArray,
) -> Points:
    """[box, k]: the charge, and then the factors of (radius / (x - centre))^k."""
    series = np.zeros((len(spans), _TERMS), np.complex128)
    for box in range(len(spans)):
        for panel in range(spans[box, 0], spans[box, 1]):
            end = (chords.anchors[panel] - centres[box] + chords.stops[panel]) / radii[box]
            half = (chords.stops[panel] - chords.starts[panel]) / (2 * radii[box])
            power = sources[panel, _COUNT].real + 0j
            series[box, 0] += power
            for k in range(1, _TERMS):
                power *= end
                series[box, k] -= power * (1 / k)
            for node in range(nodes.size):
                power, z = weighted[panel, node] * half, end + half * (nodes[node] - 1)
                for k in range(1, _TERMS):
                    series[box, k] -= power
                    power *= z
    return series


@kernel
def _summed(field: Field, places: Places) -> NDArray:
    chords, sources, series, spans, centres, radii = field
    result, integrals = np.zeros(places.anchors.size), np.empty(_COUNT + 1, np.complex128)
    waiting = np.empty(64, np.int64)
    for i in range(len(result)):
        waiting[0], count = 0, 1
        while count:
            count -= 1
            box = waiting[count]
            away = places.anchors[i] - centres[box] + places.offsets[i]
            squared = away.real**2 + away.imag**2
            if squared > (_FAR * radii[box]) ** 2:
                ratio, total, slope = radii[box] * _inverse(away), 0j, 0j
                for k in range(_TERMS - 1, 0, -1):
                    total = (total + series[box, k]) * ratio
                    slope = slope * ratio + total
                total += (series[box, 0] - slope) * places.inward[i] * _inverse(away)
                result[i] += total.real + series[box, 0].real * log(squared / chords.unit**2) / 2
            elif 2 * box + 1 < len(spans):
                waiting[count], waiting[count + 1] = 2 * box + 1, 2 * box + 2
                count += 2
            else:
                for panel in range(spans[box, 0], spans[box, 1]):
                    _integrals(chords, panel, places, i, integrals)
                    result[i] += _effect(sources, panel, integrals)
    return result
