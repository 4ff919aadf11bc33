"""A species that falls far below the floor comes back as the equations say, or the run stops."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from hpc import Diverged
from tests.runs import assert_same_on_ranks_and_resumed, equations

slow = pytest.mark.slow
# A pest is suppressed at a rate of 1 until T, and then regrows.
PEST = equations(u=("where(t < T, -u, u * (1 - u))", 1)) | {"domain.size": [4], "domain.spacing": 1}


def pest(suppressed, regrowing):
    return PEST | {"parameters.T": suppressed, "time.end": suppressed + regrowing}


@pytest.mark.parametrize("suppressed", [250, 2000])
def test_a_trace_regrows_at_its_true_time(simulate, suppressed):
    found = simulate(pest(suppressed, suppressed))
    assert found.frame("u") == pytest.approx(0.5, rel=0.01)
    assert found.series["u"][200] == pytest.approx(np.exp(-200), rel=0.01, abs=0)
    assert "warnings" not in found.info


@slow
def test_it_does_with_a_typed_step_too(simulate):
    found = simulate(pest(250, 250) | {"time.step": 0.01, "time.method": "rk3"})
    assert found.frame("u") == pytest.approx(0.5, rel=0.01)
    assert found.frame("u", 20) == pytest.approx(np.exp(-200), rel=0.01, abs=0)


def test_one_that_was_given_up_stops_the_run_only_if_it_could_be_back(simulate):
    assert not simulate(pest(8000, 3000)).frame("u").any()
    with pytest.raises(Diverged, match=r"u fell below.*logarithm"):
        simulate(pest(8000, 8000))


@slow
def test_the_paradox_of_enrichment_kills_nothing(simulate):
    def of_logarithms(_, logarithms):
        prey, predators = np.exp(logarithms)
        return 1 - prey / 30 - predators / (1 + prey), prey / (1 + prey) - 0.1

    keys = equations(N=("N * (1 - N / 30) - N * P / (1 + N)", 1), P=("(N / (1 + N) - 0.1) * P", 1))
    found = simulate(keys | {"domain.size": [4], "time.end": 1000})
    times = found.series["time"]
    exact = solve_ivp(of_logarithms, (0, 1000), [0, 0], t_eval=times, rtol=1e-10, max_step=1).y
    assert exact[0].min() < np.log(1e-100) and found.series["N"][500:].max() > 29
    assert np.median(abs(np.log(found.series["P"]) - exact[1])) < 0.01
    for end in (150, 290, 600):
        found = simulate(
            keys | {"domain.size": [4], "time": {"end": end, "stop_when_settled": True}}
        )
        assert (found.time, found.outcome) == (end, "undecided")
        assert found.info["regime"] == "transient" and "N" in found.info["survivors"]


@slow
def test_stages_that_feed_each_other_come_back_together(simulate):
    keys = equations(
        eggs=("1e6 * where(t < 600, 0.25, 2.25) * A - eggs", 1e6), A=("eggs / 1e6 - A", 1)
    )
    rates = [np.array([[-1, births], [1, -1]]) for births in (0.25, 2.25)]
    exact = expm(600 * rates[1]) @ expm(600 * rates[0]) @ [1, 1]
    found = simulate(keys | {"domain.size": [4], "time.end": 1200})
    assert found.frame("A") == pytest.approx(exact[1], rel=0.01)


@slow
def test_a_crash_within_one_delay_is_followed_too(simulate):
    keys = equations(u=("where(t < 1, -1000, 1) * u * (1 - u)", 0.5), v=("delay(u, 2)", 0))
    found = simulate(keys | {"domain.size": [4], "time.end": 1001})
    assert found.frame("u") == pytest.approx(0.5, rel=0.01)
    assert found.series["v"][10] == pytest.approx(1 + np.log(2) / 1000, rel=1e-4)


@slow
def test_immigrants_replace_a_trace_at_their_true_size(simulate):
    keys = equations(u=("0.01 * sin(t) * u - u + (t > 400)", 1)) | {"domain.size": [4]}
    found = simulate(keys | {"time.end": 400.001})
    assert found.frame("u") == pytest.approx(0.001, rel=1e-3)


@slow
@pytest.mark.parametrize("time", [{}, {"time.step": 0.01}])
def test_a_patch_that_is_too_small_stays_empty_though_each_cell_could_grow(simulate, time):
    keys = equations(u=("4 * laplace(u) + u * (1 - u)", 1)) | {"domain.size": [4], "time.end": 600}
    keys |= {"domain.spacing": 1}
    found = simulate(keys | time | {"edges.left.u.value": 0, "edges.right.u.value": 0})
    assert not found.frame("u").any() and "warnings" not in found.info
    assert found.info["regime"] == "extinct"


BASINS = equations(u=("D * laplace(u) + 5 * u * (1 - u) - 15 * u * (x > 5) * (t < 30)", 1))
BASINS |= {"domain.size": [10], "domain.spacing": 1, "time.end": 120}


@slow
@pytest.mark.parametrize(
    "keys",
    [
        {"parameters.D": 0},
        {"parameters.D": 1e-30, "domain.size": [20]},
        {"parameters.D": 1, "domain.mask": "abs(x - 5) > 1"},
    ],
)
def test_a_trace_that_is_lost_in_one_region_stops_the_run(simulate, keys):
    with pytest.raises(Diverged, match=r"u fell below 1e-100.*1e-12 \* \(u > 0\)"):
        simulate(BASINS | keys)


@slow
def test_the_loss_that_is_advised_makes_it_extinct_there(simulate):
    keys = BASINS | {"parameters.D": 0}
    keys["species.u.equation"] = keys["species"]["u"]["equation"] + " - 1e-12 * (u > 0)"
    assert simulate(keys).frame("u") == pytest.approx([1] * 5 + [0] * 5)


@slow
def test_land_that_was_never_reached_has_lost_nothing(simulate):
    keys = BASINS | {"parameters.D": 1, "domain.mask": "abs(x - 5) > 1"}
    found = simulate(keys | {"species.u.initial": "(x < 5) * cos(x / 4)"})
    assert found.frame("u")[0] == pytest.approx(1) and not found.frame("u")[5:].any()


@slow
def test_stages_that_are_lost_together_in_one_region_stop_the_run(simulate):
    keys = equations(
        eggs=("where(t < 600 and x < 1, 0.25, 2.25) * A - eggs", 1), A=("eggs - A - A^2", 1)
    )
    with pytest.raises(Diverged, match="fell below"):
        simulate(keys | {"domain.size": [4], "time.end": 1200})


@pytest.mark.mpi
@slow
def test_ranks_and_resumes_change_no_trace():
    keys = pest(250, 250) | {"species.u.initial": "uniform()", "domain.size": [30]}
    cases = {"adaptive": keys, "fixed": keys | {"time.step": 0.01, "time.method": "rk3"}}
    assert_same_on_ranks_and_resumed(cases, ranks=3, then=2, resume_at=231)
