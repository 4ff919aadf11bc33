"""Evaluates formulas, and their Jacobians, quickly enough for a solver's inner loop.

`kernels.formulas.tree.evaluate` walks a tree on every call. Continuation and ODE solvers ask for
the same few formulas many thousands of times, so here the walk is done once and leaves a flat list
of NumPy operations, in which a part that several formulas share appears once.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from kernels.formulas.derivative import derivative
from kernels.formulas.operations import OPERATIONS
from kernels.formulas.tree import ZERO, Node, Number, call

# On single numbers, Python's operators take a tenth of the time of NumPy's functions.
_FUNCTIONS: dict[str, Callable[..., Any]] = OPERATIONS | {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
}


class Evaluator:
    """Called with a number or an array for each of the leaves `inputs`, it returns the value of
    each of the `trees`. What is undefined comes out as NaN or infinite, with no warning."""

    def __init__(self, trees: Sequence[Node], inputs: Sequence[Node]) -> None:
        constants, operations = _in_order_of_evaluation(trees)
        slot = {node: index for index, node in enumerate([*inputs, *constants])}
        last_use = {arg: node for node in operations for arg in node.args}
        slot_count, free_slots, results = len(slot), list[int](), set(trees)
        self._steps = []
        for node in operations:
            arguments = _getter([slot[arg] for arg in node.args])
            # Reusing slots frees intermediate arrays, of which a large model has thousands.
            for arg in dict.fromkeys(node.args):
                if last_use[arg] is node and arg not in results:
                    free_slots.append(slot[arg])
            if not free_slots:
                free_slots.append(slot_count)
                slot_count += 1
            slot[node] = free_slots.pop()
            self._steps.append((slot[node], _FUNCTIONS[node.op], arguments))
        self._other_slots: list[Any] = [np.float64(node.constant()) for node in constants]
        self._other_slots += [None] * (slot_count - len(inputs) - len(constants))
        self._results = _getter([slot[tree] for tree in trees])

    def __call__(self, inputs: Sequence[Any]) -> Sequence[Any]:
        values = [*map(np.float64, inputs), *self._other_slots]
        with np.errstate(all="ignore"):
            for slot, function, arguments in self._steps:
                values[slot] = function(*arguments(values))
        return self._results(values)


def _in_order_of_evaluation(trees: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The largest constant parts; and the other operations, each after its arguments."""
    constants, operations = dict[Node, None](), dict[Node, None]()

    def visit(node: Node) -> None:
        if node.is_constant:
            constants[node] = None
        elif node.args and node not in operations:
            for arg in node.args:
                visit(arg)
            operations[node] = None

    for tree in trees:
        visit(tree)
    return list(constants), list(operations)


def _getter(indices: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """Like `operator.itemgetter`, but it gives a sequence also for one index or none."""
    if len(indices) > 1:
        return operator.itemgetter(*indices)
    return operator.itemgetter(slice(indices[0], indices[0] + 1) if indices else slice(0))


def partial_derivatives(trees: Sequence[Node], leaves: Sequence[Node]) -> list[Node]:
    """The entries of their Jacobian, row by row.

    A term whose coefficient is 0 is dropped first: `0 * sqrt(u)` must not make a Jacobian NaN. At a
    kink, `abs` has its slope to the right, and `min` and `max` that of their second argument. So
    `abs(u)` and `max(0, u)` both act as `u` on a species that is absent.
    """

    @cache
    def simplified(node: Node) -> Node:
        if node.is_constant:
            return Number(node.constant())
        args = list(map(simplified, node.args))
        match node.op:
            case "multiply" if ZERO in args:
                return ZERO
            case "divide" if args[0] == ZERO:
                return ZERO
            case "multiply_add":
                return simplified(node.args[0] * node.args[1]) + args[2]
            case "abs":
                return call("max", args[0], -args[0])
            case "min" | "max":
                return call(node.op, *reversed(args))
        if not args:
            return node
        rebuilt = call(node.op, *args)
        return Number(rebuilt.constant()) if rebuilt.is_constant else rebuilt

    return [derivative(simplified(tree), leaf) for tree in trees for leaf in leaves]
