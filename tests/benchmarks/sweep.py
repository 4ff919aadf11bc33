"""Sweeps: python -m tests.benchmarks.sweep"""

import sys
from time import perf_counter

from postprocess import open_sweep
from tests.benchmarks.harness import main, take_turns
from tests.launching import as_flags, herdsim, launch

# Timed inside, since starting Python and loading kernels is the same on any number of ranks.
_TIMED_SWEEP = """
import pathlib, sys, time
import hpc
with hpc.world_communicator() as comm:
    for name, overrides in (("warm", ["time.end=1"]), ("timed", [])):
        began = time.perf_counter()
        draft = hpc.read_draft("herd-table", [*sys.argv[2:], *overrides])
        hpc.run_sweep(draft, pathlib.Path(sys.argv[1], name), comm, summary_only=True)
    if comm.is_root:
        print(time.perf_counter() - began)
"""


def uneven(report, folder):
    """The paper's Table 1, where runs end between t = 62 and t = 6000."""
    numbers = iter(range(100))

    def on(ranks):
        command = [sys.executable, "-c", _TIMED_SWEEP, folder / str(next(numbers)), "time.end=6000"]
        return float(launch(command, ranks).stdout)

    seconds = take_turns(5, one=lambda: on(1), two=lambda: on(2))
    report.speed_ratio("uneven sweep: 2 ranks over 1", seconds["two"], seconds["one"], 1.8)


def overhead(report, folder):
    for case, runs in (
        ("herd-patterns", 2000),
        ("lattice-coexistence", 500),
        ("swarm-ring", 500),
    ):
        keys = {"time.end": 0, "sweep.seed": f"{{from=1,to={runs},step=1}}"}
        began = perf_counter()
        herdsim("sweep", case, "-o", folder / case, "--summary-only", *as_flags(keys), timeout=600)
        each = 1000 * (perf_counter() - began) / open_sweep(folder / case).info["done"]
        files = f"({runs} runs, {len(list((folder / case).iterdir()))} files)"
        report.figure(f"{case}: ms per empty run, summary only", each, at_most=20, detail=files)


if __name__ == "__main__":
    main(uneven, overhead)
