"""Newton's method, written out as formulas."""

from functools import reduce
from operator import mul

from kernels.formulas.derivative import derivative
from kernels.formulas.tree import Node, Variable, call

_NEWTON_STEPS = 8


def newton_roots(misfits: list[Node], guess: dict[Node, Node]) -> dict[Node, Node]:
    """Formulas for the values of the unknowns, the keys of `guess`, at which the misfits vanish."""
    rows = [[*(derivative(misfit, leaf) for leaf in guess), misfit] for misfit in misfits]
    is_linear = not any(entry.has(Variable) for row in rows for entry in row[:-1])
    for _ in range(1 if is_linear else _NEWTON_STEPS):
        moves = _solved([[entry.replaced(guess) for entry in row] for row in rows])
        guess = {leaf: guess[leaf] - move for leaf, move in zip(guess, moves, strict=True)}
    return guess


def _solved(rows: list[list[Node]]) -> list[Node]:
    """Gaussian elimination of rows that end in their right side. A row of zeros gives 0."""
    if not rows:
        return []
    (pivot, *first), *others = rows
    first = [call("where", pivot, entry / pivot, 0) for entry in first]
    rest = _solved(
        [[b - row[0] * a for a, b in zip(first, row[1:], strict=True)] for row in others]
    )
    return [reduce(Node.__sub__, map(mul, first, rest), first[-1]), *rest]
