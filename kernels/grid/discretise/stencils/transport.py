"""Taxis, drift and cross-diffusion: what crosses a face between two cells, besides plain diffusion.

This is a MUSCL finite-volume scheme. Where a flux is a function of the species' own density, as in
taxis and drift, that density is taken from upstream. Each of the two cells reconstructs a value on
the face with Koren's limiter, and Godunov's flux chooses between them. That is of second order
where the field is smooth, and makes no new peak or trough where it is not. All else is a central
difference.

Where the cue of a taxis jumps, diffusion balances the taxis in a layer that no grid resolves. The
flux through such a face comes from `layers`. Where a cue is only steep, the value on the face comes
from Scharfetter and Gummel's exponential fitting. `speeds` deals with a drift whose speed jumps.

With a mask, a flux is times its face's opening, and a rate times the cell's share (`habitat`).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

from kernels.formulas.algebra import (
    abs_of,
    factors_of,
    larger,
    product,
    smaller,
    total_of,
)
from kernels.formulas.derivative import derivative
from kernels.formulas.language.calculus import Flux
from kernels.formulas.tree import (
    HERE,
    ONE,
    ZERO,
    Coordinate,
    Field,
    Node,
    Offset,
    Placed,
    Variable,
    call,
)
from kernels.grid.discretise.habitat import Measure
from kernels.grid.discretise.species import (
    FORWARD,
    SIDES,
    axis_of,
    continuous,
    may_jump,
)
from kernels.grid.discretise.stencils.differences import times
from kernels.grid.discretise.stencils.diffusion import Diffusion
from kernels.grid.discretise.stencils.faces import OpenFaces, Rewrite, if_open, koren, minmod
from kernels.grid.discretise.stencils.layers import Layer, ramp, relaxing_flux
from kernels.grid.discretise.stencils.slopes import Slopes
from kernels.grid.discretise.stencils.speeds import is_smooth, share_of_mean
from kernels.grid.discretise.stencils.upwind import (
    FACE_DENSITY,
    at_density,
    fastest_speed,
    fitted_share,
    godunov_flux,
    is_linear_in,
    split_off_density,
    with_face_density,
)

# A placeholder, which is replaced before a tree is finished.
_FACTOR = Variable("factor")  # the factor outside the derivative, which differs between the cells


class _FaceFlux(NamedTuple):
    """What leaves a cell through one face in a unit of time, in two parts."""

    carried: Node  # the part that is a function of FACE_DENSITY, and so is upwinded
    rest: Node  # the part that is not


class Transport:
    """The fluxes of one species, besides its plain diffusion.

    `prepare` is applied to each formula before it is moved to other cells, so that a part that
    depends on place alone can become one plane. `mask` is not 0 in the habitat.
    """

    def __init__(
        self,
        diffusion: Diffusion,
        index: int,
        mask: Node | None,
        prepare: Rewrite = lambda tree: tree,
    ) -> None:
        self._u, self._prepare = Field(index), prepare
        self._faces, habitat = OpenFaces(diffusion.habitat, mask, prepare), diffusion.habitat
        self._guide = habitat if habitat and habitat.guides_currents else None
        self._diffusion, self._spacing = diffusion, diffusion.spacing
        species = diffusion.species[index]
        self._fluxes, self.slopes = species.fluxes, Slopes(diffusion, index, mask, prepare)
        placed = [f for f in factors_of(species.diffusion) if f.has(Placed) and not f.has(Field)]
        self._diffusivity = product(*placed)  # only its factors that depend on place and no field
        self.axes = sorted({axis for flux in self._fluxes for axis in flux.axes})
        # Whether any flux has its own density as a factor, as in drift and taxis.
        self.is_carried = any(self._u in flux.coefficient.leaves for flux in self._fluxes)

    def _by_factor(self, axis: str) -> dict[Node, list[Flux]]:
        """The terms along an axis, grouped by the factor outside the derivative. Those that
        `Slopes` handles are left out."""
        groups: dict[Node, list[Flux]] = {}
        for flux in self._fluxes:
            if axis in flux.axes and (flux.potential or not flux.is_slope):
                groups.setdefault(flux.factor, []).append(flux)
        return groups

    def shared_face(self, axis: str) -> Node:
        """What the next cell along the axis gains from this one in a unit of time, by the terms
        with no factor outside. This cell loses the same, so it can be computed once for both. The
        caller must set it to 0 at a wall."""
        return self._through_face(self._by_factor(axis).get(ONE, []), axis, ONE)

    def rate(self, shared: bool = True) -> Node:
        """The rate of change by all terms; or, unless `shared`, by all but those of
        `shared_face`."""
        gains = self.slopes.rates()
        for axis in self.axes:
            for factor, fluxes in self._by_factor(axis).items():
                if shared or factor != ONE:
                    face = self._through_face(fluxes, axis, ONE if factor == ONE else _FACTOR)
                    if any(not flux.potential for flux in fluxes):  # Mirroring stops no drift.
                        face = self._unless_wall(face, axis)
                    gain = face.moved(times(FORWARD[axis], -1)) - face
                    gains.append(gain.replaced({_FACTOR: self._prepare(factor)}))
        return total_of(gains)

    def _unless_wall(self, face: Node, axis: str) -> Node:
        """The flux, or 0 at a wall. There the next cell is this one's mirror image, with the same
        coordinate."""
        place = self._prepare(Coordinate(axis))
        return call("where", place - place.moved(FORWARD[axis]), face, 0)

    def _through_face(self, fluxes: Sequence[Flux], axis: str, factor: Node) -> Node:
        """What these terms move from this cell to the next along the axis, as a rate of change."""
        if not fluxes:
            return ZERO
        toward, u = FORWARD[axis], self._u
        carried, rest = self._guided(fluxes, axis, factor)
        # The rises across the face before this one, this one and the next.
        rises = [u.moved(times(toward, k)) - u.moved(times(toward, k - 1)) for k in range(3)]
        behind = self._faces.if_leads_on(rises[0], HERE, times(toward, -1))
        ahead = self._faces.if_leads_on(rises[2], toward, toward)
        if self._guide and len(self._diffusion.sides) > 2:
            behind = self._around_corner(behind, rises[1], toward)
            back = times(toward, -1)
            ahead = -self._around_corner(-ahead.moved(back), -rises[0], back).moved(toward)
        changes = [koren(far, rises[1]) for far in (behind, ahead)]
        if (room := self._room) != ONE:
            most = behind * room, ahead * room.moved(toward)
            changes = list(map(minmod, changes, most))
        if carried != ZERO and may_jump(fluxes, continuous(self._diffusion.species)):
            # Take the exponentially fitted value where it differs more from the cell's.
            spreading = smaller(derivative(rest, u, ZERO), -derivative(rest, u.moved(toward), ZERO))
            if factor == ONE:
                spreading += self._prepare(self._diffusion.conductance(u.species, toward))
            fitted = rises[1] * fitted_share(carried, u, u.moved(toward), spreading)
            changes = [
                call("where", call("less", abs_of(each), abs_of(fitted)), fitted, each)
                for each in changes
            ]
        ours, theirs = u + changes[0], u.moved(toward) - changes[1]
        upstream = godunov_flux(carried, call("early", ours), call("early", theirs))
        usual = total_of([upstream, rest])
        whole = product(self._faces.opening(toward), self._at_jumps(usual, fluxes, axis, factor))
        return self._faces.if_open(whole, toward)

    @cached_property
    def _room(self) -> Node:
        """How far the limiter may go beyond a cell's value, as a share of its usual bound.

        A steady current may empty a cell at a mask's border up to twice as fast as another. Near
        the limit of a fixed step, the value on its faces must then stay nearer to its own.
        """
        habitat, step, leaving = self._guide, self._diffusion.fixed_step, []
        if not (habitat and step):
            return ONE
        for side, toward in zip(SIDES, self._diffusion.sides, strict=False):
            currents = self._currents(ONE, axis_of(side), partial(self._on_opening, toward))
            if velocity := currents.get(FACE_DENSITY):
                outward = habitat.current(velocity[0], velocity[1], toward) * sum(toward)
                leaving.append(call("where", habitat.opening(toward), larger(outward, ZERO), 0))
        taken = total_of(leaving) * step / (self._spacing * habitat.share)
        diffusion, left = self._diffusion.species[self._u.species].diffusion, ONE
        if not (leaving and taken.is_static):
            return ONE
        if diffusion.is_static:
            left = 1 - diffusion * step * len(leaving) / (self._spacing * self._spacing)
        room = smaller(larger(left / taken - 1, ZERO), ONE)
        return self._prepare(call("where", taken, room, 1))

    def _on_opening(self, toward: Offset, part: Node) -> Node:
        """A coefficient in the middle of a face's opening, in a tree that uses no planes."""
        assert self._diffusion.habitat
        mean = self._on_face(toward, part, prepare=lambda tree: tree)
        return self._diffusion.habitat.at_opening(mean, toward)

    def _around_corner(self, far: Node, near: Node, toward: Offset) -> Node:
        """The rise into a cell, for the limiter of its face `toward`. That is `far`, unless an
        oblique border closes the opposite face. A current along that border comes in from the side,
        and the rise from there keeps the face of second order."""
        habitat = self._guide
        assert habitat
        u, one, other = self._u, (toward[1], toward[0]), (-toward[1], -toward[0])
        is_oblique = abs_of(habitat.share - 1) + abs_of(habitat.measure(Measure.ASKEW, toward))
        side = call("sign", is_oblique * (habitat.opening(one) - habitat.opening(other)))
        side = self._prepare(call("where", habitat.opening(times(toward, -1)), 0, side))
        upstream = call("where", call("greater", side, 0), u.moved(one), u.moved(other))
        return call("where_rarely", side, minmod(u - upstream, near), far)

    def _guided(self, fluxes: Sequence[Flux], axis: str, factor: Node) -> _FaceFlux:
        """`_between_cells`, but with each current taking the way that a mask's border leaves it.
        Like all else, that is given for a face that is wholly open."""
        if not (habitat := self._guide):
            return self._between_cells(fluxes, axis, factor)
        toward, outside = FORWARD[axis], fluxes[0].factor
        mean = partial(self._on_face, toward, prepare=lambda tree: tree)
        shares = self._shares_of_speeds(fluxes, axis, mean)
        others = [flux for flux in fluxes if not self._is_current(flux)]
        carried, rest = self._between_cells(others, axis, factor)
        on_opening = partial(self._on_opening, toward)
        for shape, (along, across) in self._currents(outside, axis, on_opening).items():
            terms = [f for f in fluxes if self._is_current(f) and self._shape_of(f) == shape]
            if terms and (share := shares.get(terms[0])):
                along, across = along * share, product(across, call("where", share, 1, 0))
            speed = habitat.current(along, across, toward) / self._spacing
            if habitat.is_cut:
                speed = call("where", habitat.opening(toward), speed / habitat.opening(toward), 0)
            on_face = with_face_density(
                self._prepare(at_density(shape, self._u)), self._u, partial(self._on_face, toward)
            )
            carried = total_of([carried, product(factor, self._prepare(speed), on_face)])
        return _FaceFlux(carried, rest)

    def _is_current(self, flux: Flux) -> bool:
        return not (flux.potential or flux.is_slope) and self._u in flux.coefficient.leaves

    def _shape_of(self, current: Flux) -> Node:
        """How its flux depends on FACE_DENSITY."""
        if is_linear_in(current.coefficient, self._u):
            return FACE_DENSITY
        return split_off_density(with_face_density(current.coefficient, self._u, lambda p: p))[1]

    def _currents(self, factor: Node, axis: str, on_face: Rewrite) -> dict[Node, list[Node]]:
        """The drifts with this factor outside, by their shape: the velocity along the axis and that
        along the other. `on_face` is applied to the parts of those that vary."""
        found: dict[Node, list[Node]] = {}
        for flux in self._fluxes:
            if self._is_current(flux) and flux.factor == factor:
                whole = with_face_density(flux.coefficient, self._u, on_face)
                is_linear = (shape := self._shape_of(flux)) == FACE_DENSITY
                scale = derivative(whole, shape) if is_linear else split_off_density(whole)[0]
                velocity, part = found.setdefault(shape, [ZERO, ZERO]), int(flux.axes != axis)
                velocity[part] = total_of([velocity[part], -scale])
        return found

    def _into_border(self) -> Iterator[tuple[Node, Node, Node]]:
        """For each current: its shape, the speed at which it runs into a mask's border times the
        border's length in the cell, and what that would be by `Habitat.facing`."""
        habitat = self._diffusion.habitat
        assert habitat
        for factor in dict.fromkeys(flux.factor for flux in filter(self._is_current, self._fluxes)):
            for shape in self._currents(factor, "x", lambda part: part):
                into, facing = [], []
                for side, toward in zip(SIDES, self._diffusion.sides, strict=False):
                    mean = partial(self._on_face, toward, prepare=lambda tree: tree)
                    (own, _), (between, _), passing = (
                        self._currents(factor, axis_of(side), on_face)[shape]
                        for on_face in (lambda part: part, mean, partial(self._on_opening, toward))
                    )
                    # What would leave if there were no border, less what does.
                    passes = (
                        habitat.current(passing[0], passing[1], toward) if self._guide else between
                    )
                    closed = own * habitat.share
                    rest = call(
                        "where", habitat.opening(toward), between * habitat.share - passes, closed
                    )
                    into.append(rest * sum(toward))
                    facing.append(product(own, habitat.facing(toward), ONE * sum(toward)))
                yield shape, product(factor, total_of(into)), product(factor, total_of(facing))

    def speed_into_border(self, density: Node) -> Node:
        """That at which currents take this density into a mask's border, times the border's length
        in the cell."""
        return total_of(
            product(speed, at_density(derivative(shape, FACE_DENSITY, ZERO), density))
            for shape, speed, _ in self._into_border()
        )

    def gain_past_faces(self) -> Node:
        """For currents that pass a mask's border: what a cell gains, over what it would if the
        border were as `Habitat.facing` says."""
        return total_of(
            (assumed - speed) / self._spacing * at_density(shape, self._u)
            for shape, speed, assumed in (self._into_border() if self._guide else ())
        )

    def _on_face(self, toward: Offset, part: Node, prepare: Rewrite | None = None) -> Node:
        """A coefficient's mean over two cells. Half cells resist in series, so the side that
        diffuses less counts for more."""
        theirs = part.moved(toward)
        middle = (part + theirs) * 0.5
        if self._diffusivity == ONE:
            return middle
        here = (prepare or self._prepare)(self._diffusivity)
        there = here.moved(toward)
        return call("where", here + there, (part * there + theirs * here) / (here + there), middle)

    def _at_jumps(self, usual: Node, fluxes: Sequence[Flux], axis: str, factor: Node) -> Node:
        """The usual flux of these terms, but that through a `Layer` where a cue jumps."""
        toward, u, prepare = FORWARD[axis], self._u, self._prepare
        layer = Layer(self._diffusion.species, u.species, axis, self._spacing)
        if not layer.is_needed or layer.factor != fluxes[0].factor:
            return usual
        there, (carried, rest) = u.moved(toward), self._between_cells(fluxes, axis, ONE)
        plain = prepare(self._diffusion.conductance(u.species, toward)) if factor == ONE else ZERO
        # The rates at which diffusion of any kind takes from this cell, and from the next.
        ours, theirs = (
            plain + at_density(derivative(carried + rest, each, ZERO), (u + there) * 0.5) * sign
            for each, sign in ((u, 1), (there, -1))
        )
        mixing, speed = ours + theirs, fastest_speed(carried, u, there)
        weight = rough = prepare(if_open(layer.roughness(), self._diffusion.mask, toward))
        if drifts := [flux for flux in fluxes if not flux.potential]:
            # Beside a far stronger drift a jump matters little, and the usual flux is sharper.
            taxis, drift = (
                fastest_speed(self._between_cells(each, axis, ONE).carried, u, there)
                for each in ([flux for flux in fluxes if flux.potential], drifts)
            )
            if taxis != ZERO:
                weight = weight * ramp(taxis + mixing, drift * 0.05)
        weight = call("where", call("greater", mixing, 0), weight, 0)
        half_peclet = speed / mixing
        rate = call(
            "where", call("greater", half_peclet, 1e-8), speed / call("tanh", half_peclet), mixing
        )
        in_cells = lambda part: (prepare(part), prepare(part).moved(toward))  # noqa: E731
        whole = relaxing_flux(
            u - layer.balanced(False, weight, in_cells),
            layer.balanced(True, weight, in_cells) - there,
            rate,
            larger(ours, theirs) + speed,
        )
        # Plain diffusion is added elsewhere. A hair of it is left, so that rounding takes nothing
        # from an empty cell.
        through = product(factor, whole - plain * (u - there) * (1 - 1e-12))
        blend = call("where", weight, through * weight + usual * (1 - weight), usual)
        return call("where_rarely", rough, blend, usual)

    def _between_cells(self, fluxes: Sequence[Flux], axis: str, factor: Node) -> _FaceFlux:
        """The flux toward the next cell along the axis, over dx, with the density on the face left
        open."""
        toward = FORWARD[axis]
        on_face = partial(self._on_face, toward)

        def in_series(part: Node) -> Node:
            """A diffusivity's harmonic mean over the two cells."""
            theirs = part.moved(toward)
            both = part * theirs
            return call("where", call("greater", both, 0), both * 2 / (part + theirs), 0)

        per_cell = ONE / self._spacing
        slope = lambda part: (part.moved(toward) - part) * (per_cell * per_cell * -1)  # noqa: E731
        shares = self._shares_of_speeds(fluxes, axis, partial(on_face, prepare=lambda tree: tree))
        of_drift = lambda flux: product(per_cell * -1, self._prepare(shares.get(flux, ONE)))  # noqa: E731
        return self._face_flux(fluxes, factor, slope, of_drift, on_face, in_series)

    def _shares_of_speeds(
        self, fluxes: Sequence[Flux], axis: str, on_face: Rewrite
    ) -> dict[Flux, Node]:
        """For each drift whose speed may jump or be 0: its speed on the face, over the mean that
        `on_face` gives. Drifts that are linear in the density have one speed together."""
        u, species = self._u, self._diffusion.species
        fields = {Field(s): each for s, each in enumerate(species)}
        still = {v for v, each in fields.items() if not (each.fluxes or each.spreads(v))}
        drifts = [f for f in fluxes if not f.potential and u in f.coefficient.leaves]
        linear = [f for f in drifts if is_linear_in(f.coefficient, u)]
        spreads, shares = species[u.species].spreads(u), dict[Flux, Node]()
        for group in (linear, *([flux] for flux in drifts if flux not in linear)):

            def speed_by(rule: Rewrite, group: Sequence[Flux] = group) -> Node:
                whole = -total_of(with_face_density(f.coefficient, u, rule) for f in group)
                if group is linear:
                    return derivative(whole, FACE_DENSITY)
                return split_off_density(whole)[0]

            speed = speed_by(lambda part: part)
            if not speed.has(Placed) or speed.find(Field) - still or (spreads and is_smooth(speed)):
                continue
            mask, mean = self._diffusion.mask, speed_by(on_face)
            share = share_of_mean(speed, mean, axis, self._spacing, mask, group is linear)
            if spreads:  # The mean holds as far as diffusion outweighs the drift.
                others = total_of(
                    abs_of(product(f.coefficient, derivative(f.potential, u, ZERO)))
                    for f in fluxes
                    if f.potential
                )
                spreading = self._diffusion.conductance(u.species, FORWARD[axis]) * self._spacing
                spreading += (others + others.moved(FORWARD[axis])) * 0.5 / self._spacing
                fastest = larger(abs_of(speed), abs_of(speed.moved(FORWARD[axis])))
                ratio = spreading * 2 / fastest
                share = call("where", fastest, (share - 1) / (ratio * ratio + 1) + 1, 1)
            shares |= dict.fromkeys(group, share)
        return shares

    def through_edge(self, side: str, at_edge: Rewrite, factors_on_edge: bool) -> Node:
        """The outward flux through an edge of the domain, from differences over half a cell. Terms
        that are read as slopes have none.

        `at_edge` gives a formula's value on the edge. The factors outside the derivatives are taken
        there too if `factors_on_edge`, and else in the cell.
        """

        def slope(part: Node) -> Node:
            return (at_edge(part) - part) * (ONE / self._spacing * -2)

        outward, found = ONE * -sum(SIDES[side]), []
        for outside, terms in self._by_factor(axis_of(side)).items():
            fluxes = [term for term in terms if not term.is_slope]
            factor = at_edge(outside) if factors_on_edge else outside
            carried, rest = self._face_flux(
                fluxes, factor, slope, lambda _: outward, at_edge, at_edge
            )
            found += [godunov_flux(carried, self._u, at_edge(self._u)), rest]
        return total_of(found)

    def _face_flux(
        self,
        fluxes: Sequence[Flux],
        factor: Node,
        slope: Rewrite,
        of_drift: Callable[[Flux], Node],
        on_face: Rewrite,
        in_series: Rewrite,
    ) -> _FaceFlux:
        """Assemble the flux through a face, whether between two cells or on an edge.

        A term's flux is its coefficient times `slope(potential)`, or times `of_drift(term)` if it
        has none. Both include the sign and the powers of dx. `on_face` gives the value of a
        coefficient on the face, and `in_series` that of one which is the species' own diffusivity.
        """
        carried: list[Node] = []
        rest: list[Node] = []
        for term in fluxes:
            _, _, coefficient, potential, _ = term
            is_carried = self._u in coefficient.leaves
            spreads = not is_carried and potential and self._u in potential.leaves
            driving = slope(self._prepare(potential)) if potential else of_drift(term)
            flux = product(factor, driving) * with_face_density(
                self._prepare(coefficient), self._u, in_series if spreads else on_face
            )
            (carried if is_carried else rest).append(flux)
        return _FaceFlux(total_of(carried), total_of(rest))

    def courant(self, near: Node | None) -> Node:
        """The Courant number of a step of length 1: its speed over dx, averaged over a cell's two
        faces and summed over the axes. `near` is as for `derivative`."""
        speeds = []
        for axis in self.axes:
            speeds.append(product(abs_of(self.slopes.factor(axis)), ONE / self._spacing))
            for factor, fluxes in self._by_factor(axis).items():
                carried, toward = self._between_cells(fluxes, axis, ONE).carried, FORWARD[axis]
                scale, shape = split_off_density(carried)
                speed = abs_of(product(scale, derivative(shape, FACE_DENSITY, near)))
                if speed == ZERO:
                    continue
                face = self._faces.if_open(speed, toward)
                both = face + face.moved(times(toward, -1))
                if FACE_DENSITY in both.leaves:  # The speed at u / 2 stands for flux / u.
                    both = larger(at_density(both, self._u), at_density(both, self._u * 0.5))
                speeds.append(product(abs_of(self._prepare(factor)), both * 0.5))
        return total_of(speeds)

    def diffusivity_in(self, axis: str, slope_of: Rewrite) -> Node:
        """An entry of the diffusion matrix: how this species' flux follows the gradient of one
        field. `slope_of` differentiates a formula by that field."""
        return total_of(
            product(*map(self._prepare, flux.formulas[:2]), slope_of(self._prepare(flux.potential)))
            for flux in self._fluxes
            if axis in flux.axes and flux.potential
        )

    def speed_in(self, axis: str, slope_of: Rewrite) -> Node:
        """The same for the terms with one derivative: an entry of the matrix of speeds."""
        return total_of(
            product(self._prepare(flux.factor), slope_of(self._prepare(flux.coefficient)))
            for flux in self._fluxes
            if axis in flux.axes and not flux.potential
        )
