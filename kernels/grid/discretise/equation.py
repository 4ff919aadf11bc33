"""Sorts a typed `equation` into a reaction, plain diffusion and other fluxes.

Plain diffusion has faster stencils, of higher order too. Recognising it in any spelling, such as
laplace(2 * u) or div(2 * grad(u)), gives a model the same kernel as if it had been typed as
`reaction` and `diffusion`. Each other term gets its `Reading`, which says what it means at a wall.
"""

from collections.abc import Sequence
from dataclasses import replace

from kernels.formulas.algebra import factors_of, product, sum_of_products, total_of
from kernels.formulas.analysis.near_zero import vanishes_with
from kernels.formulas.language.calculus import Flux, Reading, by_derivative
from kernels.formulas.tree import ONE, ZERO, Field, Node, Placed
from kernels.grid.discretise.species import Species


def sorted_terms(equation: Node, u: Field, axes: str) -> tuple[Node, Node, tuple[Flux, ...]]:
    """The reaction, the plain diffusivity and the other fluxes in the equation of the species u."""
    reaction, derivatives = by_derivative(equation, axes)
    spreads = any(
        flux.potential and u in flux.potential.leaves for each in derivatives for flux in each
    )
    diffusivities, others = [], []
    for parts in derivatives:
        reading = _reading(parts, u, spreads)
        for factor, along, coefficient, potential, _ in parts:
            # A factor that is the same everywhere moves inside the derivative.
            uniform, outside = _by_uniformity(factors_of(factor))
            coefficient = product(uniform, coefficient)
            if potential and outside == ONE and along == axes:
                slope, rest = _linear_part(potential, u)
                if rest == ZERO or u not in rest.leaves | coefficient.leaves:
                    diffusivities.append(product(coefficient, slope))
                    potential = potential if slope == ZERO else rest
            if potential is None or potential.has(Placed):
                others.append(Flux(outside, along, coefficient, potential, reading))
    return reaction, total_of(diffusivities), tuple(others)


def _reading(parts: list[Flux], u: Field, spreads: bool) -> Reading:
    """How walls read one typed derivative in the equation of u. `parts` are its fluxes, and
    `spreads` says whether u has diffusion of any kind."""
    factor, _, operand, potential, _ = parts[0]
    varies = factor.has(Placed)
    if varies and all(u not in tree.leaves for part in parts for tree in part.formulas[1:]):
        return Reading.SLOPE  # u * ddx(height), a * laplace(v)
    if potential or (factor.is_constant and not factor.constant()):
        return Reading.FLUX
    if varies and operand == u:
        return Reading.SLOPE
    if varies:  # ddx(area * speed * u) / area is a flux, but a * ddx(u^2) could be either.
        return Reading.EITHER if operand.find(Placed) == {u} else Reading.FLUX
    if isinstance(operand, Field) or not operand.has(Field):
        return Reading.EITHER  # ddx(u), ddx(v), ddx(height)
    # A pressure, as in ddx(p / density), stands in a flux but does not end at a wall.
    return Reading.FLUX if spreads or vanishes_with(operand, u) else Reading.EITHER


def with_waves_undecided(species: Sequence[Species]) -> list[Species]:
    """The same species, but with the terms of wave equations read as ambiguous.

    Two species that do not diffuse, and that each have the other's first derivative, carry waves.
    Waves need a boundary condition, which reading those terms as slopes would not supply. So the
    case must give one.
    """

    def drivers(s: int) -> set[int]:
        """If species s does not diffuse: the other species whose first derivatives it has."""
        if species[s].spreads(Field(s)):
            return set()
        drifts = (flux for flux in species[s].fluxes if not flux.potential)
        found = {leaf.species for flux in drifts for leaf in flux.coefficient.find(Field)}
        return (found - {s}) & set(range(len(species)))

    def read(s: int, flux: Flux) -> Flux:
        partners = {Field(q) for q in drivers(s) if s in drivers(q)}
        is_wave = flux.is_slope and not flux.potential and partners & flux.coefficient.leaves
        return flux._replace(reading=Reading.EITHER) if is_wave else flux

    return [
        replace(each, fluxes=tuple(read(s, flux) for flux in each.fluxes))
        for s, each in enumerate(species)
    ]


def as_begun_before(species: Species, u: Field) -> Species:
    """The species with the walls of releases before 0.3, so that their runs resume unchanged. Those
    walls stopped every term, except a species times the first derivative of something other than u.
    """

    def read(flux: Flux) -> Flux:
        is_slope = flux.factor.has(Field) and u not in flux.coefficient.leaves
        is_slope = is_slope and not flux.potential
        return flux._replace(reading=Reading.SLOPE if is_slope else Reading.FLUX)

    return replace(species, fluxes=tuple(map(read, species.fluxes)))


def _by_uniformity(factors: list[Node]) -> tuple[Node, Node]:
    """The product of the factors that are the same everywhere, and that of the others."""
    placed = [factor for factor in factors if factor.has(Placed)]
    return product(*(factor for factor in factors if factor not in placed)), product(*placed)


def _linear_part(potential: Node, u: Field) -> tuple[Node, Node]:
    """Write the potential as slope * u + rest, with a slope that is the same everywhere."""
    terms = [_by_uniformity(factors) for factors in sum_of_products(potential, [])]
    slope = total_of(uniform for uniform, placed in terms if placed == u)
    return slope, total_of(product(*term) for term in terms if term[1] != u)
