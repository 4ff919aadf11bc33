"""Plain diffusion, div(D grad(u)), in conservative form.

Two cells exchange at the rate conductance * (u there - u here), where the conductance is D / dx²
averaged over the *link* between them. Both use the same conductance, so mass is conserved even
where D jumps. A wall carries no flux. At order 2 a cell has a link to each neighbour, and at higher
orders to further cells too (`differences`).
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import nan
from operator import add

from kernels.formulas.tree import (
    HERE,
    ONE,
    ZERO,
    Field,
    Node,
    Number,
    Offset,
    Placed,
    call,
)
from kernels.grid.discretise.habitat import Habitat
from kernels.grid.discretise.species import SIDES, Species
from kernels.grid.discretise.stencils.differences import link_weights, times

Densities = Callable[[int], Node]  # from the index of a field to a tree for its value

UNDEFINED = Number(nan)  # A kernel that yields this ends the run, whose cause is then looked for.
_ROUNDING = 1e-12  # how far below 0 the diffusion number D dt / dx² may be
# A long link's conductance may differ by this share from that of the faces along it.
_ROUGH = 0.1
# Or it may be this many times theirs. Up to 2.5, the links of negative weight amplify nothing.
_STABLE = 2.0


def with_densities(node: Node, densities: Densities, offset: Offset = HERE) -> Node:
    """A formula in the cell at `offset`, with its fields replaced by these values."""
    fields = {field.moved(offset): densities(field.species) for field in node.find(Field)}
    return node.moved(offset).replaced(fields)


def mean_between(node: Node, one: Densities, other: Densities, offset: Offset = HERE) -> Node:
    """A formula's mean as the densities go linearly from `one` to `other`, by Simpson's rule.

    The midpoint rule would not do. For a diffusivity that begins at a threshold, it can give 0
    across a front, which would then never move.
    """
    if not node.has(Field):
        return with_densities(node, one, offset)
    middle = with_densities(node, lambda s: (one(s) + other(s)) * 0.5, offset)
    return (
        with_densities(node, one, offset) + with_densities(node, other, offset) + middle * 4
    ) * (1 / 6)


class Diffusion:
    """The conductances of all species. `mask` is not 0 in the habitat, and `sides` are the offsets
    of a cell's neighbours."""

    def __init__(
        self,
        species: Sequence[Species],
        habitat: Habitat | None,
        ndim: int,
        spacing: Node,
        step: Node,
        order: int,
        is_adaptive: bool,
    ) -> None:
        self.species, self.habitat, self.spacing, self.order = species, habitat, spacing, order
        self.mask, self.sides = habitat.inside if habitat else None, [*SIDES.values()][: 2 * ndim]
        self._step, self.fixed_step = step, None if is_adaptive else step

    def _diffusivities(self, index: int, offset: Offset) -> tuple[Node, Node]:
        """D at this cell's place and at the other's, each averaged over the densities between the
        two."""
        diffusion = self.species[index].diffusion

        def beyond(other: int) -> Node:
            return Field(other).moved(offset)

        def mean(other: int) -> Node:
            return (Field(other) + beyond(other)) * 0.5

        def reaching(other: int, own: Densities, far: Densities) -> Node:
            """The value of another species at the far end of that average. One that does not
            diffuse across the face may jump there, like a map, so each side then keeps its own
            value."""
            theirs = self._plain_diffusivity(other)
            if other == index or theirs.is_constant:
                return far(other) if other == index or theirs.constant() else own(other)
            crosses = with_densities(theirs, mean) + with_densities(theirs, mean, offset)
            return call("where", crosses, far(other), own(other))

        toward = (offset[0] > 0) - (offset[0] < 0), (offset[1] > 0) - (offset[1] < 0)
        near, far = diffusion.facing(toward), diffusion.facing(times(toward, -1))
        return (
            mean_between(near, Field, lambda other: reaching(other, Field, beyond)),
            mean_between(far, beyond, lambda other: reaching(other, beyond, Field), offset),
        )

    def _plain_diffusivity(self, index: int) -> Node:
        """A field's diffusivity, for judging whether it is continuous. Means, delays and species
        with other fluxes are taken to be, and get 1."""
        is_plain = index < len(self.species) and not self.species[index].fluxes
        return self.species[index].diffusion if is_plain else ONE

    def links(self, index: int, side: str) -> list[Node]:
        """The weighted conductance toward each cell on that side, the nearest first."""
        toward, diffusion = SIDES[side], self.species[index].diffusion
        face = self.conductance(index, toward)
        if self.order == 2:
            if not self.habitat:
                return [face]
            opening = self.habitat.opening(toward)
            return [call("where", opening, opening * face if self.habitat.is_cut else face, 0)]
        links, border = [], self.species[index].border
        weights = link_weights(self.order, self.habitat, toward, not border or border.slope == ZERO)
        for cells, weight in enumerate(weights, 1):
            link = self.conductance(index, times(toward, cells))
            if cells > 1 and diffusion.has(Placed):
                faces = [face.moved(times(toward, k)) for k in range(cells)]
                link = _allowing_for_path(link, faces)
            links.append(call("where", weight, weight * link, 0) if self.mask else weight * link)
        return links

    def conductance(self, index: int, offset: Offset) -> Node:
        """D / dx² between this cell and another.

        The two halves of the way resist in series, which gives the harmonic mean, so a barrier with
        D = 0 holds. Each half uses the densities of both cells, so a species with D = u can still
        spread into an empty cell.
        """
        ours, theirs = self._diffusivities(index, offset)
        mean = least = ours
        if not self._is_alike_on_both_sides(index):
            least = call("min", ours, theirs)
            mean = call("where", least, ours * theirs * 2 / (ours + theirs), 0)
        return self.unless_negative(least, mean) / (self.spacing * self.spacing)

    def _is_alike_on_both_sides(self, index: int) -> bool:
        """Whether the two halves have the same D, so that no harmonic mean is needed."""

        def is_alike(leaf: Node) -> bool:
            if not isinstance(leaf, Field):
                return not isinstance(leaf, Placed)
            theirs = self._plain_diffusivity(leaf.species)
            return leaf.species == index or (theirs.is_constant and theirs.constant() != 0)

        return all(map(is_alike, self.species[index].diffusion.leaves))

    def unless_negative(self, diffusivity: Node, result: Node) -> Node:
        """The result, or NaN where the diffusivity is negative. One that is constant in time has
        been checked before the run."""
        if diffusivity.is_static:
            return result
        least = self.spacing * self.spacing / self._step * -_ROUNDING
        return call("where", call("less", diffusivity, least), UNDEFINED, result)


def _allowing_for_path(link: Node, faces: list[Node]) -> Node:
    """A long link's conductance, corrected by the faces that it crosses.

    Its two ends know nothing of a jump or a barrier between them. So where they disagree with those
    faces in series, the faces count. A link that depends on the state is only capped, since
    switching between the two would make the rates jump in time.
    """
    path = Number(len(faces)) / reduce(add, (ONE / face for face in faces))
    if link.has(Field):
        return call("min", link, path * _STABLE)
    return call("where", call("less_equal", call("abs", link - path), path * _ROUGH), link, path)
