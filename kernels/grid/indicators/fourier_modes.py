"""What transport and means do to a small wave in one cell, as trees."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial, reduce

from kernels.formulas.algebra import abs_of, larger, product, total_of
from kernels.formulas.derivative import derivative
from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import ONE, ZERO, Field, Node, Parameter, call
from kernels.grid.discretise.derived import Derived, HabitatMean, NearMean
from kernels.grid.discretise.species import Species
from kernels.grid.discretise.stencils.transport import Rewrite, Transport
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
    """Along an axis: how each species' flux follows the gradient of each. A root's slope counts as
    0 where its argument is."""

    def entry(s: int, q: int) -> Node:
        other = transports[s].spreading(axis, lambda tree: derivative(tree, Field(q), ZERO))
        return total_of([prepare(species[s].diffusion) if s == q else ZERO, other])

    return matrix_of(entry, len(species))


def imaginary_speeds(
    species: Sequence[Species],
    transports: Sequence[Transport],
    axis: str,
    prepare: Rewrite = lambda tree: tree,
) -> list[Node]:
    """For each species, about the imaginary part of the speed of the waves that it carries with
    others. A wave grows at its wavenumber times that, so above 0 the equations are ill-posed. A
    species that diffuses has no part in the shortest waves."""
    spreading = diffusion_matrix(species, transports, axis, prepare)

    def entry(s: int, q: int) -> Node:
        speed = transports[s].drifting(axis, lambda tree: derivative(tree, Field(q), ZERO))
        damping = total_of([spreading[s][s], spreading[q][q]])
        return speed if ZERO in (speed, damping) else call("where", damping, 0, speed)

    return imaginary_eigenvalue(matrix_of(entry, len(species)))


class FourierModes:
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
        """A rate that is above 0 where the equations are ill-posed, or 0 if that cannot change."""
        if not self.is_transported:
            diffusion = self._species[s].diffusion
            trees = [ZERO if diffusion.is_static else -self._prepare(diffusion)]
        else:
            trees = [each[s] for each in self._backwardness if not each[s].is_static]
        return product(reduce(larger, trees or [ZERO]), self._per_cell * self._per_cell)

    @cached_property
    def _backwardness(self) -> list[list[Node]]:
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
        self, increments: Sequence[Node], spreading: Sequence[Node], step: Node
    ) -> SpatialJacobians:
        """`spreading` is that of plain diffusion."""
        count, species = len(increments), range(len(increments))

        def shortest(s: int, slope_of: Rewrite) -> Node:
            total = total_of(self._transports[s].spreading(axis, slope_of) for axis in self._axes)
            return product(step * self._per_cell * self._per_cell * 4, total)

        def crossing(s: int, q: int) -> Node:
            return shortest(s, lambda tree: derivative(tree, Field(q), near_zero(q)))

        def own(s: int) -> Node:
            slope_of = partial(self._through_means, of=Field(s), near=near_zero(s), short=True)
            by_means = shortest(s, slope_of)
            return total_of([spreading[s], crossing(s, s), abs_of(by_means)])

        def carrying(s: int, q: int) -> Node:
            slope_of = partial(derivative, leaf=Field(q), near=near_zero(q))
            speeds = [self._transports[s].drifting(axis, slope_of) for axis in self._axes]
            return product(step * self._per_cell, total_of(speeds))

        return SpatialJacobians(
            list(map(own, species)),
            [product(step, self._transports[s].courant(near_zero(s))) for s in species],
            matrix_of(lambda s, q: ZERO if s == q else crossing(s, q), count),
            matrix_of(lambda s, q: ZERO if s == q else carrying(s, q), count),
            matrix_of(
                lambda s, q: self._through_means(increments[s], Field(q), near_zero(q)), count
            ),
            matrix_of(lambda s, q: self._through_delays(increments[s], q), count),
        )

    def _through_delays(self, tree: Node, q: int) -> Node:
        earlier = [leaf for leaf, field in self._delayed.items() if field.species == q]
        return total_of(abs_of(self._whole_slope(tree, leaf, near_zero(q))) for leaf in earlier)

    def _whole_slope(self, tree: Node, of: Field, near: Node, short: bool = False) -> Node:
        return total_of([derivative(tree, of, near), self._through_means(tree, of, near, short)])

    def _through_means(self, tree: Node, of: Field, near: Node, short: bool = False) -> Node:
        """A formula's slope in a field by way of means alone, for the longest wave. Of a short
        one, a mean passes on at most about the share that its middle column has."""
        slopes = []
        for leaf, mean in self._means.items():
            share = ZERO if short else ONE
            if short and isinstance(mean, NearMean):
                columns = mean.weights.sum(axis=0)
                share = Parameter(
                    f" share {leaf}", columns.max() / (2 * columns.sum() - columns[0])
                )
            if leaf in tree.leaves:
                inner = self._whole_slope(mean.operand, of, near, short)
                slopes.append(product(derivative(tree, leaf), share, inner))
        return total_of(slopes)
