import os
import subprocess
import sys

import mpmath
import numpy as np
import pytest

from kernels.formulas.tree import Parameter, Variable, call
from tests.kernels.evaluating import compiled
from tests.launching import ROOT

COUNT = int(os.environ.get("HERDSIM_TEST_SEEDS", 1)) * 200  # from each range
MOST_ULP = {"exp": 1.5, "log": 1.5, "log10": 2, "tanh": 3, "sin": 3, "cos": 3}
MOST_ULP_OF_POWERS = 3
SIZES = [0, 5e-324, 1e-310, 2.0**-1022, 1e-155, 1e-20, 0.5, 1, 2, 3, 709.7, 709.8, 745, 746]
SIZES += [2.0**23, 1e22, 1e155, np.finfo(float).max, np.inf, np.nan]
SPECIAL = np.array([*SIZES, *np.negative(SIZES)])
EXPONENTS = [0, 1, 2, 3, 8, 9, 12, 100, 101, 1e-6, 0.3, 0.999, 1.5, 2.5, 99.9, 1e4 + 0.5, 1e300]
EXPONENTS += [-exponent for exponent in EXPONENTS] + [np.inf, -np.inf, np.nan]


def in_lanes(name, x, y=0.0):
    """A `uniform_power` is one whose exponent is a parameter."""
    if name == "uniform_power":
        return compiled(call("power", Variable("x"), Parameter("y", float(np.ravel(y)[0]))), x=x)
    arguments = map(Variable, "xy" if name.endswith("power") else "x")
    return compiled(call(name, *arguments), x=x, y=y)


def worst_ulp(results, exact, *arguments):
    with mpmath.workprec(120):
        truths = [exact(*map(float, each)) for each in np.broadcast(*arguments)]
        errors = [
            float(abs(truth - mpmath.mpf(result)) / np.spacing(abs(float(truth))))
            for truth, result in zip(truths, results, strict=True)
        ]
    return np.max(errors)


def arguments_of(name):
    random = np.random.default_rng(1)

    def between(low, high):
        return random.uniform(low, high, COUNT)

    signs = random.choice([-1, 1], COUNT)
    any_size, small = 2 ** between(-1074, 1024), signs * 2 ** between(-53, 0)
    if name.startswith("log"):
        return np.concatenate([any_size, between(0, 4), 1 + small, 2 ** between(-1074, -1020)])
    if name == "exp":
        return np.concatenate([between(-746, 709.78), between(-746, -705), between(-2, 2), small])
    if name == "tanh":
        return np.concatenate([signs * any_size, between(-21, 21), between(-1, 1), small])
    near_zeros = np.round(2 ** between(0, 23)) * (np.pi / 2)
    angles = signs * 2 ** between(0, 25)
    return np.concatenate([signs * any_size, between(-7, 7), angles, near_zeros, small])


def bases_for(exponent):
    """Their powers cover the range of float64. Near √2 the logarithm is least accurate."""
    random = np.random.default_rng(2)
    anywhere = 2 ** (random.uniform(-1074, 1023, COUNT) / max(abs(exponent), 1))
    bases = np.concatenate([anywhere, random.uniform(0.68, 1.45, COUNT)])
    with np.errstate(over="ignore"):
        bases = bases[np.isfinite(bases**exponent)]
    return bases * random.choice([-1, 1], len(bases)) if exponent % 1 == 0 else bases


def assert_like_numpy(results, expected):
    np.testing.assert_allclose(results, expected, rtol=1e-15, atol=5e-324)
    np.testing.assert_array_equal(results == 0, expected == 0)
    numbers = ~np.isnan(expected)
    np.testing.assert_array_equal(np.signbit(results[numbers]), np.signbit(expected[numbers]))


@pytest.mark.parametrize("name", MOST_ULP)
def test_functions_are_within_a_few_ulp(name):
    x = arguments_of(name)
    assert worst_ulp(in_lanes(name, x), getattr(mpmath, name), x) <= MOST_ULP[name]


@pytest.mark.parametrize("name", ["power", "uniform_power"])
def test_powers_are_within_a_few_ulp(name):
    for y in (y for y in EXPONENTS if abs(y) < 1e5):
        x = bases_for(y)
        multiplied = name == "uniform_power" and y in range(-8, 9)  # An ulp for each operation.
        most = abs(y) - (y > 0) if multiplied else MOST_ULP_OF_POWERS
        assert worst_ulp(in_lanes(name, x, y), mpmath.power, x, y) <= most, y


@pytest.mark.parametrize("name", MOST_ULP)
def test_special_values_of_functions_are_numpys(name):
    with np.errstate(all="ignore"):
        assert_like_numpy(in_lanes(name, SPECIAL), getattr(np, name)(SPECIAL))


@pytest.mark.parametrize("name", ["power", "uniform_power"])
def test_special_values_of_powers_are_numpys(name):
    for y in EXPONENTS:
        with np.errstate(all="ignore"):
            assert_like_numpy(in_lanes(name, SPECIAL, y), SPECIAL ** np.full_like(SPECIAL, y))


def test_round_values_are_exact():
    decades = np.arange(-307, 309)
    assert (in_lanes("log10", [float(f"1e{n}") for n in decades]) == decades).all()
    for name, x, value in (("exp", 0, 1), ("log", 1, 0), ("cos", 0, 1), ("sin", np.pi / 2, 1)):
        assert in_lanes(name, [x]) == value
    assert in_lanes("tanh", [-30, 30]).tolist() == [-1, 1]
    assert in_lanes("power", [1, 7, 2, -2], [2.5, 0, 10, -3]).tolist() == [1, 1, 1024, -0.125]
    assert in_lanes("proper_power", [0, 1], 0.3).tolist() == [0, 1]


@pytest.mark.parametrize("name", [*MOST_ULP, "power", "uniform_power"])
def test_a_lane_does_not_depend_on_its_neighbours(name):
    random = np.random.default_rng(3)
    x = np.concatenate([random.uniform(-3, 30, 1000), np.tile(SPECIAL, 10)])
    varying = np.concatenate([random.uniform(-9, 9, 1000), random.choice(EXPONENTS, 400)])
    order = random.permutation(len(x))
    for y in [varying] if name == "power" else np.outer([0.3, 2.5, -3], np.ones_like(x)):
        apart, mixed = in_lanes(name, x, y)[order], in_lanes(name, x[order], y[order])
        assert apart.tobytes() == mixed.tobytes()


@pytest.mark.parametrize("exponent", [1e-6, 0.1, 1 / 3, 0.5, 0.75, 0.999, 1.0])
def test_a_proper_power_agrees_with_the_c_library(exponent):
    random = np.random.default_rng(1)
    values = np.concatenate([10 ** random.uniform(-100, 150, 4000), random.uniform(0, 4, 4000)])
    results = in_lanes("proper_power", values, exponent)
    np.testing.assert_allclose(results, values**exponent, rtol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("width", [4, 8])
def test_all_this_holds_at_either_width_with_no_fused_multiply_add(width):
    """But for `proper_power`, which is less accurate there."""
    features = "+avx512f" if width == 8 else ""
    script = (
        "import sys, pytest; from numba.core import codegen;"
        f"codegen.get_host_cpu_features = lambda: {features!r};"
        f"from kernels.compile.lanes import WIDTH; assert WIDTH == {width};"
        f"sys.exit(pytest.main([{__file__!r}, '-q', '-k', 'not either_width and not proper']))"
    )
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", script], env=generic, cwd=ROOT, check=True)
