"""Random models with no spacing, in random units, whose speed or wavelength theory gives."""

from math import log, sqrt

import numpy as np
import pytest

from tests.properties.seeds import over_seeds
from tests.resolved import case, fastest_wavelength, gain, wavelength


def random_units(rng):
    """Of length, time and density."""
    return (float(each) for each in 10 ** rng.uniform(-3, 3, 3))


@over_seeds(12)
def test_a_random_front_has_its_speed(simulate, seed):
    rng = np.random.default_rng(seed)
    length, time, K = random_units(rng)
    a, b, drift = rng.uniform(0.05, 0.45), rng.uniform(3, 12), rng.uniform(-0.1, 3)
    # By kind: the growth per head, the diffusivity, and the speed where r = D = 1.
    growth, diffusion, speed = [
        (f"(1 - u / K) * (u / K - {a})", "D", (1 - 2 * a) / sqrt(2)),
        (f"(1 - u / K) * (1 + {b} * u / K)", "D", sqrt(2 / b) + sqrt(b / 2)),
        ("1 - u / K", "D * u / K", 1 / sqrt(2)),
        ("1 - u / K", "D", 2),
    ][seed % 4]
    drift *= seed % 3 == 0
    way = rng.uniform(150, 600)
    end = way / (speed + drift)
    lag = 3 * log(2) / end if speed == 2 else 0  # Bramson's
    side = (way + 40) * rng.uniform(1, 3) * length
    keys = case(
        [side],
        end * time,
        {"left": {"u": {"value": K}}, "right": {"u": {"slope": 0}}} if drift else None,
        u={
            "equation": f"div({diffusion} * grad(u)) + r * u * ({growth})"
            + " - ddx(c * u)" * bool(drift),
            "initial": f"K * (x < {rng.uniform(10, 20) * length})",
        },
    )
    parameters = {"r": 1 / time, "D": length**2 / time, "K": K} | (
        {"c": drift * length / time} if drift else {}
    )
    run = simulate(keys | {"parameters": parameters})
    assert gain(run) / K * time / length == pytest.approx(speed + drift - lag, rel=0.02)
    assert "warnings" not in run.info


@over_seeds(4)
def test_a_random_brusselator_has_its_wavelength(simulate, seed):
    """Near its onset, and from a tiny disturbance, the fastest wave makes the pattern."""
    rng = np.random.default_rng(seed)
    length, time, unit = random_units(rng)
    a, ratio = rng.uniform(2, 4), rng.uniform(8, 30)
    b = 1.04 * (1 + a / sqrt(ratio)) ** 2
    exact = fastest_wavelength(np.array([[b - 1, a * a], [-b, -a * a]]), [1, ratio])
    keys = case(
        [rng.uniform(150, 300) * exact * length],
        150 * time,
        u={
            "reaction": "r * (A - (b + 1) * u + u^2 * v / unit^2)",
            "diffusion": length**2 / time,
            "initial": "A * (1 + 1e-4 * normal())",
        },
        v={
            "reaction": "r * (b * u - u^2 * v / unit^2)",
            "diffusion": ratio * length**2 / time,
            "initial": b / a * unit,
        },
    )
    run = simulate(keys | {"parameters": {"r": 1 / time, "A": a * unit, "b": b, "unit": unit}})
    assert np.ptp(run.frame("u")) > 0.1 * unit
    assert wavelength(run) / length == pytest.approx(exact, rel=0.02)
