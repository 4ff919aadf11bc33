"""Derivatives of powers where their base is 0, against SymPy's limits and exact values."""

import numpy as np
import pytest
import sympy

from kernels.formulas.derivative import derivative
from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import ZERO, Field, Number, Parameter, call, evaluate

U, V = Field(0), Field(1)
NUMBERS = {"K": 2, "half": 0.5, "none": 0, "one": 1, "two": 2, "n": 2.5, "v": 1.5}

# Each with the number of derivatives that are finite at u = 0, up to three.
POWERS = {
    "sqrt(u)": 0,
    "u^half": 0,
    "u^1.5": 1,
    "u^2.5": 2,
    "u^n": 2,
    "u^none": 3,
    "u^one": 3,
    "u^two": 3,
    "u^v": 1,
    "u^(v + 0.5)": 3,
    "(u / K)^two": 3,
    "u * sqrt(u)": 1,
    "sqrt(u) * v * u": 1,
    "u^2 * sqrt(u)": 2,
    "u * u^half": 1,
    "u * u^one": 3,
    "u * u^(v - 1)": 1,
    "u^none * (1 + sqrt(u))": 0,
    "sqrt(u) * sqrt(u)": 3,
    "u^0.75 * v * u^0.75": 1,
    "u^0.25 * u^half": 0,
    "u^half * u^n": 3,
    "sqrt(u) * (u / K)^2": 2,
    "(u + u^2) * sqrt(u)": 1,
    "sqrt(u) * (sqrt(u) + u)": 1,
    "sqrt(u)^2": 3,
    "sqrt(u)^3": 1,
    "(u^half)^4": 3,
    "sqrt(u^3)": 1,
    "sqrt(u^4)": 3,
    "(u^2)^0.75": 1,
    "u * (1 - sqrt(u))": 1,
    "u * (1 - (u / K)^half)": 1,
    "u^2 * (1 - (u / K)^half)": 2,
    "u^1.5 * (1 + sqrt(u / K))": 1,
    "u * v / (1 + K * sqrt(u))": 1,
    "u / (1 + u) * sqrt(u)": 1,
    "-u * exp(-sqrt(u))": 1,
    "u * sqrt(u * (1 - u))": 1,
    "u^1.5 / (1 + u^1.5)": 1,
}


def formula(text):
    return Scope({k: x for k, x in NUMBERS.items() if k != "v"}, ["u", "v"], 1).formula(text)


def value(tree, u, v=NUMBERS["v"]):
    return float(evaluate(tree, {U: u, V: v}.get))


@pytest.mark.parametrize(("text", "finite"), POWERS.items())
def test_derivatives_of_powers_are_sympys_also_at_zero(text, finite):
    u = sympy.Symbol("u", positive=True)
    names = {name: sympy.Rational(number) for name, number in NUMBERS.items()} | {"u": u}
    exact, tree = sympy.sympify(text, names, rational=True), formula(text)
    for order in range(1, 4):
        exact, tree = exact.diff(u), derivative(tree, U)
        assert value(tree, 0.3) == pytest.approx(float(exact.subs(u, 0.3)), rel=1e-11, abs=1e-12)
        near_zero = float(exact.subs(u, sympy.Rational(1, 10**80)).evalf(30))
        if order <= finite:
            assert value(tree, 0) == pytest.approx(near_zero, abs=1e-15)
        elif order == finite + 1:
            assert abs(near_zero) > 1e15 and not np.isfinite(value(tree, 0))


@pytest.mark.parametrize(("exponent", "slope"), [(1.5, 0), (1, 1), (2, 0)])
def test_a_power_has_its_slope_at_zero(exponent, slope):
    for power in (Number(float(exponent)), Parameter("n", exponent), Field(1)):
        tree = call("power", Field(0), power)
        slopes = [derivative(tree, Field(index)) for index in range(2)]
        at_zero = {Field(0): 0, Field(1): exponent}.get
        assert [evaluate(each, at_zero) for each in slopes] == [slope, 0]


def test_a_base_may_vanish_elsewhere_or_be_negative():
    assert value(derivative(formula("(1 - u) * sqrt(1 - u)"), U), 1) == 0
    assert value(derivative(formula("u * (u * v)^two"), U), 3, 0) == 0
    assert value(derivative(formula("u * (u * v)^half"), U), -4, -1) == 3
    assert value(derivative(formula("(u^2)^1.5"), U), -2) == -12
    assert value(derivative(formula("(u^3)^two"), U), -1) == -6


def test_a_root_keeps_its_infinite_slope_beside_another_factor_that_is_zero():
    """The herd's extinction attracts, which a Jacobian with 0 for this entry would deny."""
    assert np.isnan(value(derivative(formula("v * (1 - u) * sqrt(u)"), U), 0, 0))


@pytest.mark.parametrize("text", ["v * sqrt(u)", "u^n / (1 + u^n)", "u * (1 - (u / K)^half)"])
def test_a_kernels_jacobian_takes_no_power_but_those_of_the_formula(text):
    def powers(tree):
        own = {tree} if tree.op in ("power", "sqrt") else set()
        return own.union(*map(powers, tree.args))

    assert powers(derivative(formula(text), U, near=ZERO)) == powers(formula(text))
