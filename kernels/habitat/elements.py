"""Solves the full nonlinear habitat problem by boundary elements.

Green's identity gives the density anywhere from its values and its slopes on the outline
(`potentials`), and satisfies Laplace's equation exactly. At each node of the outline's `panels`,
one of those two is unknown: the slope where it is protected, and the value where it is hunted. They
are found by Newton's method, so that the identity gives those same values back at the nodes
(`skeletons`). Panels are then divided where it fails to between the nodes, until that residual is
within the tolerance.

Values alone barely tell the two sides of a narrow inlet apart, and would let prey leak across it.
So what must match is the value plus a little of the inward slope (as in Burton and Miller 1971).

Below, `excess` is the density less that on the protected boundary.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kernels.habitat import PROTECTED_DENSITY, loss, loss_slope
from kernels.habitat.panels import GRADING, NODES, WEIGHTS, Panels, Places, interpolated
from kernels.habitat.potentials import Field, Layers
from kernels.habitat.shapes import Habitat, Points
from kernels.habitat.skeletons import Inverse

_MOST_PANELS = 40_000
_MOST_NEWTON_STEPS = 60
_RESOLVED = 1e-5  # a residual at which Newton's method is safe from false solutions
_MOST_LEVELS = 12  # of panels that are added at a break in one go
_CHECKED = np.array([-0.995, -0.77, -0.29, 0, 0.56, 0.93, 0.995])  # places between a panel's nodes

# For tests, a manufactured solution: from points and their normals, it gives u and ∂u/∂n.
Exact = Callable[[Points, Points], tuple[NDArray, NDArray]]


class NoSolution(Exception):
    """Newton's method diverged, or left the branch of solutions that begins at alpha = 0."""


class NotResolved(Exception):
    """The residual stopped falling. Its arguments are the least that it was, and the worst
    point."""


@dataclass(frozen=True)
class Solution:
    panels: Panels
    excess: NDArray[np.float64]  # [panel, node]
    slopes: NDArray[np.float64]  # outward, as [panel, node]
    field: Field
    residuals: NDArray[np.float64]  # weighted: the largest on each panel

    @property
    def residual(self) -> float:
        return float(self.residuals.max())

    def __call__(self, points: Points) -> NDArray[np.float64]:
        """The density, at points within the habitat or on its outline."""
        habitat = self.panels.habitat
        positions, excess = habitat.outline.position(points), np.zeros(len(points))
        is_within = np.isnan(positions)
        excess[is_within] = self.field(Places.off_the_outline(points[is_within]))
        is_hunted = ~is_within & ~habitat.protects(np.nan_to_num(positions))
        excess[is_hunted] = self.panels.sample(self.excess, positions[is_hunted])
        return PROTECTED_DENSITY + excess

    def totals(self) -> tuple[float, float]:
        """The integral of the density over the habitat, and that of the loss over the hunted
        boundary. By Green's theorem with f = |z|² / 4, the first is ∮ (u ∂f/∂n - f ∂u/∂n) ds."""
        outline, (nodes, tangents) = self.panels.habitat.outline, self.panels.at(NODES)
        z = (nodes.anchors - outline.centre + nodes.offsets).reshape(tangents.shape)
        outflow = self.slopes * abs(tangents) * WEIGHTS
        swept = outline.turning * (z.conj() * tangents).imag * WEIGHTS / 2
        prey = (PROTECTED_DENSITY + self.excess) * swept - abs(z) ** 2 / 4 * outflow
        return float(prey.sum()), -float(outflow[~self.panels.protected].sum())


class _Equations:
    """Those of one set of panels. The unknowns are as [panel, node]."""

    def __init__(self, panels: Panels, q0: float, exact: Exact | None) -> None:
        self._panels, self._layers, self._q0, self._exact = panels, Layers(panels), q0, exact
        self._protected, self._lengths = panels.protected[:, None], panels.lengths[:, None]
        self._inverse: Callable[[NDArray], NDArray] | None = None

    def _conditions(
        self, excess: NDArray, places: NDArray, alpha: float
    ) -> tuple[NDArray, NDArray]:
        """What the excess must be if protected, and the slope if hunted."""
        slopes = -loss(PROTECTED_DENSITY + excess, self._q0, alpha)
        if not self._exact:
            return 0 * excess, slopes
        at, tangents = self._panels.at(places)
        normals = -1j * self._panels.habitat.outline.turning * tangents / abs(tangents)
        u, own = self._exact((at.anchors + at.offsets).reshape(excess.shape), normals)
        return u - PROTECTED_DENSITY, slopes + own + loss(u, self._q0, alpha)

    def _boundary(self, unknowns: NDArray, alpha: float) -> tuple[NDArray, NDArray]:
        """The excess and the slopes."""
        fixed, slopes = self._conditions(unknowns * ~self._protected, NODES, alpha)
        excess = np.where(self._protected, fixed, unknowns)
        return excess, np.where(self._protected, unknowns, slopes)

    def _linearised(self, excess: NDArray, alpha: float) -> Callable[[NDArray], NDArray]:
        """The inverse of the Jacobian. Its columns are scaled to have effects of about 1."""
        steepness = loss_slope(PROTECTED_DENSITY + excess, self._q0, alpha)
        slopes = np.where(self._protected, 1, -steepness)
        scales = 1 / (~self._protected + abs(slopes) * self._lengths)
        values = scales * ~self._protected
        sources = self._layers.sources(values, scales * slopes).reshape(values.size, -1)
        diagonal = values - self._panels.depths * scales * slopes
        inverse = Inverse(self._layers, sources, diagonal.ravel())
        return lambda misfits: scales * inverse(misfits).reshape(scales.shape)

    def newton(self, unknowns: NDArray, alpha: float, accuracy: float, rising: bool) -> NDArray:
        """A Jacobian is kept for as long as it converges fast. If `rising`, the density must."""
        previous = np.inf
        for _ in range(_MOST_NEWTON_STEPS):
            excess, slopes = self._boundary(unknowns, alpha)
            misfits = self._layers.field(excess, slopes)(self._layers.nodes)
            misfits -= (excess - self._panels.depths * slopes).ravel()
            self._inverse = self._inverse or self._linearised(excess, alpha)
            unknowns = unknowns - (step := self._inverse(misfits))
            drops = step * ~self._protected
            mean_drop = np.average(drops.mean(axis=1), weights=self._panels.lengths)
            size = abs(np.where(self._protected, step * self._lengths, step)).max()
            if not size < 1e6 or (rising and mean_drop > 1e-3):
                break
            is_slow = size > previous / 5
            # Along a thin channel, rounding alone may keep the steps above the accuracy.
            if size <= accuracy or (is_slow and size < 1e-6 and abs(misfits).max() < 1e-12):
                return unknowns
            self._inverse, previous = (None, np.inf) if is_slow else (self._inverse, size)
        raise NoSolution

    def solution(self, unknowns: NDArray, alpha: float) -> Solution:
        excess, slopes = self._boundary(unknowns, alpha)
        field = self._layers.field(excess, slopes)
        u, slope = interpolated(excess, _CHECKED), interpolated(slopes, _CHECKED)
        found = field(self._panels.at(_CHECKED)[0]).reshape(u.shape)
        misfits = abs(found - (u - self._panels.depths * slope))
        # A misfit in the slope acts over the panel's length, or less if the loss damps it.
        unbalanced = slope - self._conditions(u, _CHECKED, alpha)[1]
        misfits += ~self._protected * abs(unbalanced) / (1 / self._lengths + self._q0)
        residuals = misfits.max(axis=1) * _weights(self._panels)
        return Solution(self._panels, excess, slopes, field, residuals)


def _exponents(habitat: Habitat) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """For each break, the power of the distance with which the density varies there, if that is
    under 1; and whether it is a junction."""
    before, after = (
        habitat.outline.step(habitat.breaks, np.array(way))[1] for way in (-1e-9, 1e-9)
    )
    angles = np.pi - habitat.outline.turning * np.angle(after / before)
    protected = np.array([arc.protected for arc in habitat.arcs])
    is_junction = protected != np.roll(protected, 1)
    return np.minimum(1, np.pi / angles / (1 + is_junction)), is_junction


def _weights(panels: Panels) -> NDArray[np.float64]:
    """How much of a misfit on each panel reaches the interior: about the square root of its share
    of the habitat's size. At a junction, it is the share of the shorter arc, since even a tiny
    protected stretch feeds the whole habitat; and in a re-entrant corner a lower power."""
    exponents, is_junction = _exponents(panels.habitat)
    halves = np.bincount(2 * panels.homes + (panels.low < 0), panels.lengths).reshape(-1, 2)
    size = panels.habitat.outline.size
    scales = np.where(is_junction, np.minimum(size, 2 * halves.min(axis=1)), size)
    shares = np.minimum(1, panels.lengths / scales[panels.homes])
    return shares ** np.minimum(0.5, exponents)[panels.homes]


def _refined(solution: Solution, tolerance: float) -> Panels:
    """A poor panel is cut in two. One at a break is cut as often as its exponent calls for."""
    panels, poor = solution.panels, np.flatnonzero(solution.residuals > tolerance / 4)
    exponents = _exponents(panels.habitat)[0][panels.homes[poor]]
    gain = np.log(GRADING) * (exponents + np.minimum(0.5, exponents))
    levels = np.ceil(np.log(6 * solution.residuals[poor] / tolerance) / gain).clip(1, _MOST_LEVELS)
    is_at_break = (panels.low * panels.high)[poor] == 0
    counts = np.where(is_at_break, levels, 1).astype(int)
    which = np.repeat(poor, counts)
    level = np.arange(len(which)) - np.repeat(counts.cumsum() - counts, counts) + 1
    low, high = panels.low[which], panels.high[which]
    middles = np.sign(low) * np.sqrt(low * high)
    return panels.divided(which, np.where(middles, middles, (low + high) / GRADING**level))


def solve(
    habitat: Habitat, q0: float, alpha: float, tolerance: float, exact: Exact | None = None
) -> Solution:
    """Divide panels until the residual is within the tolerance.

    It solves for alpha = 0 until the panels resolve that. For alpha > 0 the loss is concave, so
    from there Newton's method rises steadily to the lowest solution, which is on the same branch.
    If it falls, there is none.
    """
    tolerance, panels = min(tolerance, _RESOLVED / 10), Panels.around(habitat)
    unknowns, defence = np.zeros((len(panels), len(NODES))), 0.0  # and the alpha that they are for
    least, setbacks = np.inf, 0
    while True:
        equations = _Equations(panels, q0, exact)
        unknowns = equations.newton(unknowns, defence, tolerance, False)
        solution = equations.solution(unknowns, defence)
        if defence != alpha and solution.residual <= _RESOLVED:
            if alpha < 0:  # The loss is then steeper, and the old Jacobian would overshoot.
                equations = _Equations(panels, q0, exact)
            unknowns = equations.newton(unknowns, alpha, tolerance, alpha > 0 and not exact)
            solution, defence, least = equations.solution(unknowns, alpha), alpha, np.inf
        if solution.residual <= tolerance:
            return solution
        setbacks = setbacks + 1 if solution.residual > 0.7 * least else 0
        least, finer = min(least, solution.residual), _refined(solution, tolerance)
        if setbacks == 4 or len(finer) > _MOST_PANELS:
            worst = solution.residuals.argmax()
            raise NotResolved(least, panels.anchors[worst] + panels.starts[worst])
        unknowns = panels.sample(solution.excess, finer.positions(NODES))
        unknowns[finer.protected], panels = 0, finer
