"""Any run gets a verdict, which no pause, output or unit changes."""

import numpy as np
import pytest

from tests.properties.seeds import over_seeds
from tests.runs import equations, info, run

VERDICT = ("regime", "survivors", "wavelength", "period", "wave_speed")
KEYS = equations(
    u=("laplace(u) + u * (1 - u / K) - u * v / (u + 0.3 * K)", "K * (x < edge) * uniform()"),
    v=("D * laplace(v) + v * (2 * u / (u + 0.3 * K) - m - c * v / K)", "0.3 * K"),
)


@over_seeds(12)
def test_a_verdict_depends_on_the_run_alone(seed):
    random = np.random.default_rng(seed)
    step, length = random.choice([0, 0.01, 0.04]), random.choice([1, 2, 9, 60, 300])
    end = round(10 ** random.uniform(-1, 3.5) / 0.04) * 0.04 * (seed > 0)
    parameters = {"m": random.choice([0.2, 0.6, 0.9, 1.2, 30 if not step else 3]), "K": 1}
    parameters |= {
        "c": random.choice([0, 0.3]),
        "D": random.choice([0, 1, 5]),
        "edge": random.choice([0, 3, 999]),
    }
    keys = KEYS | {"parameters": parameters, "domain.size": [length], "output.frame_every": 1e4}
    keys["time"] = {"end": end} | ({"step": step} if step else {"tolerance": 1e-5})
    run(keys, "whole.h5")
    for share in sorted(random.random(2)):
        output = {"output.series_every": random.uniform(0.1, 30)}
        run(keys | output | {"time.end": share * end // 0.04 * 0.04}, "parts.h5", resume=True)
    run(keys, "parts.h5", resume=True)
    whole, parts = ([info(path)[key] for key in VERDICT] for path in ("whole.h5", "parts.h5"))
    assert whole == parts
    if step:  # A power of two changes no rounding.
        run(keys | {"parameters.K": 2.0**-60}, "small.h5")
        small = [info("small.h5")[key] for key in VERDICT]
        assert small[:2] == whole[:2] and small[2:] == pytest.approx(whole[2:])
