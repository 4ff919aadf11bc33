"""Prints trees as kernel source in lanes. No name or text of the user's goes into it."""

from collections.abc import Callable, Iterable, Mapping

from kernels.formulas.operations import COMPARISONS, TRANSCENDENTAL
from kernels.formulas.passes import FoldConstants, shared_parts
from kernels.formulas.tree import Node, Number, Variable, no_leaves

IMPORTS = (
    "from math import inf, nan",
    "from kernels.compile.elementary import *",
    "from kernels.formulas.in_lanes import *",
    "from kernels.compile.lanes import *",
)

_FORMS = {
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    "divide": "({} / {})",
    "negative": "(-1.0 * {})",
    "multiply_add": "multiply_add({}, {}, {})",
    "whole_power": "whole_power({}, int({}))",
    "uniform_power": "uniform_power({}, {})",
    "proper_power": "proper_power({}, {})",
    "power": "power(spread({}), spread({}))",
    "early": "{}",
    "sqrt": "sqrt({})",
    "abs": "absolute({})",
    "floor": "round_down({})",
    "ceil": "round_up({})",
    "sign": "sign({})",
    "copy_sign": "copy_sign({}, {})",
    "spread": "spread({})",  # A kernel's own variable may be a plain number, which no test takes.
    "min": "smaller({}, {})",
    "max": "larger({}, {})",
    "mod": "remainder({}, {})",
    "atan2": "library_atan2({}, {})",
    "hypot": "library_hypot({}, {})",
    **{name: f"library_{name}({{}})" for name in TRANSCENDENTAL},
    **{name: f"{name}(spread({{}}))" for name in ("exp", "log", "log10", "tanh", "sin", "cos")},
}
_TESTS = {op: f"({{}} {sign} {{}})" for sign, op in COMPARISONS.items()} | {"not": "({} == 0.0)"}
_JOINS = {"and": "({} & {})", "or": "({} | {})"}


def assignments(results: Mapping[str, Node], load: Callable[[Node], str] = no_leaves) -> list[str]:
    """Lines that give each name its tree's value. Constants must have been folded. `load` gives
    the source of any leaf but a number or a variable."""
    printer, lines = _Printer(), []
    for index, part in enumerate(shared_parts(results.values())):
        name = f"{next(iter(results))}_part{index}"
        lines.append(f"{name} = {printer.value(part) if part.args else load(part)}")
        printer.names[part] = name
    return lines + [f"{name} = spread({printer.value(tree)})" for name, tree in results.items()]


def number_loads(constants: FoldConstants, array: str) -> list[str]:
    return [f"{_Printer().value(p)} = {array}[{i}]" for i, p in enumerate(constants.parts.values())]


def block(header: str, *body: str | Iterable[str]) -> list[str]:
    """A compound statement. Its body is lines, and lists of lines."""
    lines = (line for part in body for line in ([part] if isinstance(part, str) else part))
    return [f"{header}:", *(f"    {line}" for line in lines)]


class _Printer:
    def __init__(self) -> None:
        self.names: dict[Node, str] = {}

    def value(self, node: Node) -> str:
        if node in self.names:
            return self.names[node]
        if isinstance(node, Number):
            return f"({node.value!r})"
        if isinstance(node, Variable):
            return node.name
        if node.op == "where":
            test, yes, no = node.args
            return f"where({self._flags(test)}, {self.value(yes)}, {self.value(no)})"
        if node.op in _FORMS:
            return _FORMS[node.op].format(*map(self.value, node.args))
        return f"where({self._flags(node)}, 1.0, 0.0)"

    def _flags(self, node: Node) -> str:
        """Of the lanes in which it is not 0."""
        if node not in self.names and node.op in _TESTS:
            return _TESTS[node.op].format(*map(self.value, node.args))
        if node not in self.names and node.op in _JOINS:
            return _JOINS[node.op].format(*map(self._flags, node.args))
        return f"(spread({self.value(node)}) != 0.0)"
