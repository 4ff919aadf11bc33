"""Edges, barriers, forcing and masks, against exact solutions and patches run by themselves."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve
from scipy.sparse.csgraph import connected_components

import hpc
from hpc.models.grid.landscape.patches import MOST_PATCHES, number_patches
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.storage.reader import text_in
from tests.runs import assert_same_on_ranks_and_resumed, run, state

OWN = {"model": "reaction-diffusion"}


@pytest.mark.parametrize("axis", ["x", "y"])
def test_edge_formulas_are_taken_on_the_edge(simulate, axis):
    sides = ("left", "right") if axis == "x" else ("bottom", "top")
    keys = OWN | {"domain": {"size": [1, 1], "spacing": 0.25}, "time.end": 10}
    keys |= {"parameters.level": f"1 * {axis}", "species.u.diffusion": 1}
    keys |= {f"edges.{side}.u.value": "level" for side in sides}
    values = simulate(keys).frame("u")
    assert (values[0] if axis == "x" else values[:, 0]) == pytest.approx(
        [1 / 8, 3 / 8, 5 / 8, 7 / 8]
    )


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parametrize("rate", [None, 4])
def test_an_edge_lets_in_what_diffuses_only_where_it_is(simulate, rate, power):
    """Against the same equation in u^(power + 1), on a finer grid."""
    keys = OWN | {"domain": {"size": 1, "spacing": 0.0125}, "time": {"end": 0.1, "step": 2e-5}}
    keys |= {"species.u.diffusion": f"u^{power}", "edges.left.u": {"value": 1, "rate": rate}}
    width = 1 / 400

    def potential(u):
        return np.maximum(u, 0) ** (power + 1) / (power + 1)

    def rates(_time, u):
        def inflow(edge):
            return (potential(edge) - potential(u[0])) / (width / 2)

        edge = brentq(lambda e: inflow(e) - rate * (1 - e), 0, 2) if rate else 1.0
        return -np.diff([inflow(edge), *(-np.diff(potential(u)) / width), 0]) / width

    expected = solve_ivp(rates, (0, 0.1), np.zeros(400), "LSODA", lband=1, uband=1, rtol=1e-6)
    assert simulate(keys).frame("u").mean() == pytest.approx(expected.y[:, -1].mean(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "diffusion",
    ["open * (1 + 0.1 * sin(t))", "open * u", "open / (1 + rock + u)", "(1 - rock) * (1 + u)"],
)
def test_a_barrier_holds(simulate, diffusion):
    keys = OWN | {"parameters.open": "abs(x - 5.5) > 0.6", "domain.size": 11, "time.end": 50}
    keys["domain.spacing"] = 1
    keys["species.u"] = {"diffusion": diffusion, "initial": "x < 5"}
    keys["species.rock"] = {"diffusion": 0, "initial": "1 - open"}
    assert simulate(keys | {"domain.spacing": 1}).frame("u").tolist() == [1] * 5 + [0] * 6


LOGISTIC = OWN | {"domain.size": 8, "species.u.initial": 1, "time.end": 200, "time.step": 0.01}
STOP = {"time.stop_when_settled": True}


@pytest.mark.slow
@pytest.mark.parametrize(
    "harvest", ["t > 50", "t > 50 + x / 8", "min(max(t - 50, 0), 1)", "(1 + tanh(t - 70)) / 2"]
)
def test_nothing_settles_before_the_forcing(simulate, harvest):
    keys = LOGISTIC | {"species.u.reaction": f"u * (1 - u) - 0.5 * u * ({harvest})"}
    whole, stopped = simulate(keys), simulate(keys | STOP)
    assert stopped.frame("u") == pytest.approx(0.5) and stopped.time < 200
    assert (stopped.outcome, stopped.settling_time) == ("uniform", whole.settling_time)
    assert harvest != "t > 50" or stopped.settling_time == 92


@pytest.mark.parametrize("harvest", ["t > 500", "mod(t, 150) > 149"])
def test_a_rest_between_forcings_is_no_outcome(simulate, harvest):
    keys = (
        LOGISTIC | STOP | {"species.u.reaction": f"u * (1 - u) - u * ({harvest})", "time.end": 90}
    )
    result = simulate(keys)
    assert (result.outcome, result.time) == ("undecided", 90)


@pytest.mark.slow
def test_a_herd_waits_for_its_forcing_and_for_prey_from_an_edge(simulate):
    keys = STOP | {"domain.size": 20, "initial.preset": "patch", "time.end": 900}
    later = simulate(keys | {"parameters.mu": "where(t < 150, 0.8, 2)"})
    assert later.outcome == "BCC" and 150 < later.settling_time < later.time < 900
    assert simulate(keys | {"parameters.mu": "0.1 + 0.01 * sin(t)"}).outcome == "EXT"
    empty = {"initial": {"prey": 0, "predator": 0}, "edges.left.prey.value": "t > 30"}
    assert simulate(keys | empty).outcome == "BCC"


def test_a_rare_species_that_is_coming_back_has_not_settled(simulate):
    keys = LOGISTIC | STOP | {"species.u.reaction": "u * where(t < 20, -2, 0.1 * (1 - u))"}
    assert simulate(keys | {"time.end": 900}).frame("u") == pytest.approx(1)


def test_a_start_just_beside_an_unstable_state_has_not_settled(simulate):
    beside = {"reaction": "0.5 * u * (u - 0.5) * (1 - u)", "initial": "0.5 + 1e-12"}
    assert simulate(LOGISTIC | STOP | {"species.u": beside, "time.end": 900}).frame(
        "u"
    ) == pytest.approx(1)


ISLAND = {"parameters.mu": 0.7, "initial": {"preset": "patch", "radius": 0.2}, "time.end": 600}
ISLAND |= {"domain": {"size": [12, 12], "spacing": 1, "mask": "x < 10 or (x > 11 and y > 11)"}}


def test_each_patch_has_its_own_outcome(simulate, caplog):
    both, mainland = simulate(ISLAND | STOP), simulate(ISLAND | {"domain.mask": "x < 10"})
    assert (both.outcome, both.settling_time) == ("CSS", mainland.settling_time)
    assert both.time < 600 and "patches" not in mainland.info
    assert [both.info[f"patch_{key}"] for key in ("cells", "places", "outcomes")] == [
        [120, 1],
        [[0.5, 0.5], [11.5, 11.5]],
        ["CSS", "BCC"],
    ]
    assert caplog.text.count("2 patches, whose outcomes differ") == 1


def test_a_run_stops_only_when_every_patch_has_settled(simulate):
    keys = LOGISTIC | STOP | {"domain.mask": "abs(x - 5.5) > 0.5", "species.u.initial": 0.1}
    result = simulate(keys | {"species.u.reaction": "where(x < 5, 2, 0.2) * u * (1 - u)"})
    assert result.frame("u")[-1] == pytest.approx(1) and result.time < 200


def test_patterns_are_named_in_a_habitat_that_fills_little_of_its_grid(simulate):
    keys = {"initial": {"preset": "noisy-equilibrium"}, "parameters.mu": 0.55, "time.end": 1500}
    assert simulate(keys | {"domain.mask": "x < 200"}).outcome == "CPP"


def test_the_histories_of_many_patches_fit_in_a_checkpoint(simulate):
    keys = {"initial.preset": "noisy-equilibrium", "parameters.mu": 0.55, "time.end": 255}
    result = simulate(keys | {"domain": {"size": 1200, "spacing": 1, "mask": "mod(x, 60) > 1"}})
    assert (result.info["patches"], result.info["patch_cells"]) == (20, [59] * 12 + [8 * 59])
    notes = json.loads(text_in(result.stored("checkpoint/notes"), 0))
    assert len(json.dumps(notes | {"engine": notes["engine"] | {"regime": None}})) < 30_000


@given(
    st.integers(1, 24), st.integers(1, 24), st.floats(0.3, 0.9), st.booleans(), st.integers(0, 99)
)
def test_patches_are_the_components_of_the_grids_graph(rows, columns, share, periodic, seed):
    inside = np.random.default_rng(seed).random((rows, columns)) < share
    inside[0, 0] = True
    places = np.argwhere(inside)
    apart = abs(places[:, None] - places)
    if periodic:
        apart = np.minimum(apart, inside.shape - apart)
    count, labels = connected_components(apart.sum(axis=2) == 1)
    ranking = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    expected = np.minimum(ranking[labels], MOST_PATCHES)

    mask = inside.astype(float)
    patches = number_patches(
        Communicator(), Decomposition(inside.shape, (1, 1)), (periodic,) * 2, mask
    )
    assert (patches.count, patches.cells) == (count, np.bincount(expected).tolist())
    assert mask[inside].tolist() == (expected + 1).tolist() and not mask[~inside].any()


@pytest.mark.slow
@pytest.mark.mpi
def test_patches_are_the_same_on_any_ranks():
    np.save("mask.npy", np.random.default_rng(0).random((41, 57)) < 0.6)
    keys = {
        "domain": {"size": [57, 41], "spacing": 1, "mask": {"file": "mask.npy"}},
        "time": {"end": 16, "step": 0.05},
    }
    keys |= {"parameters.mu": 0.8, "initial": {"preset": "patch", "radius": 0.3}}
    cases = {
        "walls": keys,
        "torus": keys | {"domain.boundary": "periodic"},
        "few cells": {
            "domain": {"size": 5, "spacing": 1, "mask": "x != 2.5"},
            "time": {"end": 12, "step": 0.1},
        },
    }
    assert_same_on_ranks_and_resumed(cases, ranks=6, then=2, resume_at=10)


def test_a_start_that_the_mask_removes_is_warned_of(caplog):
    keys = {"domain": {"size": [20, 20], "mask": "hypot(x - 10, y - 10) > 3"}}
    keys |= {"initial.preset": "patch"}
    for end in (1, 2):
        (warning,) = run(keys | {"time.end": end}, "run.h5", resume=True).warnings
    assert "start of predator lies wholly outside domain.mask" in warning
    assert caplog.text.count(warning) == 2
    assert run(keys | {"initial.predator": 0, "time.end": 1}, "none.h5").warnings == ()


def test_a_single_run_says_that_it_ignores_a_sweep(caplog):
    hpc.run(hpc.load_case("herd-table", {"time.end": 1}), "run.h5")
    assert "[sweep] table" in caplog.text and "hpc.run_sweep" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edges", "outflows"),
    [
        ({"a": {"rate": "a^3"}}, lambda a, b: (a**4, 0)),
        ({"a": {"rate": 10, "value": "a + 0.1"}}, lambda a, b: (-1, 0)),
        (
            {"a": {"rate": 20, "value": "b"}, "b": {"rate": 20, "value": "a"}},
            lambda a, b: (20 * (a - b), 20 * (b - a)),
        ),
    ],
)
def test_an_edge_that_uses_species_is_solved_for_them(simulate, edges, outflows):
    keys = OWN | {
        "species.a.initial": 3,
        "species.b.initial": 0.5,
        "domain.size": 5,
        "domain.spacing": 1,
    }
    keys |= {"edges.left": edges, "time": {"end": 2, "step": 0.01, "method": "rk3"}}

    def rates(_time, flat):
        u = flat.reshape(2, 5)
        edge = fsolve(lambda e: 2 * (u[:, 0] - e) - outflows(*e), u[:, 0], xtol=1e-10)
        return -np.diff(np.column_stack([2 * (edge - u[:, 0]), -np.diff(u), [0, 0]])).ravel()

    expected = solve_ivp(rates, (0, 2), np.repeat([3, 0.5], 5), rtol=1e-8).y[:, -1]
    assert state(simulate(keys)).ravel() == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_an_edge_that_cannot_be_solved_says_so():
    keys = OWN | {"species.a.initial": 1e3, "edges.left.a.rate": "a^3", "domain.size": 5}
    with pytest.raises(hpc.Diverged, match=r"edges\.left .*finer domain\.spacing"):
        run(keys, "run.h5")


def test_a_front_moves_whose_diffusivity_has_a_threshold(simulate):
    keys = OWN | {"species.u": {"diffusion": "u > 0.6", "initial": "x < 3"}, "domain.size": 10}
    spread = simulate(keys | {"domain.spacing": 0.25, "time.end": 400}).frame("u")
    assert spread[:19] == pytest.approx(0.6, abs=0.02) and not spread[21:].any()
