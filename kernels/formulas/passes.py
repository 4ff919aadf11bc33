"""The passes that rewrite a tree before it is compiled. Each moves work out of the inner loop."""

from collections.abc import Callable
from dataclasses import dataclass

from kernels.formulas.operations import TRANSCENDENTAL
from kernels.formulas.tree import HERE, Node, Number, Parameter, Placed, Plane, ProperExponent, call

_SLOW = (*TRANSCENDENTAL, "sqrt", "power", "proper_power", "divide", "atan2", "hypot", "mod")
# A parameter's power is multiplied out up to this exponent. Each factor adds a rounding.
_MOST_FACTORS = 8


@dataclass(frozen=True)
class Folded(Node):
    """A leaf for one of the `numbers` of a `FoldConstants`."""

    index: int


@dataclass(frozen=True)
class SlowPart(Node):
    """A leaf for one of the `parts` of a `TakeSlowParts`."""

    index: int


class Extraction:
    """Takes the largest parts of one kind out of trees, and leaves a numbered leaf in the place of
    each. `parts` maps each part to its leaf. Equal parts share one, also between trees."""

    def __init__(self, wanted: Callable[[Node], bool], leaf: Callable[[int], Node]) -> None:
        self._wanted, self._leaf = wanted, leaf
        self._done: dict[Node, Node] = {}
        self.parts: dict[Node, Node] = {}

    def __call__(self, tree: Node) -> Node:
        return tree.rewritten(lambda n: self.take(n) if self._wanted(n) else None, self._done)

    def take(self, part: Node) -> Node:
        return self.parts.setdefault(part, self._leaf(len(self.parts)))


class HoistPlanes(Extraction):
    """What depends on place alone is computed once, into planes that a kernel reads."""

    def __init__(self) -> None:
        super().__init__(lambda node: node.is_static and not node.is_constant, Plane)


class FoldConstants(Extraction):
    """What varies nowhere is computed once, into `numbers` that a kernel is given when it runs.

    So another value of a parameter needs no other kernel. The exception is an exponent: ½ makes a
    square root and a small whole number a product, which are many times quicker than a power.
    """

    def __init__(self) -> None:
        super().__init__(lambda node: node.is_constant and not isinstance(node, Number), Folded)
        self._with_cheaper_powers: dict[Node, Node] = {}

    def __call__(self, tree: Node) -> Node:
        return super().__call__(tree.rewritten(self._cheaper_power, self._with_cheaper_powers))

    @property
    def numbers(self) -> list[float]:
        return [part.constant() for part in self.parts]

    def _cheaper_power(self, node: Node) -> Node | None:
        if node.is_constant:
            return node
        if node.op != "power" or not (exponent := node.args[1]).is_constant:
            return None
        base = node.args[0].rewritten(self._cheaper_power, self._with_cheaper_powers)
        if isinstance(exponent, ProperExponent):
            return call("proper_power", base, exponent)
        value, is_parameter = exponent.constant(), exponent.has(Parameter)
        if not value.is_integer() or (is_parameter and abs(value) > _MOST_FACTORS):
            return call("sqrt", base) if value == 0.5 else call("power", base, exponent)
        if is_parameter and value < 0:
            # Scaled toward 1, since the denominator may be out of range where the quotient is not.
            scale = call("where", call("greater", call("abs", base), 1), 2.0**-64, 2.0**64)
            return call("whole_power", scale, -value) / call("whole_power", scale * base, -value)
        return base if value == 1 else call("whole_power", base, value)


class TakeSlowParts(Extraction):
    """Roots, quotients and the like, of a cell's own values. They take dozens of cycles, so a loop
    begins them one vector ahead of the rest, and then need not wait for them."""

    def __init__(self) -> None:
        super().__init__(
            lambda node: (
                node.op == "early"
                or (node.op in _SLOW and all(p.offset == HERE for p in node.find(Placed)))
            ),
            SlowPart,
        )
