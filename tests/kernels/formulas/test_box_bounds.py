"""Bounds on formulas over arrays of boxes, against values at points within them."""

import numpy as np
import pytest

from kernels.formulas.analysis.intervals import BoxBounds
from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import evaluate

FORMULAS = [
    *("x * y - x / y", "x^3 + y^-2 + x^-1", "abs(x)^y", "sin(3 * x) * cos(y)", "tan(x)"),
    *("atan2(y, x)", "mod(x, 1.5) + mod(x, y)", "hypot(x, y) < 2", "sqrt(4 - x * x) > abs(y)"),
    *("where(x > y and not y > 1, exp(x), -cosh(y))", "floor(x) == 1", "floor(y) != 0"),
    *("log(x) + acos(y)", "x^1.5", "min(x, y) >= max(sign(x), tanh(y))"),
]


@pytest.mark.parametrize("text", FORMULAS)
def test_bounds_hold_every_value_and_close_in_on_it(text):
    tree, random = Scope({}, [], 2).formula(text), np.random.default_rng(1)
    lows = {axis: random.uniform(-4, 4, 2000) for axis in "xy"}
    widths = np.repeat([3, 0.3, 0.03, 1e-9], 500)
    low, high = BoxBounds(lambda leaf: (lows[leaf.axis], lows[leaf.axis] + widths))(tree)
    points = {axis: lows[axis] + widths * random.random((20, 2000)) for axis in "xy"}
    values = evaluate(tree, lambda leaf: points[leaf.axis])
    slack = 1e-12 * (1 + abs(values))
    assert (np.isnan(values) | ((low - slack <= values) & (values <= high + slack))).all()
    assert np.isnan(values[:, np.isnan(low)]).all()
    assert np.nanmedian((high - low)[-500:]) < 1e-7
    assert (np.isnan(low) == np.isnan(values[0]))[-500:].all()
