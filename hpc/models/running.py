"""`hpc.run`: finds a case's engine in the registry, hands both to the driver, and reports the
end."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc.case.draft import Source
from hpc.case.schema import Case
from hpc.driver.pausing import Interruptible, PauseRequest
from hpc.driver.running import RunOptions, drive
from hpc.errors import Diverged, worded
from hpc.models import MODELS
from hpc.models.loading import load_case
from hpc.parallel.launch import ranks_of
from hpc.storage import migrations

log = logging.getLogger("herdsim")


@dataclass(frozen=True)
class RunResult:
    """How a run ended. `postprocess.open_run(result)` has the rest."""

    path: Path
    status: str
    time: float
    outcome: str | None
    settling_time: float | None
    warnings: tuple[str, ...] = ()
    regime: str | None = None  # of a run on a grid
    spacing: float | None = None  # and its spacing and order, if herdsim chose them
    order: int | None = None

    def __fspath__(self) -> str:
        return str(self.path)


def run(
    case: Source,
    output: str | os.PathLike[str],
    comm: Any = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: bool | None = None,
    resaved: bool = False,
) -> RunResult:
    """Run a case to its end and write it to `output`. All ranks of `comm` call this together.

    `case` comes from `load_case`, or is anything that it takes. `comm` is an mpi4py communicator;
    without one, the run uses all the ranks that a launcher started, or this process alone.
    `resaved` lets a resume take input files that were saved anew with the same values. `walltime`
    is in seconds. `progress` is shown by default only in a notebook.

    Raises InputError, Diverged, Paused or HerdsimError on every rank. Any other exception on one
    of several ranks aborts the job.
    """
    ranks = ranks_of(comm)
    with ranks, PauseRequest(walltime) as pause:
        with Interruptible(ranks):
            checked = ranks.on_root(lambda: case if isinstance(case, Case) else load_case(case))
        path = ranks.on_root(lambda: Path(os.path.realpath(os.path.expanduser(output))))
        if ranks.is_root and checked.sweep:
            log.warning(
                "the case has a [sweep] table, which a single run ignores. To vary its keys, "
                "use %s",
                worded("herdsim sweep", "hpc.run_sweep"),
            )
        said: set[str] = set()  # A warning from the start is also among the last findings.

        def warn(warnings: Iterable[str]) -> None:
            for text in warnings if ranks.is_root else ():
                if text not in said:
                    log.warning("warning: %s", text)
                    said.add(text)

        options = RunOptions(pause, resume, overwrite, resaved, progress, warn=warn)
        record = drive(MODELS[checked.model].engine, checked, ranks, path, options)
        outdated = migrations.warnings_about_result(checked.resolved(), record.findings)
        warnings = (*record.findings.get("warnings", ()), *outdated)
        warn(warnings)
        if record.status == "diverged":
            raise Diverged(str(record.message))
    findings = record.findings
    ending = record.status, record.time, findings["outcome"], findings["settling_time"]
    return RunResult(path, *ending, warnings, *map(findings.get, ("regime", "spacing", "order")))
