"""Fields that are worked out for a band of rows just before a stage reads them, and not kept.

Besides means and delays, they are the fluxes through faces, which two cells then share, and noise.
Their leaves are numbered after those of the species.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import HERE, Field, Node, Offset, Placed
from kernels.grid.memory.geometry import Doubles


@dataclass(frozen=True)
class Faces:
    """What crosses the face toward the next cell, and 0 at a wall."""

    operand: Node
    toward: Offset


@dataclass(frozen=True)
class HabitatMean:
    operand: Node


@dataclass(frozen=True, eq=False)
class NearMean:
    operand: Node
    weights: Doubles  # [rows away, columns away]


@dataclass(frozen=True)
class Random:
    """Normal or exponential random numbers, anew in each step."""

    species: int
    is_exponential: bool = False


Derived = Faces | HabitatMean | NearMean | Delayed | Random


class Margin(NamedTuple):
    """Cells beyond each side of a band, in the order of a `Box`."""

    up: int = 0
    down: int = 0
    left: int = 0
    right: int = 0

    def moved(self, by: Offset) -> "Margin":
        return Margin(self.up - by[0], self.down + by[0], self.left - by[1], self.right + by[1])

    def joined(self, other: "Margin") -> "Margin":
        return Margin(*map(max, self, other))


def operand_margin(field: Derived, margin: Margin) -> Margin:
    if isinstance(field, NearMean):
        rows, columns = (length - 1 for length in field.weights.shape)
        return margin.moved((rows, columns)).joined(margin.moved((-rows, -columns)))
    return Margin() if isinstance(field, HabitatMean) else margin


def margins_of(
    trees: Iterable[Node], derived: Mapping[Field, Derived]
) -> tuple[dict[Field, Margin], int]:
    """For these trees in a band: where each derived field that they use is needed, and how far any
    leaf is read. A derived field comes after those that it uses."""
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
