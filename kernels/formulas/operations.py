"""The operations of a formula, and their values by NumPy.

docs/architecture.md says how to add a function.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """A formula has only numbers, so true is 1 and false is 0."""
    return lambda *args: np.where(test(*args), 1.0, 0.0)


# Smooth functions of one argument, with their values for arrays. A kernel calls the C library's
# function of the same name, unless `lowering` has a quicker one.
TRANSCENDENTAL: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.asin,
    "acos": np.acos,
    "atan": np.atan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
}

# What users may call, with the number of arguments.
FUNCTIONS = dict.fromkeys(["abs", "sqrt", *TRANSCENDENTAL, "floor", "ceil", "sign"], 1)
FUNCTIONS |= dict.fromkeys(["min", "max", "atan2", "mod", "hypot"], 2) | {"where": 3}

COMPARISONS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}

# Step functions: they are constant, but for jumps.
STEPS = (*COMPARISONS.values(), "and", "or", "not", "floor", "ceil", "sign")

_AS_IN_NUMPY = (
    *("add", "subtract", "multiply", "divide", "power", "negative", "where"),
    *("abs", "sqrt", "floor", "ceil", "sign", "atan2", "hypot"),
)

OPERATIONS: dict[str, Callable[..., Any]] = {
    **TRANSCENDENTAL,
    **{name: getattr(np, name) for name in _AS_IN_NUMPY},
    **{name: _truth(getattr(np, name)) for name in COMPARISONS.values()},
    **{name: _truth(getattr(np, f"logical_{name}")) for name in ("and", "or", "not")},
    "min": np.minimum,
    "max": np.maximum,
    "mod": lambda a, b: a - b * np.floor(a / b),
    "multiply_add": lambda a, b, c: a * b + c,
    "where_rarely": np.where,  # A kernel works out the second argument only where it is needed.
    "early": lambda a: a,  # It only marks a slow part: see `passes.TakeSlowParts`.
}
