"""Adaptive steps leave empty the land ahead of a front whose species has a root or a jump as a
loss. Each grid is fine enough for long steps to be stiff."""

import pytest

from tests.runs import equations, one_quick


def invasion(equation, size, spacing, end):
    keys = equations(u=(equation, "0.5 * (x < 10)"))
    return keys | {"domain.size": [size], "domain.spacing": spacing, "time.end": end}


def steady(loss):
    return invasion(f"laplace(u) + u * (1 - u) - {loss}", 100, 0.1, 25), 0.002


def seasonal(loss):
    growth = "u * (1 - u) * (150 < mod(t, 365) < 160) - 0.01 * u"
    return invasion(f"0.01 * laplace(u) + {growth} - {loss}", 150, 0.125, 3650), 0.02


@pytest.mark.parametrize(
    ("keys", "step"),
    one_quick(
        steady("1e-9 * (u > 0)"),
        steady("1e-6 * (u > 1e-9)"),
        seasonal("1e-12 * (u > 0)"),
        seasonal("1e-7 * sqrt(u)"),
    ),
)
def test_an_invasion_goes_as_far_as_with_short_fixed_steps(simulate, keys, step):
    adaptive = simulate(keys).frame("u")
    fixed = simulate(keys | {"time.step": step, "time.method": "rk3"}).frame("u")
    assert adaptive.sum() == pytest.approx(fixed.sum(), rel=2e-3)
    assert adaptive[len(adaptive) * 9 // 10 :].max() < 1e-20
