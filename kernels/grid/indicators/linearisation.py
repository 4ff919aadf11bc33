"""Trees for signs that the step is too long, and for the floor's yardsticks.

They bound the eigenvalues of each cell's linearised step by Gershgorin's circles, with each species
in units of its size. Only where those leave a doubt does `stability` work them out.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kernels.formulas.algebra import abs_of, product, total_of
from kernels.formulas.derivative import derivative
from kernels.formulas.tree import HERE, ONE, ZERO, Field, Node, call
from kernels.grid.indicators.spectra import Matrix, matrix_of, turning

# For each species, the largest over the habitat of:
(
    SIZE,
    DECAY,  # a bound on how much of a disturbance a step takes away
    REACTION_RATE,  # a bound on how far its reactions get in a step, and how far a wave turns
    GROWTH,  # in a step
) = PEAKS = range(4)
# And the sums of: its density, and what its reactions give and take in a step. These count whole
# parts of its size, so that they are exact however the grid is split.
MASS, TURNOVER = TOTALS = range(2)
QUANTA_PER_SIZE = 2.0**20

_NEAR_ZERO = 0.1  # Below this share of a species' size, a root's steepness is left to the floor.


@dataclass(frozen=True)
class Size(Node):
    """A leaf for about the largest value that a species has had."""

    species: int


def near_zero(species: int) -> Node:
    return Size(species) * _NEAR_ZERO


class SpatialJacobians(NamedTuple):
    """What a step does to a wave, apart from the reactions in the cell itself."""

    self_diffusion: Sequence[
        Node
    ]  # the share of the shortest that a species' own diffusion takes away
    courants: Sequence[Node]  # the cells that each species is carried
    cross_diffusion: Matrix  # `spreading`, by the other species
    cross_advection: Matrix  # `courants`, by the other species, with their signs
    through_means: Matrix  # the slopes that means add for the longest wave
    through_delays: Matrix  # the sizes of those that delays add


class Linearisation:
    """`increments` are as in `Terms`. `slopes[s][q]` is that of increment s in species q, and 0
    where q is an absent density, since nothing then disturbs it. The parts in `flat` count as
    fixed. A damping bounds the share of the shortest wave that a species' own transport takes away
    in a step, and a turnover is all that its reactions give and take. `peaks` and `totals` are
    [kind][species].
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
        # The limiter may double a slope.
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
            turning(s, spatial.cross_diffusion, spatial.cross_advection, spatial.self_diffusion)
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
            coupling = total_of(
                [tree * scales[q] for q, tree in acting.items() if q != s]
                + [product(abs_of(spatial.through_means[s][q]), scales[q]) for q in species]
            )
            moved = [product(self.transport_coupling(s, q), scales[q]) for q in species]
            turnover = total_of([change, *(tree * Field(q) for q, tree in acting.items())])
            self.turnovers.append(turnover)
            self.peaks[SIZE].append(call("abs", Field(s)))
            self.peaks[DECAY].append(total_of([self.dampings[s], coupling, *moved]) - row[s])
            pace = [coupling, call("abs", row[s]), change * per_size, self.frequencies[s]]
            self.peaks[REACTION_RATE].append(total_of(pace))
            self.totals[MASS].append(call("floor", Field(s) * (per_size * QUANTA_PER_SIZE)))
            self.totals[TURNOVER].append(call("floor", turnover * (per_size * QUANTA_PER_SIZE)))
        self.reads_neighbours = any(
            leaf.offset != HERE or leaf.species not in species
            for kind in self.peaks
            for tree in kind
            for leaf in tree.find(Field)
        )

    def transport_coupling(self, s: int, q: int) -> Node:
        """A bound on what transport makes of a wave in another species."""
        return total_of(
            abs_of(each[s][q])
            for each in (self.spatial.cross_diffusion, self.spatial.cross_advection)
        )
