"""What transport, means and delays do to a small wave, with the coefficients frozen at one cell's
values.

This is von Neumann's analysis. Linearised about the cell's state, a disturbance exp(i k x) of all
species obeys

    dv/dt = (J - k² D + i k S) v

where J is the reactions' Jacobian, D the diffusion matrix and S the matrix of speeds. Here D and S
are made as trees. They give the spatial part of the stability bounds in `linearisation`, at the
grid's shortest wave. They also show whether the equations are ill-posed, so that ever shorter waves
grow ever faster.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial, reduce

from kernels.formulas.algebra import abs_of, larger, product, total_of
from kernels.formulas.derivative import derivative
from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import ONE, ZERO, Field, Node, Parameter, call
from kernels.grid.discretise.derived import Derived, HabitatMean, NearMean
from kernels.grid.discretise.species import Species
from kernels.grid.discretise.stencils.faces import Rewrite
from kernels.grid.discretise.stencils.transport import Transport
from kernels.grid.indicators.linearisation import SpatialJacobians, near_zero
from kernels.grid.indicators.spectra import (
    Matrix,
    imaginary_eigenvalue,
    matrix_of,
    negative_eigenvalue,
)


def diffusion_matrix(
    species: Sequence[Species],
    transports: Sequence[Transport],
    axis: str,
    prepare: Rewrite = lambda tree: tree,
) -> Matrix:
    """The matrix D along an axis: entry [s][q] says how the flux of s follows the gradient of q.
    The derivative of a root counts as 0 where its argument is 0."""

    def entry(s: int, q: int) -> Node:
        other = transports[s].diffusivity_in(axis, lambda tree: derivative(tree, Field(q), ZERO))
        return total_of([prepare(species[s].diffusion) if s == q else ZERO, other])

    return matrix_of(entry, len(species))


def imaginary_speeds(
    species: Sequence[Species],
    transports: Sequence[Transport],
    axis: str,
    prepare: Rewrite = lambda tree: tree,
) -> list[Node]:
    """By species, roughly the imaginary part of an eigenvalue of S along an axis.

    A wave grows at its wavenumber times that, so above 0 the equations are ill-posed. A species
    that diffuses is left out, since it has no part in the shortest waves.
    """
    spreading = diffusion_matrix(species, transports, axis, prepare)

    def entry(s: int, q: int) -> Node:
        speed = transports[s].speed_in(axis, lambda tree: derivative(tree, Field(q), ZERO))
        damping = total_of([spreading[s][s], spreading[q][q]])
        return speed if ZERO in (speed, damping) else call("where", damping, 0, speed)

    return imaginary_eigenvalue(matrix_of(entry, len(species)))


class FourierModes:
    """The analysis for one system. `prepare` is applied to each formula, as in `Transport`.
    `is_transported` says whether any species has a flux besides plain diffusion."""

    def __init__(
        self,
        species: Sequence[Species],
        transports: Sequence[Transport],
        derived: Mapping[Field, Derived],
        spacing: float,
        prepare: Rewrite,
    ) -> None:
        self._species, self._transports, self._prepare = species, transports, prepare
        self._means = {k: f for k, f in derived.items() if isinstance(f, HabitatMean | NearMean)}
        self._delayed = {k: f for k, f in derived.items() if isinstance(f, Delayed)}
        self._per_cell = ONE / Parameter("spacing", spacing)
        self._axes = sorted({"x", *(axis for each in transports for axis in each.axes)})
        self.is_transported = any(each.fluxes for each in species)

    def ill_posedness(self, s: int) -> Node:
        """A tree for a rate that is positive where the equations are ill-posed. It is ZERO if that
        cannot change with time, since it is then checked before the run."""
        if not self.is_transported:
            diffusion = self._species[s].diffusion
            trees = [ZERO if diffusion.is_static else -self._prepare(diffusion)]
        else:
            trees = [each[s] for each in self._growth_of_short_waves if not each[s].is_static]
        return product(reduce(larger, trees or [ZERO]), self._per_cell * self._per_cell)

    @cached_property
    def _growth_of_short_waves(self) -> list[list[Node]]:
        """For each axis and each of the two matrices, the test's trees by species. All have the
        units of a diffusivity."""
        found = []
        for axis in self._axes:
            along = self._species, self._transports, axis, self._prepare
            found.append(negative_eigenvalue(diffusion_matrix(*along)))
            found.append([product(each, ONE / self._per_cell) for each in imaginary_speeds(*along)])
        # Adaptive stages take densities a little below zero, which proves nothing.
        floors = {
            Field(s): larger(Field(s), ZERO)
            for s, each in enumerate(self._species)
            if not each.signed
        }
        return [[tree.replaced(floors) for tree in trees] for trees in found]

    def jacobians(
        self, increments: Sequence[Node], plain_damping: Sequence[Node], step: Node
    ) -> SpatialJacobians:
        """The spatial terms' part in the Jacobian of a step. `increments` and `plain_damping` are
        each species' `Terms.increment` and `Terms.damping`."""
        count, species = len(increments), range(len(increments))

        def shortest(s: int, slope_of: Rewrite) -> Node:
            """4 D dt / dx², summed over the axes: the damping of the shortest wave."""
            total = total_of(
                self._transports[s].diffusivity_in(axis, slope_of) for axis in self._axes
            )
            return product(step * self._per_cell * self._per_cell * 4, total)

        def by_diffusion(s: int, q: int) -> Node:
            return shortest(s, lambda tree: derivative(tree, Field(q), near_zero(q)))

        def own(s: int) -> Node:
            slope_of = partial(self._through_means, of=Field(s), near=near_zero(s), short=True)
            by_means = shortest(s, slope_of)
            return total_of([plain_damping[s], by_diffusion(s, s), abs_of(by_means)])

        def by_advection(s: int, q: int) -> Node:
            slope_of = partial(derivative, leaf=Field(q), near=near_zero(q))
            speeds = [self._transports[s].speed_in(axis, slope_of) for axis in self._axes]
            return product(step * self._per_cell, total_of(speeds))

        return SpatialJacobians(
            list(map(own, species)),
            [product(step, self._transports[s].courant(near_zero(s))) for s in species],
            matrix_of(lambda s, q: ZERO if s == q else by_diffusion(s, q), count),
            matrix_of(lambda s, q: ZERO if s == q else by_advection(s, q), count),
            matrix_of(
                lambda s, q: self._through_means(increments[s], Field(q), near_zero(q)), count
            ),
            matrix_of(lambda s, q: self._through_delays(increments[s], q), count),
        )

    def _through_delays(self, tree: Node, q: int) -> Node:
        """The sum of a formula's absolute derivatives by each delayed copy of species q."""
        earlier = [leaf for leaf, field in self._delayed.items() if field.species == q]
        return total_of(
            abs_of(self._total_derivative(tree, leaf, near_zero(q))) for leaf in earlier
        )

    def _total_derivative(self, tree: Node, of: Field, near: Node, short: bool = False) -> Node:
        """A formula's derivative by a field, both directly and by way of means."""
        return total_of([derivative(tree, of, near), self._through_means(tree, of, near, short)])

    def _through_means(self, tree: Node, of: Field, near: Node, short: bool = False) -> Node:
        """A formula's derivative by a field, by way of the means that it uses.

        A mean passes on a uniform disturbance in whole. Of a `short` wave, a mean over the habitat
        passes on nothing, and one over a disc at most about the share of its weight that its
        heaviest column has.
        """
        slopes = []
        for leaf, mean in self._means.items():
            share = ZERO if short else ONE
            if short and isinstance(mean, NearMean):
                columns = mean.weights.sum(axis=0)
                share = Parameter(
                    f" share {leaf}", columns.max() / (2 * columns.sum() - columns[0])
                )
            if leaf in tree.leaves:
                inner = self._total_derivative(mean.operand, of, near, short)
                slopes.append(product(derivative(tree, leaf), share, inner))
        return total_of(slopes)
