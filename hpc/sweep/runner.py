"""Runs a sweep: checks every point, and then lets groups of ranks take runs as they become free."""

import os
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc.case.draft import Draft
from hpc.driver.progress import Progress, show_progress
from hpc.driver.running import RunOptions, drive
from hpc.errors import Diverged, HerdsimError, InputError, Paused
from hpc.models import MODELS
from hpc.parallel.communicator import Communicator
from hpc.parallel.memory import MemoryBudget
from hpc.sweep.folder import Finished, SweepFolder
from hpc.sweep.plan import run_file
from hpc.sweep.points import Combinations
from hpc.sweep.preflight import Preflight, pause_if_asked
from hpc.sweep.sharing import Dispatcher, Results, SweepClient
from hpc.sweep.summary import Tally, result_of


def run_sweep(
    world: Communicator,
    draft: Draft,
    path: Path,
    *,
    resume: bool = False,
    ranks_per_run: int = 1,
    summary_only: bool = False,
    part: tuple[int, int] = (0, 1),
    progress: bool = False,
) -> Tally:
    """Returns only if every point of `part`, which is (index, count), has a result."""
    if world.size % ranks_per_run:
        raise InputError(
            f"--ranks-per-run {ranks_per_run} does not divide the {world.size} rank(s) that were "
            "started. Change either."
        )
    folder: Any = None  # a SweepFolder on rank 0
    with world.sharing_errors():
        if world.is_root:
            folder = SweepFolder(
                path, draft, resume, summary_only, part, lambda: pause_if_asked(Communicator())
            )
    combinations, summary_only = world.on_root(
        lambda: (folder.points[0].combinations, folder.summary_only)
    )

    with world.split(ranks_per_run) as group, MemoryBudget() as budget, ExitStack() as stack:
        Preflight(world, group, combinations, folder, budget).run()
        if folder:
            stack.enter_context(closing(folder.lock))
        world.on_root(lambda: folder.begin())
        shown = show_progress(progress, "run", 0, len(folder.missing)) if folder else Progress()
        dispatcher = _dispatcher(world, ranks_per_run, folder, shown) if folder else None
        with closing(shown), SweepClient(world, group.is_root, dispatcher) as client:
            failure = _Worker(group, client, combinations, path, summary_only).work()
            client.finish()
        world.barrier()  # asleep, while other groups save their checkpoints
        failure = failure or (dispatcher.failure if dispatcher else None)
        failures = [error for error in world.allgather(failure) if error]
        tally, missing = world.on_root(lambda: (folder.end(), len(folder.missing)))
    if failures:
        raise failures[0]
    if missing:
        total = tally.statuses.total()
        raise Paused(
            f"paused with {total - tally.statuses['pending']} of {total} runs done. "
            "Continue with the same command and --resume."
        )
    return tally


def _dispatcher(
    world: Communicator, group_size: int, folder: SweepFolder, shown: Progress
) -> Dispatcher:
    count = len(folder.missing)

    def record(results: Results) -> None:
        folder.record(results)
        shown.update(count - len(folder.missing))

    tickets = [(point.index, point.name) for point in folder.missing.values()]
    return Dispatcher(world, group_size, tickets, record)


@dataclass
class _Worker:
    group: Communicator
    client: SweepClient
    combinations: Combinations
    path: Path
    summary_only: bool

    def work(self) -> HerdsimError | None:
        """Returns the failure that ended the work early, which only this group knows of as yet."""
        try:
            while ticket := self._next_ticket():
                self._run(*ticket)
        except Paused:
            pass
        except HerdsimError as error:
            return error
        return None

    def _next_ticket(self) -> tuple[int, str] | None:
        self.client.stopping(time.monotonic())  # A steady state's run never asks.
        ticket = self.client.next_ticket() if self.group.is_root else None
        # Waiting, a rank still passes on a signal, and leaves its core to the others.
        self.group.barrier(lambda: self.client.stopping(time.monotonic()))
        return self.group.on_root(lambda: ticket)

    def _run(self, index: int, name: str) -> None:
        group, keep = self.group, not self.summary_only
        path, began = self.path / run_file(name, self.summary_only), time.monotonic()
        try:
            case = group.on_root(lambda: self.combinations.case(index))
            options = RunOptions(self.client, resume=True, keep_output=keep)
            record = drive(MODELS[case.model].engine, case, group, path, options)
            result = result_of(record)
        except (Diverged, InputError) as error:
            status = "diverged" if isinstance(error, Diverged) else "failed"
            result = {"status": status, "outcome": None, "message": str(error)}
        if group.is_root:
            result["seconds"] = round(time.monotonic() - began, 4)
            spent = not keep and result["status"] != "failed" and os.path.exists(path)
            self.client.hand_in(index, Finished(result, spent))
