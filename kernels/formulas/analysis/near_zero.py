"""How a formula behaves as a density goes to zero."""

from math import inf

from kernels.formulas.analysis.intervals import bounds
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import ZERO, Node, Parameter, Variable

_HUGE = 1e150  # "Any positive number" lies between this and its reciprocal.


def vanishes_without(tree: Node, *densities: Node) -> bool:
    """Whether a formula is known to be 0 where these are, and all else is above 0. It does not
    depend on the parameters' values, so that no new value compiles anything."""
    unknown = {leaf: Variable(leaf.name) for leaf in tree.find(Parameter)}
    emptied = tree.replaced(unknown | dict.fromkeys(densities, ZERO))

    def is_zero(node: Node) -> bool:
        if node.op in ("multiply", "divide"):  # A share of nothing is nothing.
            return any(map(is_zero, node.args[: 1 if node.op == "divide" else 2]))
        if node.op in ("add", "subtract", "negative", "where"):
            return all(map(is_zero, node.args[node.op == "where" :]))
        if node.op == "multiply_add":
            return is_zero(node.args[0] * node.args[1] + node.args[2])
        return bounds(node, lambda _leaf: (1 / _HUGE, _HUGE)) == (0, 0)

    return is_zero(emptied)


def is_non_lipschitz(node: Node, u: Node) -> bool:
    """Whether a rate may be steeper than any line as u nears 0, through a root or a jump.

    Only then can it take u to zero in finite time, and yet leave it there.
    """
    if u not in node.leaves:
        return False
    if node.op in STEPS or (node.op == "where" and u in node.args[0].leaves):
        return _order(node, u) < 1
    if node.op == "multiply":
        return any(
            is_non_lipschitz(a, u) and _order(b, u) < 1 for a, b in (node.args, node.args[::-1])
        )
    if node.op in ("sqrt", "power") and _order(node.args[0], u):
        return _order(node, u) < 1
    return any(is_non_lipschitz(arg, u) for arg in node.args)


def vanishes_with(node: Node, u: Node) -> bool:
    return _order(node, u) > 0


def _order(node: Node, u: Node) -> float:
    """A power of u that the formula is known to vanish at least as fast as."""
    if not node.args:
        return 1.0 if node == u else inf if node == ZERO else 0.0
    orders = [_order(arg, u) for arg in node.args]
    match node.op:
        case "multiply":
            return sum(orders)
        case "add" | "subtract" | "min" | "max" | "negative" | "abs" | "sin" | "tanh":
            return min(orders)
        case "where":
            return min(orders[1:])
        case "divide":
            return max(0.0, orders[0] - orders[1])
        case "sqrt":
            return orders[0] / 2
        case "power" if node.args[1].is_constant and node.args[1].constant() > 0:
            return orders[0] * node.args[1].constant()
    return 0.0
