"""Newton's method for a small system, unrolled into trees so that a kernel can solve it in each
cell.

A tree has no loops, so the number of iterations is fixed: one for a linear system, and else eight.
The caller must test whether the result has converged.
"""

from functools import reduce
from operator import mul

from kernels.formulas.derivative import derivative
from kernels.formulas.tree import Node, Variable, call

_NEWTON_STEPS = 8


def newton_roots(residuals: list[Node], guess: dict[Node, Node]) -> dict[Node, Node]:
    """Trees for the values of the unknowns at which all residuals vanish. `guess` maps each
    unknown, a `Variable`, to its first value."""
    rows = [[*(derivative(residual, leaf) for leaf in guess), residual] for residual in residuals]
    is_linear = not any(entry.has(Variable) for row in rows for entry in row[:-1])
    for _ in range(1 if is_linear else _NEWTON_STEPS):
        moves = _solved([[entry.replaced(guess) for entry in row] for row in rows])
        guess = {leaf: guess[leaf] - move for leaf, move in zip(guess, moves, strict=True)}
    return guess


def _solved(rows: list[list[Node]]) -> list[Node]:
    """Solve a linear system by Gaussian elimination without pivoting. Each row ends with its right
    side. An unknown whose pivot is 0 comes out as 0."""
    if not rows:
        return []
    (pivot, *first), *others = rows
    first = [call("where", pivot, entry / pivot, 0) for entry in first]
    rest = _solved(
        [[b - row[0] * a for a, b in zip(first, row[1:], strict=True)] for row in others]
    )
    return [reduce(Node.__sub__, map(mul, first, rest), first[-1]), *rest]
