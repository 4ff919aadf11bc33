"""The swarm against SciPy, exact results, and Chen and Kolokolnikov (2014)."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from tests.plain.swarm import forces

SWARM = {"model": "swarm"}
TIGHT = SWARM | {"initial.prey": 30, "time.end": 5, "time.tolerance": 1e-11}


def bodies(run, index=-1):
    return np.vstack([run.frame("prey", index), run.frame("predator", index)])


def reference(rates, start, times, **options):
    def flat_rates(_time, flat):
        return rates(flat.reshape(start.shape)).ravel()

    return solve_ivp(
        flat_rates,
        (0, times[-1]),
        start.ravel(),
        "DOP853",
        times,
        rtol=1e-13,
        atol=1e-13,
        **options,
    )


@pytest.mark.parametrize("path", ["direct", "multipole"])
@pytest.mark.parametrize("laws", [{}, {"p": 1.5, "q": 2.5, "a": 0.7}])
def test_trajectories_agree_with_dop853(simulate, path, laws):
    keys = {
        "initial": {"preset": "ring", "prey": 150, "predators": 2},
        "dynamics.fixed_predators": [1],
    }
    run = simulate(
        TIGHT | keys | {"parameters": laws, "solver.forces": path, "output.frame_every": 0.37}
    )

    def rates(state):
        return forces(state[:150], state[150:], **laws) * (np.arange(152) != 151)[:, None]

    expected = reference(rates, bodies(run, 0), run.times).y.T.reshape(-1, 152, 2)
    for index, state in enumerate(expected):
        np.testing.assert_allclose(bodies(run, index), state, atol=1e-8)
        np.testing.assert_allclose(
            run.frame("predator_velocity", index), rates(state)[150:], atol=1e-7
        )


def test_the_second_order_model_agrees_with_dop853(simulate):
    inertia = {"prey_mass": 0.5, "predator_mass": 2, "prey_friction": 0.8, "predator_friction": 0.3}
    start = np.random.default_rng(2).random((2, 21, 2))
    np.savez(
        "s.npz",
        prey=start[0, :20],
        predator=start[0, 20],
        prey_velocity=start[1, :20],
        predator_velocity=start[1, 20:],
    )
    run = simulate(
        SWARM
        | {
            "time": {"end": 4, "tolerance": 1e-11},
            "initial.file": "s.npz",
            "dynamics.order": 2,
            "parameters": inertia,
        }
    )
    mass, friction = (
        np.array([one] * 20 + [other])[:, None] for one, other in ((0.5, 2), (0.8, 0.3))
    )

    def rates(state):
        pushed = forces(state[0, :20], state[0, 20:], b=1, c=1, p=5, inertial=True)
        return np.array([state[1], (pushed - friction * state[1]) / mass])

    expected = reference(rates, start, [4]).y.reshape(start.shape)
    np.testing.assert_allclose(bodies(run), expected[0], atol=1e-8)


def test_a_fixed_step_is_of_fifth_order(simulate):
    keys = TIGHT | {"initial.preset": "ring", "time.end": 2}
    runs = [simulate(keys | {"time.step": step}) for step in (0.05, 0.025)]
    exact = reference(lambda s: forces(s[:30], s[30:]), bodies(runs[0], 0), [2]).y.reshape(-1, 2)
    errors = [abs(bodies(run) - exact).max() for run in runs]
    assert [run.info["steps"] for run in runs] == [40, 80]
    assert 4.7 < np.log2(errors[0] / errors[1]) < 6


def test_captures_come_when_scipy_finds_them_and_n_falls(simulate):
    laws = {"c": 3.0}
    run = simulate(
        TIGHT | {"initial.prey": 8, "parameters": laws | {"kill_radius": 0.02}, "time.end": 50}
    )
    state, alive, now, expected = bodies(run, 0), list(range(8)), 0.0, []

    def contact(_time, flat):
        return cdist(flat.reshape(-1, 2)[:-1], flat[None, -2:]).min() - 0.02

    contact.terminal = True
    while alive:
        found = reference(lambda s: forces(s[:-1], s[-1:], **laws), state, [50], events=contact)
        now, state = now + found.t_events[0][0], found.y_events[0].reshape(-1, 2)
        victim = cdist(state[:-1], state[-1:]).argmin()
        expected.append((now, alive.pop(victim), 0))
        state = np.delete(state, victim, axis=0)
    assert list(run.events) == ["time", "prey", "predator"]
    np.testing.assert_allclose(np.transpose(list(run.events.values())), expected, atol=1e-6)
    assert (run.status, run.outcome, run.time) == ("complete", "capture", run.events["time"][-1])
    assert run.settling_time == run.events["time"][0]
    assert np.isnan(run.frame("prey")).all() and np.isfinite(run.frame("predator")).all()
    caught = np.searchsorted(run.events["time"], run.series["time"], "right")
    assert run.series["prey"].tolist() == (8 - caught).tolist()


@pytest.mark.parametrize(("a", "b", "count"), [(1, 0.2, 400), (2, 0.3, 50)])
def test_the_ring_identity(simulate, a, b, count):
    run = simulate(SWARM | {"parameters": {"a": a, "b": b}, "initial.prey": count, "time.end": 300})
    squared = ((run.frame("prey") - run.frame("predator")) ** 2).sum(axis=1)
    assert squared.mean() == pytest.approx((b + (count - 1) / (2 * count)) / a, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("c", "outcome"),
    [
        (0.15, "escape"),
        (0.2, "trailing"),
        (0.24, "ring"),
        (0.4, "ring"),
        (0.7, "ring"),
        (0.8, "chasing"),
        (0.9, "chasing"),
    ],
)
@pytest.mark.parametrize("seed", [1, 2])
def test_regimes(simulate, c, outcome, seed):
    run = simulate(
        SWARM | {"parameters.c": c, "seed": seed, "time.end": 400, "time.stop_when_settled": True}
    )
    assert run.outcome == outcome
    assert (run.time == 400) == (outcome == "chasing")
    if outcome == "ring":
        assert [run.series[f"{edge}_radius"][-1] for edge in ("inner", "outer")] == pytest.approx(
            [0.48, 1.06], abs=0.01
        )


def test_a_short_run_is_undecided(simulate):
    assert simulate(SWARM | {"time.end": 30}).outcome == "undecided"


@pytest.mark.slow
@pytest.mark.parametrize("q", [1.5, 3])
def test_radii_for_other_exponents_tend_to_the_corrected_formula(simulate, q):
    inner = 0.5 ** (1 / q)
    outer, misprinted = (
        brentq(lambda r, b=b: r**2 - inner**2 - b * (r ** (2 - q) - inner ** (2 - q)) - 1, inner, 5)
        for b in (0.5, 0.25)
    )
    radii = []
    for count in (500, 2000):
        keys = {
            "parameters": {"b": 0.5, "q": q},
            "initial": {"preset": "ring", "prey": count},
            "time.end": 30,
        }
        run = simulate(
            SWARM
            | keys
            | {
                "dynamics": {"fixed_predators": True, "hold_center": True},
                "initial.predator_positions": [[0, 0]],
            }
        )
        radii.append([run.series[f"{edge}_radius"][-1] for edge in ("inner", "outer")])
    # The outermost particles lie inside the continuum's edges by part of their spacing.
    gaps, spacing = (np.array(radii) - [inner, outer]) * [1, -1], np.sqrt(np.pi / 2000)
    assert (gaps[1] > 0).all() and (gaps[1] < np.minimum(spacing, gaps[0])).all()
    assert not 0 < misprinted - radii[1][1] < spacing
    if q == 1.5:
        assert (outer, radii[1][1]) == pytest.approx((1.2485, 1.233), abs=1e-3)


@pytest.mark.parametrize(("d", "parts"), [(0.6, 1), (1, 2), (1.3, 2)])
def test_two_fixed_predators_split_a_held_swarm(simulate, d, parts):
    keys = {"dynamics": {"fixed_predators": True, "hold_center": True}, "parameters.b": 2}
    run = simulate(
        SWARM | keys | {"initial": {"prey": 500, "predator_positions": [[-d, 0], [d, 0]]}}
    )
    prey = run.frame("prey")
    assert connected_components(cdist(prey, prey) < 0.4)[0] == parts
    assert abs(prey.mean(axis=0)).max() < 1e-12
    assert run.frame("predator").tolist() == [[-d, 0], [d, 0]]
