"""Outcomes and settling times against Venturino and Petrovskii (2013) and a separate program."""

import numpy as np
import pytest

from tests.runs import state

THETAS = (15.3, 5.3, 1.3, 0.4)
QUIET = {"time.stop_when_settled": True, "output.frame_every": 1e4, "output.series_every": 100}

TABLE_1 = {2.5: "BCC", 1.5: "BCC", 0.9: "CSS", 0.8: "CSS", 0.5: "CPP", 0.3: "EXT", 0.2: "EXT"}

# The first time at which both fields are uniform to 1e-3, or prey are zero, by (D, mu).
FIRST_UNIFORM = {
    (0.35, 2.5): (57, 102, 222, 418),
    (3.5, 2.5): (57, 102, 222, 418),
    (0.35, 0.8): (954, 955, 964),
    (3.5, 0.8): (334, 333, 342, 475),
    (0.35, 0.2): (444, 446, 513, 750),
    (3.5, 0.2): (155, 159, 153, 153),
}


def parameters(D, mu, theta):
    """With the paper's grid and step."""
    return {
        "parameters": {"D": D, "mu": mu, "theta": theta},
        "domain.spacing": 1,
        "time.step": 0.01,
    }


@pytest.mark.parametrize("D", [3.5, 0.35])
@pytest.mark.parametrize("mu", TABLE_1)
def test_table_1_and_settling_times(simulate, D, mu):
    runs = [simulate(QUIET | parameters(D, mu, theta)) for theta in THETAS]
    expected = ["EXTAP", "EXTAP", "CPP", "CPP"] if (D, mu) == (0.35, 0.5) else [TABLE_1[mu]] * 4
    assert [run.outcome for run in runs] == expected
    if (D, mu) in FIRST_UNIFORM:
        times = [run.settling_time for run in runs]
        assert tuple(times[: len(FIRST_UNIFORM[D, mu])]) == FIRST_UNIFORM[D, mu]


def test_a_field_that_is_uniform_but_still_moving_has_not_settled(simulate):
    """The one cell in which settling comes later than being uniform, which is at t = 1013."""
    run = simulate(QUIET | parameters(0.35, 0.8, 0.4) | {"output.frame_every": 1})
    frames = np.array([state(run, index) for index in range(len(run.times))])
    assert (np.ptp(frames, axis=2).max(axis=1) <= 1e-3).argmax() == 1013
    settled = run.frame_at(run.settling_time)
    assert np.ptp(frames[1013 : settled + 1], axis=(0, 2)).max() > 1e-3
    assert frames[settled:, 0] == pytest.approx(0.8**2, abs=2e-3)


@pytest.mark.parametrize(("D", "outcome"), [(0.35, "EXTAP"), (3.5, "CPP")])
def test_very_fast_prey_collapse_only_when_they_outrun_predators(simulate, D, outcome):
    assert simulate(QUIET | parameters(D, 0.5, 115.3) | {"time.end": 4000}).outcome == outcome


@pytest.mark.parametrize(
    ("D", "mu", "theta", "end"),
    [
        (3.5, 2.5, 0.4, 300),  # The prey front is on its way.
        (0.35, 0.9, 15.3, 1200),  # The predators' front is.
        (0.35, 0.2, 0.4, 600),  # Prey have come back once, and will die.
        (3.5, 0.6, 0.4, 600),  # Oscillations are fading.
        (0.35, 0.5, 1.3, 400),  # Patterns are still spreading.
        (3.5, 0.5, 1.3, 0),
    ],
)
def test_a_run_that_is_too_short_is_undecided(simulate, D, mu, theta, end):
    run = simulate(QUIET | parameters(D, mu, theta) | {"time.end": end})
    assert (run.outcome, run.settling_time) == ("undecided", None)


def test_the_outcome_follows_the_fields_and_not_the_parameters(simulate):
    coexisting = QUIET | parameters(3.5, 0.8, 1.3)
    assert simulate(coexisting | {"initial.predator": 0}).outcome == "BCC"
    assert simulate(coexisting | {"initial.prey": 0}).outcome == "EXT"


@pytest.mark.parametrize(("mu", "outcome"), [(0.8, "CSS"), (0.55, "CPP")])
@pytest.mark.parametrize("noise", [1e-5, 1e-2])
def test_a_start_beside_an_equilibrium_settles_only_if_that_is_stable(simulate, mu, outcome, noise):
    start = {"initial.preset": "noisy-equilibrium", "initial.noise": noise, "domain.size": [200]}
    assert (
        simulate(QUIET | parameters(3.5, mu, 1.3) | start | {"time.end": 3000}).outcome == outcome
    )


def test_a_uniform_oscillation_is_neither_steady_nor_a_pattern(simulate):
    np.savez("start.npz", prey=np.full(20, 0.35), predator=np.full(20, 0.5))
    run = simulate(
        QUIET | parameters(1, 0.56, 1.3) | {"initial.file": "start.npz", "domain.size": [20]}
    )
    assert (run.outcome, run.time) == ("undecided", 2000)


def test_predators_that_die_out_slowly_do_not_coexist(simulate):
    keys = QUIET | parameters(3.5, 1, 15.3) | {"domain.size": [100], "time.end": 5000}
    assert simulate(keys).outcome == "undecided"


def test_rare_predators_that_will_grow_are_not_called_extinct(simulate):
    run = simulate(
        QUIET | parameters(3.5, 0.8, 15.3) | {"initial.predator": 1e-12, "domain.size": [100]}
    )
    assert run.outcome == "CSS"


def test_stopping_and_output_intervals_do_not_change_the_verdict(simulate):
    case = parameters(3.5, 2.5, 5.3) | {"time.end": 300}
    full = simulate(case | {"output.frame_every": 1})
    stopped = simulate(case | QUIET | {"output.series_every": 0.37})
    assert (stopped.outcome, stopped.settling_time) == (full.outcome, full.settling_time)
    assert (full.time, stopped.time) == (300, stopped.settling_time + 5)
    np.testing.assert_array_equal(state(stopped), state(full, full.frame_at(stopped.time)))


@pytest.mark.parametrize(
    ("mu", "outcome"), [(2.5, "BCC"), (0.8, "CSS"), (0.55, "CPP"), (0.2, "EXT")]
)
def test_outcomes_in_two_dimensions(simulate, mu, outcome):
    start = {"initial.preset": "patch", "initial.noise": 0.2, "initial.center": [0.2, 0.3]}
    keys = {"domain.size": [160, 100], "time.end": 400, "time.step": 0.025}
    assert simulate(QUIET | parameters(3.5, mu, 1.3) | start | keys).outcome == outcome


def test_a_state_that_creeps_to_rest_settles_when_it_would_have_stopped(simulate):
    keys = parameters(0.35, 1.5, 0.4) | {
        "domain.size": 6,
        "time.end": 150,
        "initial.preset": "patch",
    }
    for noise in (0.5, 1):
        whole, stopped = (simulate(keys | {"initial.noise": noise} | more) for more in ({}, QUIET))
        assert (whole.outcome, whole.settling_time) == ("BCC", stopped.settling_time)
