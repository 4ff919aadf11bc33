"""What crosses an open edge or a mask's border, as a source in the cells along it.

The interior stencils take every border for a wall, and so are the same in all cells. A boundary
condition then enters as a correction: the true flux through the edge, divided by dx, in the cells
that an `Along` leaf marks. The densities on the edge that this needs come from `edge_densities`.
A mask's border may run through cells, and `mask_border` adds what diffuses across it.

A source is written as gain - loss * u. The loss is kept apart because it limits the step, as the
conductances between cells do.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from operator import add, mul

from kernels.formulas.algebra import larger, product, total_of
from kernels.formulas.tree import ONE, ZERO, Coordinate, Field, Node, call
from kernels.grid.discretise.boundaries.edge_densities import EdgeDensities
from kernels.grid.discretise.boundaries.mask_border import Exchange, MaskBorder
from kernels.grid.discretise.species import SIDES, Along, Edge, Species, axis_of
from kernels.grid.discretise.stencils.differences import cells_at_edge, edge_weights, times
from kernels.grid.discretise.stencils.diffusion import Diffusion, mean_between, with_densities
from kernels.grid.discretise.stencils.transport import Transport


class OpenEdges:
    """The boundary sources of all species. `transports` has each one's other fluxes, in trees that
    use no planes and so can be evaluated anywhere."""

    def __init__(self, diffusion: Diffusion) -> None:
        self._species, self._mask, self._order = diffusion.species, diffusion.mask, diffusion.order
        self._spacing, self._unless_negative = diffusion.spacing, diffusion.unless_negative
        self.transports = [Transport(diffusion, s, self._mask) for s in range(len(self._species))]
        self._at_sides = EdgeDensities(diffusion, self._species, self.transports)
        self._habitat = diffusion.habitat
        self._border = self._habitat and MaskBorder(diffusion, self._habitat, self.transports)

        def on_all_sides(edge_of: Callable[[Species], Edge | None]) -> EdgeDensities:
            """The mask's border may lie on any side of a cell."""
            masked = []
            for each in self._species:
                edge = edge_of(each)
                edges = tuple(edge._replace(side=side) for side in SIDES) if edge else ()
                masked.append(replace(each, edges=edges))
            return EdgeDensities(diffusion, masked, self.transports)

        level = Edge("", slope=ZERO)
        self._level_on_mask = on_all_sides(lambda each: level if each.passes_mask else None)
        self._on_mask = on_all_sides(lambda each: each.border if each.passes_mask else None)

    def source(self, index: int) -> Exchange:
        """The gain and the loss in a species' source, gain - loss * u, which are 0 in the interior.
        All that is carried is part of the gain."""
        gain = loss = ZERO
        for edge in self._species[index].edges:
            gains, conductance = self._through(index, edge)
            opening = self._opening(edge.side)
            for depth, each in enumerate(gains):
                gain = gain + call("where", Along(edge.side, depth), product(opening, each), 0)
            if conductance != ZERO:
                loss = loss + call("where", Along(edge.side), product(opening, conductance), 0)
        for place, each in self._slope_corrections(index):
            gain = gain + call("where", place, each, 0)
        if not self._border:
            return Exchange(ONE, gain, loss)
        own = self._border.exchange(index)
        gain = total_of([product(own.pace, gain), own.gain, own.carried])
        loss = total_of([product(own.pace, loss), own.loss])
        return own._replace(gain=gain, loss=loss, carried=ZERO)

    def _opening(self, side: str) -> Node:
        """That of an edge of the domain, in a cell along it."""
        return self._habitat.opening(SIDES[side]) if self._habitat and self._habitat.is_cut else ONE

    def solved(self, side: str) -> list[Node]:
        """The densities on a side that come from Newton's method. They are NaN where it failed."""
        return list(self._at_sides.solved(side).values())

    def balanced_parts(self, sides: Sequence[str]) -> list[Node]:
        """The parts of the sources that the Jacobian treats as constant: the densities from
        Newton's method, and the gains by transport through edges. However they depend on the cell,
        an edge is no stiffer than a face between two cells, which is counted already."""
        parts = [tree for side in sides for tree in self.solved(side)]
        for index, each in enumerate(self._species):
            parts += [gain for _, gain in self._slope_corrections(index)]
            parts += [self._border.exchange(index).carried] if self._border and each.border else []
            for edge in each.edges:
                is_balanced = edge.slope or not self._at_sides.is_moved_by_others(index, edge.side)
                if self._at_sides.is_transported(index, edge.side) and is_balanced:
                    parts += self._through(index, edge)[0]
        return [part for part in parts if part != ZERO]

    def _through(self, index: int, edge: Edge) -> tuple[list[Node], Node]:
        """The source from one edge: the gains of the outermost cell and of any behind it, and the
        outermost cell's rate of loss."""
        at_sides, side = self._at_sides, edge.side
        if edge.slope == ZERO and not at_sides.is_transported(index, side):
            return [], ZERO
        if self._order > 2:
            return self._through_polynomial(index, edge)
        if edge.slope:
            return [self._gain_at_slope(at_sides, index, side, edge.slope)], ZERO
        if edge.flux:
            return [self._gain_at_flux(index, side, edge.flux)], ZERO
        there = at_sides.on(side)
        rate = edge.rate and with_densities(edge.rate, there)
        value = with_densities(edge.value, there) if rate else there(index)
        if rate and at_sides.is_moved_by_others(index, side):
            conductance = self._unless_negative(rate * self._spacing, rate) / self._spacing
            return [conductance * value], conductance
        # Half a cell and the edge's rate resist in series.
        diffusivity = mean_between(self._species[index].diffusion, Field, there)
        resistance = self._spacing / (self._unless_negative(diffusivity, diffusivity) * 2)
        if self._habitat and self._habitat.is_cut:  # A small cell must not shorten the step.
            resistance *= larger(self._opening(side) / self._habitat.share, ONE)
        if rate:
            resistance = resistance + ONE / self._unless_negative(rate * self._spacing, rate)
        conductance = ONE / (resistance * self._spacing)
        if not at_sides.is_transported(index, side):
            return [conductance * value], conductance
        outward = at_sides.outward(index, side, there)  # The rate is for this whole flux.
        if rate:
            outward = call("where", rate, self._unless_negative(rate * self._spacing, outward), 0)
        return [conductance * Field(index) - outward / self._spacing], conductance

    def _gain_at_flux(self, index: int, side: str, flux: Node) -> Node:
        """The outermost cell's gain where the outward flux is given."""
        at_sides, there = self._at_sides, self._at_sides.on(side)
        outward = with_densities(flux, there)
        in_cell, on_edge = (at_sides.outward(index, side, there, each) for each in (False, True))
        if in_cell != on_edge:  # A factor outside a derivative varies.
            outward = outward + (in_cell - on_edge)
        return -outward / self._spacing

    def _gain_at_slope(self, densities: EdgeDensities, index: int, side: str, slope: Node) -> Node:
        """Its gain where the outward slope is given: diffusion follows that slope, and the other
        fluxes pass freely."""
        passing = densities.unhindered_flux(side, self._species[index].fluxes_along(axis_of(side)))
        diffusing = ZERO
        if slope != ZERO:
            slope = with_densities(slope, densities.on(side))
            diffusing = densities.diffusivity(index, side) * slope
        return (diffusing - passing) / self._spacing

    def _slope_corrections(self, index: int) -> Iterator[tuple[Node, Node]]:
        """Pairs of a tree that marks cells and the gain in them. They correct the slope terms at
        any border, and let fluxes through the mask's border for a species that passes it."""
        for side in SIDES:
            if (axis := axis_of(side)) not in self.transports[index].axes:
                continue
            # Unless the side is periodic, the cell beyond mirrors this one's coordinate.
            ends = call("equal", Coordinate(axis), Coordinate(axis).moved(SIDES[side]))
            gain = product(self._opening(side), self._gain_of_slopes(self._at_sides, index, side))
            gains = [(Along(side) * ends, gain)]
            if self._habitat:
                gain, level = self._gain_of_slopes(self._on_mask, index, side), self._level_on_mask
                if self._species[index].passes_mask and level.is_transported(index, side):
                    gain = total_of([gain, self._gain_at_slope(level, index, side, ZERO)])
                facing = self._habitat.facing(SIDES[side])
                gains.append((facing, product(facing, gain) if self._habitat.is_cut else gain))
            yield from ((place, gain) for place, gain in gains if gain != ZERO)
        passes = self._species[index].passes_mask
        if self._habitat and passes and (gain := self.transports[index].gain_past_faces()) != ZERO:
            yield self._habitat.inside, gain

    def _gain_of_slopes(self, densities: EdgeDensities, index: int, side: str) -> Node:
        """What the terms that are read as slopes gain beside a border, over what the interior
        stencil gives them."""
        each, slopes = self._species[index], self.transports[index].slopes
        terms = [flux for flux in each.fluxes if flux.is_slope and axis_of(side) in flux.axes]
        if not terms:
            return ZERO
        there, edge = densities.on(side), densities.edge_of(index, side)
        opened = {Field(s) for s in range(len(self._species)) if densities.edge_of(s, side)}
        curved = densities.unhindered_flux(side, [term for term in terms if term.potential])
        gains = [
            slopes.others_gain(side, densities.at_edge(side, there), opened),
            product(curved, -ONE / self._spacing),
        ]
        if slopes.factor(axis_of(side)) != ZERO and (edge or each.diffusion != ZERO):
            on_edge = there(index) if edge else densities.piled_up(index, side)
            if on_edge != Field(index):
                gains.append(slopes.own_gain(side, on_edge, is_imposed=bool(edge)))
        return total_of(gains)

    def _through_polynomial(self, index: int, edge: Edge) -> tuple[list[Node], Node]:
        """`_through` at order 4 or 6, where the field is continued beyond the edge as a polynomial
        (`edge_weights`). It needs a uniform diffusivity, and a condition that uses no species."""
        diffusivity, cells = (
            self._species[index].diffusion,
            cells_at_edge(self._order, not edge.rate),
        )
        if edge.flux and not diffusivity.constant():
            return [-edge.flux / self._spacing], ZERO
        slope, gains = edge_weights(self._order, cells)
        per_area, found = diffusivity / (self._spacing * self._spacing), []
        loss = per_area * -gains[0, 1]
        for depth, weights in enumerate(gains):
            outermost = times(SIDES[edge.side], depth)
            inside = [Field(index).moved(times(SIDES[edge.side], depth - k)) for k in range(cells)]
            there, inward = edge.value.moved(outermost), reduce(add, map(mul, inside, slope[1:]))
            if outward := edge.slope or (edge.flux and -edge.flux / diffusivity):
                there = (outward.moved(outermost) * self._spacing + inward) * (-1 / slope[0])
            elif edge.rate:
                rate = self._unless_negative(*[edge.rate.moved(outermost)] * 2) * self._spacing
                inflow = rate * there + diffusivity * inward
                there = call("where", diffusivity, inflow / (rate - diffusivity * slope[0]), 0)
            # In differences from the edge's value, so that a flat field stays exactly flat.
            gain = reduce(add, map(mul, (u - there for u in inside), weights[1:]))
            found.append(per_area * gain)
        return [found[0] + loss * Field(index), *found[1:]], loss
