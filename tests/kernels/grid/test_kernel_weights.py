"""The weights of a mean within a radius, against the kernels' exact moments and transforms."""

from math import sqrt

import numpy as np
import pytest

from hpc.models.grid.landscape.means import kernel_width
from kernels.formulas.language.parser import DISTANT
from kernels.formulas.language.scope import Scope
from kernels.grid.discretise.discs import disc_weights
from kernels.grid.discretise.kernel_weights import kernel_weights


def mean_of(radius, weight):
    scope = Scope({}, ["u"], 2)
    scope.formula(f"mean(u, {radius}, {weight})", functions=DISTANT)
    return next(iter(scope.distant.fields.values()))


def along_x(weights):
    """The offsets in cells, and the share of the whole kernel at each."""
    marginal = 2 * weights.sum(axis=0) - weights[0]
    both = np.concatenate([marginal[:0:-1], marginal])
    return np.arange(1 - len(marginal), len(marginal)), both / both.sum()


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_a_kernel_has_its_true_variance_in_any_units(ndim, seed):
    random = np.random.default_rng(seed)
    h = 10 ** random.uniform(-3, 3)
    d = h * (1e-4, 0.1, 0.3, 0.8)[seed] * random.uniform(1, 2)
    # Each with its variance along an axis, on a line and on a plane, in units of d².
    for radius, weight, variances in [
        (30 * d, f"exp(-r / {d})", (2, 3)),
        (8 * d, f"exp(-(r / {d})^2 / 2)", (1, 1)),
        (30 * d, f"exp(-r / {d}) / sqrt(r)", (0.75, 1.875)),
        (d, "1", (1 / 3, 1 / 4)),
        (4 * d, f"abs(r - 3 * {d}) < {d} / 1000", (9, 4.5)),
    ]:
        mean, variance = mean_of(radius, weight), variances[ndim - 1] * d**2
        assert kernel_width(mean, ndim) == pytest.approx(sqrt(variance), rel=1e-5), weight
        weights = kernel_weights(radius, h, mean.weight, (100 * (ndim - 1), 100))
        offsets, shares = along_x(weights)
        assert weights.min() >= 0
        assert shares @ offsets**2 == pytest.approx(variance / h**2, rel=1e-3), weight


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize("d", [0.5, 1, 3])
def test_a_cusp_damps_waves_more_exactly_than_by_its_centre_values(ndim, d):
    given = 25 * d, 1.0, mean_of(25 * d, f"exp(-r / {d})").weight, (100 * (ndim - 1), 100)
    k = np.linspace(0, 1, 20)
    exact = (1 + (k * d) ** 2) ** (-(ndim + 1) / 2)
    new, old = (
        abs(np.cos(np.outer(k, offsets)) @ shares - exact).max()
        for offsets, shares in (along_x(make(*given)) for make in (kernel_weights, disc_weights))
    )
    assert new < old


@pytest.mark.parametrize(("radius", "weight"), [(3, "1"), (12, "exp(-(r / 2)^2)")])
def test_a_wide_plain_disc_and_a_smooth_kernel_keep_their_centre_values(radius, weight):
    given = radius, 1.0, mean_of(radius, weight).weight, (50, 50)
    assert np.array_equal(kernel_weights(*given), disc_weights(*given))


@pytest.mark.parametrize("weight", ["1 / r", "cos(r)", "r < 0"])
def test_a_weight_that_is_no_distribution_has_no_width(weight):
    assert np.isnan(kernel_width(mean_of(5, weight), 1))
