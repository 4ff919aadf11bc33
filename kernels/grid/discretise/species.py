"""One species of a reaction-diffusion system, as trees of formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple

from kernels.formulas.analysis.intervals import ANYTHING, bounds
from kernels.formulas.analysis.near_zero import vanishes_with
from kernels.formulas.language.calculus import Flux
from kernels.formulas.tree import ZERO, Field, Node, Number, Placed, call
from kernels.grid.discretise.derived import Derived, HabitatMean, NearMean

HUGE = 1e150  # Products of two values stay finite.
SIDES = {"left": (0, -1), "right": (0, 1), "bottom": (-1, 0), "top": (1, 0)}  # as offsets
FORWARD = {"x": SIDES["right"], "y": SIDES["top"]}
_PARTIAL = ("sqrt", "power", "log", "log10")


def axis_of(side: str) -> str:
    return "y" if SIDES[side][0] else "x"


@dataclass(frozen=True)
class Along(Placed):
    """A leaf that is 1 in the cells along one side of the domain, `depth` cells in from the
    first, and 0 elsewhere."""

    side: str
    depth: int = 0


class Edge(NamedTuple):
    """The outward flux is rate (u - value). With no rate, u is held at the value.

    An edge may instead give that `flux` itself, or the outward `slope` of u. Its value and its
    rate are then both 0.
    """

    side: str
    value: Node = ZERO
    rate: Node | None = ZERO
    flux: Node | None = None
    slope: Node | None = None

    @property
    def formulas(self) -> dict[str, Node]:
        """By their keys in a case."""
        given = {"flux": self.flux, "slope": self.slope}
        if not (self.flux or self.slope):
            given = {"value": self.value, "rate": self.rate}
        return {key: tree for key, tree in given.items() if tree}

    @property
    def drain(self) -> Node:
        """Where it gives a flux or a slope: what has the sign of the flux that this causes."""
        return self.flux or (-self.slope if self.slope else ZERO)


@dataclass(frozen=True)
class Species:
    """A stage that leaves it outside [lowest, ceiling], before the floor, is a blow-up."""

    reaction: Node
    diffusion: Node
    edges: tuple[Edge, ...] = ()
    signed: bool = False
    lowest: float = -HUGE
    ceiling: float | None = None
    fluxes: tuple[Flux, ...] = ()  # besides plain diffusion
    noise: Node | None = None
    passes_mask: bool = False  # It has no slope at a mask's border, in place of no flux.

    @property
    def highest(self) -> float:
        return HUGE if self.ceiling is None else min(self.ceiling, HUGE)

    @property
    def formulas(self) -> list[Node]:
        at_edges = [part for edge in self.edges for part in edge.formulas.values()]
        in_fluxes = [part for flux in self.fluxes for part in flux.formulas]
        return [self.reaction, self.diffusion, *at_edges, *in_fluxes, *filter(None, [self.noise])]

    @property
    def is_flat_at_walls(self) -> bool:
        """Whether it diffuses everywhere, and has no other flux for that to balance."""
        diffuses = self.diffusion.is_constant and self.diffusion.constant() != 0
        return diffuses and all(flux.is_slope for flux in self.fluxes)

    def spreads(self, density: Node) -> bool:
        """Whether it moves down its own gradient, by plain diffusion or any other."""
        diffuses = not self.diffusion.is_constant or self.diffusion.constant() != 0
        return diffuses or any(f.potential and density in f.potential.leaves for f in self.fluxes)

    def fluxes_along(self, axis: str) -> list[Flux]:
        """Without the terms that are slopes."""
        return [flux for flux in self.fluxes if axis in flux.axes and not flux.is_slope]

    def may_pass_zero(self, density: Node) -> bool:
        """Whether a flux, an edge or its noise may take from a cell that has none of it."""
        is_noisy = not (self.noise is None or self.noise_vanishes_with(density))
        drains = [edge.drain for edge in self.edges if not vanishes_with(edge.drain, density)]
        is_drained = any(bounds(drain, lambda _: ANYTHING)[1] > 0 for drain in drains)
        return is_noisy or is_drained or bool(self.fluxes_without(density))

    def fluxes_without(self, density: Node) -> list[Flux]:
        """Those that go on where there is none of it."""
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
    """Whether any follows the gradient of something besides those species."""
    return any(flux.potential and flux.potential.find(Placed) - smooth for flux in fluxes)


def continuous(species: Sequence[Species]) -> set[Field]:
    """Those that diffuse everywhere, and follow nothing that may jump."""
    found = {Field(s) for s, each in enumerate(species) if each.diffusion.is_constant}
    found = {u for u in found if species[u.species].diffusion.constant()}
    for _ in species:
        found = {u for u in found if not may_jump(species[u.species].fluxes, found)}
    return found


def defined_below_zero(
    species: Sequence[Species], distant: Mapping[Field, Derived]
) -> tuple[list[Species], dict[Field, Derived]]:
    """For stages that overshoot. A negative density counts as 0 under a root or a logarithm, and
    nowhere else, since a kink in a stiff decay would undo a stabilised method."""
    densities = {Field(s) for s, each in enumerate(species) if not each.signed}

    def at_least_zero(node: Node) -> Node:
        return call("where", call("less", node, 0), 0, node)

    def floored(node: Node) -> Node:
        return node.rewritten(lambda leaf: at_least_zero(leaf) if leaf in densities else None)

    def rule(node: Node) -> Node | None:
        exponent = node.args[1] if node.op == "power" else None
        is_whole = isinstance(exponent, Number) and exponent.value.is_integer()
        return floored(node) if node.op in _PARTIAL and not is_whole else None

    def rate(node: Node) -> Node:
        return node if node.is_static else at_least_zero(node.rewritten(rule))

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
            if (
                bounds(field.operand, lambda each: (0, inf) if each in densities else ANYTHING)[0]
                >= 0
            ):
                densities.add(leaf)

    return [
        replace(
            each,
            fluxes=tuple(map(flux, each.fluxes)),
            reaction=each.reaction.rewritten(rule),
            diffusion=rate(each.diffusion),
            edges=tuple(map(edge, each.edges)),
        )
        for each in species
    ], defined
