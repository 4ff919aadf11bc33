import numba
import numpy as np
import pytest

from kernels.lanes import WIDTH, load, store
from kernels.power import power


@numba.njit
def powers(values, exponent):
    result = np.empty_like(values)
    for i in range(0, 8 * values.size, 8 * WIDTH):
        x = load(np.int64(values.ctypes.data) + i)
        store(np.int64(result.ctypes.data) + i, power(x, exponent))
    return result


@pytest.mark.parametrize("exponent", [1e-6, 0.1, 1 / 3, 0.5, 0.75, 0.999, 1.0])
def test_power_agrees_with_the_c_library(exponent):
    random = np.random.default_rng(1)
    values = np.concatenate([10 ** random.uniform(-100, 150, 4000), random.uniform(0, 4, 4000)])
    np.testing.assert_allclose(powers(values, exponent), values**exponent, rtol=1e-15)


def test_zero_and_one_are_exact():
    assert powers(np.tile([0.0, 1.0], 4), 0.3).tolist() == [0.0, 1.0] * 4
