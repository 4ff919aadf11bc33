"""Dealing out tickets, with naps in place of runs."""

import json
import sys

import pytest

from tests.launching import launch

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

# `nap(rank, index)` gives a run's seconds, and whether it looks for messages meanwhile.
SCRIPT = """
import json, sys, time
from hpc.parallel.launch import world_communicator
from hpc.sweep.queue import client, mpi_groups

count, nap, client._LONG_RUN_SECONDS = int(sys.argv[1]), eval(sys.argv[2]), float(sys.argv[3])
with world_communicator() as world:
    recorded, runs = [], []

    def work(queue):
        while ticket := queue.next_ticket():
            began, (seconds, looks) = time.monotonic(), nap(world.rank, ticket[0])
            while time.monotonic() < began + seconds:
                time.sleep(0.001)
                if looks:
                    queue.made(time.monotonic())
            runs.append((ticket[0], world.rank, began, time.monotonic()))
            queue.hand_in(ticket[0], "long message " * 9000 if ticket[0] == 1 else "")

    tickets = [(index, "0" * 16) for index in range(count)]
    mpi_groups.share_among_groups(world, 1, tickets, recorded.extend, work)
    runs = sorted(sum(world.allgather(runs), []))
    if world.is_root:
        print(json.dumps([sorted(index for index, _ in recorded), runs]))
"""
# As between nodes. MPICH ignores these.
OVER_TCP = {"OMPI_MCA_btl": "self,tcp", "OMPI_MCA_btl_tcp_if_include": "lo"}


def shared(ranks, count, nap, long_run=60, env=None):
    """Each ticket's rank, beginning and end, once it is known that each was done once."""
    command = [sys.executable, "-c", SCRIPT, count, f"lambda rank, index: {nap}", long_run]
    recorded, runs = json.loads(launch(command, ranks, timeout=60, env=env).stdout)
    assert recorded == [run[0] for run in runs] == list(range(count))
    return [run[1:] for run in runs]


@pytest.mark.parametrize(("ranks", "count"), [(3, 0), (4, 2), (6, 5000)])
def test_each_ticket_is_done_once(ranks, count):
    runs = shared(ranks, count, "(0.002 * (index % 97 == 0), index % 2)", env=OVER_TCP)
    assert len({rank for rank, _, _ in runs}) == min(ranks, count)


@pytest.mark.parametrize("env", [None, OVER_TCP])
def test_groups_go_on_while_rank_0_does_not_answer(env):
    runs = shared(3, 150, "(0.005 if index else 2, False)", env=env)
    _, _, answers_again = runs[0]
    assert sum(end < answers_again for _, _, end in runs) == 100


@pytest.mark.parametrize("slow", [0, 1])
def test_an_idle_group_gets_the_reserve_of_a_busy_one(slow):
    runs = shared(2, 40, f"(2 if index == {slow} else 0.005, True)")
    assert max(runs, key=lambda run: run[2]) == runs[slow]


def test_a_long_run_does_not_hold_back_the_next_in_the_table():
    runs = shared(2, 100, "(2 if index == 1 else 0.02, True)", long_run=0.2)
    assert runs[3][1] < runs[60][1]
