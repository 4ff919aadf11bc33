"""The observers' interface, with the example of docs/architecture.md and some of its own."""

import math
from itertools import count

import numpy as np
import pytest

import hpc
from hpc.models.grid import engine
from hpc.models.grid.failure import Failure
from hpc.models.grid.observers.observer import Observer
from hpc.models.grid.observers.registry import OBSERVERS
from postprocess import open_run
from tests.launching import herdsim_here
from tests.manual.pages import examples
from tests.runs import assert_same_run, info, run, state

KEYS = {
    "domain.size": [100],
    "domain.spacing": 1,
    "time.end": 20,
    "output.frame_every": 1,
    "output.series_every": 1,
}
FIXED = KEYS | {"time.step": 0.01}
either_controller = pytest.mark.parametrize("keys", [FIXED, KEYS], ids=["fixed", "adaptive"])


@pytest.fixture
def add(monkeypatch):
    return lambda kind: monkeypatch.setattr(engine, "OBSERVERS", [*OBSERVERS, kind])


@pytest.fixture
def highest_density():
    blocks = (each["block"] for each in examples("architecture") if each["language"] == "python")
    exec(next(block for block in blocks if "(Observer)" in block), names := {})
    return names["HighestDensity"]


@either_controller
def test_the_observer_that_the_architecture_adds_reports_and_resumes(add, highest_density, keys):
    add(highest_density)
    run(keys, "whole.h5")
    for end in (7, 20):
        run(keys | {"time.end": end}, "resumed.h5", resume=True)
    assert_same_run("resumed.h5", "whole.h5")
    with open_run("whole.h5") as whole:
        frames = np.array([state(whole, index) for index in range(len(whole.times))])
        assert [*whole.info["highest"].values()] == frames.max(axis=(0, 2)).tolist()
    assert "highest" in herdsim_here("info", "whole.h5").stdout


@either_controller
def test_it_can_join_a_run_that_began_without_it_and_changes_no_bit(add, highest_density, keys):
    run(keys, "without.h5")
    run(keys | {"time.end": 7}, "joined.h5")
    add(highest_density)
    run(keys, "joined.h5", resume=True)
    with open_run("joined.h5") as joined, open_run("without.h5") as without:
        assert state(joined).tobytes() == state(without).tobytes()
        assert joined.info["highest"]["prey"] > 0


@either_controller
@pytest.mark.parametrize("fails", [False, True])
def test_an_observer_can_end_a_run_at_its_own_moment(add, keys, fails):
    class Ending(Observer):
        interval = 2.25

        def handle(self, seen):
            if seen.time > 5 and fails:
                seen.fail(Failure("too late.", hopeless=True))
            self.is_finished = seen.time > 5 and not fails

    run(keys | {"time.end": 6.75}, "short.h5")
    add(Ending)
    if fails:
        with pytest.raises(hpc.Diverged, match="too late"):
            run(keys, "ended.h5")
    else:
        run(keys, "ended.h5")
    with open_run("ended.h5") as ended, open_run("short.h5") as short:
        assert ended.time == 6.75 and state(ended).tobytes() == state(short).tobytes()


def test_reading_the_fields_within_a_batch_rolls_it_back(add):
    class Peeking(Observer):
        def schedule(self, now):
            return count(now - now % 7 + 7, 7)

        def handle(self, seen):
            if seen.tick % 77 == 0:
                peeked.append(seen.tick)
                means = [piece.values.mean() for piece in seen.fields.values()]
                assert means == pytest.approx(seen.means, rel=1e-13)

    keys, peeked = FIXED | {"output.frame_every": 20}, []
    run(keys, "without.h5")
    add(Peeking)
    run(keys, "with.h5")
    assert peeked == [*range(0, 2000, 77)] and info("with.h5")["status"] == "complete"
    assert_same_run("with.h5", "without.h5")


@either_controller
def test_exact_means_are_within_a_rounding_of_the_true_ones(add, keys):
    class Averaging(Observer):
        interval = 5

        def handle(self, seen):
            exact = [math.fsum(piece.values.flat) / 100 for piece in seen.fields.values()]
            pairs.append((seen.exact_means, exact))

    pairs = []
    add(Averaging)
    run(keys, "run.h5")
    assert len(pairs) == 5
    np.testing.assert_allclose(*zip(*pairs, strict=True), rtol=3e-16)
