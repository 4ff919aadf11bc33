"""Means and delays: what a formula takes from other places and earlier times.

A cell cannot compute mean(u, radius) or delay(u, tau) from its own values. So each distinct one
becomes an auxiliary field, which the engine works out beforehand. In the formula it is replaced by
a `Field` leaf, numbered after those of the species.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite

from kernels.formulas.language.faults import as_text
from kernels.formulas.language.parser import DISTANCE, FormulaError
from kernels.formulas.tree import ONE, Field, Node, Placed, Time, call


@dataclass(frozen=True)
class Mean:
    """The mean of `operand` over the habitat, or over its part within a radius. The weight is a
    formula in the distance r."""

    operand: Node
    radius: Node | None = None
    weight: Node = ONE


@dataclass(frozen=True)
class Delayed:
    """A species' density, `delay` earlier."""

    species: int
    delay: Node


class DistantFields:
    """Collects the means and delays of a case.

    `fields` maps each leaf to what it stands for, each after those that it uses. `names` is indexed
    like `Field.species`: it has the names of the species, and then these fields as a user could
    type them.
    """

    def __init__(self, species: Sequence[str]) -> None:
        self.fields: dict[Field, Mean | Delayed] = {}
        self.names = list(species)

    def mean(self, operand: Node, radius: Node | None = None, weight: Node = ONE) -> Node:
        """What stands for mean(operand, radius, weight). With a radius of 0, or an operand that is
        the same everywhere, that is the operand itself."""
        if not all(leaf.is_constant or leaf == DISTANCE for leaf in weight.leaves):
            raise FormulaError("a mean's weight may use only r and parameters that are numbers")
        if (radius and not _checked_constant(radius, "a mean's radius")) or not operand.has(Placed):
            return operand
        given = [operand, *([radius] if radius else []), *([weight] if weight != ONE else [])]
        return self._leaf(Mean(operand, radius, weight), call("mean", *given))

    def delay(self, operand: Node, delay: Node) -> Node:
        """What stands for delay(operand, delay).

        Only the past of the species is stored, so the delay moves inward to the leaves: delay(u *
        v, tau) is delay(u, tau) * delay(v, tau). Nested delays add up, and t becomes max(t - tau,
        0).
        """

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

        return operand.rewritten(earlier) if _checked_constant(delay, "a delay") else operand

    def _leaf(self, field: Mean | Delayed, typed: Node) -> Field:
        """The leaf for a field. Equal fields share one."""
        for leaf, known in self.fields.items():
            if known == field:
                return leaf
        leaf = Field(len(self.names))
        self.names.append(as_text(typed, self.names))
        self.fields[leaf] = field
        return leaf


def _checked_constant(node: Node, what: str) -> float:
    """The value of a radius or a delay, which must be a constant of at least 0."""
    if not node.is_constant:
        raise FormulaError(f"{what} must be one number, the same at every place and time")
    if not (isfinite(value := node.constant()) and value >= 0):
        raise FormulaError(f"{what} must be at least 0, and is {value:g}")
    return value
