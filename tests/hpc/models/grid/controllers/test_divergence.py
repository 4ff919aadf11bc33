import re

import numpy as np
import pytest

from hpc import Diverged
from postprocess import open_run
from tests.runs import run, state


@pytest.mark.slow
@pytest.mark.parametrize("method", ["euler", "rk3"])
@pytest.mark.parametrize(
    "keys",
    [
        {"parameters.theta": 1e4},
        {"parameters.theta": 250, "initial.prey": 0.01},  # would stay finite and positive
        {"parameters.theta": 60, "initial.prey": 3},  # would be floored to a false extinction
        {"parameters.mu": 300},  # would be floored to a false BCC
        {"initial.predator": 1e4},
        {"initial.predator": 150, "parameters.alpha": 1},  # At alpha = 1, prey cannot reach zero.
        {"parameters.D": 0.1, "time.step": 0.49},  # under the diffusion limit, but not with growth
    ],
)
def test_instability_is_reported_and_the_last_good_state_kept(keys, method):
    with pytest.raises(Diverged, match=r"t = .*, at x = .*time\.step") as raised:
        run(
            {"time.step": 0.01}
            | keys
            | {"time.method": method, "time.end": 49, "domain.spacing": 1},
            "run.h5",
        )
    with open_run("run.h5") as opened:
        assert (opened.status, opened.outcome) == ("diverged", "undecided")
        assert opened.info["message"] == str(raised.value)
        assert opened.times[-1] == opened.series["time"][-1] == opened.time
        assert np.isfinite(state(opened)).all() and state(opened).min() >= 0


def test_the_step_and_the_cell_are_exact_whatever_the_output_interval():
    prey = np.zeros((150, 160))
    prey[40, 70] = 1e-9
    np.savez("start.npz", prey=prey, predator=0 * prey)
    keys = {"initial.file": "start.npz", "domain.size": [160, 150], "parameters.theta": 250}
    keys |= {"domain.spacing": 1, "time.step": 0.01}
    messages = []
    for every in (10, 0.01):
        with pytest.raises(Diverged, match=r"x = 70\.5, y = 40\.5") as raised:
            run(keys | {"output.series_every": every, "time.end": 1}, f"{every}.h5")
        messages.append(str(raised.value))
    assert messages[0] == messages[1]

    last_good = float(re.search(r"t = ([\d.]+),", messages[0])[1])
    run(keys | {"time.end": last_good}, "short.h5")
    with open_run("short.h5") as short, open_run("10.h5") as diverged:
        np.testing.assert_array_equal(state(diverged), state(short))
    with pytest.raises(Diverged):
        run(keys | {"time.end": last_good + 0.01}, "one-more.h5")


def test_resuming_a_diverged_run_repeats_the_news():
    for _ in range(2):
        with pytest.raises(Diverged, match="x = "):
            run({"parameters.mu": 300, "time.step": 0.01}, "run.h5", resume=True)


@pytest.mark.parametrize("alpha", [0.05, 0.25, 0.5, 1])
@pytest.mark.parametrize("mu", [0.1, 0.5])
def test_extinction_in_finite_time_is_no_blow_up(alpha, mu):
    keys = {"parameters": {"alpha": alpha, "mu": mu, "theta": 15.3}, "time.end": 300}
    keys |= {"domain.spacing": 1, "time.step": 0.01}
    assert run(keys, "run.h5").status == "complete"
