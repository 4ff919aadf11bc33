import sys
import tracemalloc
from pathlib import Path

import pytest

from hpc.models.loading import read_draft
from hpc.parallel import memory
from hpc.sweep.points.combinations import sweep_points
from hpc.sweep.queue import worker
from tests.hpc.sweep.test_sweeps import HERD, command, sweep
from tests.launching import launch

# Hosts of RANKS ranks with 5 MB each. A run of 100 000 cells needs 3.4 MB, and its rings 0.1.
ON_SMALL_HOSTS = """
import socket, sys
from hpc.parallel import memory
from hpc.parallel.launch import detect_launch
from jobs.cli import main
host = f"node{detect_launch().rank // int(sys.argv.pop(1))}"
socket.gethostname, memory._available_memory = lambda: host, lambda: 5 * 10**6
main()
"""


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("sizes", "ranks_per_host", "flags", "fits"),
    [
        ([10, 100_000, 100_001], 2, (), False),
        ([10, 100_000, 100_001], 1, (), True),
        ([10, 100_000, 100_001], 2, ("--ranks-per-run", 2), True),
        ([10, 11, 100_000], 2, (), True),
    ],
)
def test_the_runs_that_may_meet_on_a_host_must_fit_it(sizes, ranks_per_host, flags, fits):
    arguments = command({"time.end": 0.01, "sweep.domain.size": sizes}, "--summary-only", *flags)
    program = [sys.executable, "-c", ON_SMALL_HOSTS, ranks_per_host, *arguments]
    result = launch(program, ranks=2, expect=0 if fits else 2)
    assert Path("out").exists() == fits
    assert fits or "2 largest run(s) at once needs 7.0" in result.stderr


def test_memory_that_other_runs_have_taken_is_not_counted_again(monkeypatch):
    real = worker.drive

    def crowded(*given, **named):
        monkeypatch.setattr(memory, "_available_memory", lambda: 0)
        return real(*given, **named)

    monkeypatch.setattr(worker, "drive", crowded)
    assert sweep(HERD | {"sweep.seed": [1, 2]}) == {"complete": 2}


@pytest.mark.slow
def test_a_point_takes_little_memory():
    sweep_points(read_draft({}, HERD | {"sweep.seed": [1]}))
    tracemalloc.start()
    try:
        points = sweep_points(read_draft({}, HERD | {"sweep.seed": range(500)}))
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held / len(points) < 1000
