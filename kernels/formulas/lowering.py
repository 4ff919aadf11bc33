"""Turns a formula's tree into LLVM IR that evaluates it in every lane of a vector.

No name or text of the user's goes into the IR. The tree's constants must have been folded
(`passes.FoldConstants`), and whoever writes the loop around it says where its leaves are.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from kernels.compile import elementary, vectors
from kernels.compile.builder import DOUBLE, Code, Local, Value, load, store
from kernels.compile.machine_code import Generated
from kernels.compile.target import WIDTH
from kernels.compile.vectors import LaneFunction, from_c_library, spread, where
from kernels.formulas.integration import MOST_ATTEMPTS, Integration, attempt
from kernels.formulas.passes import FoldConstants, Folded
from kernels.formulas.tree import Node, Number

# Any other function is the C library's function of the same name, taken lane by lane.
_IN_LANES: dict[str, LaneFunction] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "multiply_add": vectors.multiply_add,
    "early": lambda a: a,
    "sqrt": vectors.sqrt,
    "abs": vectors.absolute,
    "floor": vectors.round_down,
    "ceil": vectors.round_up,
    "sign": vectors.sign,
    "copy_sign": vectors.copy_sign,
    "min": vectors.smaller,
    "max": vectors.larger,
    "mod": lambda a, b: a - b * vectors.round_down(a / b),
    "power": elementary.power,
    "proper_power": elementary.proper_power,
    "exp": elementary.exp,
    "log": elementary.log,
    "log10": elementary.log10,
    "tanh": elementary.tanh,
    "sin": elementary.sin,
    "cos": elementary.cos,
}
_COMPARISONS: dict[str, LaneFunction] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
_TRUTHS = {*_COMPARISONS, "and", "or", "not"}  # As numbers, these are 1 or 0.


class Lowering:
    """Writes the IR of trees at one place in the code. A part that they share is written once.

    `in_use` tells which lanes matter, so that no loop waits for the others.
    """

    def __init__(
        self,
        code: Code,
        value_of_leaf: Callable[[Node], Value],
        in_use: Callable[[], Value] | None = None,
    ) -> None:
        self._code, self._value_of_leaf, self._in_use = code, value_of_leaf, in_use
        self._values: dict[Node, Value] = {}
        self._truths: dict[Node, Value] = {}

    def value(self, node: Node) -> Value:
        if node not in self._values:
            self._values[node] = self._write_value(node)
        return self._values[node]

    def truth(self, node: Node) -> Value:
        """In which lanes it is not 0."""
        if node not in self._truths:
            self._truths[node] = self._write_truth(node)
        return self._truths[node]

    def _write_value(self, node: Node) -> Value:
        if isinstance(node, Number):
            return self._code.constant(node.value)
        if not node.args:
            return self._value_of_leaf(node)
        if node.op in _TRUTHS:
            return where(self.truth(node), 1.0, 0.0)
        if node.op == "where":
            test, yes, no = node.args
            return where(self.truth(test), self.value(yes), self.value(no))
        if node.op == "where_rarely":
            test, yes, no = node.args
            holds, usual = self._where_used(test), self.value(no)
            # What is written inside the branch is not known after it.
            branch = Lowering(self._code, self._value_of_leaf, self._in_use)
            branch._values = dict(self._values)
            return vectors.where_rarely(holds, lambda: branch.value(yes), usual)
        if isinstance(node.op, Integration):
            is_wanted, *inputs = node.args
            return self._integrate(node.op, self._where_used(is_wanted), [*map(self.value, inputs)])
        if node.op == "whole_power":
            return self._whole_power(self.value(node.args[0]), int(node.args[1].constant()))
        function = _IN_LANES.get(node.op) or from_c_library(node.op)
        return function(*map(self.value, node.args))

    def _write_truth(self, node: Node) -> Value:
        match node.op:
            case "and":
                return self.truth(node.args[0]) & self.truth(node.args[1])
            case "or":
                return self.truth(node.args[0]) | self.truth(node.args[1])
            case "not":
                return ~self.truth(node.args[0])
            case comparison if comparison in _COMPARISONS:
                return _COMPARISONS[comparison](*map(self.value, node.args))
        return self.value(node) != 0.0

    def _where_used(self, test: Node) -> Value:
        return self.truth(test) & self._in_use() if self._in_use else self.truth(test)

    def _integrate(self, operation: Integration, is_wanted: Value, inputs: list[Value]) -> Value:
        """A loop that attempts steps until every lane has reached the end."""
        code, constants = self._code, FoldConstants()
        slopes = list(map(constants, operation.slopes))
        numbers = {Folded(k): code.constant(each) for k, each in enumerate(constants.numbers)}

        def slopes_at(progress: Value, y: Sequence[Value]) -> list[Value]:
            leaves = operation.leaves(progress, y, inputs) | numbers
            return list(map(Lowering(code, leaves.__getitem__).value, slopes))

        state = [Local(where(is_wanted, 0.0, 1.0)), Local(code.constant(operation.longest_step))]
        state += [Local(code.constant(0.0)) for _ in slopes]
        with code.loop_while(lambda: vectors.any_lane(state[0].value < 1.0), MOST_ATTEMPTS):
            before = [each.value for each in state]
            after = attempt(before, operation.longest_step, slopes_at, where, vectors.sqrt)
            for each, value in zip(state, after, strict=True):
                each.value = value
        return state[2].value

    def _whole_power(self, base: Value, exponent: int) -> Value:
        """By repeated squaring."""
        result, remaining = self._code.constant(1.0), abs(exponent)
        while remaining:
            if remaining & 1:
                result = result * base
            base, remaining = base * base, remaining >> 1
        return result if exponent >= 0 else 1.0 / result


def folded_number(numbers: Value, leaf: Folded) -> Value:
    """From the array of a `FoldConstants` at that address, in every lane."""
    return spread(load(numbers + 8 * leaf.index, DOUBLE))


@dataclass(frozen=True)
class OverArrays(Generated):
    """Evaluates a folded tree for each entry of arrays that lie one after another, one for each of
    its `variables`.

    The arguments are the addresses of those arrays and of the results, the length of each array,
    and the address of the folded numbers. It reads and writes whole vectors, so up to `WIDTH - 1`
    values beyond that length.
    """

    tree: Node
    variables: tuple[Node, ...]
    argument_count = 4

    def write(self, code: Code) -> None:
        given, results, length, numbers = code.arguments
        folded: dict[Node, Value] = {
            leaf: folded_number(numbers, leaf)
            for leaf in sorted(self.tree.find(Folded), key=lambda leaf: leaf.index)
        }
        with code.loop(0, 8 * length, 8 * WIDTH) as offset:
            leaves = folded | {
                variable: load(given + 8 * k * length + offset)
                for k, variable in enumerate(self.variables)
            }
            store(results + offset, Lowering(code, leaves.__getitem__).value(self.tree))
        code.give_back(0)
