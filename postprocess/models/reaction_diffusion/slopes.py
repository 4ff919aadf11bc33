"""Jacobians of formulas by SymPy, which sees only trees and made-up names."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from kernels.formulas.operations import COMPARISONS
from kernels.formulas.tree import Field, Node


def _truth(condition: Any) -> Any:
    return sympy.Piecewise((1, condition), (0, True))


_SYMBOLIC: dict[str, Callable[..., Any]] = {
    "add": sympy.Add,
    "subtract": lambda a, b: a - b,
    "multiply": sympy.Mul,
    "divide": lambda a, b: a / b,
    "multiply_add": lambda a, b, c: a * b + c,
    "power": sympy.Pow,
    "negative": lambda a: -a,
    "abs": lambda a: sympy.Piecewise((a, a >= 0), (-a, True)),
    "min": lambda a, b: sympy.Piecewise((a, a < b), (b, True)),
    "max": lambda a, b: sympy.Piecewise((a, a > b), (b, True)),
    "log10": lambda a: sympy.log(a, 10),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    "mod": lambda a, b: a - b * sympy.floor(a / b),
    "ceil": sympy.ceiling,
    "where": lambda test, a, b: sympy.Piecewise((b, sympy.Eq(test, 0)), (a, True)),
    "and": lambda a, b: _truth(sympy.Ne(a * b, 0)),
    "or": lambda a, b: _truth(sympy.Ne(a**2 + b**2, 0)),
    "not": lambda a: _truth(sympy.Eq(a, 0)),
    **{
        op: lambda a, b, sign=sign: _truth(sympy.Rel(a, b, sign))
        for sign, op in COMPARISONS.items()
    },
}


def jacobian_of(
    trees: Sequence[Node], fields: int, settings: Sequence[Node] = ()
) -> Callable[[NDArray], NDArray]:
    """Given the values of the settings and then of the fields, it has a row for each tree and a
    column for each field."""
    leaves = [*settings, *map(Field, range(fields))]
    symbols = sympy.symbols(f"u:{len(leaves)}", real=True)

    def symbolic(node: Node) -> Any:
        if node.is_constant:
            value = node.constant()
            is_whole = value.is_integer() and abs(value) < 1e3
            return sympy.Integer(int(value)) if is_whole else sympy.Float(value, 17)
        if not node.args:
            return symbols[leaves.index(node)]
        return (_SYMBOLIC.get(node.op) or getattr(sympy, node.op))(*map(symbolic, node.args))

    matrix = sympy.Matrix(list(map(symbolic, trees))).jacobian(symbols[len(settings) :])
    # Steps have no slope, apart from where they have none that is finite.
    matrix = matrix.replace(
        lambda part: isinstance(part, sympy.Derivative | sympy.Subs | sympy.DiracDelta),
        lambda _: sympy.S.Zero,
    )
    if settings:  # A varied exponent leaves u^p / u, which is undefined at 0.
        matrix = matrix.applyfunc(lambda slope: sympy.powsimp(slope, deep=True, combine="exp"))
    function = sympy.lambdify([symbols], matrix.tolist(), "numpy")

    def jacobian(values: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return np.array(function(values), float)

    return jacobian
