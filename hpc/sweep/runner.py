"""`hpc.run_sweep`: runs every point of a case's [sweep] table.

Rank 0 works out the points and compares them with what the folder holds already (`folder/`). All
ranks then check that the missing runs can be made (`preflight.py`), and take them from a queue as
they become free (`queue/`). A bisection repeats all this for each halving.
"""

import logging
import os
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hpc.case.draft import Draft, Source
from hpc.driver.pausing import PauseRequest
from hpc.driver.progress import show_progress
from hpc.errors import HerdsimError, InputError, Paused, how_to_resume, option
from hpc.inputs import arguments
from hpc.models.loading import read_draft
from hpc.parallel.communicator import Communicator
from hpc.parallel.launch import ranks_of
from hpc.parallel.memory import MemoryBudget
from hpc.sweep.folder.summary import Tally
from hpc.sweep.folder.sweep_folder import SweepFolder
from hpc.sweep.points.bisection import UNFINISHED
from hpc.sweep.preflight import Preflight, interruptible, pause_if_asked
from hpc.sweep.queue.dispatcher import Results
from hpc.sweep.queue.local_processes import share_among_processes
from hpc.sweep.queue.mpi_groups import share_among_groups
from hpc.sweep.queue.worker import Worker

log = logging.getLogger("herdsim")


@dataclass(frozen=True)
class SweepResult:
    """How a sweep ended. `postprocess.open_sweep(result)` has its rows."""

    path: Path
    statuses: Counter[str]  # how many runs are complete, diverged, or pending in other parts
    warned: int  # how many have warnings

    def __fspath__(self) -> str:
        return str(self.path)


def run_sweep(
    case: Source | Draft,
    output: str | os.PathLike[str],
    comm: Any = None,
    *,
    workers: int = 1,
    resume: bool = False,
    summary_only: bool = False,
    points: Any = None,
    ranks_per_run: int = 1,
    part: tuple[int, int] = (0, 1),
    walltime: float | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Run every point of a case's [sweep] table, into the folder `output`.

    `workers` processes on this machine share the runs. Or the ranks of `comm` do, as in `run`, in
    groups of `ranks_per_run`. `points` is a table with a run in each row: a file, a DataFrame or a
    dictionary of columns. `part` = (k, n) does every n-th run from the k-th on.

    A run that diverges is a result, with a warning. One that could not be made raises
    HerdsimError, once the others are done. The rest is as in `run`.
    """
    world = ranks_of(comm)
    with world, PauseRequest(walltime):
        workers = arguments.count("workers", workers)
        ranks_per_run = arguments.count("ranks_per_run", ranks_per_run)
        _require_valid_sharing(world, workers, ranks_per_run, part)
        path = world.on_root(lambda: Path(os.path.expanduser(output)).absolute())
        draft: Any = None  # Only rank 0 has the Draft and the SweepFolder.
        folder: Any = None
        on_each_point = partial(pause_if_asked, Communicator())
        while True:  # A bisection takes a round for each halving.
            with interruptible(world), world.sharing_errors():
                if world.is_root:
                    draft = draft or _with_points(read_draft(case), points)
                    folder = SweepFolder(path, draft, resume, summary_only, part, on_each_point)
            has_work = world.on_root(partial(_has_work, folder))
            tally = _do_runs(world, folder, workers, ranks_per_run, progress)
            resume = True  # Any next round continues this folder.
            goes_on = any(row["message"] == UNFINISHED for row in tally.borders)
            if tally.statuses["failed"] or not (has_work and goes_on):
                break
        _report(world, tally, path)
    return SweepResult(path, tally.statuses, tally.warned)


def _has_work(folder: SweepFolder) -> bool:
    return bool(folder.missing)


def _require_valid_sharing(
    world: Communicator, workers: int, group: int, part: tuple[int, int]
) -> None:
    """Refuse a way to share out the runs that contradicts itself, or the ranks that were
    started."""
    if not (isinstance(part, tuple | list) and len(part) == 2 and 0 <= part[0] < part[1]):
        raise InputError(f"{option('part', part)} must be (k, n), with k from 0 to n - 1.")
    if workers > 1 and (world.size > 1 or group > 1):
        raise InputError(
            f"{option('workers', workers)} takes the place of MPI, with one process for each run. "
            f"Leave it out, or else the launcher and {option('ranks_per_run')}."
        )
    if world.size % group:
        raise InputError(
            f"{option('ranks_per_run', group)} does not divide the {world.size} rank(s) that were "
            "started. Change either."
        )


def _with_points(draft: Draft, points: Any) -> Draft:
    """The draft with a table of points, if one was given apart from the case."""
    if points is None:
        return draft
    is_file = isinstance(points, str | os.PathLike)
    return draft.changed({"sweep.points": {"file": points} if is_file else points})


def _do_runs(
    world: Communicator, folder: Any, workers: int, ranks_per_run: int, progress: bool | None
) -> Tally:
    """Do the runs that the folder lacks. `folder` is None except on rank 0.

    Raises Paused, or the first failure, unless every point of this job's part then has a result.
    """
    combinations, path, summary_only = world.on_root(
        lambda: (folder.points[0].combinations, folder.path, folder.summary_only)
    )
    with world.split(ranks_per_run) as group, MemoryBudget() as budget, ExitStack() as stack:
        Preflight(world, group, combinations, folder, budget, workers).run()
        if folder:
            stack.enter_context(closing(folder.lock))
        world.on_root(lambda: folder.begin())
        tickets = [(point.index, point.name) for point in folder.missing.values()] if folder else []
        work = Worker(group, combinations, path, summary_only).work
        with closing(show_progress(progress, "run", 0, len(tickets))) as shown:

            def record(results: Results) -> None:
                folder.record(results)
                shown.update(len(tickets) - len(folder.missing))

            if workers > 1:
                failure = share_among_processes(workers, tickets, record, work, budget)
            else:
                failure = share_among_groups(world, ranks_per_run, tickets, record, work)
        tally, missing = world.on_root(lambda: (folder.end(), len(folder.missing)))
    if failure:
        raise failure
    if missing:
        total = tally.statuses.total()
        done = total - tally.statuses["pending"]
        more = ", and a bisection adds more" if tally.borders else ""
        raise Paused(f"paused with {done} of {total} runs done{more}. {how_to_resume()}")
    return tally


def _report(world: Communicator, tally: Tally, path: Path) -> None:
    """Warn of runs that diverged and of uncertain borders. Raises HerdsimError if any run could not
    be made."""
    counts = tally.statuses
    diverged = "diverged, and their numbers must not be used. The summary's message column says why"
    had_warnings = "had warnings. The summary's warnings column has them"
    for count, text in ((counts["diverged"], diverged), (tally.warned, had_warnings)):
        if count and world.is_root:
            log.warning("%d of %d runs %s.", count, counts.total(), text)
    for has_border, text in ((False, "found no border"), (True, "are in doubt")):
        some = [
            r for r in tally.borders if r["message"] and (r["border"] is not None) == has_border
        ]
        if some and world.is_root:
            said = "%d of %d bisections %s. borders.csv says why; in the first, %s."
            log.warning(said, len(some), len(tally.borders), text, some[0]["message"])
    if counts["failed"]:
        raise HerdsimError(
            f"{counts['failed']} run(s) could not be made, of {counts.total()}. The message column "
            f"of {path / 'summary.csv'} says why."
        )
