"""Jacobians of formulas by SymPy, which sees only trees and made-up names."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from kernels.formulas.operations import OPERATIONS, STEPS
from kernels.formulas.tree import Field, Node


def _opaque(op: str, slope: Callable[..., Any]) -> Any:
    """A function of which SymPy knows only the slope, given its arguments and then theirs. Its own
    Piecewise fails, or takes minutes, when choices are nested."""

    def derivative(call: Any, symbol: Any) -> Any:
        return slope(*call.args, *(arg.diff(symbol) for arg in call.args))

    return type(f"opaque_{op}", (sympy.Function,), {"_eval_derivative": derivative})


def _either(test: Any, a: Any, b: Any) -> Any:
    return a if a == b else _OPAQUE["where"](test, a, b)


_OPAQUE: dict[str, Any] = {
    **{op: _opaque(op, lambda *_: sympy.S.Zero) for op in STEPS},
    "where": _opaque("where", lambda test, _a, _b, _, da, db: _either(test, da, db)),
    "abs": _opaque("abs", lambda a, da: _either(_OPAQUE["less"](a, 0), -da, da)),
    "min": _opaque("min", lambda a, b, da, db: _either(_OPAQUE["less"](a, b), da, db)),
    "max": _opaque("max", lambda a, b, da, db: _either(_OPAQUE["greater"](a, b), da, db)),
}

_SYMBOLIC: dict[str, Callable[..., Any]] = _OPAQUE | {
    "add": sympy.Add,
    "subtract": lambda a, b: a - b,
    "multiply": sympy.Mul,
    "divide": lambda a, b: a / b,
    "multiply_add": lambda a, b, c: a * b + c,
    "power": sympy.Pow,
    "negative": lambda a: -a,
    "log10": lambda a: sympy.log(a, 10),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    "mod": lambda a, b: a - b * _OPAQUE["floor"](a / b),
}


def jacobian_of(
    trees: Sequence[Node], fields: int, settings: Sequence[Node] = ()
) -> Callable[[NDArray], NDArray]:
    """Given the values of the settings and then of the fields, it has a row for each tree and a
    column for each field."""
    leaves = [*settings, *map(Field, range(fields))]
    symbols = sympy.symbols(f"u:{len(leaves)}", real=True)

    @cache
    def symbolic(node: Node) -> Any:
        if node.is_constant:
            value = node.constant()
            is_whole = value.is_integer() and abs(value) < 1e3
            return sympy.Integer(int(value)) if is_whole else sympy.Float(value, 17)
        if not node.args:
            return symbols[leaves.index(node)]
        return (_SYMBOLIC.get(node.op) or getattr(sympy, node.op))(*map(symbolic, node.args))

    matrix = sympy.Matrix(list(map(symbolic, trees))).jacobian(symbols[len(settings) :])
    if any(not power.exp.is_number for power in matrix.atoms(sympy.Pow)):
        # The slope of u^p comes as p u^p / u, which is undefined at 0.
        matrix = matrix.applyfunc(lambda slope: sympy.powsimp(slope, deep=True, combine="exp"))
    numeric = {function.__name__: OPERATIONS[op] for op, function in _OPAQUE.items()}
    function = sympy.lambdify([symbols], matrix.tolist(), [numeric, "numpy"], cse=True)

    def jacobian(values: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return np.array(function(values), float)

    return jacobian
