"""Random models with seasons and pulses, in random units with no numerical key, against SciPy."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from tests.properties.seeds import over_seeds
from tests.runs import equations, state

CELLS, YEARS = 6, 8
# Prey grow by the season, and are culled for a few days on a date that differs from cell to cell.
# Predators get a brood while degree-days G pass a window. Every number is a parameter.
MODEL = equations(
    N=(
        "D * laplace(N) + r * (1 + a * sin(2 * pi * t / year)) * N * (1 - N / K)"
        " - c * N * P / (h + N) - cull * (date < mod(t, year) < date + days) * N",
        "N0 * (1 + x / L)",
    ),
    P=(
        "e * c * N * P / (h + N) - m * P + brood * (G1 < G < G2)"
        " + release * exp(-((G - G3) / width)^2)",
        "P0",
    ),
    G=("warmth * (1 + x / L)", 0),
)
# The powers of the units of prey, predators, degree-days, time and length in each parameter.
DIMENSIONS = {
    **dict.fromkeys(("K", "h", "N0"), (1, 0, 0, 0, 0)),
    **dict.fromkeys(("G1", "G2", "G3", "width"), (0, 0, 1, 0, 0)),
    **dict.fromkeys(("year", "days", "first", "lag"), (0, 0, 0, 1, 0)),
    **dict.fromkeys(("r", "m", "cull"), (0, 0, 0, -1, 0)),
    **dict.fromkeys(("brood", "release"), (0, 1, 0, -1, 0)),
    "P0": (0, 1, 0, 0, 0),
    "c": (1, -1, 0, -1, 0),
    "e": (-1, 1, 0, 0, 0),
    "warmth": (0, 0, 1, -1, 0),
    "D": (0, 0, 0, -1, 2),
    "L": (0, 0, 0, 0, 1),
    "a": (0, 0, 0, 0, 0),
}


def random_parameters(rng):
    days, window, width = 10 ** rng.uniform(-4, -1.3, 3)
    opens = rng.uniform(1, 7)
    return (
        {"K": 1, "year": 1, "warmth": 1, "L": CELLS, "c": 1, "days": days, "width": width}
        | dict(zip(("h", "N0", "P0", "m"), rng.uniform(0.2, 1, 4), strict=True))
        | {"r": rng.uniform(0.5, 4), "a": rng.uniform(0, 4), "e": rng.uniform(0.5, 2)}
        | {"D": 10 ** rng.uniform(-2, 1), "first": rng.uniform(0, 0.4), "lag": rng.uniform(0, 0.5)}
        | {"cull": rng.uniform(0.1, 2) / days, "G1": opens, "G2": opens + window}
        | {"brood": rng.uniform(0.05, 1) / window, "G3": rng.uniform(1, 7)}
        | {"release": rng.uniform(0.05, 1) / width}
    )


def by_scipy(p):
    """In pieces between all the events, whose times are known."""
    place = (np.arange(CELLS) + 0.5) / CELLS
    dates, warmth = p["first"] + p["lag"] * place, 1 + place

    def rates(t, both, middle):
        prey, predators = both.reshape(2, -1)
        eaten = prey * predators / (p["h"] + prey)
        is_culled = (dates < middle % 1) & (middle % 1 < dates + p["days"])
        growth = p["r"] * (1 + p["a"] * np.sin(2 * np.pi * t)) * (1 - prey) - p["cull"] * is_culled
        arrivals = p["brood"] * ((p["G1"] < warmth * middle) & (warmth * middle < p["G2"]))
        arrivals += p["release"] * np.exp(-(((warmth * t - p["G3"]) / p["width"]) ** 2))
        spread = p["D"] * np.diff(np.pad(prey, 1, "edge"), 2)
        return np.append(
            spread + growth * prey - eaten, p["e"] * eaten - p["m"] * predators + arrivals
        )

    culls = np.add.outer(range(YEARS), [dates, dates + p["days"]])
    sums = [p["G1"], p["G2"], *(p["G3"] + p["width"] * np.array([-6, 0, 6]))]
    both = np.append(p["N0"] * (1 + place), np.full(CELLS, p["P0"]))
    for span in pairwise(
        np.unique([0, YEARS, *culls.ravel(), *np.outer(sums, 1 / warmth).ravel()])
    ):
        found = solve_ivp(rates, span, both, "DOP853", args=[np.mean(span)], rtol=1e-10, atol=1e-14)
        both = found.y[:, -1]
    return both.reshape(2, -1)


@over_seeds(20)
def test_a_random_model_is_right_in_any_units(simulate, seed):
    rng = np.random.default_rng(seed)
    plain, units = random_parameters(rng), 10 ** rng.uniform(-6, 6, 5)
    scaled = {
        name: float(value * np.prod(units ** DIMENSIONS[name])) for name, value in plain.items()
    }
    end, spacing = YEARS * scaled["year"], float(units[4])
    found = simulate(
        MODEL
        | {"parameters": scaled | {"date": "first + lag * x / L"}, "time.end": end}
        | {"domain": {"size": [CELLS * spacing], "spacing": spacing}}
        | {"output": {"frame_every": end, "series_every": end}}
    )
    # Its few cells are patches, here and for SciPy. Nothing else may be doubted.
    assert all("meant as patches" in text for text in found.info.get("warnings", ()))
    np.testing.assert_allclose(state(found)[:2] / units[:2, None], by_scipy(plain), rtol=2e-3)
