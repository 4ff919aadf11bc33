"""Means and delays: what a formula takes from other places and times.

Each is worked out as a field of its own, whose leaf is numbered after those of the species.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite

from kernels.formulas.language.faults import as_text
from kernels.formulas.language.parser import DISTANCE, FormulaError
from kernels.formulas.tree import ONE, Field, Node, Placed, Time, call


@dataclass(frozen=True)
class Mean:
    """Over the habitat, or over its part within a radius. The weight is a tree in DISTANCE."""

    operand: Node
    radius: Node | None = None
    weight: Node = ONE


@dataclass(frozen=True)
class Delayed:
    species: int
    delay: Node


class DistantFields:
    """`fields` are in an order in which each comes after those that it uses. `names` are those of
    the species, and then of these as a user could type them."""

    def __init__(self, species: Sequence[str]) -> None:
        self.fields: dict[Field, Mean | Delayed] = {}
        self.names = list(species)

    def mean(self, operand: Node, radius: Node | None = None, weight: Node = ONE) -> Node:
        if not all(leaf.is_constant or leaf == DISTANCE for leaf in weight.leaves):
            raise FormulaError("a mean's weight may use only r and parameters that are numbers")
        if (radius and not _length(radius, "a mean's radius")) or not operand.has(Placed):
            return operand
        given = [operand, *([radius] if radius else []), *([weight] if weight != ONE else [])]
        return self._leaf(Mean(operand, radius, weight), call("mean", *given))

    def delay(self, operand: Node, delay: Node) -> Node:
        """Only species are remembered, and the formula is worked out anew from them."""

        def earlier(leaf: Node) -> Node | None:
            if isinstance(leaf, Time):
                return call("max", leaf - delay, 0)
            if not isinstance(leaf, Field):
                return None
            field = self.fields.get(leaf)
            if isinstance(field, Mean):
                return self.mean(field.operand.rewritten(earlier), field.radius, field.weight)
            past = replace(field, delay=field.delay + delay) if field else None
            past = past or Delayed(leaf.species, delay)
            return self._leaf(past, call("delay", Field(past.species), past.delay))

        return operand.rewritten(earlier) if _length(delay, "a delay") else operand

    def _leaf(self, field: Mean | Delayed, typed: Node) -> Field:
        for leaf, known in self.fields.items():
            if known == field:
                return leaf
        leaf = Field(len(self.names))
        self.names.append(as_text(typed, self.names))
        self.fields[leaf] = field
        return leaf


def _length(node: Node, what: str) -> float:
    if not node.is_constant:
        raise FormulaError(f"{what} must be one number, the same at every place and time")
    if not (isfinite(value := node.constant()) and value >= 0):
        raise FormulaError(f"{what} must be at least 0, and is {value:g}")
    return value
