"""What each rank of a swarm owns, works out and receives. Its bits are tested elsewhere."""

import numpy as np
import pytest

import hpc
from hpc.driver.timing import Stopwatch
from hpc.models import make_engine
from hpc.models.swarm.sums.cell_lists import CellListSum
from tests.benchmarks.swarm_counts import PAIRS_PER_EXPANSION
from tests.runs import run
from tests.swarms import points, shared_out
from tests.threads import on_threads


def counted(keys, positions, ranks):
    """By rank: pairs, expansions, bytes and prey of one evaluation."""

    def work(comm):
        ownership, messages = shared_out(keys, positions.T, comm)
        before = messages.bytes_received
        ownership.summation.sum(ownership.swarm)
        sums = ownership.summation
        return (
            sums.pairs,
            sums.expansions,
            messages.bytes_received - before,
            ownership.swarm.local_prey,
        )

    return np.transpose(on_threads(ranks, work))


def test_sixteen_ranks_share_the_multipole_method_evenly_and_as_projected():
    ring, keys = points("ring", 200_000), {"initial.prey": 200_000}
    alone, shared = counted(keys, ring, 1), counted(keys, ring, 16)
    assert (shared.max(axis=1) <= 1.3 * shared.mean(axis=1)).all()
    assert (shared[:2].sum(axis=1) <= 1.15 * alone[:2, 0]).all()
    assert shared[2].max() < ring.nbytes / 4
    one, many = (hpc.workload(hpc.load_case({"model": "swarm"}, keys), ranks) for ranks in (1, 16))
    work = [(each[0] + PAIRS_PER_EXPANSION * each[1]).max() for each in (alone, shared)]
    assert many.work / one.work == pytest.approx(work[1] / work[0], rel=0.1)
    assert many.bytes / 6 == pytest.approx(shared[2].max(), rel=0.3)


def test_cell_lists_trade_only_a_rim_and_only_with_neighbours():
    keys = {"forces": {"F": "1 - r", "range": 1}, "domain.size": 160, "initial.prey": 100_000}
    positions = 160 * points("uniform", 100_000)

    def work(comm):
        ownership, messages = shared_out(keys, positions.T, comm)
        comm.sent_to, before = set(), messages.bytes_received
        ownership.summation.sum(ownership.swarm)
        return len(comm.sent_to), messages.bytes_received - before

    partners, received = np.transpose(on_threads(64, work))
    assert partners.min() >= 4 and partners.max() <= 8
    rim = (22**2 - 20**2) / 160**2 * 100_000  # around a square of 20
    assert received.mean() == pytest.approx(24 * rim, rel=0.1)


@pytest.mark.parametrize(
    "keys",
    [
        {"solver": {"forces": "multipole", "tolerance": 0.1}, "parameters": {"a": 1, "b": 0}},
        {"forces": {"F": 0, "G": 0, "range": 0.01}},
        {"forces": {"F": 0, "G": 0}, "initial.prey": 500},
    ],
)
def test_shares_stay_even_as_the_swarm_moves_and_loses_a_corner(keys):
    swimming = {"model": "swarm", "dynamics": {"order": 2, "fixed_predators": True}}
    swimming |= {"initial": {"prey": 3000, "speed": 0.5, "predator_positions": [[0, 0]]}}
    case = hpc.load_case(swimming, keys | {"time.step": 0.02, "parameters.kill_radius": 0.6})

    def work(comm):
        engine = make_engine(case, comm, Stopwatch())
        for stage in (engine.compile, engine.allocate, engine.start):
            stage()
        owned = [engine.swarm.local_prey]
        while engine.time < 0.5:
            engine.advance(0.5, ())
            owned.append(engine.swarm.local_prey)
        return owned

    owned = np.array(on_threads(4, work))
    assert owned[:, -1].sum() < 0.7 * case.initial.prey
    assert owned[:, -1].max() < 1.15 * owned[:, -1].mean()


def test_an_error_in_a_call_from_compiled_steps_reaches_the_caller(monkeypatch):
    real, calls = CellListSum.sum, []

    def failing(self, swarm):
        calls.append(swarm)
        if len(calls) > 5:
            raise MemoryError("no room")
        real(self, swarm)

    monkeypatch.setattr(CellListSum, "sum", failing)
    with pytest.raises(MemoryError, match="no room"):
        run({"model": "swarm", "dynamics.rule": "vicsek"}, "run.h5")
