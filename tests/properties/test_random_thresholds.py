"""Thresholds of random models, against eigenvalues that are scanned by brute force."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import lambertw

import hpc
from postprocess import analyze
from tests.properties.seeds import over_seeds
from tests.runs import equations

WAVENUMBERS = np.append(0, np.geomspace(1e-3, 60, 500))


def thresholds(species, ends, signed=False):
    tables = {name: {"equation": each, "signed": signed} for name, each in species.items()}
    keys = equations(**tables) | {
        "parameters.p": 1,
        "domain": {"size": [9], "boundary": "periodic"},
    }
    found = analyze(hpc.load_case({}, keys, to_run=False), {"p": ends})
    return found["thresholds"]


def fastest(growth):
    """Of a function of wavenumbers."""
    best = (rates := growth(WAVENUMBERS)).argmax()
    near = WAVENUMBERS[max(best - 1, 0)], WAVENUMBERS[min(best + 1, len(rates) - 1)]
    peak = minimize_scalar(
        lambda k: -growth(np.array([k]))[0], bounds=near, options={"xatol": 1e-9}
    )
    return max(-peak.fun, rates[best])


def sign_changes(rate, values):
    signs = np.sign([rate(p) for p in values])
    return [
        brentq(rate, *values[i : i + 2], xtol=1e-13)
        for i in np.flatnonzero(signs[1:] * signs[:-1] < 0)
    ]


@over_seeds(3)
def test_a_community_changes_stability_where_a_scan_says(seed):
    """Lotka and Volterra's, whose equilibria solve linear equations, with movement of all kinds."""
    random = np.random.default_rng(seed)
    count = random.integers(2, 4)
    names = np.array(list("uvw"[:count]))
    effects = random.normal(0, 1, (count, count)).round(2) - 0.6 * np.eye(count)
    growth, change = -effects @ random.uniform(0.5, 2, count), random.normal(0, 1, count)
    spread = 10 ** random.uniform(-1, 1, count)
    taxis, drift, crowding = random.normal(0, 3, 3) * (random.random(3) < 0.5)
    species = {}
    for i, name in enumerate(names):
        others = " + ".join(f"{e} * {n}" for e, n in zip(effects[i], names, strict=True))
        species[name] = (
            f"{spread[i]} * laplace({name}) + {name} * ({growth[i]} + {change[i]} * p + {others})"
        )
    species["u"] += f" - div({taxis} * u * grad(v)) + {abs(crowding)} * u * (u - mean(u, 2)) / 4"
    species["v"] += f" + {drift} * ddx(v)"

    def state(present, p):
        found = np.zeros(count)
        found[present] = np.linalg.solve(
            effects[present][:, present], -(growth + change * p)[present]
        )
        return found

    def rate(present, p):
        u = state(present, p)
        jacobian = np.diag(growth + change * p + effects @ u) + u[:, None] * effects

        def growth_of(k):
            matrices = (jacobian - k[:, None, None] ** 2 * np.diag(spread)).astype(complex)
            matrices[:, 0, 1] += k**2 * taxis * u[0]
            matrices[:, 0, 0] += abs(crowding) * u[0] * (1 - np.sinc(2 * k / np.pi)) / 4
            matrices[:, 1, 1] += 1j * k * drift
            return np.linalg.eigvals(matrices).real.max(axis=1)

        return fastest(growth_of)

    found = [each for each in thresholds(species, (-2, 2)) if each["changes_stability"]]
    expected = []
    for present in np.array(list(np.ndindex((2,) * count)), bool):
        feasible = [p for p in np.linspace(-2, 2, 201) if (state(present, p) >= 0).all()]
        expected += sign_changes(lambda p, present=present: rate(present, p), feasible)
    values = np.array([each["value"] for each in found])
    assert all(abs(values - value).min() < 1e-8 for value in expected)
    for each in found:  # Some lie too near the end of a branch for the scan.
        present = np.array(list(each["equilibrium"].values())) > 0
        assert rate(present, each["value"] - 1e-7) * rate(present, each["value"] + 1e-7) < 0


@over_seeds(2)
def test_a_delayed_species_turns_unstable_where_lamberts_function_says(seed):
    own, delayed, radius = np.random.default_rng(seed).uniform([-0.5, 1, 1], [0.5, 2, 3])
    crowding = f"{delayed} * (delay(mean(u, {radius}), p) - 1)"
    equation = f"0.2 * laplace(u) + u * ({own} * (u - 1) - {crowding})"

    def rate(delay):
        def growth_of(k):
            now, past = own - 0.2 * k**2, -delayed * np.sinc(radius * k / np.pi)
            return now + lambertw(past * delay * np.exp(np.minimum(-now * delay, 600))).real / delay

        return fastest(growth_of)

    found = thresholds({"u": equation}, (0.05, 3))
    expected = sign_changes(rate, np.linspace(0.05, 3, 60))
    assert [each["value"] for each in found if each["changes_stability"]] == pytest.approx(
        expected, rel=1e-8
    )


@over_seeds(6)
def test_a_hopf_points_direction_is_that_of_guckenheimer_and_holmes(seed):
    (fxx, fxy, fyy, gxx, gxy, gyy), cubic = (
        np.random.default_rng(seed).normal(0, 1, 6),
        0.1 * (seed % 3 - 1),
    )
    species = {
        "u": f"p * u - v + {fxx} * u^2 / 2 + {fxy} * u * v + {fyy} * v^2 / 2 + {cubic} * u^3",
        "v": f"u + p * v + {gxx} * u^2 / 2 + {gxy} * u * v + {gyy} * v^2 / 2",
    }
    found = thresholds(species, (-0.1, 0.1), signed=True)
    (hopf,) = (each for each in found if abs(each["equilibrium"]["u"]) < 1e-9)
    coefficient = 6 * cubic + fxy * (fxx + fyy) - gxy * (gxx + gyy) - fxx * gxx + fyy * gyy
    assert (hopf["kind"], hopf["value"]) == ("hopf", pytest.approx(0, abs=1e-10))
    assert hopf["direction"] == ("subcritical" if coefficient > 0 else "supercritical")
