"""One species of a reaction-diffusion system, with its boundary conditions, as trees of formulas.

    du/dt = reaction + div(diffusion * grad(u)) + other fluxes + noise * white noise

This is the continuous problem, which knows nothing of a grid. `scheme` discretises it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple

from kernels.formulas.algebra import not_below_zero
from kernels.formulas.analysis.intervals import ANYTHING, bounds
from kernels.formulas.analysis.near_zero import vanishes_with
from kernels.formulas.analysis.shapes import shape_of
from kernels.formulas.language.calculus import Flux
from kernels.formulas.tree import ZERO, Field, Node, Number, Placed
from kernels.grid.discretise.derived import Derived, HabitatMean, NearMean

HUGE = 1e150  # A larger value is a blow-up. The product of two smaller ones is still finite.
# The offset of the neighbour on each side, as (rows, columns); and of the next along each axis.
SIDES = {"left": (0, -1), "right": (0, 1), "bottom": (-1, 0), "top": (1, 0)}
FORWARD = {"x": SIDES["right"], "y": SIDES["top"]}


def axis_of(side: str) -> str:
    return "y" if SIDES[side][0] else "x"


@dataclass(frozen=True)
class Along(Placed):
    """A leaf that is 1 in the cells along one side of the domain, `depth` cells in from the
    first, and 0 elsewhere."""

    side: str
    depth: int = 0


class Edge(NamedTuple):
    """The boundary condition of one species on one side of the domain, or at a mask's border. It
    has one of four forms:

        rate is None     u = value                           (Dirichlet)
        rate is a tree   outward flux = rate * (u - value)   (Robin)
        flux is given    outward flux = flux
        slope is given   outward derivative of u = slope     (Neumann)

    In the last two, `value` and `rate` are 0. The defaults make a wall.
    """

    side: str
    value: Node = ZERO
    rate: Node | None = ZERO
    flux: Node | None = None
    slope: Node | None = None

    @property
    def formulas(self) -> dict[str, Node]:
        """Those that its form uses, by their keys in a case."""
        given = {"flux": self.flux, "slope": self.slope}
        if not (self.flux or self.slope):
            given = {"value": self.value, "rate": self.rate}
        return {key: tree for key, tree in given.items() if tree}

    def mapped(self, change: Callable[[Node], Node]) -> "Edge":
        changed: dict[str, Any] = {key: change(tree) for key, tree in self.formulas.items()}
        return self._replace(**changed)

    @property
    def drain(self) -> Node:
        """For a given flux or slope: a formula with the sign of the outward flux. Else 0."""
        return self.flux or (-self.slope if self.slope else ZERO)


@dataclass(frozen=True)
class Species:
    """The equation of one species. A stage that takes it outside [lowest, ceiling], before the
    floor at zero is applied, counts as a blow-up."""

    reaction: Node
    diffusion: Node  # the diffusivity of its plain diffusion
    edges: tuple[Edge, ...] = ()  # A side with none is a wall, or periodic.
    signed: bool = False  # It may be negative, and has no floor. Otherwise it is a density.
    lowest: float = -HUGE
    ceiling: float | None = None
    fluxes: tuple[Flux, ...] = ()  # besides plain diffusion
    noise: Node | None = None  # the amplitude of white noise
    border: Edge | None = None  # at a mask's border, unless that is a wall

    @property
    def open_edges(self) -> tuple[Edge, ...]:
        """Those at the sides, and that at a mask's border."""
        return (*self.edges, self.border) if self.border else self.edges

    @property
    def passes_mask(self) -> bool:
        """Whether a drift goes through a mask's border, as it does at a given slope or value."""
        return bool(self.border and (self.border.slope or self.border.rate is None))

    @property
    def highest(self) -> float:
        return HUGE if self.ceiling is None else min(self.ceiling, HUGE)

    @property
    def formulas(self) -> list[Node]:
        at_edges = [part for edge in self.open_edges for part in edge.formulas.values()]
        in_fluxes = [part for flux in self.fluxes for part in flux.formulas]
        return [self.reaction, self.diffusion, *at_edges, *in_fluxes, *filter(None, [self.noise])]

    def mapped(self, change: Callable[[Node], Node]) -> "Species":
        """With each formula changed, but for those at a mask's border."""
        return replace(
            self,
            reaction=change(self.reaction),
            diffusion=change(self.diffusion),
            edges=tuple(edge.mapped(change) for edge in self.edges),
            fluxes=tuple(flux.mapped(change) for flux in self.fluxes),
            noise=self.noise and change(self.noise),
        )

    @property
    def is_flat_at_walls(self) -> bool:
        """Whether its gradient must be 0 at a wall. That is so if it diffuses everywhere, and has
        no other flux there for diffusion to balance."""
        diffuses = self.diffusion.is_constant and self.diffusion.constant() != 0
        return diffuses and all(flux.is_slope for flux in self.fluxes)

    def spreads(self, density: Node) -> bool:
        """Whether it moves down its own gradient, by plain diffusion or any other."""
        diffuses = not self.diffusion.is_constant or self.diffusion.constant() != 0
        return diffuses or any(f.potential and density in f.potential.leaves for f in self.fluxes)

    def fluxes_along(self, axis: str) -> list[Flux]:
        """The true fluxes along an axis: not the terms that are read as slopes."""
        return [flux for flux in self.fluxes if axis in flux.axes and not flux.is_slope]

    def may_pass_zero(self, density: Node) -> bool:
        """Whether the equation itself can make it negative: a flux, an edge or its noise may take
        from a cell that has none of it. `density` is its own Field."""
        is_noisy = not (self.noise is None or self.noise_vanishes_with(density))
        drains = [edge.drain for edge in self.open_edges if not vanishes_with(edge.drain, density)]
        is_drained = any(bounds(drain, lambda _: ANYTHING)[1] > 0 for drain in drains)
        return is_noisy or is_drained or bool(self.fluxes_without(density))

    def fluxes_without(self, density: Node) -> list[Flux]:
        """The fluxes that do not vanish with its density."""
        return [
            f for f in self.fluxes if not any(vanishes_with(part, density) for part in f.formulas)
        ]

    def is_moved_by_others(self, density: Node, axis: str) -> bool:
        """Whether it has fluxes along an axis, none of which depends on its present density."""
        parts = [part for f in self.fluxes_along(axis) for part in f.formulas[1:]]
        diffuses = not self.diffusion.is_constant or self.diffusion.constant()
        return bool(parts) and not diffuses and all(density not in part.leaves for part in parts)

    def noise_vanishes_with(self, density: Node) -> bool:
        return self.noise is not None and not self.signed and vanishes_with(self.noise, density)


def may_jump(fluxes: Sequence[Flux], smooth: set[Field]) -> bool:
    """Whether any flux follows the gradient of something that may be discontinuous. That is
    anything placed, such as a map, other than the fields in `smooth`."""
    return any(flux.potential and flux.potential.find(Placed) - smooth for flux in fluxes)


def continuous(species: Sequence[Species]) -> set[Field]:
    """The species that are sure to be continuous in space: they diffuse everywhere, and follow
    nothing that may jump."""
    found = {Field(s) for s, each in enumerate(species) if each.diffusion.is_constant}
    found = {u for u in found if species[u.species].diffusion.constant()}
    for _ in species:
        found = {u for u in found if not may_jump(species[u.species].fluxes, found)}
    return found


def defined_below_zero(
    species: Sequence[Species], distant: Mapping[Field, Derived]
) -> tuple[list[Species], dict[Field, Derived]]:
    """The same system, but with formulas that stay finite for slightly negative densities.

    The inner stages of an adaptive step have no floor, and may overshoot zero. A negative density
    then counts as 0 under a root or a logarithm, and in an edge's rate, and a diffusivity is kept
    from going negative. Elsewhere it is left alone, since a kink in a stiff decay would make a
    stabilised Runge-Kutta method unstable.
    """
    densities = {Field(s) for s, each in enumerate(species) if not each.signed}

    def floored(node: Node) -> Node:
        return node.rewritten(lambda leaf: not_below_zero(leaf) if leaf in densities else None)

    def rule(node: Node) -> Node | None:
        exponent = node.args[1] if node.op == "power" else None
        is_whole = isinstance(exponent, Number) and exponent.value.is_integer()
        is_root = node.op == "power" and not is_whole
        return floored(node) if is_root or shape_of(node.op).least_argument == 0 else None

    def diffusivity(node: Node) -> Node:
        return node if node.is_static else not_below_zero(node.rewritten(rule))

    def flux(typed: Flux) -> Flux:
        parts = [part.rewritten(rule) for part in typed.formulas]
        return Flux(parts[0], typed.axes, parts[1], typed.potential and parts[2], typed.reading)

    def edge(typed: Edge) -> Edge:
        parts: dict[str, Any] = {
            key: floored(tree) if key == "rate" else tree.rewritten(rule)
            for key, tree in typed.formulas.items()
        }
        return typed._replace(**parts)

    defined = dict(distant)
    for leaf, field in distant.items():
        if isinstance(field, HabitatMean | NearMean):
            defined[leaf] = replace(field, operand=field.operand.rewritten(rule))
            least, _ = bounds(
                field.operand, lambda each: (0, inf) if each in densities else ANYTHING
            )
            if least >= 0:  # Then this mean is a density too.
                densities.add(leaf)

    return [
        replace(
            each,
            fluxes=tuple(map(flux, each.fluxes)),
            reaction=each.reaction.rewritten(rule),
            diffusion=diffusivity(each.diffusion),
            edges=tuple(map(edge, each.edges)),
            border=each.border and edge(each.border),
        )
        for each in species
    ], defined
