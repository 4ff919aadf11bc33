"""The work of the adaptive quadrature, counted in boxes and points, and its roots."""

from math import pi, sqrt

import numpy as np
import pytest

from kernels.formulas.analysis import quadrature as module
from kernels.formulas.analysis.roughness import Boxes, Features
from kernels.formulas.language.scope import Scope


def integrated(formula, count, corner=0.0):
    """The means over count × count squares of side 1, and how many points each took."""
    tree = Scope({}, [], 2).formula(formula)
    region = Boxes.single([corner] * 2, [count] * 2)
    squares = region.split((count, count)).numbered()
    means, points, shares = np.zeros((3, count**2))
    for rule in module.quadrature(Features([tree], region), squares, {}):
        means += np.bincount(rule.owner, rule.weights * rule.values(tree, {}), count**2)
        shares += np.bincount(rule.owner, rule.weights, count**2)
        points += np.bincount(rule.owner, minlength=count**2)
    assert shares == pytest.approx(1)
    return means, points


@pytest.mark.parametrize(
    "formula",
    [
        "sin(x) * sin(y) > 0.2",
        "sin(x) * sin(y) > 0",
        "abs(sin(x) * sin(y))",
        "mod(floor(x / 3.3) + floor(y / 3.3), 2)",
    ],
)
def test_a_patchy_landscape_takes_a_few_boxes_for_each_cell(looks, formula):
    points = integrated(formula, 40, 0.25)[1]
    assert sum(looks) < 20 * len(points) and points.mean() < 100


@pytest.mark.parametrize(
    "formula",
    [
        "10^(3 * sin(7 * x * y) - 3)",
        "tanh(1e6 * sin(300 * x) * cos(200 * y))",
        "(mod(x * y, 0.01) < 0.003) * abs(sin(1e4 * x))",
    ],
)
def test_a_cell_that_is_rough_all_over_is_sampled_after_a_short_search(looks, formula):
    assert (integrated(formula, 3, 15.0)[1] == 1024).all()
    assert sum(looks) < 9 * 2000


def test_no_cell_takes_more_than_its_allowance(looks, monkeypatch):
    """Stripes that crowd toward a line are countless, but leave most of the cell smooth."""
    monkeypatch.setattr(module, "_ALLOWANCES", (2**8, 2**11))
    means, points = integrated("sin(1 / (x - y)) > 0", 1)
    assert sum(looks) < 2 * 2**11 and points == 1024
    assert means == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("formula", "total"),
    [
        ("mod(x + 0.5 * y, 0.1) < 1e-7", 4e-6),
        ("exp(-((x - y - 0.3) / 1e-3)^2) * exp(-((x + y - 2.1) / 0.3)^2)", 1.5e-4 * pi),
        ("exp(-((hypot(x - 0.6, y - 0.9) - 0.35) / 1e-6)^2)", 0.7e-6 * pi * sqrt(pi)),
    ],
)
def test_thin_things_that_take_much_work_are_not_merely_sampled(formula, total):
    assert integrated(formula, 2)[0].sum() == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "mean"),
    [
        ("ceil(x^2 + 0.3)", 2 - sqrt(0.7)),
        ("floor(-exp(x))", np.log(2) - 3),
        ("sign(x^3 - 0.027)", 0.4),
        ("mod(x, 0.6) < 0.1", 0.2),
        ("where(x < 0.5, x, x - 0.4) > 0.3", 0.5),
        ("x - floor(x + 0.5) > 0.2", 0.3),
        ("max(x, 0.3)", 0.545),
        ("sqrt(x - 0.2) < 0.5", 0.25),
    ],
)
def test_each_kind_of_jump_is_found_also_behind_another(formula, mean):
    assert integrated(formula, 1)[0] == pytest.approx(mean, rel=1e-9)
