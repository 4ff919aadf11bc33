"""Runs a sweep: checks every point, and then lets groups of ranks take runs as they become free."""

import json
import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any

from hpc.case.loading import Draft
from hpc.driver import run_on
from hpc.errors import Diverged, HerdsimError, InputError, Paused
from hpc.opening import planned_layout
from hpc.parallel.team import Team
from hpc.pausing import PauseRequest
from hpc.progress import Progress, show_progress
from hpc.resources import require_disk
from hpc.storage.lock import OutputLock
from hpc.storage.record import Record
from hpc.sweep.folder import SweepFolder
from hpc.sweep.points import Point, describe, expand
from hpc.sweep.sharing import Board, SharedPause
from hpc.timing import Stopwatch

_SUMMARY_SECONDS = 60


def sweep(
    world: Team,
    draft: Draft,
    path: Path,
    *,
    resume: bool = False,
    ranks_per_run: int = 1,
    summary_only: bool = False,
    part: tuple[int, int] = (0, 1),
    progress: bool = False,
) -> Counter[str]:
    """Returns how many points of the whole sweep have each status. `part` is (index, count)."""
    if world.size % ranks_per_run:
        raise InputError(
            f"--ranks-per-run {ranks_per_run} does not divide the {world.size} rank(s) that were "
            "started. Change either."
        )
    job = "sweep" if part[1] == 1 else f"part-{part[0]}-of-{part[1]}"
    folder, board, lock = SweepFolder(path), Board(path, job), OutputLock(path / f".{job}", path)
    points = world.on_leader(
        lambda: folder.with_earlier_names(expand(draft, lambda: _pause_if_asked(Team())))
    )
    summary_only = world.on_leader(lambda: folder.check(points, resume, summary_only))
    missing = [
        points[index]
        for index in world.on_leader(lambda: _missing(folder, points, part, summary_only))
    ]

    with world.split(ranks_per_run) as group:
        sizes = _try_out(world, group, missing, ranks_per_run)
        if not summary_only:
            fresh = (
                s
                for p, s in zip(missing, sizes, strict=True)
                if not folder.run_file(p, False).exists()
            )
            remedy = "Write less often, or give --summary-only."
            world.on_leader(
                lambda: require_disk(
                    path / "runs", sum(fresh), 0, f"the sweep's {len(missing)} runs", remedy
                )
            )
        try:
            world.on_leader(lock.acquire)
            world.on_leader(board.clear)
            world.on_leader(lambda: folder.write_plan(points, summary_only))
            with (
                SharedPause(board, group.leads) as pause,
                closing(show_progress(progress and world.leads, "run", 0, len(missing))) as shown,
            ):
                worker = _Worker(
                    group, folder, board, pause, summary_only, writes_summary=world.leads
                )
                ending = worker.work_through(missing, shown)
                # Waiting, a rank still passes on a signal, and leaves its core to the others.
                world.wait_for_all(lambda: pause.made(time.monotonic()))
            endings = [error for error in world.gather(ending) if error]
            world.on_leader(board.clear)
            counts = world.on_leader(
                lambda: Counter(row["status"] for row in folder.write_summary())
            )
        finally:
            lock.close()
    if failures := [error for error in endings if not isinstance(error, Paused)]:
        raise failures[0]
    if endings:
        raise Paused(
            f"paused with {len(points) - counts['pending']} of {len(points)} runs done. "
            "Continue with the same command and --resume."
        )
    return counts


def _pause_if_asked(team: Team) -> None:
    """Checking thousands of points takes a while, and must not hold up a job at its time limit."""
    with PauseRequest(walltime=None) as pause:
        if team.highest(pause.made(time.monotonic())):
            raise Paused(
                "paused before the first run. Continue with the same command and --resume."
            )


def _missing(
    folder: SweepFolder, points: list[Point], part: tuple[int, int], summary_only: bool
) -> list[int]:
    results = folder.results()

    def done(point: Point) -> bool:
        status = results.get(point.key, {}).get("status")
        kept = summary_only or folder.run_file(point, False).exists()
        return status == "diverged" or (status == "complete" and kept)

    return [index for index in range(part[0], len(points), part[1]) if not done(points[index])]


def _try_out(world: Team, group: Team, points: list[Point], ranks_per_run: int) -> list[int]:
    """Make each kind of point's engine, for refusals that only it gives. Returns file sizes."""
    kinds = [json.dumps(point.case.resolved() | {"seed": None}) for point in points]
    examples = list(dict(zip(kinds, points, strict=True)).items())
    sizes, starts = {}, set()
    index, groups = world.rank // ranks_per_run, world.size // ranks_per_run
    # One group goes first, so that one rank fills the cache of compiled code.
    for turn in (examples[:1] if index == 0 else [], examples[1:][index::groups]):
        with world.together():
            for kind, point in turn:
                _pause_if_asked(group)
                try:
                    engine = point.case.make_engine(group, Stopwatch())
                    group.on_leader(engine.compile)
                    sizes[kind] = planned_layout(point.case, engine, {}).nbytes
                    start = str((point.case.input_files(), point.case.resolved().get("domain")))
                    if point.case.input_files() and start not in starts:
                        starts.add(start)
                        engine.allocate()
                        engine.start()
                except InputError as error:
                    raise InputError(f"at {describe(point.values)}: {error}") from None
    for theirs in world.gather(sizes):
        sizes = sizes | theirs
    return [sizes[kind] for kind in kinds]


class _Worker:
    def __init__(
        self,
        group: Team,
        folder: SweepFolder,
        board: Board,
        pause: SharedPause,
        summary_only: bool,
        writes_summary: bool,
    ) -> None:
        self._group, self._folder, self._board, self._pause = group, folder, board, pause
        self._summary_only = summary_only
        self._summary_due = 0.0 if writes_summary else float("inf")

    def work_through(self, points: list[Point], progress: Progress) -> HerdsimError | None:
        """Returns what ended the work early, which only this group knows of as yet."""
        try:
            while (ticket := self._group.on_leader(self._next_ticket)) < len(points):
                if self._group.highest(self._pause.made(time.monotonic())):
                    raise Paused("between runs")
                progress.update(ticket)
                self._run(points[ticket])
        except HerdsimError as error:
            self._board.call_stop()
            return error
        return None

    def _next_ticket(self) -> int:
        if time.monotonic() >= self._summary_due:
            self._folder.write_summary()
            self._summary_due = time.monotonic() + _SUMMARY_SECONDS
        return self._board.take_ticket()

    def _run(self, point: Point) -> None:
        path, began = self._folder.run_file(point, self._summary_only), time.monotonic()
        try:
            keep = not self._summary_only
            result = _row(
                run_on(self._group, point.case, path, self._pause, resume=True, keep_output=keep)
            )
        except (Diverged, InputError) as error:
            status = "diverged" if isinstance(error, Diverged) else "failed"
            result = {"status": status, "outcome": None, "message": str(error)}

        def note() -> None:
            self._folder.add_result(point, result | {"seconds": round(time.monotonic() - began, 4)})
            if self._summary_only and result["status"] != "failed":
                path.unlink(missing_ok=True)

        self._group.on_leader(note)


def _row(record: Record) -> dict[str, Any]:
    """A run's part of the summary, with a column for each entry of a list."""
    row: dict[str, Any] = {"status": record.status, "outcome": None, "time": record.time}
    last = {f"final_{name}": value for name, value in record.last_sample.items()}
    for name, value in (record.findings | last).items():
        if isinstance(value, list):
            row |= {f"{name}_{index}": entry for index, entry in enumerate(value)}
        else:
            row[name] = value
    return row | {"message": record.message}
