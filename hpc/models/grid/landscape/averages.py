"""Averages a system's equations over the cells in which they jump or are narrow.

A species has one value in a cell, so the mean of a(x) g(u, t) over it is the mean of a, times g.
Each formula is therefore written as a sum of such products. What a cell needs of a rate is its
plain mean. What it needs of a diffusivity or a speed is the harmonic mean, since the stretches of a
path resist or delay one after another. A formula that is smooth in every cell is left as it is.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import isfinite

from numpy.typing import NDArray

from hpc.models.grid.landscape.cell_means import PLAIN, AtCentre, Way
from hpc.models.grid.landscape.grid import Grid, WithinCell
from hpc.models.grid.landscape.map_slopes import with_sloping_maps
from kernels.formulas.algebra import abs_of, product, smaller, total_of
from kernels.formulas.analysis.intervals import ANYTHING, bounds
from kernels.formulas.analysis.roughness import varies
from kernels.formulas.analysis.separation import separated, static_parts
from kernels.formulas.language.calculus import Flux
from kernels.formulas.tree import HERE, ONE, ZERO, Field, Node, Offset, call
from kernels.grid.discretise.derived import Derived, HabitatMean, NearMean
from kernels.grid.discretise.species import FORWARD, Edge, Species
from kernels.grid.discretise.stencils.layers import Layer, causes_of_jumps, shifted
from kernels.grid.discretise.stencils.speeds import AS_GOOD_AS_ZERO

_NEAR_FACE = 0.5 - 1e-9  # cells from a centre, and so on its side of a jump on the face
_ALWAYS_FINITE = {"", "add", "subtract", "multiply", "multiply_add", "negative"}


@dataclass(frozen=True)
class CellMean(WithinCell):
    """The mean of a formula of place, in the cells that need it, and else its centre value. One
    that `is_directed` is taken only along the way to a neighbour, when a stencil names one."""

    formula: Node
    way: Way = PLAIN
    is_directed: bool = False

    def in_cells(self, grid: Grid, rows: NDArray, columns: NDArray) -> NDArray:
        values = grid.values_in(self.formula, rows, columns)
        grid.means(self.formula).overwrite(values, rows, columns, self.way)
        return values

    def facing(self, toward: Offset) -> "CellMean":
        return replace(self, way=self.way._replace(toward=toward)) if self.is_directed else self

    def mirrored(self, axis: int) -> "CellMean":
        rows, columns = self.way.toward
        return self.facing((rows, -columns) if axis else (-rows, columns))


def over_cells(
    grid: Grid, species: Sequence[Species], distant: Mapping[Field, Derived]
) -> tuple[Sequence[Species], Mapping[Field, Derived]]:
    """The equations, and their means and delays, as the grid's cells have them."""
    if not grid.samples_whole_cells:
        return species, distant
    species = [each.mapped(grid.with_regions) for each in species]
    if grid.subdivisions > 1:
        species = [with_sloping_maps(each, Field(s)) for s, each in enumerate(species)]
    averages, cues = _Averages(grid), _jumps_of_cues(species)
    return [averages.species(each, Field(s), cues[s]) for s, each in enumerate(species)], {
        leaf: replace(field, operand=averages.mean(grid.with_regions(field.operand)))
        if isinstance(field, HabitatMean | NearMean)
        else field
        for leaf, field in distant.items()
    }


def _jumps_of_cues(species: Sequence[Species]) -> list[list[Node]]:
    """By species: the parts, in x and y, by which a cue may jump in a `Layer` of its own."""
    found = []
    for index, each in enumerate(species):
        axes = {axis for flux in each.fluxes for axis in flux.axes}
        layers = [Layer(species, index, axis, ONE) for axis in axes]
        causes = {part for it in layers for cue in it.cues for part in causes_of_jumps(cue, set())}
        found.append(sorted(filter(varies, causes), key=repr))
    return found


class _Averages:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def species(self, typed: Species, u: Field, jumps_of_cues: Sequence[Node]) -> Species:
        # A diffusivity or a sensitivity that jumps with a cue must do so on the same face. So those
        # jumps pass for species meanwhile, which have one value in a cell.
        disguises = {part: Field(-1 - k) for k, part in enumerate(jumps_of_cues)}
        parts = {leaf: part for part, leaf in disguises.items()}
        hide, show = (partial(Node.replaced, parts=each) for each in (disguises, parts))
        diffusion = show(self._in_series(hide(typed.diffusion), is_directed=True))
        fluxes = (
            self._gradient(flux.mapped(hide), u).mapped(show)
            if flux.potential
            else self._drift(flux, u, diffusion)
            for flux in typed.fluxes
        )
        return replace(
            typed,
            reaction=self.mean(typed.reaction),
            diffusion=diffusion,
            fluxes=tuple(fluxes),
            edges=tuple(map(self._edge, typed.edges)),
            noise=typed.noise and self._amplitude(typed.noise),
        )

    def mean(self, tree: Node, of_static: Callable[[Node], Node] | None = None) -> Node:
        """A formula's mean. `of_static` gives that of a factor which depends on place alone."""
        if not varies(tree):
            return tree
        if not (of_static or tree.is_static):  # Keep as much of its form as can be.
            is_scaled = tree.op == "multiply" and not all(map(varies, tree.args))
            if is_scaled or tree.op in ("add", "subtract", "negative"):
                return call(tree.op, *map(self.mean, tree.args))
        terms = separated(tree, self._is_rough)
        parts = [*terms.values(), *(part for rest in terms for part in static_parts(rest))]
        if not any(map(self._is_rough, parts)):
            return tree
        return total_of(self._terms(terms, of_static or self._static))

    def _terms(self, terms: dict[Node, Node], of_static: Callable[[Node], Node]) -> Iterator[Node]:
        for rest, static in terms.items():
            # A part of place that cannot be taken out, as K in u / (K + u), gets its own mean.
            rough = filter(self._is_rough, static_parts(rest))
            rest = rest.replaced({part: self._weighted(part, static) for part in rough})
            yield _scaled(of_static(static), rest)

    def _is_rough(self, static: Node) -> bool:
        return varies(static) and self._grid.means(static).is_rough

    def _static(self, static: Node, way: Way = PLAIN, is_directed: bool = False) -> Node:
        """The mean of a formula of place. It shows the formula's bounds, so that what was known of
        a term's sign still is."""
        if not self._is_rough(static):
            return static
        mean: Node = CellMean(static, way, is_directed)
        for op, bound in zip(("max", "min"), bounds(static, lambda _: ANYTHING), strict=True):
            mean = call(op, mean, bound) if isfinite(bound) else mean
        return mean

    def _weighted(self, static: Node, weight: Node) -> Node:
        """The mean of one formula of place, where it counts in proportion to another."""
        if not self._is_rough(weight):
            return self._static(static)
        total = self._static(abs_of(weight))
        ratio = self._static(call("where", weight, abs_of(weight) * static, 0)) / total
        return call("where", call("greater", total, 1e-200), ratio, self._static(static))

    def _in_series(self, tree: Node, toward: Offset = HERE, is_directed: bool = False) -> Node:
        """The harmonic mean: over a cell, or along the line through it in one direction."""
        way = Way(True, toward, toward != HERE)
        if len(terms := separated(tree, self._is_rough)) == 1 and not varies(next(iter(terms))):
            return self.mean(tree, partial(self._static, way=way, is_directed=is_directed))
        plain = partial(self._static, way=way._replace(in_series=False), is_directed=is_directed)
        resistance = self.mean(ONE / tree, plain)
        return tree if resistance == ONE / tree else ONE / resistance

    def _gradient(self, flux: Flux, u: Field) -> Flux:
        """A term with a potential. A cue stays as it is at the centres, and so keeps its jumps."""
        factor, axes, coefficient, potential, reading = flux
        assert potential
        factor = self.mean(factor) if flux.is_slope else self._in_series(factor)
        if u not in potential.leaves or u in coefficient.leaves:
            return Flux(factor, axes, self.mean(coefficient), potential, reading)
        if len(separated(potential, self._is_rough)) == 1:  # as in laplace(D * u)
            potential = self._in_series(potential)
        coefficient = self._in_series(coefficient, FORWARD.get(axes, HERE))
        return Flux(factor, axes, coefficient, potential, reading)

    def _drift(self, flux: Flux, u: Field, diffusion: Node) -> Flux:
        """A term with one derivative. What stands under it is a cue, unless it has the species."""
        # Only a steady speed can be weighed against diffusion before the run.
        in_speed, beside = (
            (flux.factor, flux.coefficient.replaced({u: ONE}))
            if flux.is_slope
            else (flux.coefficient, flux.factor)
        )
        is_steady = set(separated(in_speed, self._is_rough)) == {ONE if flux.is_slope else u}
        mixing = diffusion / abs_of(beside) if is_steady and diffusion != ZERO else ZERO
        speed = partial(self._speed, FORWARD[flux.axes], mixing)

        def on_faces(static: Node) -> Node:
            """A speed that is 0 on a face stays a formula, by which the stencil stops it there."""
            if (mean := speed(static)) == static:
                return static
            halves = (
                ONE * (self._grid.spacing * way) for way in (-0.5, -_NEAR_FACE, _NEAR_FACE, 0.5)
            )
            least = reduce(smaller, (abs_of(shifted(static, flux.axes, half)) for half in halves))
            stops = AtCentre(call("less", least, abs_of(static) * AS_GOOD_AS_ZERO))
            return call("where", stops, static, mean)

        if u not in flux.coefficient.leaves:
            return flux._replace(factor=self.mean(flux.factor))
        if flux.is_slope:
            return flux._replace(factor=self.mean(flux.factor, speed))
        coefficient = self.mean(flux.coefficient, on_faces)
        return flux._replace(factor=self._in_series(flux.factor), coefficient=coefficient)

    def _speed(self, toward: Offset, diffusion: Node, static: Node) -> Node:
        """The speed that crosses a cell in the true time, so that a strip of speed 0 stops a drift.
        Where diffusion evens out the density within a cell, the plain mean carries it instead."""
        crossing, plain = self._static(static, Way(True, toward, True)), self._static(static)
        if plain == static or diffusion == ZERO or not diffusion.is_static:
            return crossing
        is_mixed = call("less", abs_of(plain) * self._grid.spacing, diffusion * 2)
        return call("where", is_mixed, plain, crossing)

    def _edge(self, edge: Edge) -> Edge:
        """The formulas on an edge do not vary across it, so a cell's mean is that over its face."""
        mean = edge.mapped(self.mean)
        if mean.rate and edge.rate and mean.rate != edge.rate and varies(edge.value):
            inflow = self.mean(edge.rate * edge.value)
            return mean._replace(value=call("where", mean.rate, inflow / mean.rate, 0))
        return mean

    def _amplitude(self, noise: Node) -> Node:
        """The parts of a cell draw their noise independently, so their variances add."""

        def root_mean_square(static: Node) -> Node:
            return call("sqrt", self._static(static * static))

        if len(separated(noise, self._is_rough)) == 1:
            return self.mean(noise, root_mean_square)
        variance = self.mean(noise * noise)
        return noise if variance == noise * noise else call("sqrt", abs_of(variance))


def _scaled(mean: Node, rest: Node) -> Node:
    """The product. It is 0 where the mean is, also if the rest is undefined there."""
    if rest.ops <= _ALWAYS_FINITE or mean.is_constant:
        return product(mean, rest)
    return call("where", mean, mean * rest, 0)
