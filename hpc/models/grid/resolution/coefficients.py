"""The equations' rates, diffusivities and speeds along the transects of a state.

They are taken on the *faces* between neighbouring points, for the state midway between the two.
Face i lies between the points i and i + 1. Along a transect, a small disturbance v of all species
obeys

    dv/dt = J v + D v'' + S v'

with the reactions' Jacobian J, the diffusion matrix D and the matrix of speeds S. Only their sizes
matter here, so a mean within a radius or a delay counts as its operand, here and now.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hpc.models.grid.landscape.averages import CellMean, over_cells
from hpc.models.grid.landscape.means import kernel_width
from hpc.models.grid.resolution.transects import Line, Transects, end_to_end
from hpc.models.grid.system import Model
from kernels.formulas.algebra import larger, product, total_of
from kernels.formulas.analysis.roughness import varies
from kernels.formulas.analysis.switches import switches_in
from kernels.formulas.derivative import derivative
from kernels.formulas.language.calculus import Flux
from kernels.formulas.language.distant import Delayed, Mean
from kernels.formulas.passes import HoistPlanes
from kernels.formulas.tree import ONE, ZERO, Field, MapValue, Node, Plane, Variable, evaluate
from kernels.grid.discretise.species import FORWARD
from kernels.grid.discretise.stencils.differences import times

Faces = NDArray[np.intp] | slice

_NUDGE = 1e-6  # of a species' size, for the Jacobian by differences
_POINTS_FOR_RATES = 26
_BARRED = 0.5  # A face that lets less than this share through counts as a barrier.
_NARROW, _SOURCE_REACH = 10, 3  # A narrow source is that many times weaker, this many cells away.
_LINES_KEPT = 64
_ALONG = {"x": Variable("along x"), "y": Variable("along y"), "xy": ONE}  # 1 on such a transect


class Equations:
    """The trees from which `Coefficients` are worked out. What depends on place alone is a `Plane`
    in them, whose values along a line are kept."""

    def __init__(self, model: Model) -> None:
        landscape, species = model.landscape, model.species
        self.grid, self.species, self.is_noisy = landscape.grid, species, model.is_noisy
        self.has_random_start, self._ndim = model.has_random_start, len(landscape.scope.axes)
        self._distant, self._hoist = landscape.scope.distant.fields, HoistPlanes()
        self.reactions = [self._local(each.reaction) for each in species]
        fluxes = [[self._local_flux(flux) for flux in each.fluxes] for each in species]
        pairs = [(s, q) for s in range(len(species)) for q in range(len(species))]
        self.diffusion = {(s, q): _entry(fluxes[s], q, True) for s, q in pairs}
        self.speeds = {(s, q): _entry(fluxes[s], q, False) for s, q in pairs}
        for s, each in enumerate(species):
            plain = total_of([each.diffusion, *self._dispersal(each.reaction, Field(s))])
            self.diffusion[s, s] = total_of([self._local(plain), self.diffusion[s, s]])
        # By species, each cue whose gradient it follows, with its speed for a gradient of 1.
        self.cues = [
            [
                (flux.potential, product(flux.factor, derivative(flux.coefficient, Field(s), ZERO)))
                for flux in own
                if flux.potential and Field(s) in flux.coefficient.leaves - flux.potential.leaves
            ]
            for s, own in enumerate(fluxes)
        ]
        self.waves = [self._squared_wave_speeds(s) for s in range(len(species))]
        self.transport = [[tree for flux in own for tree in flux.formulas[1:]] for own in fluxes]
        self.operands_of_means = {
            leaf: self._local(field.operand)
            for leaf, field in self._distant.items()
            if not (isinstance(field, Delayed) or field.radius)
        }
        near = {leaf for leaf, field in self._distant.items() if getattr(field, "radius", None)}
        self.is_mobile = [
            bool(each.fluxes or each.spreads(Field(s)) or near & each.reaction.leaves)
            for s, each in enumerate(species)
        ]
        self.sessile = {Field(s) for s, moves in enumerate(self.is_mobile) if not moves}
        self.has_switches = [bool(switches_in(tree, ())) for tree in self.reactions]
        self.maps = {plane for part, plane in self._hoist.parts.items() if part.has(MapValue)}
        self.habitat = landscape.habitat
        self.in_cells, self._starts = over_cells(self.grid, species, {})[0], model.starts
        # By species, the means over cells that its movement has in place of a formula.
        self._averaged = [
            {
                leaf
                for tree in (each.diffusion, *(p for f in each.fluxes for p in f.formulas))
                for leaf in tree.find(CellMean)
            }
            for each in self.in_cells
        ]
        # And those of its sources: the parts of its reaction that do not depend on it.
        self._sources = [
            each.reaction.find(CellMean) - derivative(each.reaction, Field(s), ZERO).find(CellMean)
            for s, each in enumerate(self.in_cells)
        ]
        self.places_along = lru_cache(_LINES_KEPT)(self._places_along)

    def _dispersal(self, reaction: Node, own: Field) -> Iterator[Node]:
        """A species that gains by its own mean within a radius spreads as if it diffused."""
        for leaf, field in self._distant.items():
            if isinstance(field, Mean) and field.radius and leaf in reaction.leaves:
                gain = product(
                    derivative(reaction, leaf, ZERO), derivative(field.operand, own, ZERO)
                )
                if gain != ZERO:
                    yield larger(gain, ZERO) * (kernel_width(field, self._ndim) ** 2 / 2)

    def _squared_wave_speeds(self, s: int) -> list[Node]:
        if self.species[s].spreads(Field(s)):
            return []
        found = []
        for q in (q for q in range(len(self.species)) if q != s):
            found.append(product(self.speeds[s, q], self.speeds[q, s]))
            found.append(
                product(self.diffusion[s, q], derivative(self.reactions[q], Field(s), ZERO))
            )
        return [tree for tree in found if tree != ZERO]

    def is_averaged(self, s: int) -> bool:
        """Whether any cell has a mean for the start or the reaction of species s."""
        start = self.grid.with_regions(self._starts.get(s, ZERO))
        is_rough = start.is_static and varies(start) and self.grid.means(start).is_rough
        return is_rough or self.in_cells[s].reaction.has(CellMean)

    def is_blended(self, s: int) -> bool:
        """Whether such a cell comes to differ from the mean of its parts, as it does where a
        population starts in a share of it and then grows to fill it."""
        rate = derivative(self.in_cells[s].reaction, Field(s), ZERO)
        return self.is_averaged(s) and (rate.has(CellMean) or Field(s) in rate.leaves)

    def depends_on_state(self, s: int) -> bool:
        """Whether the diffusivity of species s does."""
        return self.diffusion[s, s].has(Field)

    def _local(self, tree: Node) -> Node:
        def rule(leaf: Node) -> Node | None:
            field = self._distant.get(leaf) if isinstance(leaf, Field) else None
            if isinstance(field, Delayed):
                return Field(field.species)
            return field.operand.rewritten(rule) if field and field.radius else None

        return self._hoist(tree.rewritten(rule))

    def _local_flux(self, flux: Flux) -> Flux:
        return flux._replace(
            factor=product(self._local(flux.factor), _ALONG[flux.axes]),
            coefficient=self._local(flux.coefficient),
            potential=flux.potential and self._local(flux.potential),
        )

    def _places_along(self, line: Line) -> NDArray[np.float64]:
        """[quantity, cell]: each plane; for each species whether the cell has a narrow source; for
        each whether the next face is barred; whether the line runs along y; and whether each cell
        is in the habitat."""

        def values(tree: Node) -> NDArray:
            return self.grid.values(tree, *line).ravel()

        toward = FORWARD["y" if len(line.rows) > 1 else "x"]
        is_fenced = np.zeros(line.cells, bool)
        if self.habitat and self.habitat.is_cut:
            is_fenced = values(self.habitat.opening(toward)) < _BARRED
        barred = [is_fenced.copy() for _ in self.species]
        for is_barred, means in zip(barred, self._averaged, strict=True):
            for mean in means:  # A strip that is thinner than a cell may lie off its centre.
                forward, back = mean.facing(toward), mean.facing(times(toward, -1))
                centre = _BARRED * abs(values(mean.formula))
                is_barred |= abs(values(forward)) < centre
                is_barred[:-1] |= (abs(values(back)) < centre)[1:]
        sources = [np.zeros(line.cells, bool) for _ in self.species]
        for is_source, means in zip(sources, self._sources, strict=True):
            for mean in means:
                strength = abs(values(mean))
                is_source |= strength > _NARROW * _around(strength, _SOURCE_REACH)
        along_y, inside = np.full(line.cells, toward[0]), self.grid.inside(*line).ravel()
        return np.array(
            [*map(values, self._hoist.parts), *sources, *barred, along_y, inside], float
        )


def _around(values: NDArray, reach: int) -> NDArray:
    """The greater of the two entries that lie this far from each."""
    padded = np.pad(values, reach)
    return np.maximum(padded[: -2 * reach], padded[2 * reach :])


def _entry(fluxes: Sequence[Flux], q: int, of_diffusion: bool) -> Node:
    """The entry for species q, in the row of D or of S that these fluxes make."""
    return total_of(
        product(flux.factor, flux.coefficient, derivative(flux.potential, Field(q), ZERO))
        if flux.potential
        else product(flux.factor, derivative(flux.coefficient, Field(q), ZERO))
        for flux in fluxes
        if bool(flux.potential) == of_diffusion
    )


class Coefficients:
    """For one state. `densities` are NaN outside the habitat, and so are all results there. Use it
    with NumPy's warnings turned off."""

    def __init__(self, equations: Equations, transects: Transects, time: float) -> None:
        self.equations, self.time = equations, time
        self._places = end_to_end(map(equations.places_along, transects.lines))
        self.densities = np.where(self._places[-1] == 1, transects.densities, np.nan)
        self.midway = (self.densities[:, :-1] + self.densities[:, 1:]) / 2
        self.sizes = np.fmax.reduce(abs(self.densities), axis=1, initial=0)
        self.diffusivity, self.speed = cache(self._diffusivity), cache(self._speed)

    def values(self, tree: Node, state: Any, points: Faces) -> Any:
        """A tree for these densities [species, ...], at the place of these points. It is a single
        number if the tree is."""

        def value_of(leaf: Node) -> Any:
            match leaf:
                case Field(s) if s < len(state):
                    return state[s]
                case Field():
                    operand = self.equations.operands_of_means[leaf]
                    values = self.values(operand, self.densities, slice(None))
                    return values[np.isfinite(values)].mean()
                case Plane(index):
                    return self._places[index, points]
                case Variable():
                    return self._places[-2, points] == (leaf == _ALONG["y"])
            return self.time

        return evaluate(tree, value_of)

    def _on_either_side(self, tree: Node) -> tuple[Any, Any]:
        """For each face: a tree at the place of the point before it, and of that after it."""
        before = self.values(tree, self.midway, slice(None, -1))
        after = self.values(tree, self.midway, slice(1, None)) if tree.has(Plane) else before
        return before, after

    def _diffusivity(self, s: int) -> NDArray[np.float64]:
        """A species' own, on each face. The two half cells resist in series."""
        before, after = self._on_either_side(self.equations.diffusion[s, s])
        return np.fmax(2 / (1 / before + 1 / after), 0) + 0 * self.midway[s]

    def _speed(self, s: int) -> NDArray[np.float64]:
        """At which drift and taxis carry a disturbance of the species, through each face."""
        speed = sum(self._on_either_side(self.equations.speeds[s, s])) / 2
        for cue, sensitivity in self.equations.cues[s]:
            rises = np.diff(self.values(cue, self.densities, slice(None)))
            per_rise = sum(self._on_either_side(sensitivity)) / (2 * self.equations.grid.spacing)
            speed = speed + per_rise * rises
        return np.where(np.isfinite(speed), speed, 0) + 0 * self.midway[s]

    def is_barred(self, s: int) -> NDArray[np.bool_]:
        """The faces that a thin fence or a mask's border closes to a species, or nearly so."""
        return self._places[s - len(self.sizes) - 2, :-1] == 1

    def is_at_source(self, s: int) -> NDArray[np.bool_]:
        """The faces of the cells with a narrow source. The profile has a sharp peak there on any
        grid, but what the source gives is right."""
        is_source = self._places[s - 2 * len(self.sizes) - 2] == 1
        return is_source[:-1] | is_source[1:]

    def jumps(self, s: int) -> NDArray[np.bool_]:
        """The faces at which a species' speed or cue jumps with the landscape, or with a species
        that stays in place. It then jumps too, on any grid, and the scheme has that right."""
        found = np.zeros(self.midway.shape[1], bool)
        for tree in self.equations.transport[s]:
            if tree.has(Plane) or tree.leaves & self.equations.sessile:
                change = abs(np.diff(self.values(tree, self._landscape, slice(None))))
                found |= self._is_jump(tree, change)
        return found

    def _is_jump(self, tree: Node, change: NDArray) -> NDArray[np.bool_]:
        """Of a tree's changes over the faces: any that a map makes, or else those that stand
        out."""
        if tree.leaves & self.equations.maps:
            return change > 0
        around = sliding_window_view(np.pad(np.nan_to_num(change), 2), 5)
        return change > 4 * np.sort(around)[:, 2] + 1e-3 * around.max()

    def rate_jumps(self, s: int) -> tuple[NDArray, NDArray]:
        """On each face: by how much a species' reaction jumps with place, and the size of its
        derivative by that species. A source does not count, since its mean over a cell is exact."""
        tree, nudged = self.equations.reactions[s], self.midway.copy()
        before, after = self._on_either_side(tree)
        nudged[s] += (nudge := _NUDGE * self.sizes[s])
        slopes = (self.values(tree, nudged, slice(None, -1)) - before) / nudge
        nudged[s] = 0
        sources = [self.values(tree, nudged, side) for side in (slice(None, -1), slice(1, None))]
        change = abs(after - before - np.nan_to_num(sources[1] - sources[0])) + 0 * self.midway[s]
        change[change < _NUDGE * (abs(after) + abs(before))] = 0  # rounding
        return np.where(self._is_jump(tree, change), change, 0), abs(slopes)

    def wave_speed(self, s: int) -> NDArray[np.float64]:
        """On each face, about the speed of the waves that a species carries with another: through
        each other's first derivatives, or as u' = v and v' = u''."""
        squares = (self._on_either_side(tree)[0] for tree in self.equations.waves[s])
        return np.sqrt(sum(np.fmax(_finite(each), 0) for each in squares) + 0 * self.midway[s])

    @cached_property
    def _landscape(self) -> NDArray[np.float64]:
        """The densities, with each species that moves made level."""
        is_mobile = np.c_[self.equations.is_mobile]
        return np.where(is_mobile, self.sizes[:, None] / 3, self.densities)

    def reactions(self, state: NDArray, points: Faces) -> NDArray[np.float64]:
        """As [species, ...], like the state."""
        found = np.empty(state.shape)
        for row, tree in zip(found, self.equations.reactions, strict=True):
            row[...] = self.values(tree, state, points)
        return found

    def jacobians(self, state: NDArray, points: Faces) -> NDArray[np.float64]:
        """J as [point, s, q], by differences. An entry that is undefined is 0."""
        nudges = _NUDGE * np.where(self.sizes > 0, self.sizes, self.sizes.max() or 1)
        moves = np.c_[np.zeros(len(nudges)), np.diag(nudges)]
        rates = self.reactions(state[:, None] + moves[..., None], points)
        return _finite(((rates[:, 1:] - rates[:, :1]) / nudges[:, None]).transpose(2, 0, 1))

    def fastest_rate(self) -> float:
        """At which movement over a cell, or the reactions, change the state."""
        spacing = self.equations.grid.spacing
        points = np.linspace(0, self.densities.shape[1] - 1, _POINTS_FOR_RATES).astype(int)
        rates = [abs(np.linalg.eigvals(self.jacobians(self.densities[:, points], points))).max()]
        for s in range(len(self.sizes)):
            rates.append(
                np.fmax.reduce(self.diffusivity(s) / spacing + abs(self.speed(s))) / spacing
            )
        return float(_finite(np.array(rates)).max())

    def matrix(self, trees: dict[tuple[int, int], Node], faces: NDArray[np.intp]) -> NDArray:
        """D or S on some faces, as [face, s, q]."""
        found, state = np.zeros((len(faces), *[len(self.sizes)] * 2)), self.midway[:, faces]
        for (s, q), tree in trees.items():
            if tree != ZERO:
                found[:, s, q] = self.values(tree, state, faces)
        return _finite(found)


def _finite(values: NDArray) -> NDArray[np.float64]:
    """With room for the products that follow, even in a run that has blown up."""
    return np.where(abs(values) < 1e150, values, 0)
