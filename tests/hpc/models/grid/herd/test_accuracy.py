"""The herd model, run from a case, against exact solutions and plain versions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.plain.herd import evolve, laplacian
from tests.runs import state

NO_REACTION = {"parameters.r": 0, "parameters.a": 0, "parameters.m": 0}


def from_start(start):
    np.savez("start.npz", prey=start[0], predator=start[1])
    return {"initial.file": "start.npz"}


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
@pytest.mark.parametrize("method", ["euler", "rk3"])
@pytest.mark.parametrize("shape", [(1,), (2,), (233,), (1, 9), (2, 3), (45, 71)])
def test_run_equals_plain_numpy(simulate, shape, method, boundary):
    start = np.random.default_rng(3).uniform(0.3, 1, (2, *shape))
    keys = {"domain.size": shape[::-1], "domain.boundary": boundary, "time.method": method}
    run = simulate(
        from_start(start) | keys | {"time.end": 1.13, "time.step": 0.01, "domain.spacing": 1}
    )
    scaled = {
        "alpha": 0.5,
        "r": 1.3,
        "K": 1,
        "a": 1,
        "e": 1,
        "m": 0.5,
        "D_prey": 1,
        "D_predator": 3.5,
    }
    expected = evolve(
        start, 113, step=0.01, periodic=boundary == "periodic", method=method, **scaled
    )
    np.testing.assert_allclose(state(run), expected, rtol=1e-12)
    means = [run.series[field][-1] for field in run.fields]
    np.testing.assert_allclose(means, expected.reshape(2, -1).mean(axis=1), rtol=1e-12)


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
def test_second_order_in_space_against_a_decaying_wave(simulate, ndim, boundary):
    errors = []
    for cells in (16, 32, 64):
        x = (np.arange(cells) + 0.5) / cells
        k, shape = (np.pi, np.cos) if boundary == "no-flux" else (2 * np.pi, np.sin)
        wave = shape(k * x) if ndim == 1 else np.outer(shape(k * x), shape(k * x))
        keys = {"domain.size": [1] * ndim, "domain.spacing": 1 / cells, "domain.boundary": boundary}
        keys |= {"time.end": 0.01, "time.step": 1e-5, "time.method": "rk3"}
        run = simulate(from_start([2 + wave] * 2) | NO_REACTION | keys)
        exact = [2 + wave * np.exp(-ndim * D * k**2 * 0.01) for D in (1, 3.5)]
        errors.append(abs(state(run) - exact).max())
    assert orders(errors) == pytest.approx(2, abs=0.1)


def smooth_start(x):
    return np.array([0.6 + 0.3 * np.cos(np.pi * x / 12), 0.4 + 0.2 * np.cos(np.pi * x / 6)])


def test_second_order_in_space_with_reactions(simulate):
    results = []
    for refinement in (1, 3, 9):  # Cell centres coincide when a cell is cut in three.
        x = (np.arange(12 * refinement) + 0.5) / refinement
        keys = {"domain.size": [12], "domain.spacing": 1 / refinement, "time.method": "rk3"}
        run = simulate(from_start(smooth_start(x)) | keys | {"time.end": 2, "time.step": 1e-3})
        results.append(state(run)[:, refinement // 2 :: refinement])
    changes = abs(np.diff(results, axis=0)).max(axis=(1, 2))
    assert np.log(changes[0] / changes[1]) / np.log(3) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("rk3", 3)])
@pytest.mark.parametrize("alpha", [0.5, 0.3])
def test_order_in_time_against_scipy(simulate, method, order, alpha):
    def rates(_time, flat):
        b, v = flat.reshape(2, -1)
        prey = 1.3 * b * (1 - b) - b**alpha * v + laplacian(b, 1, False)
        return np.concatenate([prey, v * (b**alpha - 0.5) + 3.5 * laplacian(v, 1, False)])

    start = smooth_start(np.arange(12) + 0.5)
    exact = solve_ivp(rates, (0, 1), start.ravel(), "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    keys = from_start(start) | {
        "domain.size": [12],
        "domain.spacing": 1,
        "parameters.alpha": alpha,
        "time.end": 1,
    }
    errors = [
        abs(
            state(simulate(keys | {"time.method": method, "time.step": step})).ravel() - exact
        ).max()
        for step in (0.02, 0.01, 0.005)
    ]
    assert orders(errors) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
@pytest.mark.parametrize("method", ["euler", "rk3"])
@pytest.mark.parametrize("size", [[101], [43, 29]])
def test_pure_diffusion_conserves_mass(simulate, size, method, boundary):
    keys = {"domain.size": size, "domain.boundary": boundary, "time.method": method, "time.end": 50}
    run = simulate(NO_REACTION | keys | {"initial.noise": 1})
    assert run.frame("prey").std() < 0.9 * run.frame("prey", 0).std()
    for field in run.fields:
        assert run.series[field] == pytest.approx(run.frame(field, 0).mean(), rel=1e-13)


def test_dimensional_form_is_the_scaled_form_in_other_units(simulate):
    alpha, capacity, a, e, diffusivity = 0.75, 16.0, 0.125, 0.25, 0.0625
    time = 1 / (a * e * capacity**alpha)
    length = np.sqrt(time * diffusivity)
    scaled = simulate(
        {
            "parameters": {"alpha": alpha, "mu": 0.8},
            "domain.size": [100],
            "domain.spacing": 1,
            "time.end": 100,
        }
    )
    parameters = {"alpha": alpha, "r": 1.3 / time, "K": capacity, "a": a, "e": e, "m": 0.8 / time}
    parameters |= {"D_prey": diffusivity, "D_predator": 3.5 * diffusivity}
    keys = {"domain.size": [100 * length], "domain.spacing": length, "time.step": 0.01 * time}
    dimensional = simulate({"parameters": parameters, "time.end": 100 * time} | keys)
    np.testing.assert_allclose(
        state(dimensional) / [[capacity], [e * capacity]], state(scaled), rtol=1e-10
    )
    assert (scaled.outcome, dimensional.outcome) == ("CSS", "CSS")
    assert dimensional.settling_time == scaled.settling_time * time


def test_prey_front_moves_at_twice_the_root_of_theta(simulate):
    keys = {"initial.predator": 0, "domain.spacing": 0.25, "time.step": 0.002, "time.end": 150}
    run = simulate(keys | {"parameters.theta": 1.3})
    speed = 1000 * (run.series["prey"][150] - run.series["prey"][100]) / 50
    # A pulled front lags by 3 / (2 sqrt(theta) t), which is 0.5 % here.
    assert speed == pytest.approx(2 * np.sqrt(1.3), rel=0.01)
