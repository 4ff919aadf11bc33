"""Published models, run 1 % to either side of the threshold that linear theory gives."""

import numpy as np
import pytest
from scipy.fft import dct, rfft

from tests.runs import equations

pytestmark = pytest.mark.slow

NOISE = " * (1 + 1e-6 * normal())"
WAVES = 6  # of the critical length, in the domain
PLANTS = "((p + sqrt(p^2 - 4 * 0.54^2)) / 1.08)"

# Each has the parameter p, with its threshold, the side with patterns, and the wavenumber there.
PATTERNS = {
    "Keller-Segel": (
        (3.46491, 1, 0.56234, 4000),
        equations(
            u=("laplace(u) - div(p * u / (1 + u^2) * grad(v)) + u * (1 - u)", "1" + NOISE),
            v=("laplace(v) + u - 0.1 * v", "10"),
        ),
    ),
    "Klausmeier": (
        (2.24363, -1, 0.46126, 600),
        equations(
            n=("w * n^2 - 0.54 * n + laplace(n)", PLANTS + NOISE),
            w=("p - w - w * n^2 + 50 * ddx(w) + laplace(w)", f"0.54 / {PLANTS}"),
        ),
    ),
    "nonlocal Fisher": (
        (0.0029691, -1, 2 * np.pi / 0.77035, 2000),
        equations(u=("p * laplace(u) + u * (1 - mean(u, 0.5))", "1" + NOISE)),
    ),
    "herd with quadratic mortality": (
        (10.4262, 1, 0.2878, 4000),
        equations(
            u=("laplace(u) + u * (1 - u) - sqrt(u) * v", "0.2" + NOISE),
            v=("p * laplace(v) + 0.8 * sqrt(u) * v - v^2", "0.8 * sqrt(0.2)"),
        ),
    ),
}


def late_growth(run, name, transform):
    """Of each mode, over the run's second half, and its size at the end."""
    middle, end = (abs(transform(run.frame(name, index))) for index in (-2, -1))
    return end / (middle + 1e-300), end


@pytest.mark.parametrize("name", PATTERNS)
def test_patterns_set_in_at_the_threshold_with_its_wavelength(simulate, name):
    (threshold, side, wavenumber, end), keys = PATTERNS[name]
    length = WAVES * 2 * np.pi / wavenumber
    keys = keys | {
        "domain": {"size": [length], "spacing": length / WAVES / 64, "boundary": "periodic"},
        "time": {"end": end, "tolerance": 1e-9},
        "output.frame_every": end / 2,
    }
    for change in (0.01, -0.01):
        run = simulate(keys | {"parameters.p": threshold * (1 + side * change)})
        growth, sizes = late_growth(run, run.fields[0], rfft)
        assert "warnings" not in run.info
        if change > 0:
            assert growth[WAVES] > 2
            assert sizes[1:].argmax() + 1 == WAVES
        else:
            assert growth[WAVES] < 0.5
            assert np.ptp(run.frame(run.fields[0])) < 1e-7


@pytest.mark.parametrize(("mode", "threshold"), [(1, 0.032788), (2, 0.020495), (3, 0.011383)])
def test_each_mode_of_cross_diffusion_sets_in_at_its_threshold(simulate, mode, threshold):
    """In the model of Shigesada, Kawasaki and Teramoto. It ends before other modes take over."""
    keys = equations(
        u=("laplace((d + 3 * v) * u) + u * (5 - 3 * u - v)", f"13/8 + 1e-5 * cos({mode} * pi * x)"),
        v=("d * laplace(v) + v * (2 - u - 3 * v)", "1/8"),
    ) | {
        "domain": {"size": [1], "spacing": 1 / 128},
        "time": {"end": 20, "tolerance": 1e-10},
        "output.frame_every": 10,
    }
    below, above = (
        late_growth(simulate(keys | {"parameters.d": threshold * factor}), "u", dct)[0][mode]
        for factor in (0.99, 1.01)
    )
    assert below > 1 > above


@pytest.mark.parametrize(
    "steps", [{"tolerance": 1e-7}, {"step": 0.03, "method": "rk3"}, {"step": 0.002}]
)
def test_a_delay_sets_off_oscillations_with_a_period_of_four_delays(simulate, steps):
    keys = equations(u=("laplace(u) + r * u * (1 - delay(u, 2))", "1.001")) | {
        "domain.size": [4],
        "time": {"end": 300} | steps,
        "output.series_every": 0.06,
    }
    for factor in (0.99, 1.01):
        series = simulate(keys | {"parameters.r": factor * np.pi / 4}).series
        time, swing = series["time"], series["u"] - 1
        growth = abs(swing[time > 280]).max() / abs(swing[(time > 20) & (time < 40)]).max()
        assert (growth > 1.5) if factor > 1 else (growth < 1 / 1.5)
        rises = time[1:][(swing[:-1] < 0) & (swing[1:] >= 0)]
        assert np.diff(rises).mean() == pytest.approx(8, rel=0.01)


def test_a_square_patch_holds_a_population_only_above_its_critical_size(simulate):
    keys = equations(u=("D * laplace(u) + u * (1 - u)", "1e-4")) | {
        "domain": {"size": [10, 10], "spacing": 0.25},
        "edges": {side: {"u": {"value": 0}} for side in ("left", "right", "bottom", "top")},
        "time": {"end": 200, "tolerance": 1e-6},
        "output.frame_every": 100,
    }
    for factor in (0.99, 1.01):
        run = simulate(keys | {"parameters.D": factor * 100 / (2 * np.pi**2)})
        assert (late_growth(run, "u", np.sum)[0] > 1) == (factor < 1)
