from functools import reduce
from operator import add

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from kernels.formulas.language.parser import FormulaError, Vocabulary, parse
from kernels.formulas.operations import FUNCTIONS, OPERATIONS
from kernels.formulas.tree import Name, Number, Parameter, Variable, call, evaluate
from tests.kernels.evaluating import compiled

VALUES = {
    "lambda": np.linspace(-2.05, 3, 16),
    "θ": np.linspace(1.7, -0.9, 16),
    "E": np.float64(0.7),
}
UNARY = {
    name: getattr(np, name, None) or getattr(scipy.special, name)
    for name, count in FUNCTIONS.items()
    if count == 1
}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / {})": np.divide,
    "({} ^ E ** 2 + {})": lambda a, b: np.power(a, 0.7**2) + b,
    "({} ** -2 - {} ^ 3)": lambda a, b: np.power(a, -2.0) - np.power(b, 3.0),
    "(abs({}) ^ tanh({} * θ))": lambda a, b: abs(a) ** np.tanh(b * VALUES["θ"]),
    "({} < {})": np.less,
    "(0 <= {} != {})": lambda a, b: (a >= 0) & (a != b),
    "({} > 1 and not {})": lambda a, b: (a > 1) & (b == 0),
    "({} >= 0 or {} == 2)": lambda a, b: (a >= 0) | (b == 2),
    "where({} > 0.3, {}, -θ)": lambda a, b: np.where(a > 0.3, b, -VALUES["θ"]),
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
    "hypot({}, {})": np.hypot,
    "atan2({}, {})": np.arctan2,
    "mod(tanh({}), 0.37 + cosh(tanh({})))": lambda a, b: np.mod(
        np.tanh(a), 0.37 + np.cosh(np.tanh(b))
    ),
}


def random_formula(random, depth):
    """Its text, and its value straight from NumPy."""
    if not depth:
        name = random.choice([*VALUES, "lambda", "θ", "2", "1.5e-1"])
        return name, VALUES[name] if name in VALUES else np.float64(name)
    form, function = list((UNARY | BINARY).items())[random.integers(len(UNARY | BINARY))]
    texts, values = zip(
        *(random_formula(random, random.integers(depth)) for _ in range(1 + (form in BINARY))),
        strict=True,
    )
    with np.errstate(all="ignore"):
        return (form if form in BINARY else form + "({})").format(*texts), np.asarray(
            function(*values), float
        )


def test_random_formulas_evaluate_as_numpy_does():
    random = np.random.default_rng(7)
    texts, values = zip(*(random_formula(random, 3) for _ in range(150)), strict=True)
    trees = [parse(text, Vocabulary(VALUES)) for text in texts]
    expected = [np.broadcast_to(value, 16) for value in values]
    for text, tree, value in zip(texts, trees, expected, strict=True):
        np.testing.assert_allclose(
            evaluate(tree, lambda leaf: VALUES[leaf.text]), value, 1e-12, 1e-14, err_msg=text
        )

    meanings = {
        Name("lambda"): Variable("a"),
        Name("θ"): Variable("b"),
        Name("E"): Parameter("E", 0.7),
    }
    for text, tree, value in zip(texts, trees, expected, strict=True):
        found = compiled(tree.rewritten(meanings.get), a=VALUES["lambda"], b=VALUES["θ"])
        np.testing.assert_allclose(found, value, 1e-12, 1e-14, err_msg=text)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("8/4/2", 1),
        ("1-2-3", -4),
        ("1 + 2 < 4", 1),
        ("3 > 2 > 1", 1),
        ("2 × π − pi", np.pi),
    ],
)
def test_precedence(text, value):
    assert parse(text, Vocabulary([])).constant() == value


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (
            "u * (1 - uu)",
            r'uu is unknown \(did you mean u\?\), at character 10: "u \* \(1 - >>>uu\)"',
        ),
        ("2u", r"\* is missing, at character 2"),
        ("u(1 - u)", r"\* is missing"),
        ("(u", r"\) is missing"),
        ("u +", "a number or a name is missing"),
        ("", "a number or a name is missing"),
        ("__import__('os')", "function __import__ is unknown"),
        ("u.real", r"\. cannot stand here"),
        ("u[0]", r"\[ cannot stand here"),
        ("u if u else 1", "is missing"),
        ("u = 1", "= cannot stand here"),
        ("u²", "² cannot stand here"),
        ("min(u)", "takes 2"),
        ("uniform()", "only for a start"),
        ("9^9^9", "exponent may be at most 100"),
        ("1e999", "too large"),
        ("(" * 500 + "u" + ")" * 500, "nested more than 64"),
        ("-" * 1500 + "u", "nested more than 64"),
        ("u+" * 900 + "u", "nested more than 64"),
        ("u" * 2001, "limit is 2000"),
    ],
)
def test_what_is_outside_the_whitelist_is_refused_with_its_place(text, problem):
    with pytest.raises(FormulaError, match=problem):
        parse(text, Vocabulary(["u"]))


@given(
    st.lists(
        st.sampled_from([*"u12.e+-*/^(),<=>'\"[]:;_\\#\n", "sin", "exec", "lambda", " and "]),
        max_size=9,
    ).map("".join)
    | st.text(max_size=9)
)
def test_any_text_is_refused_or_has_only_listed_parts(text):
    def parts(node):
        return {node.op or type(node)}.union(*map(parts, node.args))

    try:
        tree = parse(text, Vocabulary(["u"]))
    except FormulaError as error:
        assert "at character" in str(error)
    else:
        assert parts(tree) <= {*OPERATIONS, Number, Name}
        assert not set(text) & set("'\"[]:;_\\#")


def test_a_function_has_the_same_bits_however_many_a_formula_has():
    """Beyond some dozens, they are called and no longer copied into the loop."""
    x, total = Variable("x"), np.zeros(16)
    terms = [call(name, x * k) for k in range(1, 31) for name in ("exp", "sin", "atan")]
    for term in terms:
        total += compiled(term, x=VALUES["θ"])
    assert compiled(reduce(add, terms), x=VALUES["θ"]).tobytes() == total.tobytes()
