"""What crosses a mask's border by diffusion, or as a given flux.

A cell has a length L of the border, and its centre lies at the depth d from it. With a = D / dx and
an outward flux Q(u) = b (u - value) on the border, the way from the centre resists in series:

    outflow = L Q a / P,   where P = a + d b.

That is exact where the density varies linearly. A held value is the limit of a large b, and any
other flux is linearised about an estimate of the densities on the border.

Where the centre is near the border, this outflow is very fast. All that happens in the cell is then
slowed down, until it is no faster than that of a cell amid others. That changes no steady state,
and all else only at second order. Where the centre is so far outside that P < 0, its density would
have to pass the border's value. It is held there instead, and its neighbours lose what it cannot.
"""

from collections.abc import Sequence
from typing import NamedTuple

from kernels.formulas.algebra import larger, product, smaller, total_of
from kernels.formulas.derivative import derivative
from kernels.formulas.tree import ONE, ZERO, Field, Node, call
from kernels.grid.discretise.habitat import Habitat, Measure
from kernels.grid.discretise.species import Edge
from kernels.grid.discretise.stencils.diffusion import Diffusion, mean_between, with_densities
from kernels.grid.discretise.stencils.transport import Transport

_NEWTON_STEPS = 2  # for the density on the border, if its flux is not linear in it
_NO_DIFFUSION = 1e-100  # stands in for an a of 0


class Exchange(NamedTuple):
    """A cell's rate of change is pace * (its net inflow through faces) + gain - loss * u + carried
    + slowing * (its reaction)."""

    pace: Node
    gain: Node = ZERO
    loss: Node = ZERO
    carried: Node = ZERO  # by drift and by other species' gradients
    slowing: Node = ONE


class _Outflow(NamedTuple):
    """The outward flux, as b * u - inflow."""

    b: Node
    inflow: Node


class MaskBorder:
    """The conditions of all species at the border."""

    def __init__(
        self, diffusion: Diffusion, habitat: Habitat, transports: Sequence[Transport]
    ) -> None:
        self._species, self._spacing = diffusion.species, diffusion.spacing
        self._habitat, self._transports = habitat, transports
        self._unless_negative, self._sides = diffusion.unless_negative, diffusion.sides
        self._length, self._depth = map(habitat.of_cell, (Measure.LENGTH, Measure.DEPTH))

    def exchange(self, index: int) -> Exchange:
        edge, share = self._species[index].border, self._habitat.share
        plain = Exchange(ONE if share == ONE else call("where", share, ONE / share, 0))
        if edge is None:
            return plain
        found = plain if edge.slope == ZERO else self._exchange(index, edge)
        if not edge.slope:
            return found
        # A flux that follows another species passes with that one's slope.
        depth = larger(self._depth, ONE * 0.5)
        through = product(self._by_others(index), self._length / (depth * self._spacing))
        return found._replace(carried=total_of([found.carried, product(through, -found.pace)]))

    def _exchange(self, index: int, edge: Edge) -> Exchange:
        u, is_held = Field(index), edge.rate is None
        diffusivity = mean_between(self._diffusivity(index, index), Field, self._on_border)
        a = self._unless_negative(diffusivity, diffusivity) / self._spacing
        diffuses = call("greater", a, 0)
        depth = call("where", diffuses, self._depth, larger(self._depth, ONE * 0.5))
        if self._species[index].is_moved_by_others(u, "x"):  # No density leads up to the border.
            depth = ONE * 0.5 if is_held else ZERO
        # The speed at which a current runs into the border, times the depth.
        swept, density = ZERO, (u + self._on_border(index)) * 0.5 if is_held else u * 0.5
        if not edge.slope and (speed := self._transports[index].speed_into_border(density)) != ZERO:
            swept = call("where", self._length, speed / self._length, 0) * larger(depth, ZERO)
        # What the border's density feeds in by: diffusion, and a current that comes from there.
        entering = ZERO if swept == ZERO else larger(-swept, ZERO)
        a = call("where", a, a, _NO_DIFFUSION)

        if is_held:  # P and b are divided by the infinite rate.
            b, inflow, unlimited = ONE, with_densities(edge.value, self._on_border), ZERO
        else:
            b, inflow = (
                with_densities(tree, self._on_border) for tree in self._outflow(index, edge)
            )
            unlimited = total_of([a, entering])
        resistance = larger(total_of([unlimited, product(depth, b)]), ZERO)
        length, openings = self._length, [self._habitat.opening(side) for side in self._sides]
        for opening, side in zip(openings if b != ZERO else (), self._sides, strict=False):
            beyond = larger(-self._depth.moved(side) * b - unlimited, ZERO)
            length += call("where", beyond * diffuses, opening * beyond / b, 0)
        length = call("where", resistance, length, 1)
        capacity = resistance * self._habitat.share
        if b != ZERO:
            fastest = resistance * total_of(openings) + length * larger(b, ZERO) * diffuses
            capacity = larger(capacity, fastest * (1 / len(openings)))

        def per_capacity(tree: Node) -> Node:
            return tree if tree == ZERO else call("where", self._habitat.inside, tree / capacity, 0)

        scale = per_capacity(length / self._spacing)
        # `Transport` lets a current pass a held border at the cell's density.
        passing = self._by_others(index) if is_held else product(swept, b, u)
        carried = [product(passing, -scale), product(entering, inflow - b * u, scale)]
        gain, loss = product(a * scale, inflow), product(a * scale, b)
        if b not in (ZERO, ONE) and (edge.flux or edge.slope or b.has(Field)):  # It may be below 0.
            gain, loss = gain - smaller(loss, ZERO) * u, larger(loss, ZERO)
        pace = per_capacity(resistance)
        slowing = ONE if b == ZERO else product(pace, self._habitat.share)
        return Exchange(pace, gain, loss, total_of(carried), slowing)

    def _outflow(self, index: int, edge: Edge) -> _Outflow:
        """For a condition that holds no value, linearised about the densities in its formulas."""
        u, diffusivity = Field(index), self._diffusivity(index, index)
        if not (edge.flux or edge.slope):
            assert edge.rate
            rate = self._unless_negative(edge.rate * self._spacing, edge.rate)
            if u not in rate.leaves | edge.value.leaves:
                return _Outflow(rate, rate * edge.value)
            flux = rate * (u - edge.value)
        else:
            flux = edge.flux or product(-diffusivity, edge.slope or ZERO)
        if (b := derivative(flux, u, ZERO)) == ZERO:
            return _Outflow(ZERO, -flux)
        # An inflow that grows faster than the way from the centre passes it on has no balance.
        b = larger(b, diffusivity / self._spacing * (-1 / 3))
        return _Outflow(b, b * u - flux)

    def _on_border(self, index: int) -> Node:
        """A field's value on the border, to second order."""
        u = Field(index)
        if index >= len(self._species) or (edge := self._species[index].border) is None:
            return u
        if edge.rate is None:
            return edge.value
        if edge.slope == ZERO:
            return u
        outflow = self._outflow(index, edge)
        there: Node = u
        for _ in range(_NEWTON_STEPS if u in outflow.b.leaves else 1):
            b, inflow = (tree.replaced({u: there}) for tree in outflow)
            resistance = self._diffusivity(index, index) / self._spacing + self._depth * b
            drop = self._depth * (b * u - inflow) / resistance
            there = u - call("where", call("greater", resistance, 0), drop, 0)
            there = there if self._species[index].signed else larger(there, ZERO)
        return there

    def _by_others(self, index: int) -> Node:
        """The outward flux that follows the gradients of other species, times the depth."""
        found = []
        for other in range(len(self._species)):
            follows, there = self._diffusivity(index, other), self._on_border(other)
            if other != index and follows != ZERO and there != Field(other):
                mean = mean_between(follows, Field, self._on_border)
                found.append(mean * (Field(other) - there) / self._spacing)
        return total_of(found)

    def _diffusivity(self, index: int, of: int) -> Node:
        """How one species' flux follows the gradient of another, or its own."""
        plain = self._species[index].diffusion if of == index else ZERO
        axes = "xy"[: len(self._sides) // 2]
        slope_of = lambda tree: derivative(tree, Field(of), ZERO)  # noqa: E731
        along = [self._transports[index].diffusivity_in(axis, slope_of) for axis in axes]
        return total_of([plain, product(total_of(along), ONE if len(axes) == 1 else ONE * 0.5)])
