"""The fastest-growing perturbation of a uniform equilibrium, within the case's own boundaries.

In a periodic or closed domain, the eigenmodes are those of the Laplacian: cosines in a rectangle
(modes.py), or numerical ones within a mask (masks.py). Each grows as a wave of its wavenumber does.

Edges are *open* if something may cross them (edges.py). The species are then sorted into groups
that affect one another both ways, since the eigenvalues of the whole are those of the groups. A
group still has the Laplacian's modes if none of its members drifts into an edge, and at each edge
they all have a Dirichlet condition or all have no flux. Other groups are left to collocation.py.

What cannot be worked out raises Unanswerable, with a clause that says why.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth
from scipy.sparse.csgraph import connected_components

from kernels.formulas.tree import Variable
from postprocess.errors import Unanswerable
from postprocess.theory.domain.collocation import Eigenproblem
from postprocess.theory.domain.edges import SIDES, Condition, Edges
from postprocess.theory.domain.masks import MaskedDomain, MaskModes
from postprocess.theory.domain.modes import Mode, Rectangle
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.peaks import Wave, highest_peaks, rounded_wave
from postprocess.theory.linear.roots import UNRESOLVED, roots
from postprocess.theory.uniform.system import UniformSystem

Conditions = Mapping[str, Condition]

# Within a mask, waves that decay faster than this, relative to `rate_scale`, need no exact modes.
_NEARLY_NEUTRAL = 0.002


class Domain:
    """A case's size, boundaries and mask, for the stability analysis.

    If the domain's size is varied, `length` is the system's setting that gives its length in x.
    `varied` names the case's parameters that are.
    """

    def __init__(
        self,
        case: Mapping[str, Any],
        system: UniformSystem,
        length: Variable | None = None,
        varied: Collection[str] = (),
    ) -> None:
        domain, axes = case.get("domain", {}) if system.axes else {}, system.axes
        self._case, self._length, self._varied = case, length, varied
        self._size = np.array(domain.get("size", ()), float)
        self._periodic = np.broadcast_to(domain.get("boundary", ""), len(axes)) == "periodic"
        self._walled = "".join(
            a for a, wraps in zip(axes, self._periodic, strict=True) if not wraps
        )
        self.has_mask, self.size_varies = "mask" in domain, length is not None
        self.edges = Edges(system, self._walled, self._borders_of_habitat(system))
        self.is_open = self.edges.are_open
        self._masks: dict[bytes, MaskModes] = {}

    def fastest(self, linear: Linearisation, roughly: bool = False) -> Wave:
        """The eigenmode that grows fastest. Unless the edges are open, uniform perturbations are
        left out. With `roughly`, another mode of a mask will do if its growth rate has the right
        sign."""
        if not linear.is_smooth_in_space:
            raise Unanswerable("a formula has no slope there")
        if not self.is_open:
            self._require_uncut_means(linear)
            return self._fastest_mode(linear, self._no_dirichlet, roughly)[0]
        conditions = self.edges.conditions(linear)
        waves = []
        for part in map(linear.restricted_to, _groups(linear, conditions)):
            totals = self._totals_kept(part)
            found = self._in_group(part, conditions, 1 + totals, roughly)
            # Each total has an eigenvalue 0, which says nothing of stability.
            waves += sorted(found, key=lambda wave: abs(wave.root))[totals:]
        return max(waves, key=lambda wave: wave.root.real, default=Wave(complex(-np.inf)))

    def modes_near(self, linear: Linearisation, vector: complex, count: int) -> list[Mode]:
        """The modes nearest to a wave vector, for a domain with no open edge and no mask."""
        self._require_uncut_means(linear)
        return self._rectangle(linear, self._no_dirichlet).modes_near(linear, vector, count)

    def _borders_of_habitat(self, system: UniformSystem) -> list[str]:
        """The sides of the rectangle that the habitat reaches, and "mask" if it has one."""
        if self.has_mask and system.edges:
            with suppress(Unanswerable):
                return ["mask", *self._masked.sides_reached]
        return [*SIDES["x"], *SIDES["y"]] + ["mask"] * self.has_mask

    @property
    def _no_dirichlet(self) -> NDArray:
        """For a domain with no Dirichlet edge: False for each [axis, end]. A mask's border has one
        more row."""
        return np.zeros((len(self._size) + self.has_mask, 2), bool)

    def _lengths(self, linear: Linearisation) -> NDArray:
        if self._length is None:
            return self._size
        return self._size / self._size[0] * linear.system.settings[self._length]

    def _rectangle(self, linear: Linearisation, dirichlet: NDArray) -> Rectangle:
        return Rectangle(self._lengths(linear), self._periodic, dirichlet.sum(axis=1))

    def _require_uncut_means(self, linear: Linearisation) -> None:
        """Near an edge, a mean covers only part of its radius, and sines are then no eigenmodes."""
        is_plain = not (self.is_open or self.has_mask)
        cut = [mean for mean in linear.means if not is_plain or (mean.radius and self._walled)]
        if cut and linear.is_affected_by(cut):
            raise Unanswerable("the domain's edges cut a mean short")

    def _totals_kept(self, part: Linearisation) -> int:
        """How many of the conserved totals a group loses neither to the edges nor to others."""
        system, species = part.system, part.species
        if not (weights := (system.conserved * system.units)[:, species]).any():
            return 0
        # A little way off, since at a threshold a group is neutral for another reason.
        nearby = Linearisation(system, 1.07 * part.state).restricted_to(species)
        changes = np.nan_to_num(nearby.reaction_matrices().sum(axis=0)) / part.rate_scale
        leaks = np.diag(np.isin(species, self.edges.leaky))
        totals = orth(weights.T).T
        return len(totals) - int(np.linalg.matrix_rank(totals @ np.hstack([changes, leaks]), 1e-9))

    def _in_group(
        self, part: Linearisation, of_all: Conditions, count: int, roughly: bool
    ) -> Iterator[Wave]:
        """A group's fastest modes: at least `count`, if all but one of those belong to conserved
        totals."""
        self._require_uncut_means(part)
        conditions = {side: each.among(part.species) for side, each in of_all.items()}
        dirichlet = self._dirichlet_ends(part, conditions)
        if dirichlet is None:
            yield from self._collocated(part, conditions, count)
            return
        fastest, has_uniform = self._fastest_mode(part, dirichlet, roughly)
        yield fastest
        if has_uniform:
            uniform = roots(part.reaction_matrices(), part.delays)
            if np.isnan(uniform).any():
                raise Unanswerable(UNRESOLVED)
            numbers = () if self.has_mask else (0.0,) * len(self._size)
            for root in uniform:
                yield rounded_wave(part, root)._replace(mode=numbers, principal=(*part.species,))

    def _dirichlet_ends(self, part: Linearisation, conditions: Conditions) -> NDArray | None:
        """[axis, end]: which edges have a Dirichlet condition. None if the group's modes are not
        those of the Laplacian."""
        dirichlet = self._no_dirichlet
        borders: list[Any] = [(axis, "xy".index(axis), SIDES[axis]) for axis in self._walled]
        for axis, row, sides in borders + [("x", -1, ("mask",))] * self.has_mask:
            diffusion, drift = part.transport_coefficients(axis)
            if drift.any():
                return None
            movers = diffusion.any(axis=(0, 2))
            for end, side in enumerate(sides):
                value, slope = (matrix[movers] for matrix in conditions[side])
                if value.any() and slope.any():
                    return None
                dirichlet[row, end] = value.any()
        return dirichlet

    def _fastest_mode(
        self, linear: Linearisation, dirichlet: NDArray, roughly: bool
    ) -> tuple[Wave, bool]:
        """The fastest of the Laplacian's modes that are not uniform, and whether it has a uniform
        one. Only modes near the peaks of the dispersion relation need to be tried."""
        peaks = highest_peaks(linear)
        if "unresolved" in peaks and not any(peak.root.real > 0 for peak in peaks.values()):
            raise Unanswerable(UNRESOLVED)
        tops = [peak for peak in peaks.values() if np.isfinite(peak.root)]
        if self.has_mask:
            wave, has_uniform = self._fastest_in_mask(linear, dirichlet, tops, roughly)
        else:
            rectangle, has_uniform = self._rectangle(linear, dirichlet), not dirichlet.any()
            near = [0, *(top.vector for top in tops if np.isfinite(top.vector))]
            modes = [mode for vector in near for mode in rectangle.modes_near(linear, vector, 4)]
            wave = _fastest_of(linear, modes)
            if dirichlet.any() and wave.vector == modes[0].vector:
                wave = wave._replace(principal=(*linear.species,))
        # Modes go on for ever, so they come as close as one likes to the limit of short waves.
        shortest = (top for top in tops if np.isinf(top.vector))
        return max([wave, *shortest], key=lambda each: each.root.real), has_uniform

    def _fastest_in_mask(
        self, linear: Linearisation, dirichlet: NDArray, tops: list[Wave], roughly: bool
    ) -> tuple[Wave, bool]:
        if self.size_varies:
            raise Unanswerable("the mask does not change with the domain's size")
        if not linear.is_isotropic or linear.transport_coefficients("x")[1].any():
            raise Unanswerable("movement within the mask depends on the direction")
        # Finding the modes near a peak takes long, and matters only if they may grow.
        least = -_NEARLY_NEUTRAL * linear.rate_scale if roughly else -np.inf
        growing = [top for top in tops if top.root.real > least and np.isfinite(top.vector)]
        if roughly and not (self.is_open or growing):
            return Wave(complex(least)), True
        if (key := dirichlet.tobytes()) not in self._masks:
            self._masks[key] = MaskModes(self._masked, dirichlet)
        modes = self._masks[key]

        def fastest() -> Wave:
            known = modes.known()
            near = [known[np.argsort(abs(known - abs(top.vector)))[:8]] for top in growing]
            return _fastest_of(linear, [Mode((), k) for k in np.concatenate([known[:4], *near])])

        for top in growing:
            if not (roughly and fastest().root.real > -least):
                modes.seek_near(abs(top.vector))
        wave = fastest()
        if dirichlet.any() and wave.vector == modes.lowest:
            wave = wave._replace(principal=(*linear.species,))
        return wave, modes.closed_patches > 0

    @cached_property
    def _masked(self) -> MaskedDomain:
        return MaskedDomain(self._case, self._varied)

    def _collocated(
        self, part: Linearisation, conditions: Conditions, count: int
    ) -> Iterator[Wave]:
        """A group's fastest modes, where they are not those of the Laplacian."""
        if self.has_mask:
            raise Unanswerable("a mask is combined with a drift, or with edges of several kinds")
        reactions = part.reaction_matrices()
        lines = [self._eigenproblem(part, axis, conditions) for axis in self._walled]
        moving = [line for line in lines if line.diffusion.any()]
        if len(part.species) == 1:
            # Its mode is a product of one along each axis, and their rates add to the reaction's.
            along = [line.rightmost(count, part.rate_scale) for line in moving]
            losses = np.zeros(1)
            for each, _ in along:
                losses = np.add.outer(losses, each).ravel()
            now = (part.delays == 0)[:, None, None]
            found = [
                roots(reactions + loss * now, part.delays) for loss in np.real_if_close(losses)
            ]
            rightmost, has_one_sign = np.concatenate(found), all(sign for _, sign in along)
        elif len(self._size) > 1 or reactions[1:].any():
            where = "on a plane" if len(self._size) > 1 else "with a delay"
            raise Unanswerable(f"species that interact meet a drift or unlike edges {where}")
        else:
            peaks = [peak for peak in highest_peaks(part).values() if np.isfinite(peak.root)]
            shortest = [peak for peak in peaks if np.isinf(peak.vector)]
            yield from shortest
            problem = moving[0]._replace(reaction=reactions[0])
            finest = max((abs(p.vector) for p in peaks if np.isfinite(p.vector)), default=0)
            floor = max((peak.root.real for peak in shortest), default=-np.inf)
            rightmost, has_one_sign = problem.rightmost(count, part.rate_scale, finest, floor)
        if np.isnan(rightmost).any():
            raise Unanswerable(UNRESOLVED)
        for root in rightmost:
            is_principal = has_one_sign and bool(root.real == rightmost.real.max())
            wave = rounded_wave(part, root, np.nan)
            yield wave._replace(principal=(*part.species,)) if is_principal else wave

    def _eigenproblem(self, part: Linearisation, axis: str, conditions: Conditions) -> Eigenproblem:
        """The eigenproblem of a group's transport along one axis, without the reactions."""
        diffusion, drift = part.transport_coefficients(axis)
        if diffusion[1:].any() or drift[1:].any():
            raise Unanswerable("movement with a delay meets a drift or unlike edges")
        moves = diffusion[0].any(axis=1) | drift[0].any(axis=1)
        if (moves & ~(diffusion[0].diagonal() > 0)).any():
            raise Unanswerable("a species reaches an edge without diffusing")
        first, last = (conditions[side] for side in SIDES[axis])
        length = self._lengths(part)["xy".index(axis)]
        return Eigenproblem(length, 0 * drift[0], drift[0], diffusion[0], (first, last))


def _groups(linear: Linearisation, conditions: Conditions) -> list[NDArray]:
    """The strongly connected components of the graph in which one species affects another, through
    a reaction, a flux or a boundary condition."""
    links = abs(linear.reaction_matrices()).sum(axis=0)
    links += abs(linear.matrices(np.array([(0.3 + 0.7j) * linear.scales.short]))[0]).sum(axis=0)
    links += sum(abs(matrix) for each in conditions.values() for matrix in each)
    count, labels = connected_components(links != 0, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]


def _fastest_of(linear: Linearisation, modes: list[Mode]) -> Wave:
    vectors = np.array([mode.vector for mode in modes])
    if np.isnan(found := linear.leading_roots(vectors)).all():
        raise Unanswerable(UNRESOLVED)
    best = int(np.nanargmax(found.real))
    root = linear.roots_near(vectors[best:][:1], found[best])[0]
    return rounded_wave(linear, root, vectors[best])._replace(mode=modes[best].numbers)
