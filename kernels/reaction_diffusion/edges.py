"""What crosses an open edge, as a source in the cells along it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce
from math import inf
from operator import add, mul
from typing import Any

from kernels.formulas.algebra import larger, smaller, total_of
from kernels.formulas.newton import newton_roots
from kernels.formulas.tree import (
    ONE,
    ZERO,
    Coordinate,
    Field,
    Node,
    Placed,
    Variable,
    call,
)
from kernels.reaction_diffusion.differences import cells_at_edge, edge_weights, times
from kernels.reaction_diffusion.fluxes import UNDEFINED, Fluxes, mean_between, with_densities
from kernels.reaction_diffusion.species import SIDES, Along, Edge
from kernels.reaction_diffusion.transport import Transport, axis_of

_BALANCED = 0.01  # of the flux through an edge, by which the two sides of it may differ


class OpenEdges:
    def __init__(self, fluxes: Fluxes) -> None:
        self._species, self._mask, self._order = fluxes.species, fluxes.mask, fluxes.order
        self._spacing, self._unless_negative = fluxes.spacing, fluxes.unless_negative
        self.transports = [Transport(fluxes, s, self._mask) for s in range(len(self._species))]
        self._balanced = cache(self._solve_edge)

    def source(self, index: int) -> tuple[Node, Node]:
        """The source gain - loss u."""
        gain = loss = ZERO
        through = self._through_half_cell if self._order == 2 else self._through_polynomial
        for edge in self._species[index].edges:
            gains, conductance = through(index, edge)
            if edge.rate and self._is_moved_by_others(index, edge.side):
                value, rate, _ = self._on_edge(index, edge)
                conductance = self._unless_negative(rate * self._spacing, rate) / self._spacing
                gains = [conductance * value]
            elif self._is_transported(index, edge.side):
                gains = [self._gain_with_transport(index, edge, conductance)]
            for depth, each in enumerate(gains):
                gain = gain + call("where", Along(edge.side, depth), each, 0)
            loss = loss + call("where", Along(edge.side), conductance, 0)
        return gain, loss

    def _is_transported(self, index: int, side: str) -> bool:
        return axis_of(side) in self.transports[index].axes

    def _is_moved_by_others(self, index: int, side: str) -> bool:
        """Then no density on the edge can balance its rate, which alone gives the flux."""
        return self._species[index].is_moved_by_others(Field(index), axis_of(side))

    def _gain_with_transport(self, index: int, edge: Edge, loss: Node) -> Node:
        """An edge's rate is for the whole flux."""
        outward = self._outward(index, edge.side, self._balanced(edge.side))
        if rate := self._on_edge(index, edge)[1]:
            outward = call("where", rate, self._unless_negative(rate * self._spacing, outward), 0)
        return loss * Field(index) - outward / self._spacing

    def _outward(self, index: int, side: str, solved: dict[int, Node]) -> Node:
        """The flux through the half cell inside an edge."""

        def there(other: int) -> Node:
            return self._edge_density(other, side, solved)

        def at_edge(leaf: Node) -> Node | None:
            if isinstance(leaf, Field):
                return there(leaf.species)
            return self._continued(leaf, side) if isinstance(leaf, Placed) else None

        half_cell = mean_between(self._species[index].diffusion, Field, there) * 2 / self._spacing
        others = self.transports[index].through_edge(side, lambda tree: tree.rewritten(at_edge))
        return total_of([half_cell * (Field(index) - there(index)), others])

    def _continued(self, leaf: Node, side: str) -> Node:
        """To the edge, with the lesser of its last two slopes, since a map may jump."""
        if isinstance(leaf, Coordinate):
            return leaf + self._spacing * (sum(SIDES[side]) * (leaf.axis == axis_of(side)) / 2)
        inner, further = (times(SIDES[side], -cells) for cells in (1, 2))
        last, before = leaf - leaf.moved(inner), leaf.moved(inner) - leaf.moved(further)
        slope = larger(smaller(last, before), ZERO) + smaller(larger(last, before), ZERO)
        if self._mask:
            slope = call("where", self._mask.moved(inner) * self._mask.moved(further), slope, 0)
        return leaf + slope * 0.5

    def _through_half_cell(self, index: int, edge: Edge) -> tuple[list[Node], Node]:
        """Half a cell and the edge's rate resist in series."""
        value, rate, diffusivity = self._on_edge(index, edge)
        resistance = self._spacing / (self._unless_negative(diffusivity, diffusivity) * 2)
        if rate is not None:
            resistance = resistance + ONE / self._unless_negative(rate * self._spacing, rate)
        conductance = ONE / (resistance * self._spacing)
        return [conductance * value], conductance

    def _through_polynomial(self, index: int, edge: Edge) -> tuple[list[Node], Node]:
        """For a uniform diffusivity, and an edge that uses no species."""
        diffusivity, cells = (
            self._species[index].diffusion,
            cells_at_edge(self._order, not edge.rate),
        )
        slope, gains = edge_weights(self._order, cells)
        per_area, found = diffusivity / (self._spacing * self._spacing), []
        loss = per_area * -gains[0, 1]
        for depth, weights in enumerate(gains):
            outermost = times(SIDES[edge.side], depth)
            inside = [Field(index).moved(times(SIDES[edge.side], depth - k)) for k in range(cells)]
            there = edge.value.moved(outermost)
            if edge.rate:
                rate = self._unless_negative(*[edge.rate.moved(outermost)] * 2) * self._spacing
                inflow = rate * there + diffusivity * reduce(add, map(mul, inside, slope[1:]))
                there = call("where", diffusivity, inflow / (rate - diffusivity * slope[0]), 0)
            # From the edge's value, so that a flat field stays exactly so.
            gain = reduce(add, map(mul, (u - there for u in inside), weights[1:]))
            found.append(per_area * gain)
        return [found[0] + loss * Field(index), *found[1:]], loss

    def _on_edge(self, index: int, edge: Edge) -> tuple[Node, Any, Node]:
        """The edge's value and rate at the densities on it, and the diffusivity up to there."""
        solved = self._balanced(edge.side)

        def there(other: int) -> Node:
            return self._edge_density(other, edge.side, solved)

        diffusivity = mean_between(self._species[index].diffusion, Field, there)
        if edge.rate is None:
            return there(index), None, diffusivity
        return with_densities(edge.value, there), with_densities(edge.rate, there), diffusivity

    def solved(self, side: str) -> list[Node]:
        """The densities that were solved for on a side. They are NaN where that failed."""
        return list(self._balanced(side).values())

    def balanced_parts(self, sides: Sequence[str]) -> list[Node]:
        """Those, and what transport gains through edges."""
        return [tree for side in sides for tree in self.solved(side)] + [
            self._gain_with_transport(index, edge, self._through_half_cell(index, edge)[1])
            for index, each in enumerate(self._species)
            for edge in each.edges
            if self._is_transported(index, edge.side)
        ]

    def _edge_of(self, index: int, side: str) -> Edge | None:
        return next((edge for edge in self._species[index].edges if edge.side == side), None)

    def _solve_edge(self, side: str) -> dict[int, Node]:
        """Where an edge has a rate and uses species, or meets transport, the densities on it at
        which what crosses it equals the flux through the half cell. By Newton's method, from the
        cell's. A wall has a rate of 0."""
        species = range(len(self._species))
        opened = {index: edge for index in species if (edge := self._edge_of(index, side))}
        edges = {
            index: (value, rate)
            for index, (_, value, rate, *_) in opened.items()
            if rate and (value.has(Field) or rate.has(Field) or self._is_transported(index, side))
            if not self._is_moved_by_others(index, side)
        }
        used = {leaf for each in opened.items() for leaf in self._used_on_edge(*each)}
        for index in species:
            if index not in opened and Field(index) in used and self._is_transported(index, side):
                edges[index] = ZERO, ZERO
        unknown: dict[int, Node] = {index: Variable(f"unknown{index}") for index in edges}

        def there(other: int) -> Node:
            return self._edge_density(other, side, unknown)

        misfits, scales = [], []
        for index, (value, rate) in edges.items():
            half_cell = (
                mean_between(self._species[index].diffusion, Field, there) * 2 / self._spacing
            )
            crossing = with_densities(rate, there) * (with_densities(value, there) - there(index))
            misfits.append(-self._outward(index, side, unknown) - crossing)
            rounding = (half_cell + with_densities(rate, there)) * call("abs", there(index)) * 1e-9
            scale = call("abs", crossing) * _BALANCED + rounding
            if self._is_transported(index, side):  # It may pile up against a wall.
                of_carried = (
                    call("abs", self._outward(index, side, dict.fromkeys(edges, ZERO))) * 1e-9
                )
                scale = call("where", with_densities(rate, there), scale + of_carried, inf)
            scales.append(scale)
        roots = newton_roots(misfits, {leaf: Field(index) for index, leaf in unknown.items()})
        tests = [
            call("less_equal", call("abs", m), s) for m, s in zip(misfits, scales, strict=True)
        ]
        holds = reduce(mul, tests, ONE).replaced(roots)
        return {s: call("where", holds, roots[leaf], UNDEFINED) for s, leaf in unknown.items()}

    def _used_on_edge(self, index: int, edge: Edge) -> frozenset[Node]:
        alone = replace(self._species[index], reaction=ZERO, edges=(edge,), noise=None)
        return total_of(alone.formulas).leaves

    def _edge_density(
        self, index: int, side: str, solved: dict[int, Node], asking: tuple[int, ...] = ()
    ) -> Node:
        """To second order. A held value that depends on itself gets the cell's density."""
        if index >= len(self._species):
            return self._continued(Field(index), side)
        u, each, edge = Field(index), self._species[index], self._edge_of(index, side)
        if index in solved or index in asking:
            return solved.get(index, u)
        if edge is None:
            return self._at_wall(index, side)
        if edge.rate is None:
            return with_densities(
                edge.value, lambda s: self._edge_density(s, side, solved, (*asking, index))
            )
        if self._is_moved_by_others(index, side):
            return u
        rate, value = edge.rate, edge.value

        def balanced(guess: Node) -> Node:
            between = with_densities(
                each.diffusion, lambda s: (u + guess) * 0.5 if s == index else Field(s)
            )
            share = call("where", rate, rate / (rate + between * 2 / self._spacing), 0)
            return u + (value - u) * share

        first = balanced(value)
        # Where D vanishes with u, these two estimates lie far to either side of the true one.
        return (first + balanced(first)) * 0.5 if u in each.diffusion.leaves else first

    def _at_wall(self, index: int, side: str) -> Node:
        """A species is flat at a wall if it diffuses there. If not, its slope goes on."""
        u, each, inward = Field(index), self._species[index], (-SIDES[side][0], -SIDES[side][1])
        if each.diffusion.is_constant and each.diffusion.constant():
            return u
        inner = u.moved(inward)
        if self._mask is not None:
            inner = call("where", self._mask.moved(inward), inner, u)
        beyond = u + (u - inner) * 0.5
        return call("where", each.diffusion, u, beyond if each.signed else call("max", beyond, 0))
