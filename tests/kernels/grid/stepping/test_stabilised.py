"""Every adaptive method, applied by a plain loop over its table."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kernels.grid.stepping.stabilised import method_tables


def take_step(method, rate, start, step):
    """The step's end, and the estimate of its error."""
    states = [start]
    for stage in method_tables().stages[method["first"] :][: method["stages"]]:
        *earlier, here = states[-1 - stage["earlier"] :]
        pulls = sum(w * (old - here) for w, old in zip(stage["weights"], earlier, strict=False))
        pulls += stage["start_weight"] * (start - here)
        states.append(here + pulls + stage["gain"] * step * rate(stage["moment"] * step, here))
    return states[-2], states[-1] - states[-2]


def test_each_method_is_stable_up_to_its_limit():
    for method in method_tables().methods:
        rates = -method["limit"] * np.sin(np.linspace(0.001, np.pi / 2, 4000)) ** 2
        end, _ = take_step(method, lambda _, u, rates=rates: rates * u, np.ones_like(rates), 1.0)
        assert abs(end).max() < 1, method


def test_the_longest_step_grows_as_the_square_of_the_work():
    long = method_tables().methods[method_tables().methods["stages"] > 20]
    assert (long["limit"] > 0.28 * long["stages"] ** 2).all()


def test_each_method_has_its_order_and_an_estimate_of_one_less():
    def rate(t, state):
        u, v = state
        return np.array([u * (1 - v) + np.sin(2 * t + 1), np.exp(-u) * v**2 - t])

    start, steps = np.array([0.7, 1.3]), (0.02, 0.01)
    exact = [
        solve_ivp(rate, (0, h), start, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1] for h in steps
    ]
    for method in method_tables().methods:
        taken = [take_step(method, rate, start, h) for h in steps]
        errors = [abs(end - truth).max() for (end, _), truth in zip(taken, exact, strict=True)]
        estimates = [abs(estimate).max() for _, estimate in taken]
        assert np.log2(errors[0] / errors[1]) > method["order"] + 0.8, method
        assert np.log2(estimates[0] / estimates[1]) == pytest.approx(method["order"], abs=0.1)
        assert errors[0] < estimates[0]
