"""Taxis, drift and cross-diffusion: what crosses a face between two cells, besides plain diffusion.

Where a flux is a function of the species' own density, as in taxis and drift, that density is taken
from upstream. Each cell offers a value for the face, by a slope that Koren's limiter keeps between
its neighbours, and Godunov's rule chooses between the two. That is second order where the field is
smooth, and makes no new peak or trough where it is not. All else is a central difference.

Across a jump in the cue of a taxis, diffusion balances it in a layer that no grid resolves. There
the slope is that of Scharfetter and Gummel's exponential fitting, which knows that balance.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from kernels.formulas.algebra import (
    MINUS,
    abs_of,
    factors_of,
    fused,
    larger,
    product,
    smaller,
    total_of,
)
from kernels.formulas.derivative import derivative
from kernels.formulas.language.calculus import Flux
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import ONE, ZERO, Coordinate, Field, Node, Offset, Placed, Variable, call
from kernels.grid.discretise.species import (
    FORWARD,
    HUGE,
    SIDES,
    axis_of,
    continuous,
    may_jump,
)
from kernels.grid.discretise.stencils.differences import times
from kernels.grid.discretise.stencils.diffusion import Diffusion
from kernels.grid.discretise.stencils.faces import koren
from kernels.grid.discretise.stencils.slopes import Rewrite, Slopes

_OWN, _FACTOR = Variable("own"), Variable("factor")


class _Crossing(NamedTuple):
    """What leaves a cell through one face, for each unit of area and time."""

    carried: Node  # a function of _OWN, the density on the face
    rest: Node


class Transport:
    """Of one species. `prepare` is applied to each formula before it is moved to other cells.
    `mask` is not 0 in the habitat."""

    def __init__(
        self, plain: Diffusion, index: int, mask: Node | None, prepare: Rewrite = lambda tree: tree
    ) -> None:
        self._u, self._mask, self._prepare = Field(index), mask, prepare
        self._plain, self._spacing, species = plain, plain.spacing, plain.species[index]
        self._fluxes, self.slopes = species.fluxes, Slopes(plain, index, mask, prepare)
        placed = [f for f in factors_of(species.diffusion) if f.has(Placed) and not f.has(Field)]
        self._diffusivity = product(*placed)
        self.axes = sorted({axis for flux in self._fluxes for axis in flux.axes})
        self.is_carried = any(self._u in flux.coefficient.leaves for flux in self._fluxes)

    def _groups(self, axis: str) -> dict[Node, list[Flux]]:
        """By the factor outside the derivative, and without those that `slopes` has."""
        groups: dict[Node, list[Flux]] = {}
        for flux in self._fluxes:
            if axis in flux.axes and (flux.potential or not flux.is_slope):
                groups.setdefault(flux.factor, []).append(flux)
        return groups

    def shared_face(self, axis: str) -> Node:
        """What the next cell along the axis gains from this one, in a unit of time, by the terms
        that conserve mass. It knows of no wall."""
        return self._through_face(self._groups(axis).get(ONE, []), axis, ONE)

    def rate(self, shared: bool = True) -> Node:
        """Of all terms, or of all but those of `shared_face`."""
        gains = self.slopes.rates()
        for axis in self.axes:
            for factor, fluxes in self._groups(axis).items():
                if shared or factor != ONE:
                    face = self._through_face(fluxes, axis, ONE if factor == ONE else _FACTOR)
                    if any(not flux.potential for flux in fluxes):  # A mirror has no gradient.
                        face = self._unless_wall(face, axis)
                    gain = face.moved(times(FORWARD[axis], -1)) - face
                    gains.append(gain.replaced({_FACTOR: self._prepare(factor)}))
        return total_of(gains)

    def _unless_wall(self, face: Node, axis: str) -> Node:
        place = self._prepare(Coordinate(axis))
        return call("where", place - place.moved(FORWARD[axis]), face, 0)

    def _through_face(self, fluxes: Sequence[Flux], axis: str, factor: Node) -> Node:
        if not fluxes:
            return ZERO
        toward, u = FORWARD[axis], self._u
        carried, rest = self._between_cells(fluxes, axis, factor)
        rises = [u.moved(times(toward, k)) - u.moved(times(toward, k - 1)) for k in range(3)]
        behind, ahead = (self._if_inside(rises[k], times(toward, n)) for k, n in ((0, -1), (2, 2)))
        changes = [koren(far, rises[1]) for far in (behind, ahead)]
        if carried != ZERO and may_jump(fluxes, continuous(self._plain.species)):
            spreading = smaller(derivative(rest, u, ZERO), -derivative(rest, u.moved(toward), ZERO))
            if factor == ONE:
                spreading += self._prepare(self._plain.conductance(u.species, toward))
            fitted = rises[1] * _fitted_share(carried, u, u.moved(toward), spreading)
            changes = [
                call("where", call("less", abs_of(each), abs_of(fitted)), fitted, each)
                for each in changes
            ]
        ours, theirs = u + changes[0], u.moved(toward) - changes[1]
        upstream = _upstream(carried, call("early", ours), call("early", theirs))
        return self._if_open(total_of([upstream, rest]), toward)

    def _between_cells(self, fluxes: Sequence[Flux], axis: str, factor: Node) -> _Crossing:
        """As a rate of change in either cell."""
        toward = FORWARD[axis]

        def on_face(part: Node) -> Node:
            """Half cells resist in series, so the side that diffuses less counts for more."""
            theirs = part.moved(toward)
            middle = (part + theirs) * 0.5
            if self._diffusivity == ONE:
                return middle
            here = self._prepare(self._diffusivity)
            there = here.moved(toward)
            return call(
                "where", here + there, (part * there + theirs * here) / (here + there), middle
            )

        def in_series(part: Node) -> Node:
            theirs = part.moved(toward)
            both = part * theirs
            return call("where", call("greater", both, 0), both * 2 / (part + theirs), 0)

        per_cell = ONE / self._spacing
        slope = lambda part: (part.moved(toward) - part) * (per_cell * per_cell * -1)  # noqa: E731
        return self._crossing(fluxes, factor, slope, per_cell * -1, on_face, in_series)

    def through_edge(self, side: str, at_edge: Rewrite, factors_on_edge: bool) -> Node:
        """The outward flux, of which slopes are no part. `at_edge` gives a formula's value there.
        The factors outside the derivatives are taken there too, or else in the cell."""

        def slope(part: Node) -> Node:
            return (at_edge(part) - part) * (ONE / self._spacing * -2)

        outward, found = ONE * -sum(SIDES[side]), []
        for outside, terms in self._groups(axis_of(side)).items():
            fluxes = [term for term in terms if not term.is_slope]
            factor = at_edge(outside) if factors_on_edge else outside
            carried, rest = self._crossing(fluxes, factor, slope, outward, at_edge, at_edge)
            found += [_upstream(carried, self._u, at_edge(self._u)), rest]
        return total_of(found)

    def _crossing(
        self,
        fluxes: Sequence[Flux],
        factor: Node,
        slope: Rewrite,
        of_drift: Node,
        on_face: Rewrite,
        in_series: Rewrite,
    ) -> _Crossing:
        """`slope` and `of_drift` turn a potential and a drift into what leaves. The last two give a
        coefficient's value on the face: any, and one with which the species spreads."""
        carried: list[Node] = []
        rest: list[Node] = []
        for _, _, coefficient, potential, _ in fluxes:
            is_carried = self._u in coefficient.leaves
            spreads = not is_carried and potential and self._u in potential.leaves

            def rule(part: Node, spreads: object = spreads) -> Node | None:
                if self._u in part.leaves:
                    return _OWN if part == self._u else None
                return (in_series if spreads else on_face)(part) if part.has(Placed) else part

            driving = slope(self._prepare(potential)) if potential else of_drift
            flux = product(factor, driving) * self._prepare(coefficient).rewritten(rule)
            (carried if is_carried else rest).append(flux)
        return _Crossing(total_of(carried), total_of(rest))

    def _if_inside(self, value: Node, offset: Offset) -> Node:
        return call("where", self._mask.moved(offset), value, 0) if self._mask else value

    def _if_open(self, value: Node, toward: Offset) -> Node:
        return self._if_inside(self._if_inside(value, toward), (0, 0))

    def courant(self, near: Node | None) -> Node:
        """The cells that it is carried in a unit of time: the mean over two faces, summed over the
        axes. `near` is as for `derivative`."""
        speeds = []
        for axis in self.axes:
            speeds.append(product(abs_of(self.slopes.factor(axis)), ONE / self._spacing))
            for factor, fluxes in self._groups(axis).items():
                carried, toward = self._between_cells(fluxes, axis, ONE).carried, FORWARD[axis]
                scale, shape = _without_own(carried)
                if (speed := abs_of(product(scale, derivative(shape, _OWN, near)))) == ZERO:
                    continue
                face = self._if_open(speed, toward)
                both = face + face.moved(times(toward, -1))
                if _OWN in both.leaves:  # The second is about its flux for each head.
                    both = larger(_with_own(both, self._u), _with_own(both, self._u * 0.5))
                speeds.append(product(abs_of(self._prepare(factor)), both * 0.5))
        return total_of(speeds)

    def spreading(self, axis: str, slope_of: Rewrite) -> Node:
        """Its diffusivity in another field. `slope_of` differentiates by that field."""
        return total_of(
            product(*map(self._prepare, flux.formulas[:2]), slope_of(self._prepare(flux.potential)))
            for flux in self._fluxes
            if axis in flux.axes and flux.potential
        )

    def drifting(self, axis: str, slope_of: Rewrite) -> Node:
        """The same for the terms with one derivative, as a speed."""
        return total_of(
            product(self._prepare(flux.factor), slope_of(self._prepare(flux.coefficient)))
            for flux in self._fluxes
            if axis in flux.axes and not flux.potential
        )


def _fitted_share(carried: Node, here: Node, there: Node, spreading: Node) -> Node:
    """Of the rise across a face: 1 / P - 1 / (exp(P) - 1), where P is the speed over the spreading.
    It is a hair less, so that rounding takes nothing from an empty cell."""
    speed, spreading = abs_of(derivative(carried, _OWN)), larger(spreading, ZERO)
    if _OWN in speed.leaves:  # The fastest, since a lesser one would make new peaks.
        speeds = (_with_own(speed, own) for own in (here, there, (here + there) * 0.5))
        speed = reduce(larger, [smaller(each, ONE * HUGE) for each in speeds])
    peclet = smaller(speed / spreading, ONE * 700)
    exact = spreading * (1 - 1e-12) / speed - ONE / (call("exp", peclet) - 1)
    slow = call("where", spreading, ONE * 0.5 - peclet * (1 / 12), 0)
    return call("where", call("greater", speed, spreading * 0.01), exact, slow)


def _with_own(tree: Node, density: Node) -> Node:
    return tree.replaced({_OWN: density})


def _upstream(carried: Node, ours: Node, theirs: Node) -> Node:
    """The least flux of a density between the two if they rise, and else the most. The middle one
    opens a front that must fan out, as where crowding slows a species down."""
    if carried == ZERO:
        return ZERO
    speed = derivative(carried, _OWN)
    if _OWN not in speed.leaves and carried.ops.isdisjoint(STEPS):
        return _with_own(carried, call("where", call("greater", speed, 0), ours, theirs))
    scale, shape = _without_own(carried)
    a, b, middle = (_with_own(shape, own) for own in (ours, theirs, (ours + theirs) * 0.5))
    least, most = smaller(smaller(a, b), middle), larger(larger(a, b), middle)
    return product(scale, call("where", call("less", (ours - theirs) * scale, 0), least, most))


def _without_own(tree: Node) -> tuple[Node, Node]:
    """As a product of what does not have _OWN and what does."""
    if _OWN not in tree.leaves:
        return tree, ONE
    if tree.op == "divide":
        scale, shape = _without_own(tree.args[0])
        return scale, shape / fused(tree.args[1])
    if tree.op not in ("multiply", "negative"):
        return ONE, tree
    factors = tree.args if tree.op == "multiply" else (MINUS, *tree.args)
    scales, shapes = zip(*map(_without_own, factors), strict=True)
    parts = [factor for scale in scales for factor in factors_of(scale)]
    return product(*sorted(parts, key=lambda each: not each.is_constant)), product(*shapes)
