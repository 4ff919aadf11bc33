"""Times a case on several rank counts, and projects its speed to more ranks than were tried.

In a strong study the case stays the same, and in a weak one it grows with the ranks. Each timing is
a new launch of `probe.py`. They are kept in scaling.json, so that a study can be resumed.
"""

import json
import logging
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from math import ceil, log2
from pathlib import Path
from statistics import median
from typing import Any

import hpc
from hpc import HerdsimError, InputError

log = logging.getLogger("herdsim")

_PROJECTED_UP_TO = 4096  # ranks
# Without these, Open MPI refuses to start more ranks than there are cores.
_OVERSUBSCRIBING = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

Row = dict[str, Any]


def default_launcher() -> list[str]:
    beside_python = Path(sys.executable).with_name("mpiexec")
    return [str(beside_python) if beside_python.exists() else "mpiexec"]


def sized(case: hpc.Case, ranks: int, weak: bool) -> hpc.Case:
    """The case to time on so many ranks. In a weak study, the case as given is one rank's work."""
    return hpc.load_case(
        case.reloadable(),
        {"time.stop_when_settled": False} | (case.enlarged(ranks) if weak else {}),
    )


def time_case(
    case: hpc.Case,
    counts: Sequence[int],
    weak: bool,
    repeats: int,
    launcher: Sequence[str],
    folder: Path,
    resume: bool,
) -> list[Row]:
    """A row for each rank count and repeat. Rank counts take turns, so that a slow period of the
    machine affects them alike."""
    if not case.time.end:
        raise InputError("a scaling study times steps, and this case takes none.")
    hpc.workload(case, 1)  # A model may have none.
    if max(counts) > 1 and not shutil.which(launcher[0]):
        raise InputError(
            f"the launcher {launcher[0]} was not found. Name one with {hpc.option('launcher')}."
        )
    state_path = folder / "scaling.json"
    state: Row = {"case": case.resolved(), "weak": weak, "timings": []}
    if os.path.exists(state_path):
        earlier = json.loads(state_path.read_bytes())
        # Through the schema, so that keys added since it was stored take their defaults.
        with suppress(InputError):
            earlier["case"] = hpc.load_case(earlier["case"], to_run=False).resolved()
        if not resume or earlier | {"timings": []} != state:
            raise InputError(
                f"{folder} holds a scaling study. Add to it with the same case and "
                f"{hpc.option('resume', True)}, or choose another folder."
            )
        state = earlier
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}.") from None
    rows: list[Row] = state["timings"]
    for repeat in range(repeats):
        for ranks in counts:
            if not any((row["ranks"], row["repeat"]) == (ranks, repeat) for row in rows):
                rows.append(
                    {"ranks": ranks, "repeat": repeat}
                    | _probe(sized(case, ranks, weak), ranks, launcher, folder)
                )
                print(
                    f"{ranks} rank(s), repeat {repeat + 1} of {repeats}: "
                    f"{_seconds(rows[-1]):.3g} s",
                    file=sys.stderr,
                )
                hpc.replace_text(state_path, json.dumps(state))
                hpc.replace_text(folder / "timings.csv", hpc.as_csv(rows))
    return rows


def _probe(case: hpc.Case, ranks: int, launcher: Sequence[str], folder: Path) -> Row:
    """Launch one timing, and return its row, or raise the error that it met."""
    with tempfile.TemporaryDirectory(dir=folder.absolute(), prefix=".probe-") as name:
        scratch = Path(name)
        (scratch / "case.pickle").write_bytes(pickle.dumps(case))
        start = [*launcher, "-n", str(ranks)] if ranks > 1 else []
        if start and Path(start[0]).name == "srun":  # It would spread few ranks over all nodes.
            per_node = int(os.environ.get("SLURM_NTASKS_PER_NODE", ranks))
            start += ["--nodes", str(ceil(ranks / per_node))]
        probe = [
            sys.executable,
            "-P",
            "-m",
            "jobs.scaling.probe",
            str(scratch / "case.pickle"),
            name,
        ]
        settings = _OVERSUBSCRIBING | dict(os.environ) | {"HERDSIM_MPI": "on" if start else "off"}
        ended = subprocess.run(
            start + probe, env=settings, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        if (scratch / "error.json").exists():
            message, code = json.loads((scratch / "error.json").read_bytes())
            raise {2: InputError, 3: hpc.Diverged}.get(code, HerdsimError)(
                f"on {ranks} rank(s): {message}"
            )
        if ended.returncode:
            raise HerdsimError(
                f"the run on {ranks} rank(s) failed: {' '.join(ended.stderr.split())[-500:]}"
            )
        return dict(json.loads((scratch / "timing.json").read_bytes()))


def _seconds(row: Row) -> float:
    return float(row["compute"] + row["exchange"] + row["output"])


def summarise(case: hpc.Case, rows: list[Row], weak: bool) -> list[Row]:
    """The rows of scaling.csv: medians over the repeats, and then the projection. Speed is that of
    stepping, without output."""
    measured = []
    for ranks in sorted({row["ranks"] for row in rows}):
        own = [row for row in rows if row["ranks"] == ranks]
        per_step = [(row["compute"] + row["exchange"]) / max(1, row["steps"]) for row in own]
        crowded = any(row["oversubscribed"] for row in own)
        summary = {"kind": "measured", "ranks": ranks, "oversubscribed": crowded}
        summary |= {
            phase: median(row[phase] for row in own) for phase in ("compute", "exchange", "output")
        }
        summary |= {"seconds_per_step": median(per_step), "fastest": min(per_step)}
        measured.append(summary | {"slowest": max(per_step)})
    table = measured + _project(case, rows, weak)
    for row in table:
        ratio = table[0]["seconds_per_step"] / row["seconds_per_step"]
        more = row["ranks"] / table[0]["ranks"]
        row["efficiency"] = ratio if weak else ratio / more
        row["speedup"] = row["efficiency"] * row["ranks"]
    return table


def _project(case: hpc.Case, rows: list[Row], weak: bool) -> list[Row]:
    """Rows for rank counts that are powers of two, from the latency–bandwidth model of a step:

        seconds = work × cost + (messages + collectives × log2 ranks) × latency + bytes / bandwidth

    The cost of work, the latency and the bandwidth are from the largest timing with a core for each
    rank. The counts are from the engine's `Workload`.
    """
    fair = [row for row in rows if not row["oversubscribed"]]
    largest = [row for row in fair if row["ranks"] == max(other["ranks"] for other in fair)]
    if not (largest and largest[0]["latency"]):
        log.warning("a projection needs a timing on two or more ranks that have a core each")
        return []
    latency, bandwidth = (median(row[name] for row in largest) for name in ("latency", "bandwidth"))
    timed = largest[0]["ranks"]
    cost = (
        median(row["compute"] / max(1, row["steps"]) for row in largest)
        / hpc.workload(sized(case, timed, weak), timed).work
    )
    projected = []
    powers = range(ceil(log2(timed)), round(log2(max(_PROJECTED_UP_TO, 4 * timed))) + 1)
    for ranks in (2**power for power in powers):
        try:
            load = hpc.workload(sized(case, ranks, weak), ranks)
        except InputError:  # A case that large is beyond the model's limits.
            break
        waiting = latency * (load.messages + load.collectives * log2(ranks))
        seconds = cost * load.work + waiting + load.bytes / bandwidth
        projected.append({"kind": "projection", "ranks": ranks, "seconds_per_step": seconds})
    return projected
