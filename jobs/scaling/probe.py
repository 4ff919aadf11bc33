"""The program that takes one timing of a scaling study, on the ranks that a launcher started:

    python -m jobs.scaling.probe CASE.pickle FOLDER

It runs the case, and measures the network's latency and bandwidth by ping-pong. It leaves
timing.json in the folder, or error.json if the run is refused or diverges.
"""

import json
import os
import pickle
import socket
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import hpc
from hpc import Communicator
from postprocess import open_run

_LARGE_MESSAGE = 1 << 20  # bytes


def _oversubscribed(comm: Communicator) -> bool:
    """Whether the ranks of any host outnumber the cores that they may use."""
    cores = (
        os.sched_getaffinity(0)
        if hasattr(os, "sched_getaffinity")
        else set(range(os.cpu_count() or 1))
    )
    places = comm.allgather((socket.gethostname(), cores))
    by_host = ([allowed for name, allowed in places if name == host] for host in dict(places))
    return any(len(ranks) > len(set().union(*ranks)) for ranks in by_host)


def _one_way_seconds(comm: Communicator, size: int, trips: int) -> float:
    """The median time for a message of `size` bytes between the first rank and the last, which are
    the most likely to be on different nodes."""
    message, times, last = np.zeros(size, np.uint8), [0.0], comm.size - 1
    for _ in range(trips if comm.rank in (0, last) else 0):
        began = perf_counter()
        for sender in (0, last):
            (comm.mpi_comm.Send if comm.rank == sender else comm.mpi_comm.Recv)(
                message, last - comm.rank
            )
        times.append((perf_counter() - began) / 2)
    return float(np.median(times))


def measure(comm: Communicator, case_path: Path, folder: Path) -> None:
    case, path = pickle.loads(case_path.read_bytes()), folder / "run.h5"
    hpc.run(case, path, comm, overwrite=True)
    found: dict[str, Any] = dict.fromkeys(("latency", "bandwidth"))
    found["oversubscribed"] = _oversubscribed(comm)
    if comm.size > 1:
        small, large = _one_way_seconds(comm, 8, 200), _one_way_seconds(comm, _LARGE_MESSAGE, 20)
        found |= {"latency": small, "bandwidth": _LARGE_MESSAGE / (large or 1)}
    if comm.is_root:
        with open_run(path) as run:
            timing = run.info["timing"]
            steps = case.steps_taken(run.info)
        phases = {phase: timing[phase] for phase in ("compute", "exchange", "output")}
        (folder / "timing.json").write_text(json.dumps({"steps": steps} | phases | found))


if __name__ == "__main__":
    try:
        with hpc.world_communicator() as world:
            measure(world, Path(sys.argv[1]), Path(sys.argv[2]))
    except hpc.HerdsimError as error:
        Path(sys.argv[2], "error.json").write_text(json.dumps([str(error), error.exit_code]))
        sys.exit(error.exit_code)
