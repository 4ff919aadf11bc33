"""Derivatives, bounds and the text of random formulas, against their values."""

from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kernels.formulas.analysis.intervals import bounds, constant_from
from kernels.formulas.analysis.near_zero import is_non_lipschitz
from kernels.formulas.analysis.shapes import SHAPES, Trend, shape_of
from kernels.formulas.analysis.spans import Span, span_of
from kernels.formulas.derivative import derivative
from kernels.formulas.language.faults import as_text
from kernels.formulas.language.parser import Vocabulary, parse
from kernels.formulas.language.scope import Scope
from kernels.formulas.operations import FUNCTIONS, OPERATIONS, STEPS
from kernels.formulas.tree import Coordinate, Field, Name, Number, call, evaluate

A, B = Name("a"), Name("b")
ARITIES = {op: FUNCTIONS.get(op, 1 if op in ("not", "negative") else 2) for op in OPERATIONS}
ARITIES["multiply_add"] = 3
del ARITIES["early"], ARITIES["where_rarely"]  # Only a finished kernel has these.
TREES = st.recursive(
    st.sampled_from([A, A, B, *map(Number, (0.0, 0.5, 2.0, 3.0))]),
    lambda inner: st.one_of(
        st.builds(call, st.just(op), *[inner] * n) for op, n in ARITIES.items()
    ),
    max_leaves=6,
)


def value(tree, a, b):
    return evaluate(tree, lambda leaf: {"a": a, "b": b}[leaf.text]) + 0 * a


@pytest.mark.parametrize("op", ARITIES)
def test_a_derivative_is_the_slope(op):
    parts = [A * B / 5 + 0.1, A * A / 7 + B / 9, A + 1]
    tree, (a, b) = (
        call(op, *parts[: ARITIES[op]]),
        np.random.default_rng(0).uniform(0.1, 2, (2, 30)),
    )
    slope = (value(tree, a + 1e-6, b) - value(tree, a - 1e-6, b)) / 2e-6
    np.testing.assert_allclose(value(derivative(tree, A), a, b), slope, rtol=1e-6, atol=1e-9)


@settings(max_examples=400)
@given(TREES, st.sampled_from([(-2, 3), (0, 1), (0.5, 9), (-4, -1), (2, 2)]))
def test_bounds_hold_every_value(tree, span):
    low, high = bounds(tree, lambda leaf: span if leaf == A else (0.0, 2.0))
    a, b = np.broadcast_arrays(np.linspace(*span, 41), np.linspace(0, 2, 9)[:, None])

    def is_defined(node):
        """Unlike log(-1) < 2, which is false only because every test of a NaN is."""
        tested = node.args[:1] if node.op == "where" else node.args if node.op in STEPS else ()
        of_parts = [*map(is_defined, node.args), *(~np.isnan(value(n, a, b)) for n in tested)]
        return np.all([np.ones(a.shape, bool), *of_parts], axis=0)

    values = value(tree, a, b)
    finite = values[np.isfinite(values) & is_defined(tree)]
    slack = 1e-12 * abs(finite)
    assert ((low <= finite + slack) & (finite - slack <= high)).all()


@pytest.mark.parametrize("name", [name for name, count in FUNCTIONS.items() if count == 1])
def test_each_function_has_its_true_shape(name):
    shape, x = shape_of(name), np.arange(-300, 301) / 100
    y = value(call(name, A), x, x)
    is_defined = np.isfinite(y)
    rises = np.diff(y[is_defined])
    assert x[is_defined].min() == pytest.approx(max(shape.least_argument, x[0]), abs=0.011)
    if shape.trend is Trend.OTHER:
        assert name in ("sin", "cos", "tan"), "it needs rules of its own in spans and stops"
    elif shape.trend is Trend.EVEN:
        assert np.allclose(y, y[::-1]) and (np.diff(y[x >= 0]) >= 0).all()
    else:
        assert (rises >= 0).all() if shape.trend is Trend.INCREASING else (rises <= 0).all()
        changes_sign = any(side.min() < 0 < side.max() for side in (y[x < 0], y[x > 0]))
        assert shape.has_offset_zero == changes_sign


def test_a_function_without_a_shape_is_refused(monkeypatch):
    monkeypatch.delitem(SHAPES, "tanh")
    with pytest.raises(NotImplementedError, match="tanh needs a line in SHAPES"):
        bounds(call("tanh", A), lambda _: (0.0, 1.0))


@pytest.mark.parametrize("name", sorted(SHAPES.keys() - {"tan"}))
@pytest.mark.parametrize("ends", [(-0.5, 0.9), (0.1, 0.7), (1.0, 8.0), (-4.0, -1.0)])
def test_a_span_holds_every_value(name, ends):
    low, high = (end.constant() for end in span_of(name, [Span(*map(Number, ends))]))
    values = value(call(name, A), np.linspace(*ends, 41), 0)
    assert not ((values < low - 1e-12) | (values > high + 1e-12)).any()


@given(TREES)
def test_a_formulas_text_reads_back_as_itself(tree):
    def mild(node):
        typed = node.op != "multiply_add"
        return (
            typed and all(map(mild, node.args)) and (node.op != "power" or node.args[1].has(Name))
        )

    assert not mild(tree) or parse(as_text(tree, ()), Vocabulary("ab")) == tree


def formula(text):
    return Scope({"off": 0, "alpha": 0.7}, ["u", "v"], 1).formula(text)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("u * (1 + 0 * t) + off * sin(t)", 0),
        ("u * (t > 50)", 50),
        ("where(t < 7, sin(t), u)", 7),
        ("x < 2 * t", 5),
        ("u * min(t, 3) + max(8 - t, 0)", 8),
        ("(20 < t < 30) * cos(t * u)", 30),
        ("sin(t)", inf),
        ("u > t", inf),
        ("floor(t / 9)", inf),
    ],
)
def test_when_forcing_ends(text, time):
    found = constant_from(
        [formula(text)], lambda leaf: (0.0, 10.0 if leaf == Coordinate("x") else inf)
    )
    assert found == pytest.approx(time)


@pytest.mark.parametrize(
    ("text", "abrupt"),
    [
        ("u * (1 - u) - sqrt(u) * v", True),
        ("-v * u^alpha / (1 + u^alpha)", True),
        ("-sqrt(u * v)", True),
        ("-0.3 * (u > 0)", True),
        ("where(u > 0, -v, 0)", True),
        ("-u * sqrt(u)", False),
        ("-u * sqrt(v) - sqrt(1 + u)", False),
        ("-u * (u > 0.5)", False),
        ("-where(u + v > 0, u * v / (u + v), 0)", False),
        ("-u / (0.001 + u)", False),
    ],
)
def test_which_losses_can_end_a_species(text, abrupt):
    assert is_non_lipschitz(formula(text), Field(0)) == abrupt
