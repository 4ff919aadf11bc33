"""The thin layer in which a density follows a jump in its cue.

Think of the jump as a smooth rise that is made ever steeper. The flux through it stays finite,
while diffusion and taxis each grow without bound. So in the limit those two balance:

    D(u, cue) du = coefficient(u, cue) d(cue)

Integrating that from one cell to the next gives the density there that is in balance with the one
here. Along the way each *ingredient* of the formulas, such as a map or a species that stays put,
goes linearly from its value in the one cell to that in the other. Formulas in an ingredient follow
it, so with a single ingredient the result does not depend on how it rises. With several it may, and
`landscape/taxis_jumps.py` refuses such a case.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import chain

from kernels.formulas.algebra import abs_of, larger, product, smaller, total_of
from kernels.formulas.analysis.near_zero import vanishes_with
from kernels.formulas.analysis.shapes import shape_of
from kernels.formulas.derivative import derivative
from kernels.formulas.integration import PROGRESS, solution, unknown
from kernels.formulas.language.calculus import Flux
from kernels.formulas.operations import STEPS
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
from kernels.grid.discretise.species import FORWARD, Species
from kernels.grid.discretise.stencils.differences import times

JUMPING = (*STEPS, "where", "mod")  # the operations that can make a jump
_LEAST_DENSITY = 1e-100  # stands for 0, where a coefficient over the density is 0 / 0
_MOST_GROWTH = 200.0  # of a density's logarithm, so that all stays finite
_BETWEEN_SWITCHES = 1 / 16  # of the way. A longer step could miss that a taxis is on for a while.
_OFF_THE_ENDS = 1e-15  # A formula may be singular in either cell, as the slope of sqrt(v) is at 0.


def shifted(formula: Node, axis: str, distance: Node) -> Node:
    """A formula in the coordinates, at that distance from the cell's centre."""
    return formula.replaced({Coordinate(axis): Coordinate(axis) + distance})


def ramp(value: Node, threshold: Node) -> Node:
    """0 up to the threshold, and 1 from twice that or for NaN. A switch that rises gradually keeps
    the rates continuous in time."""
    rising = call("where", call("less", value, threshold * 2), value / threshold - 1, 1)
    return call("where", call("less_equal", value, threshold), 0, rising)


def causes_of_jumps(tree: Node, jumping: set[Field]) -> set[Node]:
    """The innermost parts by which a formula may jump between two cells: maps, the species in
    `jumping`, and steps and steep functions of the coordinates."""
    if not tree.args:
        is_map = isinstance(tree, Placed) and not isinstance(tree, Coordinate | Field)
        return {tree} if is_map or tree in jumping else set()
    inner = set[Node]().union(*(causes_of_jumps(arg, jumping) for arg in tree.args))
    is_abrupt = tree.op in JUMPING or shape_of(tree.op).is_steep
    return inner or ({tree} if is_abrupt and tree.has(Coordinate) else set())


def jumping_species(species: Sequence[Species]) -> set[Field]:
    """Those that do not diffuse, and those that follow the gradient of something that may jump.
    If there are any, means and delays count too, since a delayed species jumps as it once did."""
    found = {Field(s) for s, each in enumerate(species) if not each.spreads(Field(s))}
    fields = {u for each in species for tree in each.formulas for u in tree.find(Field)}
    for _ in species:
        found |= {u for u in fields if u.species >= len(species) and found}
        found |= {
            Field(s)
            for s, each in enumerate(species)
            if any(f.potential and causes_of_jumps(f.potential, found) for f in each.fluxes)
        }
    return found


def _terms(species: Species, u: Field, axis: str) -> list[Flux]:
    """Its fluxes along an axis, with plain diffusion as one of them."""
    diffuses = not species.diffusion.is_constant or species.diffusion.constant()
    return [Flux(ONE, axis, species.diffusion, u)] * bool(diffuses) + species.fluxes_along(axis)


def _has_one_factor(terms: Sequence[Flux]) -> bool:
    return len({term.factor for term in terms if term.potential}) == 1


class Layer:
    """The balance of one species across the face toward the next cell along an axis.

    is_needed     whether a cue may jump, in a way that differences between cells would miss
    factor        that outside the derivatives, or None if the terms have different ones
    members       the species that are solved for together, this one first
    ingredients   all else that varies with place, each with the leaf that stands for it
    cues          those of them whose gradient is followed, and that may jump
    """

    def __init__(self, species: Sequence[Species], index: int, axis: str, spacing: Node) -> None:
        self._species, self._axis, self._spacing = species, axis, spacing
        self.toward, self.jumping, u = FORWARD[axis], jumping_species(species), Field(index)
        terms = _terms(species[index], u, axis)
        gradients = [term for term in terms if term.potential]
        self.factor = gradients[0].factor if _has_one_factor(terms) else None
        self.members = self._with_partners(u)
        self.ingredients: dict[Node, Node] = {}
        self.cues: list[Node] = []
        self._terms: list[list[Flux]] = []
        potentials = [term.potential for term in gradients if term.potential]
        # One gradient alone, or a sum of them with uniform coefficients, is exact as a difference.
        self.is_needed = (
            len(gradients) > 1
            and any(u in each.leaves for each in potentials)
            and any(tree.has(Placed) for term in gradients for tree in term.formulas[:2])
            and any(causes_of_jumps(each, self.jumping - {u}) for each in potentials)
        )
        if self.is_needed:
            self._find_ingredients()

    def _with_partners(self, u: Field) -> list[Field]:
        """The species, and those in its coefficients that have a layer of their own, as where two
        share the same room. Species that follow each other's gradients stay ingredients."""
        members, followed = [u], set[Node]()
        for member in members:  # The list grows on the way.
            for term in _terms(self._species[member.species], member, self._axis):
                followed |= term.potential.leaves - {member} if term.potential else set()
                for other in sorted(term.coefficient.find(Field) & self.jumping, key=repr):
                    if other.species >= len(self._species):
                        continue
                    theirs = self._species[other.species]
                    is_mobile = theirs.spreads(other)
                    if is_mobile and _has_one_factor(_terms(theirs, other, self._axis)):
                        members += [other] * (other not in members)
        return members if followed.isdisjoint(members) else [u]

    def _find_ingredients(self) -> None:
        """Write the members' terms in ingredients. An ingredient is as large a part as it can be,
        unless something within it is also used outside it: log(m) beside 1 + m has the ingredient
        m."""
        by_member = []
        for member in self.members:
            terms = _terms(self._species[member.species], member, self._axis)
            factors = {term.factor for term in terms if term.potential}
            by_member.append([term for term in terms if term.factor in factors])
        formulas = [tree for terms in by_member for term in terms for tree in term.formulas[1:]]

        def is_shared(part: Node) -> bool:
            others = (tree.replaced({part: ZERO}) for tree in formulas)
            causes = causes_of_jumps(part, self.jumping)
            return any(causes & causes_of_jumps(tree, self.jumping) for tree in others)

        def is_threshold(test: Node) -> bool:
            """Whether it switches as an ingredient passes a value on the way. Other tests say
            nothing of the way."""
            if test in self.ingredients or test.op in ("equal", "not_equal"):
                return False
            if test.op in ("and", "or", "not"):
                return any(map(is_threshold, test.args))
            return test.replaced(self.ingredients) != test or test.has(Field)

        def is_ingredient(part: Node, in_potential: bool) -> bool:
            if not part.leaves.isdisjoint(self.members):
                return False
            if part in self.ingredients or not part.args:
                return True
            if part.op in JUMPING and part.args[0].has(Placed):
                test = part.args[0] if part.op == "where" else part
                return in_potential or not is_threshold(test)
            return not part.has(Field) and not is_shared(part)

        def split(tree: Node, in_potential: bool) -> Node:
            def rule(part: Node) -> Node | None:
                if not part.has(Placed):
                    return part
                if not is_ingredient(part, in_potential):
                    return None
                leaf = Variable(f"ingredient {len(self.ingredients)}")
                return self.ingredients.setdefault(part, leaf)

            return tree.rewritten(rule)

        potentials = [[t.potential and split(t.potential, True) for t in ts] for ts in by_member]
        self.cues = [each for each in self.ingredients if causes_of_jumps(each, self.jumping)]
        self._terms = [
            [
                term._replace(coefficient=split(term.coefficient, False), potential=potential)
                for term, potential in zip(terms, theirs, strict=True)
            ]
            for terms, theirs in zip(by_member, potentials, strict=True)
        ]

    def roughness(self) -> Node:
        """1 where a cue jumps across the face, and 0 where the cells resolve all cues."""
        return reduce(larger, map(self.roughness_of, self.cues))

    def roughness_of(self, cue: Node) -> Node:
        toward = self.toward
        rise = cue.moved(toward) - cue
        before, after = rise.moved(times(toward, -1)), rise.moved(toward)
        is_formula = all(isinstance(leaf, Coordinate) for leaf in cue.find(Placed))
        if is_formula and cue.ops.isdisjoint(JUMPING):
            # It is known between the cells too. If it is smooth, half the way has half the rise.
            near, far = (shifted(cue, self._axis, self._spacing * share) for share in (0.25, 0.75))
            scale = larger(larger(abs_of(before), abs_of(after)), abs_of(rise))
            rough = ramp(abs_of(far - near - rise * 0.5), scale * 0.01)
        else:
            bend = call("max", abs_of(rise - before), abs_of(after - rise))
            rough = ramp(bend, abs_of(rise) * 0.25)
        return call("where", rise, rough, 0)

    def balanced(
        self,
        forward: bool,
        is_wanted: Node,
        in_cells: Callable[[Node], tuple[Node, Node]],
        late: Node | None = None,
    ) -> Node:
        """The density in the next cell that is in balance with this cell's; or, unless `forward`,
        the other way round. `in_cells` gives an ingredient or a member in this cell and the next.
        The ingredient that is `late` rises as the cube of the way gone."""
        order = 1 if forward else -1
        gone = smaller(larger(PROGRESS, ONE * _OFF_THE_ENDS), ONE * (1 - _OFF_THE_ENDS))
        values, rises = {}, {}
        for part, leaf in self.ingredients.items():
            first, last = in_cells(part)[::order]
            share, pace = (gone * gone * gone, gone * gone * 3) if part == late else (gone, ONE)
            values[leaf], rises[leaf] = (
                first * (1 - share) + last * share,
                product(last - first, pace),
            )
        slopes, units, results = [], [], []
        for k, (u, terms) in enumerate(zip(self.members, self._terms, strict=True)):
            first, last = in_cells(u)[::order]
            diffusivity, pushes = _balance(terms, u, rises, self._spacing * order)
            if all(vanishes_with(each, u) for each in pushes):
                # The unknown is the logarithm of the density's growth, which keeps it positive.
                bounded = smaller(larger(unknown(k), ONE * -_MOST_GROWTH), ONE * _MOST_GROWTH)
                size = larger(abs_of(first), ONE * _LEAST_DENSITY)
                if self._species[u.species].signed:
                    size = call("where", call("less", first, 0), -size, size)
                values[u] = size * call("exp", bounded)
                slopes.append(-total_of(_per_head(each, u) for each in pushes) / diffusivity)
                units.append(ONE)
                results.append(first * call("exp", bounded))
            else:  # It is the density's change, in units of the two cells' densities.
                size = larger(abs_of(first) + abs_of(last), ONE * _LEAST_DENSITY)
                values[u] = first + size * unknown(k)
                slopes.append(-total_of(pushes) / diffusivity)
                units.append(ONE / size)
                results.append(values[u])
        slopes = [product(s.replaced(values), unit) for s, unit in zip(slopes, units, strict=True)]
        has_switch = any(not t.coefficient.ops.isdisjoint(JUMPING) for t in chain(*self._terms))
        found = solution(slopes, is_wanted, _BETWEEN_SWITCHES if has_switch else 1.0)
        return results[0].replaced({unknown(0): found})


def _balance(
    terms: Sequence[Flux], u: Field, rises: Mapping[Node, Node], distance: Node
) -> tuple[Node, list[Node]]:
    """Write the terms' sum as diffusivity * du + the sum of some pushes, given the rises of the
    ingredients and the distance over which a drift acts."""
    diffusivities, pushes = [], []
    for term in terms:
        driving = distance
        if potential := term.potential:
            diffusivities.append(product(term.coefficient, derivative(potential, u)))
            driving = total_of(product(derivative(potential, k), rise) for k, rise in rises.items())
        pushes.append(product(term.coefficient, driving))
    return total_of(diffusivities), [each for each in pushes if each != ZERO]


def _per_head(push: Node, u: Field) -> Node:
    """push / u, for one that vanishes with u. If it is linear, u cancels."""
    slope = derivative(push, u)
    return push / u if u in slope.leaves or not push.ops.isdisjoint(STEPS) else slope


def relaxing_flux(ours: Node, theirs: Node, rate: Node, most: Node) -> Node:
    """A flux that is 0 just where two cells are in balance, and else moves them toward it.

    `ours` is what this cell has above the density in balance with the next, and `theirs` what the
    next cell lacks of the density in balance with this one. Moving 1 / (1 / ours + 1 / theirs)
    would about settle both, and the flux moves that at `rate`. Neither is used up faster than at
    the rate `most`, so no cell is overdrawn or overfilled. For a linear taxis this is Scharfetter
    and Gummel's flux.
    """
    a, b = abs_of(ours), abs_of(theirs)
    amount = smaller(rate / (ONE / a + ONE / b), most * smaller(a, b))
    return amount * ((call("sign", ours) + call("sign", theirs)) * 0.5)
