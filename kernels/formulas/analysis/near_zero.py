"""How a formula behaves as a density u goes to zero, judged from its form.

This decides whether zero is a barrier. A loss that vanishes like u only ever decays toward zero, so
a negative value is a numerical error. A loss such as sqrt(u), which is not Lipschitz there, empties
a cell in finite time. A flux or a noise that does not vanish at all can make u negative.

Where its form does not show that a formula vanishes, it is taken not to.
"""

from math import inf

from kernels.formulas.analysis.intervals import bounds
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import ZERO, Node, Parameter, Variable

_HUGE = 1e150  # "Any positive number" lies between this and its reciprocal.


def vanishes_without(tree: Node, *densities: Node) -> bool:
    """Whether a formula is known to be 0 where these densities are 0 and all else is positive.

    Parameters count as unknown positive numbers. So the answer, and any kernel that is built on it,
    is the same for all their values.
    """
    unknown = {leaf: Variable(leaf.name) for leaf in tree.find(Parameter)}
    emptied = tree.replaced(unknown | dict.fromkeys(densities, ZERO))

    def is_zero(node: Node) -> bool:
        if node.op in ("multiply", "divide"):  # A quotient vanishes with its numerator.
            return any(map(is_zero, node.args[: 1 if node.op == "divide" else 2]))
        if node.op in ("add", "subtract", "negative", "where"):
            return all(map(is_zero, node.args[node.op == "where" :]))
        if node.op == "multiply_add":
            return is_zero(node.args[0] * node.args[1] + node.args[2])
        return bounds(node, lambda _leaf: (1 / _HUGE, _HUGE)) == (0, 0)

    return is_zero(emptied)


def is_non_lipschitz(node: Node, u: Node) -> bool:
    """Whether a rate may be steeper than any line as u nears 0, through a root or a jump.

    Only such a rate can take u to zero in finite time, and yet leave it there. Examples are
    -sqrt(u) and -(u > 0), but not -u * sqrt(u).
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
    """Whether the formula is known to go to 0 at least as fast as some power of u."""
    return _order(node, u) > 0


def _order(node: Node, u: Node) -> float:
    """A p for which the formula is O(u^p) as u goes to 0. It is 0 where nothing better is known."""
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
