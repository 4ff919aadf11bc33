"""The Jacobian of a step in one cell, and cheap bounds on its eigenvalues.

A step is stable if dt times each eigenvalue of the linearised system lies in the method's region of
stability. Finding eigenvalues in every cell would cost too much. But by Gershgorin's theorem each
lies within

    Σ |J[s, q]| size[q] / size[s],   summed over q ≠ s,

of some diagonal entry J[s, s]. Measuring each species in units of its size makes that independent
of the user's units. A kernel takes the largest such bound over the grid, and only where that leaves
a doubt are the eigenvalues themselves worked out.

The same pass sums each species' mass and turnover, against which the mass that the floor at zero
adds is judged.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kernels.formulas.algebra import abs_of, product, total_of
from kernels.formulas.derivative import derivative
from kernels.formulas.tree import HERE, ONE, ZERO, Field, Node, call
from kernels.grid.indicators.spectra import Matrix, matrix_of, wave_frequency

# The kinds of maxima over the habitat, for each species:
(
    SIZE,  # its absolute value
    DECAY,  # a bound on dt times the fastest rate of decay: the stiffness
    REACTION_RATE,  # the same for its reactions, of either sign, and for oscillating waves
    GROWTH,  # the Jacobian's diagonal entry: dt times the growth rate of a disturbance
) = PEAKS = range(4)
# The kinds of sums: its density, and all that its reactions give and take in a step. Each cell
# adds a whole number of quanta, so the sums are exact however the grid is split.
MASS, TURNOVER = TOTALS = range(2)
QUANTA_PER_SIZE = 2.0**20

# A root is infinitely steep at 0. Below this share of a species' size it counts as flat, since no
# step would be stable there, and the floor deals with that range.
_NEAR_ZERO = 0.1


@dataclass(frozen=True)
class Size(Node):
    """A leaf for a species' scale: about the largest value that it has had."""

    species: int


def near_zero(species: int) -> Node:
    """The `near` for `derivative`: the density below which a root counts as flat."""
    return Size(species) * _NEAR_ZERO


class SpatialJacobians(NamedTuple):
    """What the terms that involve other cells add to the Jacobian. All are times dt, and the
    matrices are [affected species][acting species]."""

    self_diffusion: Sequence[Node]  # the decay rate of the shortest wave
    courants: Sequence[Node]  # the Courant numbers: how many cells each species is carried
    cross_diffusion: Matrix  # as `self_diffusion`, for the gradients of the other species
    cross_advection: Matrix  # as `courants`, for the other species' derivatives, with signs
    through_means: Matrix  # the derivatives by way of means, for a uniform disturbance
    through_delays: Matrix  # the absolute values of those by way of delays


class Linearisation:
    """Trees for the Jacobian of a step, and for the bounds and sums that a kernel takes.

    It is given each species' increment, which is dt times its reaction and open edges. `signed`
    lists the species that may be negative, and the parts in `flat` count as constants. Its
    attributes are indexed by species:

        jacobian[s][q]    the derivative of increment s by species q
        active_jacobian   the same, but 0 where q is an absent density, which nothing disturbs
        dampings          a bound on dt times the rate at which transport flattens the shortest wave
        frequencies       about dt times the angular frequency of waves shared with other species
        turnovers         about the gains plus the losses by reactions in a step
        peaks[kind]       the trees whose maxima are taken, for each kind in PEAKS
        totals[kind]      the trees that are summed, for each kind in TOTALS
    """

    def __init__(
        self,
        increments: Sequence[Node],
        spatial: SpatialJacobians,
        signed: Sequence[int],
        flat: Collection[Node],
    ) -> None:
        self.increments, self.spatial, self.signed = increments, spatial, signed
        species = range(len(increments))
        sizes = [Size(s) for s in species]
        # Upwinding damps the shortest wave by twice the Courant number, and the limiter may double
        # that.
        self.dampings = [
            total_of([own, product(courant, ONE * 4)])
            for own, courant in zip(spatial.self_diffusion, spatial.courants, strict=True)
        ]
        self.jacobian = whole = matrix_of(
            lambda s, q: derivative(increments[s], Field(q), near_zero(q), flat), len(species)
        )

        def if_present(q: int, tree: Node) -> Node:
            return tree if q in signed or tree == ZERO else call("where", Field(q), tree, 0)

        self.active_jacobian = [list(map(if_present, species, row)) for row in whole]
        self.frequencies = [
            wave_frequency(
                s, spatial.cross_diffusion, spatial.cross_advection, spatial.self_diffusion
            )
            for s in species
        ]
        self.turnovers: list[Node] = []
        self.peaks: list[list[Node]] = [[] for _ in PEAKS]
        self.peaks[GROWTH] = [whole[s][s] for s in species]
        self.totals: list[list[Node]] = [[], []]
        for s, row in enumerate(self.active_jacobian):
            per_size, change = ONE / sizes[s], call("abs", increments[s])
            acting = {q: call("abs", tree) for q, tree in enumerate(row) if tree != ZERO}
            scales = [ONE if q == s else sizes[q] * per_size for q in species]
            # The radius of the Gershgorin circle, without transport.
            coupling = total_of(
                [tree * scales[q] for q, tree in acting.items() if q != s]
                + [product(abs_of(spatial.through_means[s][q]), scales[q]) for q in species]
            )
            moved = [product(self.transport_coupling(s, q), scales[q]) for q in species]
            turnover = total_of([change, *(tree * Field(q) for q, tree in acting.items())])
            self.turnovers.append(turnover)
            self.peaks[SIZE].append(call("abs", Field(s)))
            self.peaks[DECAY].append(total_of([self.dampings[s], coupling, *moved]) - row[s])
            rates = [coupling, call("abs", row[s]), change * per_size, self.frequencies[s]]
            self.peaks[REACTION_RATE].append(total_of(rates))
            self.totals[MASS].append(call("floor", Field(s) * (per_size * QUANTA_PER_SIZE)))
            self.totals[TURNOVER].append(call("floor", turnover * (per_size * QUANTA_PER_SIZE)))
        self.reads_neighbours = any(
            leaf.offset != HERE or leaf.species not in species
            for kind in self.peaks
            for tree in kind
            for leaf in tree.find(Field)
        )

    def transport_coupling(self, s: int, q: int) -> Node:
        """A bound on the Jacobian's entry [s][q] by cross-diffusion and drift, for any
        wavelength."""
        return total_of(
            abs_of(each[s][q])
            for each in (self.spatial.cross_diffusion, self.spatial.cross_advection)
        )
