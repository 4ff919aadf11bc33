"""Derived fields: auxiliary arrays that a stage's trees read as they read a species.

They are means, delayed densities, random numbers, and the fluxes through faces, which two cells
then share. Each is worked out for a band of rows just before a stage needs it and is not kept, so
it costs no copy of the grid. Their `Field` leaves are numbered after those of the species.

A stencil reads a field in neighbouring cells too, so the field is needed in a *margin* around the
band. `margins_of` finds these margins, and from them how deep a halo must be.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from kernels.compile.arrays import Doubles
from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import HERE, Field, Node, Offset, Placed


@dataclass(frozen=True)
class Faces:
    """The flux from each cell to its neighbour `toward`. It is 0 at a wall."""

    operand: Node
    toward: Offset


@dataclass(frozen=True)
class HabitatMean:
    """The mean of the operand over the whole habitat: one number for all cells."""

    operand: Node


@dataclass(frozen=True, eq=False)
class NearMean:
    """The weighted mean of the operand around each cell. `discs` makes the weights."""

    operand: Node
    weights: Doubles  # [rows away, columns away]


@dataclass(frozen=True)
class Random:
    """Standard normal or exponential random numbers for a species' noise, new in each step."""

    species: int
    is_exponential: bool = False


Derived = Faces | HabitatMean | NearMean | Delayed | Random


class Margin(NamedTuple):
    """How many cells beyond each side of a band are needed, in the order of a `Box`."""

    up: int = 0
    down: int = 0
    left: int = 0
    right: int = 0

    def moved(self, by: Offset) -> "Margin":
        """The margin that is read if every cell within this one looks at that offset."""
        return Margin(self.up - by[0], self.down + by[0], self.left - by[1], self.right + by[1])

    def joined(self, other: "Margin") -> "Margin":
        """The smallest margin that covers both."""
        return Margin(*map(max, self, other))


def operand_margin(field: Derived, margin: Margin) -> Margin:
    """The margin in which a field's operand is needed, for the field to be known in `margin`."""
    if isinstance(field, NearMean):
        rows, columns = (length - 1 for length in field.weights.shape)
        return margin.moved((rows, columns)).joined(margin.moved((-rows, -columns)))
    return Margin() if isinstance(field, HabitatMean) else margin


def margins_of(
    trees: Iterable[Node], derived: Mapping[Field, Derived]
) -> tuple[dict[Field, Margin], int]:
    """The margin of each derived field that these trees use, and the trees' *reach*: the furthest
    that any cell reads, directly or through derived fields. It is at least 1.

    In `derived`, each field must come after those that it uses.
    """
    margins: dict[Node, Margin] = {}

    def read(tree: Node, margin: Margin) -> None:
        for leaf in tree.find(Placed):
            own = leaf.shifted((-leaf.offset[0], -leaf.offset[1])) if leaf.offset != HERE else leaf
            margins[own] = margins.get(own, Margin()).joined(margin.moved(leaf.offset))

    for tree in trees:
        read(tree, Margin())
    reach = 1
    for leaf, field in reversed(list(derived.items())):
        if leaf in margins and isinstance(field, Faces | HabitatMean | NearMean):
            read(field.operand, wider := operand_margin(field, margins[leaf]))
            reach = max(reach, *wider)
    reach = max(reach, *map(max, margins.values()))
    return {leaf: margins[leaf] for leaf in derived if leaf in margins}, reach
