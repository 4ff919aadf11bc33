"""A model has the same theory when each species, time and length get other units."""

import re

import numpy as np
import pytest

import hpc
from postprocess import analyze
from tests.properties.seeds import over_seeds

# Each has a range for p, and a, b and c are drawn near 1. Those in `signed` may be negative.
MODELS = [
    {
        "u": "laplace(u) + 0.5 * a * u * (1 - u / (10 * p)) - u^2 / (1 + u^2) - 0.01 * u * v",
        "v": "b * laplace(v) + v * (c * u / (3 + u) - 0.1 - v)",
        "range": (0.3, 1.5),
    },
    {
        "u": "laplace(u) - div(p * u * grad(v))",
        "v": "a * laplace(v) + b * u - c * v",
        "range": (0.1, 3),
    },
    {
        "u": "laplace(u) + 10 * a * (v - u)",
        "v": "laplace(v) + u * (10 * p - w) - b * v",
        "w": "laplace(w) + u * v - 2.7 * c * w",
        "range": (0.05, 4),
        "signed": "uvw",
    },
    {
        "u": "laplace(u) - ddx(a * u) + w - 2 * b * u",
        "w": "0.1 * c * laplace(w) + p * w * (1 - w) - w + 2 * b * u",
        "range": (0.01, 1.2),
        "leaks": "u",
    },
    {
        "u": "laplace(u) + 2 * a - (3 * p + 1) * u + u^2 * v",
        "v": "12 * b * laplace(v) + 3 * p * u - c * u^2 * v",
        "range": (0.5, 3),
    },
    {
        "u": "laplace(u) + a * v + w - 2 * p * u * v",
        "v": "b * laplace(v) + 2 * p * u * v - (a + 0.5) * v",
        "w": "c * laplace(w) + 0.5 * v - w",
        "range": (0.05, 2),
    },
    {
        "u": "a * laplace(u) + 8 * p * delay(u, TIME) * exp(-b * delay(u, TIME)) - c * u",
        "range": (0.05, 1),
    },
]


def theory(model, numbers, units):
    """In the model's own units. Each entry of `units` is one of those, as measured in the new."""
    names, time, length = [name for name in "uvw" if name in model], units["t"], units["x"]

    def rescaled(name):
        text = re.sub(r"\b(laplace|div)\(", rf"{length**2} * \1(", model[name])
        text = text.replace("ddx(", f"{length} * ddx(").replace("TIME", str(time))
        text = re.sub(r"\b[uvwp]\b", lambda found: f"({found[0]} / {units[found[0]]})", text)
        return {
            "equation": f"{units[name] / time} * ({text})",
            "initial": units[name],
            "signed": name in model.get("signed", ""),
        }

    leak = {name: {"rate": 2 * length / time} for name in model.get("leaks", "")}
    case = {
        "model": "reaction-diffusion",
        "parameters": numbers | {"p": units["p"]},
        "species": {name: rescaled(name) for name in names},
        "domain": {"size": [12 * length], "spacing": length},
        "edges": {"left": leak, "right": leak},
    }
    span = [end * units["p"] for end in model["range"]]
    found = analyze(hpc.load_case(case, to_run=False), {"p": span})
    rates = dict.fromkeys(
        ["eigenvalues", "highest_growth_rate", "growth_rate", "frequency"], 1 / time
    )
    waves = dict.fromkeys(["turing_band", "at_wavenumber", "wavenumber"], 1 / length)
    return list(facts(found, units | rates | waves | {"value": units["p"]}))


def facts(found, units, key=""):
    """Every word, and every number that has one of these units. Curves are left out."""
    if isinstance(found, dict):
        for name, each in found.items():
            yield from facts(each, units, name) if name != "branches" else [(name, len(each))]
    elif isinstance(found, list):
        for each in found:
            yield from facts(each, units, key)
    elif isinstance(found, str) and (place := re.search(r"parameters\.p = ([-+.e\d]*\d)", found)):
        yield from [(key, found.replace(place[1], "")), (key, float(place[1]) / units["p"])]
    elif not isinstance(found, float):
        yield key, found
    elif key in units:
        yield key, found / units[key]


@over_seeds(len(MODELS))
def test_the_theory_is_the_same_in_other_units(seed):
    random, model = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    numbers = dict(zip("abc", random.uniform(0.8, 1.2, 3).tolist(), strict=True))
    decades = random.choice([-6, 6], 6) * random.random(6) ** 0.3
    units = dict(zip("uvwptx", (10**decades).tolist(), strict=True))
    plain = theory(model, numbers, dict.fromkeys(units, 1.0))
    assert "kind" in dict(plain)
    expected = [
        (key, pytest.approx(value, rel=1e-5, abs=1e-8) if isinstance(value, float) else value)
        for key, value in plain
    ]
    assert theory(model, numbers, units) == expected
