"""The densities on an edge of the domain, and the flux that they drive through it.

The grid holds values at the centres of cells, and the edge lies half a cell beyond the last. A
boundary condition such as

    outward flux = rate * (u - value)

holds on the edge itself. Taking u from the last cell instead would be of first order only. So u on
the edge is the value at which the flux through that half cell equals the one that the condition
asks for.

For plain diffusion and a linear condition, that is a formula. If the condition uses species, or the
species has taxis or drift, the densities of one side are found together by Newton's method.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import pairwise
from math import inf
from operator import mul

from kernels.formulas.algebra import abs_of, larger, product, total_of
from kernels.formulas.derivative import derivative
from kernels.formulas.language.calculus import Flux
from kernels.formulas.tree import ONE, ZERO, Coordinate, Field, Node, Placed, Variable, call
from kernels.grid.discretise.boundaries.newton import newton_roots
from kernels.grid.discretise.species import SIDES, Edge, Species, axis_of
from kernels.grid.discretise.stencils.differences import times
from kernels.grid.discretise.stencils.diffusion import (
    UNDEFINED,
    Densities,
    Diffusion,
    mean_between,
    with_densities,
)
from kernels.grid.discretise.stencils.faces import Rewrite, minmod
from kernels.grid.discretise.stencils.transport import Transport

_TOLERANCE = 0.01  # the relative residual at which Newton's method counts as converged
_ROUNDING = 1e-9

Solved = dict[int, Node]  # the density on the edge, by the index of its species


class EdgeDensities:
    """Trees for the values on each side of the domain, in terms of the cell beside it.

    `solved(side)` has the densities that need Newton's method. They are NaN where it failed.
    """

    def __init__(
        self, diffusion: Diffusion, species: Sequence[Species], transports: Sequence[Transport]
    ) -> None:
        self.species, self._transports = species, transports
        self._mask, self._spacing = diffusion.mask, diffusion.spacing
        self.solved = cache(self._solve)

    def edge_of(self, index: int, side: str) -> Edge | None:
        return next((edge for edge in self.species[index].edges if edge.side == side), None)

    def is_transported(self, index: int, side: str) -> bool:
        """Whether the species has a flux across this side besides plain diffusion."""
        return bool(self.species[index].fluxes_along(axis_of(side)))

    def is_moved_by_others(self, index: int, side: str) -> bool:
        """Whether its flux across this side does not depend on its own density. Then there is no
        density on the edge to solve for, and the edge's rate alone gives the flux."""
        return self.species[index].is_moved_by_others(Field(index), axis_of(side))

    def on(self, side: str, solved: Solved | None = None) -> Densities:
        """Each field's value on this side. `solved` can replace the results of Newton's method."""
        solved = self.solved(side) if solved is None else solved
        return partial(self._density, side=side, solved=solved)

    def at_edge(self, side: str, there: Densities) -> Rewrite:
        """A function that gives any formula's value on the edge, where the fields are `there`."""

        def rule(leaf: Node) -> Node | None:
            if isinstance(leaf, Field):
                return there(leaf.species)
            return self._extrapolated(leaf, side) if isinstance(leaf, Placed) else None

        return lambda tree: tree.rewritten(rule)

    def outward(self, index: int, side: str, there: Densities, on_edge: bool = False) -> Node:
        """The whole outward flux through the half cell inside an edge, where the fields are
        `there`.

        A factor outside a derivative is taken in the cell, which gives what the cell loses. With
        `on_edge` it is taken on the edge, which gives the flux that a boundary condition means.
        """
        others = self._transports[index].through_edge(side, self.at_edge(side, there), on_edge)
        return total_of([self._half_cell(index, there) * (Field(index) - there(index)), others])

    def unhindered_flux(self, side: str, terms: Iterable[Flux]) -> Node:
        """The outward flux of terms that pass freely through the edge, as a drift does at a given
        slope. Everything in them is taken on the edge, and a potential's gradient by the chain
        rule."""
        at_edge, found = self.at_edge(side, self.on(side)), []
        for factor, _, coefficient, potential, _ in terms:
            driving = ONE * sum(SIDES[side])
            if potential:
                rises = []
                for leaf in sorted(potential.find(Placed), key=repr):
                    if at_edge(leaf) != leaf:
                        rise, steepness = (
                            self._rise(leaf, side, at_edge),
                            derivative(potential, leaf, ZERO),
                        )
                        rises.append(call("where", rise, rise * at_edge(steepness), 0))
                driving = product(total_of(rises), ONE * 2 / self._spacing)
            found.append(product(factor, at_edge(coefficient), driving, -ONE))
        return total_of(found)

    def piled_up(self, index: int, side: str) -> Node:
        """An estimate of the density on a wall, at which diffusion takes back what the other fluxes
        bring."""
        u, there = Field(index), self.on(side)
        level = self.at_edge(side, lambda s: u if s == index else there(s))
        brought = self._transports[index].through_edge(side, level, factors_on_edge=False)
        conductance = self._half_cell(index, Field)
        return u if brought == ZERO else u + call("where", conductance, brought / conductance, 0)

    def diffusivity(self, index: int, side: str) -> Node:
        """The diffusivity on the edge. It is 0 where the cell's is, so that a barrier holds."""
        diffusion = self.species[index].diffusion
        there = self.at_edge(side, self.on(side))(diffusion)
        if there == diffusion:
            return diffusion
        return call("where", with_densities(diffusion, self.on(side)), larger(there, ZERO), 0)

    def _rise(self, leaf: Placed, side: str, at_edge: Rewrite) -> Node:
        """A leaf's outward gradient on the edge, times half a cell. For a map or a mean it is
        extrapolated from the last three differences, with limiters so that a jump in any one of
        them does not enter."""
        is_species = isinstance(leaf, Field) and leaf.species < len(self.species)
        if is_species or isinstance(leaf, Coordinate):
            return at_edge(leaf) - leaf
        inward = [times(SIDES[side], -cells) for cells in range(4)]
        last, before, first = (leaf.moved(a) - leaf.moved(b) for a, b in pairwise(inward))
        bend = minmod(last - before, before - first)
        rise = minmod(last + bend, before + bend * 2) * 0.5
        if not self._mask:
            return rise
        return call("where", product(*map(self._mask.moved, inward)), rise, at_edge(leaf) - leaf)

    def _half_cell(self, index: int, there: Densities) -> Node:
        """The conductance D / (dx / 2) between the last cell's centre and the edge."""
        return mean_between(self.species[index].diffusion, Field, there) * 2 / self._spacing

    def _extrapolated(self, leaf: Node, side: str) -> Node:
        """The value on the edge of a leaf that is no species. It goes on with the lesser of its
        last two slopes, since a map may jump."""
        if isinstance(leaf, Coordinate):
            is_across = leaf.axis == axis_of(side)
            return leaf + self._spacing * (sum(SIDES[side]) / 2) if is_across else leaf
        inner, further = (times(SIDES[side], -cells) for cells in (1, 2))
        slope = minmod(leaf - leaf.moved(inner), leaf.moved(inner) - leaf.moved(further))
        if self._mask:
            slope = call("where", self._mask.moved(inner) * self._mask.moved(further), slope, 0)
        return leaf + slope * 0.5

    def _unknowns(self, side: str) -> dict[int, Edge]:
        """The species whose density on this side needs Newton's method, each with its condition.

        They include one that has a wall there, if it piles up against it and another's condition or
        flux depends on it. A wall is an edge with a rate of 0.
        """
        species = range(len(self.species))
        opened = {index: edge for index in species if (edge := self.edge_of(index, side))}
        unknown = {}
        for index, edge in opened.items():
            uses_species = any(tree.has(Field) for tree in edge.formulas.values())
            if edge.slope:
                is_unknown = uses_species
            else:
                is_unknown = bool(edge.rate) and not self.is_moved_by_others(index, side)
                is_unknown &= uses_species or self.is_transported(index, side)
            if is_unknown:
                unknown[index] = edge
        used = {leaf for each in opened.items() for leaf in self._used_on_edge(*each)}
        for index in species:
            if index not in opened and Field(index) in used and self.is_transported(index, side):
                unknown[index] = Edge(side)
        return unknown

    def _used_on_edge(self, index: int, edge: Edge) -> frozenset[Node]:
        """The leaves of a species' fluxes and of its condition on this edge."""
        alone = replace(self.species[index], reaction=ZERO, edges=(edge,), noise=None)
        return total_of(alone.formulas).leaves

    def _solve(self, side: str) -> Solved:
        """The densities at which each condition on this side holds, by Newton's method from those
        in the cell."""
        edges = self._unknowns(side)
        unknown: Solved = {index: Variable(f"unknown{index}") for index in edges}
        conditions = [self._condition(index, edge, unknown) for index, edge in edges.items()]
        residuals = [residual for residual, _ in conditions]
        roots = newton_roots(residuals, {leaf: Field(index) for index, leaf in unknown.items()})
        tests = [call("less_equal", call("abs", residual), most) for residual, most in conditions]
        for (index, edge), residual in zip(edges.items(), residuals, strict=True):
            # An inflow that grows with u faster than the half cell passes it on has a false root.
            if Field(index) in (edge.slope or edge.flux or ZERO).leaves:
                tests.append(call("greater_equal", derivative(residual, unknown[index], ZERO), 0))
        holds = reduce(mul, tests, ONE).replaced(roots)
        return {s: call("where", holds, roots[leaf], UNDEFINED) for s, leaf in unknown.items()}

    def _condition(self, index: int, edge: Edge, unknown: Solved) -> tuple[Node, Node]:
        """The residual of an edge's condition in the unknown densities, and the largest that counts
        as 0."""
        side, u, there = edge.side, Field(index), self.on(edge.side, unknown)
        if edge.slope:
            rise = with_densities(edge.slope, there) * self._spacing * 0.5
            return there(index) - u - rise, abs_of(rise) * _TOLERANCE + abs_of(u) * _ROUNDING
        rate = with_densities(edge.rate or ZERO, there)
        inflow = rate * (with_densities(edge.value, there) - there(index))
        if edge.flux:
            inflow = -with_densities(edge.flux, there)
        residual = -self.outward(index, side, there, on_edge=True) - inflow
        if edge.flux and u not in edge.flux.leaves:  # The flux is known without the density.
            return residual, ONE * inf
        rounding = (self._half_cell(index, there) + rate) * abs_of(there(index)) * _ROUNDING
        most = abs_of(inflow) * _TOLERANCE + rounding
        if self.is_transported(index, side):
            emptied = self.on(side, dict.fromkeys(unknown, ZERO))
            most = most + abs_of(self.outward(index, side, emptied)) * _ROUNDING
            if not edge.flux:  # It may pile up against a wall.
                most = call("where", rate, most, inf)
        return residual, most

    def _density(self, index: int, side: str, solved: Solved, asking: tuple[int, ...] = ()) -> Node:
        """One field's value on the edge, to second order.

        A held value may be a formula in other species, whose own values are then looked up in turn.
        `asking` has the species that are waiting for this one. If it comes round to one of them,
        that gets the cell's density.
        """
        if index >= len(self.species):
            return self._extrapolated(Field(index), side)
        u, each, edge = Field(index), self.species[index], self.edge_of(index, side)
        if index in solved or index in asking:
            return solved.get(index, u)
        if edge is None:
            return self._at_wall(index, side)
        if edge.slope:
            return u if edge.slope == ZERO else u + edge.slope * self._spacing * 0.5
        if edge.rate is None:
            return with_densities(
                edge.value, lambda s: self._density(s, side, solved, (*asking, index))
            )
        if self.is_moved_by_others(index, side):
            return u
        if edge.flux:
            drop = call("where", each.diffusion, edge.flux / self._half_cell(index, Field), 0)
            return u - drop if each.signed else larger(u - drop, ZERO)
        rate, value = edge.rate, edge.value

        def balanced(guess: Node) -> Node:
            """The density that satisfies the Robin condition, with D taken halfway to `guess`."""
            between = with_densities(
                each.diffusion, lambda s: (u + guess) * 0.5 if s == index else Field(s)
            )
            share = call("where", rate, rate / (rate + between * 2 / self._spacing), 0)
            return u + (value - u) * share

        first = balanced(value)
        # Where D vanishes with u, these two estimates lie far to either side of the true one.
        return (first + balanced(first)) * 0.5 if u in each.diffusion.leaves else first

    def _at_wall(self, index: int, side: str) -> Node:
        """A species is flat at a wall if it diffuses there. If not, it is extrapolated linearly."""
        u, each, inward = Field(index), self.species[index], times(SIDES[side], -1)
        if each.diffusion.is_constant and each.diffusion.constant():
            return u
        inner = u.moved(inward)
        if self._mask is not None:
            inner = call("where", self._mask.moved(inward), inner, u)
        beyond = u + (u - inner) * 0.5
        return call("where", each.diffusion, u, beyond if each.signed else call("max", beyond, 0))
