import numpy as np
from scipy.integrate import RK45

from kernels.compile.decorators import kernel
from kernels.swarm.stepping.dormand_prince import (
    BULGE,
    STAGES,
    TABLEAU,
    set_dense_weights,
    slope_weights,
)


@kernel
def dense_weights(fraction):
    weights = np.empty(BULGE + 1)
    set_dense_weights(fraction, weights)
    return weights[:BULGE]


def test_the_tableau_and_dense_output_are_scipys():
    for row, expected in zip(TABLEAU, [*RK45.A, RK45.B], strict=True):
        np.testing.assert_allclose(row[: len(expected)], expected, rtol=1e-15)
    np.testing.assert_allclose(TABLEAU[:, STAGES], [*RK45.C, 1], rtol=1e-14)
    expected = [*RK45.P @ 0.3 ** np.arange(1, 5), 0.3]
    np.testing.assert_allclose(dense_weights(0.3), expected, atol=1e-14)
    slope = (dense_weights(0.3 + 1e-6) - dense_weights(0.3 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slope_weights(0.3)[:BULGE], slope, atol=1e-9)
