"""Non-conservative terms with a first derivative, such as a * ddx(u) or u * ddx(height).

These *slopes* are not the divergence of a flux, so they cannot be written as an exchange through
faces. The slope of anything but the species itself is a central difference.

The term a * ddx(u) carries u at the speed -a, and is upwinded. Each cell is given a value on either
face. It takes the rise between its own two, and of the jump that is left on a face, the part that
moves toward it. Where a depends on u, it is averaged over each rise or jump (Osher's splitting, as
in the path-conservative schemes), so that the shocks of u * ddx(u) move as those of ddx(u^2 / 2).

While the cell Péclet number |a| dx / D is at most 2, the face's value is the mean of the two cells,
which then makes no new peak or trough. With it, laplace(u) + ddx(u) / x conserves the total of a
disc. For a larger speed it is blended with the value from Koren's limiter.

Beyond a wall or a mask's border, u is its mirror image. So a flat field stays exactly flat.
"""

from kernels.formulas.algebra import abs_of, larger, product, smaller, total_of
from kernels.formulas.language.calculus import Flux
from kernels.formulas.tree import ONE, ZERO, Coordinate, Field, Node, Offset, Placed, call
from kernels.grid.discretise.species import FORWARD, SIDES, axis_of
from kernels.grid.discretise.stencils.differences import times
from kernels.grid.discretise.stencils.diffusion import Diffusion
from kernels.grid.discretise.stencils.faces import OpenFaces, Rewrite, koren, minmod


class Slopes:
    """The slope terms of one species. `prepare` is applied to each formula before it is moved to
    other cells. `mask` is not 0 in the habitat."""

    def __init__(
        self, diffusion: Diffusion, index: int, mask: Node | None, prepare: Rewrite
    ) -> None:
        self._u, self._prepare = Field(index), prepare
        self._faces = OpenFaces(diffusion.habitat, mask, prepare)
        self._diffusion = diffusion
        self._spacing, fluxes = diffusion.spacing, diffusion.species[index].fluxes
        slopes = [flux for flux in fluxes if flux.is_slope and not flux.potential]
        self._own = [term for term in slopes if self._u in term.coefficient.leaves]
        self._others = [term for term in slopes if self._u not in term.coefficient.leaves]
        self._flat_at_walls = {
            Field(s) for s, each in enumerate(diffusion.species) if each.is_flat_at_walls
        }

    def factor(self, axis: str) -> Node:
        """The a in a * ddx(u), summed over all such terms along an axis. The coefficient of each is
        u times the part of a that is the same everywhere."""
        terms = [term for term in self._own if term.axes == axis]
        factors = (term.factor * term.coefficient.replaced({self._u: ONE}) for term in terms)
        return self._prepare(total_of(factors))

    def rates(self) -> list[Node]:
        """What each term adds to the rate of change, with every border taken for a wall. It is
        times the cell's share of habitat, as the sum of a flux over its faces is."""
        axes = [axis for axis in FORWARD if self.factor(axis) != ZERO]
        central = [product(self._faces.share, self._central(term)) for term in self._others]
        return [*central, *map(self._upwind, axes)]

    def _upwind(self, axis: str) -> Node:
        """The rate of change by a * ddx(u) along an axis."""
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
            self._integral(factor, rear, up + down),
            self._integral(larger(factor, ZERO), front, jump_ahead),
            self._integral(smaller(factor, ZERO), rear - jump_behind, jump_behind),
        ]
        if (opening := self._faces.opening(toward)) != ONE:  # Each half counts by its opening.
            parts = [
                (self._integral(factor, u, up) + parts[1]) * opening,
                (self._integral(factor, rear, down) + parts[2]) * self._faces.opening(back),
            ]
        return total_of(parts) * (ONE / self._spacing)

    def _to_face(self, factor: Node, toward: Offset, far: Node, near: Node) -> Node:
        """The change from the cell's value to that on a face, with `far` and `near` as for `koren`.
        The central value has the weight min(1, 2 / Péclet number), and the limited one the rest."""
        limited, index = koren(far, near), self._u.species
        if self._diffusion.species[index].diffusion == ZERO:
            return limited
        conductance = self._if_open(
            self._prepare(self._diffusion.conductance(index, toward)), toward
        )
        damped, speed = conductance * (self._spacing * 2), abs_of(factor)
        if self._u in factor.leaves:
            speed = larger(speed, speed.replaced({self._u: self._u + near}))
        share = call("where", call("less", damped, speed), damped / speed, 1)
        return limited + (near * 0.5 - limited) * share

    def _integral(self, factor: Node, start: Node, rise: Node) -> Node:
        """The integral of a factor over u, from `start` to `start + rise`, by Simpson's rule."""
        if self._u not in factor.leaves:
            return factor * rise
        first, middle, last = (
            factor.replaced({self._u: u}) for u in (start, start + rise * 0.5, start + rise)
        )
        return (first + last + middle * 4) * (1 / 6) * rise

    def _central(self, term: Flux) -> Node:
        """The rate of change by the slope of something other than u. Beside a wall the difference
        is one-sided, unless that quantity is known to be flat there."""
        value, toward = self._prepare(term.coefficient), FORWARD[term.axes]

        def over_faces(each: Node) -> Node:
            """The sum over the cell's two faces, without any that is a wall. Beyond a wall the
            coordinate is mirrored, and so equals the cell's own."""
            place = self._prepare(Coordinate(term.axes))
            face = call("where", place - place.moved(toward), self._if_open(each, toward), 0)
            return face + face.moved(times(toward, -1))

        faces = ONE * 2 if self._is_mirrored(term) else larger(over_faces(ONE), ONE)
        rise = over_faces(value.moved(toward) - value)
        return self._prepare(term.factor) * rise / (faces * self._spacing)

    def _is_mirrored(self, term: Flux) -> bool:
        """Whether the term differentiates only species that are flat at a wall."""
        return term.coefficient.find(Placed) <= self._flat_at_walls

    def own_gain(self, side: str, on_edge: Node, is_imposed: bool) -> Node:
        """The correction to a * ddx(u) in the cell beside an edge, where u is `on_edge` and not the
        mirror image.

        A value that `is_imposed` by a boundary condition is carried in whole where the flow enters.
        Otherwise the slope inside limits it.
        """
        if (factor := self.factor(axis_of(side))) == ZERO:
            return ZERO
        u, inward = self._u, factor * sum(SIDES[side])
        limited = minmod(self._last_rise(u, side) * 0.5, on_edge - u)
        if not is_imposed:
            return inward * limited / self._spacing
        entering = self._integral(larger(inward, ZERO), u, on_edge - u)
        return (entering + smaller(inward, ZERO) * limited) / self._spacing

    def others_gain(self, side: str, at_edge: Rewrite, opened: set[Field]) -> Node:
        """The same correction for the slopes of the species in `opened`, which have an open edge on
        this side. `at_edge` gives a formula's value there."""
        gains = []
        for term in self._others:
            value = term.coefficient
            if term.axes == axis_of(side) and opened & value.leaves:
                assumed = ZERO if self._is_mirrored(term) else self._last_rise(value, side) * 0.5
                scale = product(term.factor, ONE * sum(SIDES[side]) / self._spacing)
                gains.append(scale * (at_edge(value) - value - assumed))
        return total_of(gains)

    def _last_rise(self, value: Node, side: str) -> Node:
        """The outward rise over the last face before an edge."""
        inward = times(SIDES[side], -1)
        return self._if_open(value - value.moved(inward), inward)

    def _if_open(self, value: Node, toward: Offset) -> Node:
        return self._faces.if_open(value, toward)
