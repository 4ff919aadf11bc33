"""Diffusion in flux form: the conductance of each link between two cells.

Both cells of a link use the same conductance, so nothing is lost between them. A wall carries no
flux.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import nan
from operator import add

from kernels.formulas.tree import (
    HERE,
    ONE,
    Field,
    Node,
    Number,
    Offset,
    Placed,
    call,
)
from kernels.grid.discretise.species import SIDES, Species
from kernels.grid.discretise.stencils.differences import link_weights, times

Densities = Callable[[int], Node]

UNDEFINED = Number(nan)  # It ends the run, whose cause is then looked for.
_ROUNDING = 1e-12  # of a diffusion number, which may be this far below 0
_ROUGH = 0.1  # of a long link's conductance, by which its ends may misjudge the path between them
_STABLE = 2.0  # times that of its path. Up to 2.5, the links of negative weight amplify nothing.


def with_densities(node: Node, densities: Densities, offset: Offset = HERE) -> Node:
    """A formula with other densities, in this cell's place or a neighbour's."""
    fields = {field.moved(offset): densities(field.species) for field in node.find(Field)}
    return node.moved(offset).replaced(fields)


def mean_between(node: Node, one: Densities, other: Densities, offset: Offset = HERE) -> Node:
    """A formula's mean over the densities from one to the other, by Simpson's rule. The middle
    alone would hold a front still whose diffusivity begins at a threshold."""
    if not node.has(Field):
        return with_densities(node, one, offset)
    middle = with_densities(node, lambda s: (one(s) + other(s)) * 0.5, offset)
    return (
        with_densities(node, one, offset) + with_densities(node, other, offset) + middle * 4
    ) * (1 / 6)


class Diffusion:
    """`mask` is not 0 in the habitat."""

    def __init__(
        self, species: Sequence[Species], mask: Node | None, spacing: Node, step: Node, order: int
    ) -> None:
        self.species, self.mask, self.spacing, self.order = species, mask, spacing, order
        self._step = step

    def _diffusivities(self, index: int, offset: Offset) -> tuple[Node, Node]:
        """In this cell's place and in the other's, each over the densities between the two."""
        diffusion = self.species[index].diffusion

        def beyond(other: int) -> Node:
            return Field(other).moved(offset)

        def mean(other: int) -> Node:
            return (Field(other) + beyond(other)) * 0.5

        def reaching(other: int, own: Densities, far: Densities) -> Node:
            """A species that cannot cross the face may jump there, like the landscape."""
            theirs = self._plain_diffusivity(other)
            if other == index or theirs.is_constant:
                return far(other) if other == index or theirs.constant() else own(other)
            crosses = with_densities(theirs, mean) + with_densities(theirs, mean, offset)
            return call("where", crosses, far(other), own(other))

        return (
            mean_between(diffusion, Field, lambda other: reaching(other, Field, beyond)),
            mean_between(diffusion, beyond, lambda other: reaching(other, beyond, Field), offset),
        )

    def _plain_diffusivity(self, index: int) -> Node:
        """Means, delays and what is transported are taken to be as smooth as if they diffused."""
        is_plain = index < len(self.species) and not self.species[index].fluxes
        return self.species[index].diffusion if is_plain else ONE

    def links(self, index: int, side: str) -> list[Node]:
        """The conductance toward each cell on that side, the nearest first."""
        toward, diffusion = SIDES[side], self.species[index].diffusion
        face = self.conductance(index, toward)
        if self.order == 2:
            mask = self.mask
            return [call("where", mask * mask.moved(toward), face, 0) if mask else face]
        links = []
        for cells, weight in enumerate(link_weights(self.order, self.mask, toward), 1):
            link = self.conductance(index, times(toward, cells))
            if cells > 1 and diffusion.has(Placed):
                faces = [face.moved(times(toward, k)) for k in range(cells)]
                link = _allowing_for_path(link, faces)
            links.append(call("where", weight, weight * link, 0) if self.mask else weight * link)
        return links

    def conductance(self, index: int, offset: Offset) -> Node:
        """D / dx² toward another cell. Half the way on each side resists in series, so a barrier
        holds; and with the densities of both, a species can spread into empty cells."""
        ours, theirs = self._diffusivities(index, offset)
        mean = least = ours
        if not self._is_alike_on_both_sides(index):
            least = call("min", ours, theirs)
            mean = call("where", least, ours * theirs * 2 / (ours + theirs), 0)
        return self.unless_negative(least, mean) / (self.spacing * self.spacing)

    def _is_alike_on_both_sides(self, index: int) -> bool:
        def is_alike(leaf: Node) -> bool:
            if not isinstance(leaf, Field):
                return not isinstance(leaf, Placed)
            theirs = self._plain_diffusivity(leaf.species)
            return leaf.species == index or (theirs.is_constant and theirs.constant() != 0)

        return all(map(is_alike, self.species[index].diffusion.leaves))

    def unless_negative(self, diffusivity: Node, result: Node) -> Node:
        """What does not change has been checked before the run."""
        if diffusivity.is_static:
            return result
        least = self.spacing * self.spacing / self._step * -_ROUNDING
        return call("where", call("less", diffusivity, least), UNDEFINED, result)


def _allowing_for_path(link: Node, faces: list[Node]) -> Node:
    """The two ends of a long link know nothing of a jump or a barrier between them. Where the
    link changes with the state it is only capped, since a switch would make the rates jump."""
    path = Number(len(faces)) / reduce(add, (ONE / face for face in faces))
    if link.has(Field):
        return call("min", link, path * _STABLE)
    return call("where", call("less_equal", call("abs", link - path), path * _ROUGH), link, path)
