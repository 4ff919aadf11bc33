"""A grid that is periodic along one axis, and has walls along the other."""

import numpy as np
import pytest

import hpc
from tests.runs import assert_same_on_ranks_and_resumed, equations, one_quick, state

CHANNEL, CHIMNEY = ["periodic", "no-flux"], ["no-flux", "periodic"]
STEPS = [{"time.step": 0.02}, {"time.tolerance": 1e-6}]
# It is the same in a mirror, so walls are the mirrors of a periodic domain twice as wide.
TAXIS = "laplace(u) - div(0.2 * u * grad(u)) + u * (1 - u)"


@pytest.mark.parametrize("time", STEPS)
@pytest.mark.parametrize(("boundary", "doubled"), [(CHANNEL, [12, 20]), (CHIMNEY, [24, 10])])
def test_walls_on_one_axis_are_the_mirrors_of_a_periodic_domain(simulate, boundary, doubled, time):
    waves = [
        "sin(2 * pi * x / 12 + 1) * cos(pi * y / 10)",
        "cos(pi * x / 12) * sin(pi * y / 5 + 1)",
    ]
    keys = equations(u=(TAXIS, f"1 + 0.5 * {waves[boundary == CHIMNEY]}")) | time | {"time.end": 1}
    mixed = state(
        simulate(keys | {"domain": {"size": [12, 10], "spacing": 1, "boundary": boundary}})
    )
    whole = state(
        simulate(keys | {"domain": {"size": doubled, "spacing": 1, "boundary": "periodic"}})
    )
    assert np.ptp(mixed) > 0.1
    np.testing.assert_allclose(mixed, whole[:, :10, :12], rtol=1e-6)


def test_a_mean_reaches_around_one_axis_only(simulate):
    keys = equations(u=("0", "(x < 1) * (y < 1)"), v=("mean(u, 1.5)", 0))
    keys |= {"domain": {"size": [8, 8], "boundary": CHANNEL}, "time": {"end": 1, "step": 1}}
    felt = simulate(keys | {"domain.spacing": 1}).frame("v")
    assert felt[0, -1] == felt[0, 1] > 0 and felt[1, 0] > 0 == felt[-1, 0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"domain.boundary": CHANNEL}, "a line has one"),
        ({"domain.boundary": ["periodic", "open"]}, "one for x and one for y"),
        (
            {"domain": {"size": [4, 4], "boundary": CHANNEL}, "edges.left.prey.value": 0},
            "periodic along x",
        ),
    ],
)
def test_a_boundary_that_cannot_be_is_refused(keys, words):
    with pytest.raises(hpc.InputError, match=words):
        hpc.load_case({"model": "herd"}, keys)


def test_the_same_boundary_twice_is_one_word():
    case = hpc.load_case({"model": "herd"}, {"domain.boundary": ["Periodic", "periodic"]})
    assert case.resolved()["domain"]["boundary"] == "periodic"


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", one_quick(2, 4))
def test_ranks_change_no_bit_with_a_boundary_for_each_axis(ranks):
    keys = equations(u=(TAXIS, "uniform()")) | {"domain.size": [24, 20], "time.end": 2}
    cases = {
        "channel": keys | STEPS[0] | {"domain.boundary": CHANNEL},
        "chimney": keys | STEPS[1] | {"domain.boundary": CHIMNEY},
    }
    assert_same_on_ranks_and_resumed(cases, ranks, 1, resume_at=1)
