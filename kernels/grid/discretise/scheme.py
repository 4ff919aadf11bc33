"""Discretises a system in space (the method of lines): for each species, trees for its change in
one cell.

For a species u with the reaction f and a uniform diffusivity D, one Euler step at order 2 is

    u + D dt / dx² (sum of neighbours - 2 ndim u) + dt f

Varying diffusivities, other fluxes and open edges add their terms from `stencils` and `boundaries`.
The leaves of these trees are fields at offsets from the cell, constants, the time, and *planes*:
arrays that hold a part which depends on place alone, and so is computed once.

A `Scheme` is all that the kernels and the time stepping know of a model. Besides these trees it has
their Jacobian, the formulas that may have events, and how far the stencil reaches.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add, mul
from typing import NamedTuple

from kernels.formulas.algebra import larger, product, sum_of_products, total_of
from kernels.formulas.analysis.near_zero import is_non_lipschitz
from kernels.formulas.analysis.switches import can_hide, cancellation_scale, switches_in
from kernels.formulas.language.distant import Delayed
from kernels.formulas.passes import HoistPlanes
from kernels.formulas.tree import ONE, ZERO, Field, Node, Offset, Parameter, Plane, call
from kernels.grid.discretise.boundaries.sources import OpenEdges
from kernels.grid.discretise.derived import (
    Derived,
    Faces,
    HabitatMean,
    NearMean,
    Random,
    margins_of,
)
from kernels.grid.discretise.habitat import Habitat
from kernels.grid.discretise.noise import Noise, with_real_roots
from kernels.grid.discretise.species import SIDES, Species, defined_below_zero
from kernels.grid.discretise.stencils.differences import WEIGHTS, times
from kernels.grid.discretise.stencils.diffusion import UNDEFINED, Diffusion
from kernels.grid.discretise.stencils.transport import FORWARD, Transport
from kernels.grid.indicators.fourier_modes import FourierModes
from kernels.grid.indicators.linearisation import Linearisation
from kernels.grid.stepping.methods import ADAPTIVE

HABITAT = Plane(0)  # Where there is a mask, this is 0 outside it.
SHARE = Plane(1)  # Where that cuts cells, this is each one's share of habitat.
# A cell's noise grows as its share shrinks, but only to here, so that it does not shorten the step.
_LEAST_NOISY_SHARE = 0.25

Product = tuple[Node, Node]  # two factors, kept apart for a fused multiply-add


class Terms(NamedTuple):
    """One species' trees. The first two use no planes, so they can be evaluated anywhere."""

    rate: Node  # of change, with all terms
    outflow: Node  # the rate at which diffusion, edges and a steady drift empty a cell
    increment: Node  # dt times the reaction and the open edges
    damping: Node  # a bound on dt times the rate at which diffusion flattens the shortest wave
    change: Node  # dt times the rate
    euler: Node  # the value a step later, before noise and the floor; NaN where dt is too long


class Scheme:
    """A system of species, discretised on a grid.

    `habitat` is None if there is no mask. `distant` has the means and delays that the formulas
    use. For the method ADAPTIVE, `step` is 1, so that whatever is "dt times a rate" is the rate
    itself.
    """

    def __init__(
        self,
        species: Sequence[Species],
        habitat: Habitat | None,
        ndim: int,
        spacing: float,
        step: float,
        method: str,
        order: int = 2,
        distant: Mapping[Field, Derived] = {},
    ) -> None:
        self.species, self.masked, self.ndim = species, habitat is not None, ndim
        self.is_cut = bool(habitat and habitat.is_cut)
        self.step, self.method, self.sides = step, method, list(SIDES)[: 2 * ndim]
        self._step, self._spacing = Parameter("step", step), Parameter("spacing", spacing)
        self.order, self.is_adaptive = order, method == ADAPTIVE
        self._as_evaluated = species
        if self.is_adaptive:
            self._as_evaluated, distant = defined_below_zero(species, distant)
        self._diffusion = Diffusion(
            self._as_evaluated, habitat, ndim, self._spacing, self._step, order, self.is_adaptive
        )
        self.edges = OpenEdges(self._diffusion)
        self._hoist = HoistPlanes()
        if habitat:
            # This makes HABITAT. The factor keeps formulas from sharing that plane, whose values
            # may later become the numbers of the habitat's patches.
            self._hoist.take(habitat.inside * Parameter(" habitat", 1.0))
            if habitat.is_cut:
                self._hoist.take(habitat.share)  # This makes SHARE.
        self.derived = {leaf: self._hoisted(field) for leaf, field in distant.items()}
        self.transports = [
            Transport(self._diffusion, s, HABITAT if habitat else None, self._hoist)
            for s in range(len(species))
        ]
        self.modes = FourierModes(species, self.transports, self.derived, spacing, self._hoist)
        self._factors_seen: dict[Node, int] = {}
        self.terms = [self._discretise(index) for index in range(len(species))]
        self.noises = {s: self._noise(s) for s, each in enumerate(species) if each.noise}
        self.signed_fields = {Field(s) for s, each in enumerate(species) if each.signed}
        self.switched_formulas = [self._switched_formulas(each) for each in species]
        self.cancellation_scale = [
            self._hoist(cancellation_scale(each.reaction)) if self.is_adaptive else ZERO
            for each in self._as_evaluated
        ]

        on_edges = {self._hoist(tree) for tree in self.edges.balanced_parts(self.sides)}
        increments = [each.increment for each in self.terms]
        self.linearisation = Linearisation(
            increments,
            self.modes.jacobians(increments, [each.damping for each in self.terms], self._step),
            [index for index, each in enumerate(species) if each.signed],
            flat=on_edges,
        )
        # Adaptive steps must measure this, since their formulas keep diffusivities at 0 or above.
        self.ill_posedness = [
            self.modes.ill_posedness(s) if self.is_adaptive else ZERO for s in range(len(species))
        ]
        self.planes = list(self._hoist.parts)  # the formula of each
        read = [each.euler for each in self.terms] + [
            tree for each in self.noises.values() for tree in each if tree
        ]
        read += [tree for kind in self.linearisation.peaks for tree in kind]
        # The reach is how many cells away a stage reads. Unused derived fields are dropped.
        self.margins, self.reach = margins_of(read, self.derived)
        self.derived = {leaf: self.derived[leaf] for leaf in self.margins}

    @property
    def row_reach(self) -> int:
        """The rows read above and below: none on a line."""
        return self.reach * (self.ndim - 1)

    @cached_property
    def local_reach(self) -> int:
        """The reach of the rates alone, with means and delays taken as known."""
        return margins_of([each.rate for each in self.terms], {})[1]

    @cached_property
    def non_lipschitz(self) -> list[bool]:
        """By species, whether its exact solution can reach zero in finite time, as under a loss of
        sqrt(u)."""
        return [is_non_lipschitz(each.reaction, Field(s)) for s, each in enumerate(self.species)]

    @cached_property
    def keeps_mass(self) -> list[bool]:
        """By species, whether it is a density that drift or taxis carries, and whose exact solution
        stays positive. An undershoot is then a numerical error, and raising it to zero would add
        mass."""
        return [
            transport.is_carried and not (each.signed or abrupt or each.may_pass_zero(Field(s)))
            for s, (each, transport, abrupt) in enumerate(
                zip(self.species, self.transports, self.non_lipschitz, strict=True)
            )
        ]

    @cached_property
    def delays(self) -> list[Delayed]:
        return [field for field in self.derived.values() if isinstance(field, Delayed)]

    @cached_property
    def spare_field(self) -> Field:
        """The first field after the species and the derived ones. It serves as scratch space."""
        return self._next_field()

    @cached_property
    def rounds_of_means(self) -> int:
        """How deeply means over the whole habitat are nested. Each level needs a sum over all ranks
        before the next can begin."""
        depths: dict[int, int] = {}
        for leaf, field in self.derived.items():
            if isinstance(field, HabitatMean | NearMean):
                inner = [depths.get(each.species, 0) for each in field.operand.find(Field)]
                depths[leaf.species] = max(inner, default=0) + isinstance(field, HabitatMean)
        return max(depths.values(), default=0)

    @property
    def needs_single_steps(self) -> bool:
        """Whether a deep halo is not enough to take several steps at once, since a step also needs
        a global mean or the history of a delay."""
        return bool(self.rounds_of_means or self.delays)

    def switches(self, s: int) -> list[Node]:
        """The switches in all of a species' formulas that an adaptive step watches."""
        reaction, others = self.switched_formulas[s]
        watched = filter(None, (reaction, *others))
        return [switch for tree in watched for switch in switches_in(tree, self.signed_fields)]

    def _hoisted(self, field: Derived) -> Derived:
        """A mean with its operand prepared as the rates are: with planes, and times each cell's
        share of habitat."""
        if not isinstance(field, HabitatMean | NearMean):
            return field
        operand = product(SHARE if self.is_cut else ONE, self._hoist(field.operand))
        return replace(field, operand=self._in_habitat(operand))

    def _in_habitat(self, tree: Node) -> Node:
        return call("where", HABITAT, tree, 0) if self.masked else tree

    def _next_field(self) -> Field:
        last = max((leaf.species for leaf in self.derived), default=len(self.species) - 1)
        return Field(last + 1)

    def _derive(self, field: Derived) -> Field:
        """Register a derived field, and return its leaf."""
        self.derived[leaf := self._next_field()] = field
        return leaf

    def _discretise(self, index: int) -> Terms:
        """One species' trees: diffusion first, to which transport and each term of the source are
        added."""
        each, u = self._as_evaluated[index], Field(index)
        by_side = {side: self._diffusion.links(index, side) for side in self.sides}
        links = {
            times(SIDES[side], k + 1): by_side[side][k]
            for k in range(self.order // 2)
            for side in self.sides
        }
        pace, gain, loss, _, slowing = self.edges.source(index)
        reaction = product(slowing, each.reaction)
        source = reaction + gain - loss * u if (gain, loss) != (ZERO, ZERO) else reaction
        outflow, paced = product(pace, _outflow_rate(links)) + loss, self._hoist(pace)
        numbers = self._diffusion_numbers(links)
        products = [self._product(factors) for factors in sum_of_products(source, [self._step])]

        euler: Node
        if each.diffusion == ZERO and each.fluxes:
            euler, change = u, ZERO
        elif each.diffusion.is_constant and not self.masked and outflow.is_static:
            # All links are alike, so the plain Laplacian serves.
            number = each.diffusion * self._step / (self._spacing * self._spacing)
            number, spread = number * WEIGHTS[self.order][0], self._laplacian(u)
            euler, change = call("multiply_add", number, spread, u), number * spread
        else:
            change = product(paced, _in_pairs(_flows(u, numbers)))
            euler = u + change
        moved = [(product(self._step, paced), self._transported(index))] if each.fluxes else []
        for factors in (*moved, *products):
            euler, change = (call("multiply_add", *factors, tree) for tree in (euler, change))
        # A step that takes more than a cell holds gives NaN, as does an ill-posed system.
        if not outflow.is_static:  # If it is, it has been checked before the run.
            leaving = product(paced, _outflow_rate(numbers)) + self._hoist(loss * self._step)
            tests = call("greater_equal", leaving, 0), call("less_equal", leaving, 1 + 1e-12)
            euler = call("where", call("and", *tests), euler, UNDEFINED)
        if (
            self.modes.is_transported
            and not (backward := self.modes.ill_posedness(index)).is_static
        ):
            euler = call("where", call("greater", backward * self._step, 1e-12), UNDEFINED, euler)
        anywhere = self.edges.transports[index]
        drift = anywhere.courant(None)
        return Terms(
            rate=total_of(
                [
                    sum((product(pace, flow) for flow in _flows(u, links)), source),
                    product(pace, anywhere.rate()),
                ]
            ),
            outflow=total_of([outflow, product(drift, ONE * 2) if drift.is_static else ZERO]),
            increment=reduce(add, (left * right for left, right in products)),
            damping=product(paced, _outflow_rate(numbers)) * 2,
            change=self._in_habitat(change),
            euler=self._in_habitat(euler),
        )

    def _transported(self, index: int) -> Node:
        """The rate of change by taxis, drift and the like. The flux through each face becomes a
        derived field, so that its two cells do not both compute it."""
        transport, gains = self.transports[index], []
        for axis in transport.axes:
            if (flux := transport.shared_face(axis)) != ZERO:
                face = self._derive(Faces(flux, FORWARD[axis]))
                gains.append(face.moved(times(FORWARD[axis], -1)) - face)
        return total_of([*gains, transport.rate(shared=False)])

    def _noise(self, index: int) -> Noise:
        """White noise averaged over a cell and a step has the variance amplitude² dt / volume."""
        each, volume = self.species[index], product(*[self._spacing] * self.ndim)
        assert each.noise
        if self.is_cut and (habitat := self._diffusion.habitat):
            volume = volume * larger(habitat.share, ONE * _LEAST_NOISY_SHARE)
        amplitude = self._hoist(with_real_roots(each.noise) * call("sqrt", self._step / volume))
        normal, vanishes = self._derive(Random(index)), each.noise_vanishes_with(Field(index))
        exponential = self._derive(Random(index, is_exponential=True)) if vanishes else None
        return Noise(self._in_habitat(amplitude), normal, exponential)

    def _switched_formulas(self, species: Species) -> tuple[Node | None, list[Node]]:
        """The formulas that an adaptive step must watch for events: the species' reaction or None,
        and a list of its others."""

        def watched(tree: Node) -> Node | None:
            return self._hoist(tree) if can_hide(tree, self.signed_fields) else None

        if not self.is_adaptive:
            return None, []
        others = [tree for tree in species.formulas if tree != species.reaction]
        for leaf, field in reversed(self.derived.items()):
            is_used = any(leaf in tree.leaves for tree in (species.reaction, *others))
            if is_used and isinstance(field, HabitatMean | NearMean):
                others.append(field.operand)
        return watched(species.reaction), list(filter(None, map(watched, others)))

    def _laplacian(self, u: Node) -> Node:
        """The Laplacian times dx², over the nearest link's weight. It is exactly 0 for a flat
        field."""
        rings = [
            _in_pairs([u.moved(times(SIDES[side], k + 1)) for side in self.sides])
            for k in range(self.order // 2)
        ]
        total, *others = (call("multiply_add", -len(self.sides), u, ring) for ring in rings)
        nearest, *further = WEIGHTS[self.order]
        for weight, other in zip(further, others, strict=True):
            total = call("multiply_add", weight / nearest, other, total)
        return total

    def _diffusion_numbers(self, links: dict[Offset, Node]) -> dict[Offset, Node]:
        """D dt / dx² for each link. Where that is a plane, the opposite link reads the same plane
        in the neighbour's cell."""
        numbers: dict[Offset, Node] = {}
        for offset, link in links.items():
            facing = numbers.get(times(offset, -1))
            is_shared = isinstance(facing, Plane)
            numbers[offset] = (
                facing.moved(offset) if facing and is_shared else self._hoist(link * self._step)
            )
        return numbers

    def _product(self, factors: list[Node]) -> Product:
        """One term of a source as two factors, for a fused multiply-add. The first gathers all that
        is constant in time, dt among it, so that it is computed once."""
        static = reduce(mul, (factor for factor in factors if factor.is_static))
        changing = [factor for factor in factors if not factor.is_static]
        if len(changing) == 2 and changing[1].op == "multiply_add":
            slope, variable, intercept = changing[1].args
            if slope.is_static and intercept.is_static:  # c (a u + b) as (c a) u + c b
                linear = call("multiply_add", static * slope, variable, static * intercept)
                return self._hoist(changing[0]), self._hoist(linear)
        # In one order, so that a product that two species share is computed once.
        changing.sort(key=lambda f: self._factors_seen.setdefault(f, len(self._factors_seen)))
        return self._hoist(static), reduce(mul, map(self._hoist, changing or [ONE]))


def _flows(u: Node, conductances: dict[Offset, Node]) -> list[Node]:
    return [each * (u.moved(offset) - u) for offset, each in conductances.items()]


def _outflow_rate(conductances: dict[Offset, Node]) -> Node:
    """The sum over the links that span an odd number of cells. The shortest wave, which alternates
    in sign, flows only through these."""
    return reduce(add, (each for offset, each in conductances.items() if sum(offset) % 2))


def _in_pairs(by_side: list[Node]) -> Node:
    """The sum, with opposite sides added first. That keeps a mirror-symmetric field exactly
    symmetric."""
    return reduce(add, map(add, by_side[::2], by_side[1::2]))
