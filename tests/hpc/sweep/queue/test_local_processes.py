"""Sweeps on local processes, with no MPI."""

import signal
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import hpc
from hpc.parallel import memory
from postprocess import open_sweep
from tests.launching import HERDSIM, TIMEOUT, as_flags, herdsim, herdsim_here, launch, started
from tests.runs import assert_same_run

SHORT = {
    "model": "herd",
    "time": {"end": 5},
    "sweep": {"parameters.mu": [0.2, 0.5, 0.8], "seed": [1, 2]},
}
LONG = {"time.end": 40_000, "output.frame_every": 10_000, "output.series_every": 100}
LONG |= {"sweep.parameters.mu": [0.53, 0.54, 0.55]}
COMMAND = [*HERDSIM, "sweep", "herd-patterns", "-o", "out", "--resume", *as_flags(LONG)]


def assert_same_sweep(ours, theirs):
    ours, theirs = open_sweep(ours), open_sweep(theirs)
    for row, expected in zip(ours.rows, theirs.rows, strict=True):
        assert row | {"seconds": 0} == expected | {"seconds": 0}
        assert_same_run(ours.path / row["file"], theirs.path / row["file"])


def test_workers_give_what_one_process_gives():
    case = hpc.load_case(SHORT, {"parameters.theta": np.linspace(1, 2, 1000), "initial.noise": 0.1})
    result = hpc.run_sweep(case, "shared", workers=2)
    assert result.statuses == {"complete": 6} and not psutil.Process().children()
    assert_same_sweep(result, hpc.run_sweep(case, "alone"))
    assert hpc.run_sweep(case, "shared", workers=2, resume=True) == result


def test_a_script_needs_no_main_guard_and_no_mpi():
    Path("mine.py").write_text(
        f"import hpc\nprint(hpc.run_sweep({SHORT}, 'out', workers=9).statuses)"
    )
    done = launch([sys.executable, "mine.py"], env={"MPI4PY_LIBMPI": "/no/such/library"})
    assert done.stdout == "Counter({'complete': 6})\n"


def test_the_workers_largest_runs_must_fit_together(monkeypatch):
    case = hpc.load_case(
        SHORT, {"domain.size": [1000, 1000], "domain.spacing": 1, "time.end": 0, "time.step": 0.01}
    )
    monkeypatch.setattr(memory, "_available_memory", lambda: 60_000_000)
    with pytest.raises(hpc.InputError, match=r"2 largest.*fewer workers"):
        hpc.run_sweep(case, "out", workers=2, summary_only=True)
    assert hpc.run_sweep(case, "out", summary_only=True).statuses == {"complete": 6}


@pytest.mark.mpi
def test_workers_are_refused_under_a_launcher():
    assert (
        "place of MPI" in herdsim("sweep", "herd-table", "--workers", 2, ranks=2, expect=2).stderr
    )


@pytest.mark.slow
def test_nothing_is_lost_whoever_is_stopped():
    herdsim_here("sweep", "herd-patterns", "-o", "whole", *as_flags(LONG))
    for stop, code, words in (
        (lambda parent, workers: parent.send_signal(signal.SIGINT), 75, "--resume"),
        (lambda parent, workers: workers[0].terminate(), 75, "paused"),
        (lambda parent, workers: workers[0].kill(), 1, "killed by signal 9"),
        (lambda parent, workers: parent.kill(), -9, ""),
    ):
        with started([*COMMAND, "--workers", 2]) as process:
            give_up = time.monotonic() + TIMEOUT
            while len(list(Path("out/runs").glob("*.lock"))) < 2 or not _both_hold_runs(process):
                assert time.monotonic() < give_up and process.poll() is None
                time.sleep(0.01)
            stop(process, workers := psutil.Process(process.pid).children())
            _, said = process.communicate(timeout=TIMEOUT)  # until the workers have gone too
        assert process.returncode == code and words in said and "Traceback" not in said
        assert not any(
            each.is_running() and each.status() != "zombie"
            for each in psutil.wait_procs(workers, 5)[1]
        )
    launch([*COMMAND, "--workers", 2])
    assert_same_sweep("out", "whole")


def _both_hold_runs(process):
    workers = psutil.Process(process.pid).children()
    return sum(any(f.path.endswith(".h5.lock") for f in each.open_files()) for each in workers) == 2
