"""Exact sums against Python's own."""

from math import fsum, inf, isnan, nan

import numpy as np
import pytest

from kernels.compile.exact_sums import DIGITS, add_values, take_sum


def sum_of(*parts):
    digits = np.zeros(DIGITS, np.int64)
    for part in parts:
        add_values(digits, np.array(part, float))
    return take_sum(digits)


@pytest.mark.parametrize("decades", [0, 20, 280])
def test_no_order_or_split_changes_a_bit(decades):
    random = np.random.default_rng(decades)
    for count in random.integers(1, 300, 50):
        values = random.normal(size=count) * 10 ** random.uniform(-decades, decades, count)
        values = np.append(values, -values[: count // 2])
        parts = np.split(random.permutation(values), sorted(random.integers(0, count, 3)))
        assert sum_of(*parts) == sum_of(values) == pytest.approx(fsum(values), rel=3e-16, abs=0)


@pytest.mark.parametrize("value", [nan, inf, -inf])
def test_what_is_not_finite_is_not_lost(value):
    assert isnan(sum_of([1, 2], [3, value]))
