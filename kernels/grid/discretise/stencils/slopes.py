"""Terms that are no flux, but a rate with a slope in it, such as a * ddx(u) or u * ddx(height).

The term a * ddx(u) carries u at the speed -a. Each cell is given a value on either face. It takes
the rise between its own two, and of the jump that is left on a face, what moves toward it. Where a
depends on u, it is averaged over each rise or jump (Osher's splitting, as in the path-conservative
schemes), so that the shocks of u * ddx(u) move as those of ddx(u^2 / 2).

While a * spacing is at most twice the diffusivity, the middle of two cells is a value that makes no
new peak or trough. With it, laplace(u) + ddx(u) / x keeps the total of a disc. For the rest of a
larger speed, the value is from Koren's limiter.

Beyond a wall or a mask's border, u is its mirror image. So a flat field stays exactly so.
"""

from collections.abc import Callable

from kernels.formulas.algebra import abs_of, larger, product, smaller, total_of
from kernels.formulas.language.calculus import Flux
from kernels.formulas.tree import ONE, ZERO, Coordinate, Field, Node, Offset, Placed, call
from kernels.grid.discretise.species import FORWARD, SIDES, axis_of
from kernels.grid.discretise.stencils.differences import times
from kernels.grid.discretise.stencils.diffusion import Diffusion
from kernels.grid.discretise.stencils.faces import koren, minmod

Rewrite = Callable[[Node], Node]


class Slopes:
    """The terms of one species that are slopes with one derivative. `prepare` is applied to each
    formula before it is moved to other cells. `mask` is not 0 in the habitat."""

    def __init__(self, plain: Diffusion, index: int, mask: Node | None, prepare: Rewrite) -> None:
        self._u, self._mask, self._prepare = Field(index), mask, prepare
        self._plain = plain
        self._spacing, fluxes = plain.spacing, plain.species[index].fluxes
        slopes = [flux for flux in fluxes if flux.is_slope and not flux.potential]
        self._own = [term for term in slopes if self._u in term.coefficient.leaves]
        self._others = [term for term in slopes if self._u not in term.coefficient.leaves]
        self._flat_at_walls = {
            Field(s) for s, each in enumerate(plain.species) if each.is_flat_at_walls
        }

    def factor(self, axis: str) -> Node:
        """Of the species' own slope along an axis. Such a term's coefficient is u times the part
        of that factor which is the same everywhere."""
        terms = [term for term in self._own if term.axes == axis]
        factors = (term.factor * term.coefficient.replaced({self._u: ONE}) for term in terms)
        return self._prepare(total_of(factors))

    def rates(self) -> list[Node]:
        axes = [axis for axis in FORWARD if self.factor(axis) != ZERO]
        return [*map(self._central, self._others), *map(self._upwind, axes)]

    def _upwind(self, axis: str) -> Node:
        u, factor, toward = self._u, self.factor(axis), FORWARD[axis]
        back = times(toward, -1)
        ahead = self._if_open(u.moved(toward) - u, toward)
        behind = ahead.moved(back)
        # From the cell's value up to that on the face ahead, and down to that on the face behind.
        up = self._to_face(factor, toward, behind, ahead)
        down = -self._to_face(factor, back, -ahead, -behind)
        front, rear = u + up, u - down
        jump_ahead = ahead - up - self._if_open(down.moved(toward), toward)
        jump_behind = behind - down - self._if_open(up.moved(back), back)
        parts = [
            self._across(factor, rear, up + down),
            self._across(larger(factor, ZERO), front, jump_ahead),
            self._across(smaller(factor, ZERO), rear - jump_behind, jump_behind),
        ]
        return total_of(parts) * (ONE / self._spacing)

    def _to_face(self, factor: Node, toward: Offset, far: Node, near: Node) -> Node:
        """From the cell's value, given the rises across its other face and this one."""
        limited, index = koren(far, near), self._u.species
        if self._plain.species[index].diffusion == ZERO:
            return limited
        conductance = self._if_open(self._prepare(self._plain.conductance(index, toward)), toward)
        damped, speed = conductance * (self._spacing * 2), abs_of(factor)
        if self._u in factor.leaves:
            speed = larger(speed, speed.replaced({self._u: self._u + near}))
        share = call("where", call("less", damped, speed), damped / speed, 1)
        return limited + (near * 0.5 - limited) * share

    def _across(self, factor: Node, start: Node, rise: Node) -> Node:
        """The integral of a factor over a rise in u, by Simpson's rule."""
        if self._u not in factor.leaves:
            return factor * rise
        first, middle, last = (
            factor.replaced({self._u: u}) for u in (start, start + rise * 0.5, start + rise)
        )
        return (first + last + middle * 4) * (1 / 6) * rise

    def _central(self, term: Flux) -> Node:
        """Beside a wall, what is not flat there has the slope of the one open face."""
        value, toward = self._prepare(term.coefficient), FORWARD[term.axes]

        def over_faces(each: Node) -> Node:
            place = self._prepare(Coordinate(term.axes))
            face = call("where", place - place.moved(toward), self._if_open(each, toward), 0)
            return face + face.moved(times(toward, -1))

        faces = ONE * 2 if self._is_mirrored(term) else larger(over_faces(ONE), ONE)
        rise = over_faces(value.moved(toward) - value)
        return self._prepare(term.factor) * rise / (faces * self._spacing)

    def _is_mirrored(self, term: Flux) -> bool:
        return term.coefficient.find(Placed) <= self._flat_at_walls

    def own_gain(self, side: str, on_edge: Node, is_imposed: bool) -> Node:
        """What the cell beside an edge gains over the mirror image, where u has that value on the
        edge. Only a value that is imposed is carried in whole; else the slope inside limits it."""
        if (factor := self.factor(axis_of(side))) == ZERO:
            return ZERO
        u, inward = self._u, factor * sum(SIDES[side])
        limited = minmod(self._last_rise(u, side) * 0.5, on_edge - u)
        if not is_imposed:
            return inward * limited / self._spacing
        entering = self._across(larger(inward, ZERO), u, on_edge - u)
        return (entering + smaller(inward, ZERO) * limited) / self._spacing

    def others_gain(self, side: str, at_edge: Rewrite, opened: set[Field]) -> Node:
        """The same for the slopes of the other species that have an edge on this side."""
        gains = []
        for term in self._others:
            value = term.coefficient
            if term.axes == axis_of(side) and opened & value.leaves:
                assumed = ZERO if self._is_mirrored(term) else self._last_rise(value, side) * 0.5
                scale = product(term.factor, ONE * sum(SIDES[side]) / self._spacing)
                gains.append(scale * (at_edge(value) - value - assumed))
        return total_of(gains)

    def _last_rise(self, value: Node, side: str) -> Node:
        inward = times(SIDES[side], -1)
        return self._if_open(value - value.moved(inward), inward)

    def _if_open(self, value: Node, toward: Offset) -> Node:
        if not self._mask:
            return value
        return call("where", self._mask, call("where", self._mask.moved(toward), value, 0), 0)
