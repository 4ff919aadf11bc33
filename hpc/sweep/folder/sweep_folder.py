"""A sweep's folder as one job sees it: which runs are missing, and where their results go.

Only rank 0 has this. It writes the plan, the journal and the summary, while each group writes its
own run files. The jobs of an array share one folder, and each does its own `part` of the points.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hpc.case.draft import Draft
from hpc.errors import ReportingFailure, option
from hpc.storage import migrations
from hpc.storage.lock import OutputLock
from hpc.sweep.folder.journal import PENDING, Journal
from hpc.sweep.folder.plan import SweepPlan, run_file
from hpc.sweep.folder.summary import Summary, Tally
from hpc.sweep.points.bisection import points_so_far
from hpc.sweep.points.combinations import Combinations, Point, sweep_points


class Finished(NamedTuple):
    """What a group hands in for a run."""

    result: dict[str, Any]
    spent_checkpoint: bool  # It left one, which is removed once the result is in the journal.


class SweepFolder:
    """Making one validates every point, and writes nothing. Then call `begin`, `record` and `end`.

    `part` = (k, n) takes every n-th point from the k-th on. `missing` has those of them that are
    still to be run, by index.
    """

    def __init__(
        self,
        path: Path,
        draft: Draft,
        resume: bool,
        summary_only: bool,
        part: tuple[int, int] = (0, 1),
        on_each_point: Callable[[], None] = lambda: None,
    ) -> None:
        self.path, self._alone = path, part[1] == 1
        job = "sweep" if self._alone else f"part-{part[0]}-of-{part[1]}"
        self.lock = OutputLock(path / f".{job}", path)
        self._plan = SweepPlan(path, resume, summary_only)
        self.summary_only = self._plan.summary_only
        self._journal = Journal(path, job)
        make = partial(
            sweep_points,
            on_each_point=on_each_point,
            later_defaults=self._plan.later_defaults,
            stored_case=self._plan.stored_case,
        )
        combinations = Combinations.of(draft, self._plan.stored_case)
        if not self._alone:
            combinations.require_one_job(option("part"))
        if combinations.bisected:
            combinations = points_so_far(combinations, make, lambda p: self._journal.result(p.key))
        self.points = make(combinations)
        self._plan.match(self.points, lambda key: bool(self._journal.result(key)))
        self._summary = Summary(path, self.points, self.summary_only, self._journal)
        mine = self.points[part[0] :: part[1]]
        self.missing = {point.index: point for point in mine if not self._is_done(point)}

    def run_file(self, point: Point) -> Path:
        return self.path / run_file(point.name, self.summary_only)

    def begin(self) -> None:
        """Lock this job's part of the folder, and write the plan and a first summary."""
        self.lock.acquire()
        self._plan.write(self.points)
        self._journal.create_folder()
        if not self.summary_only:
            # Here, since a node that has looked for it in vain may not see another node make it.
            with ReportingFailure(self.path / "runs"):
                (self.path / "runs").mkdir(exist_ok=True)
        self._add_missing_warnings()
        self._summary.write_if_due()

    def record(self, runs: list[tuple[int, Finished]]) -> None:
        """Add finished runs to the journal. Each comes with its point's index."""
        done = [(self.missing.pop(index), run) for index, run in runs]
        self._journal.add((point.key, run.result) for point, run in done)
        for point, run in done:
            if run.spent_checkpoint:
                with ReportingFailure(self.run_file(point)):
                    self.run_file(point).unlink(missing_ok=True)
        self._summary.write_if_due()

    def end(self) -> Tally:
        """Tidy the journals, and write the last summary."""
        # First, since other nodes may take as long to see the merged file as to see a result.
        self._journal.merge(every_job=self._alone)
        tally = self._summary.write_last(hurry=bool(self.missing))
        if not (tally.statuses["pending"] or tally.statuses["failed"]):  # No part is at work.
            self._journal.merge(every_job=True)
        return tally

    def _add_missing_warnings(self) -> None:
        amended = []
        for point in self.points:
            result = self._journal.result(point.key) or PENDING
            case = partial(point.combinations.case, point.index)
            if text := migrations.missing_warnings(result, case):
                amended.append((point.key, result | {"warnings": text}))
        if amended:
            self._journal.add(amended)

    def _is_done(self, point: Point) -> bool:
        """A run that failed is tried again, and so is a complete one whose file has been
        removed."""
        status = (self._journal.result(point.key) or PENDING)["status"]
        if status == "complete":
            return self.summary_only or self.run_file(point).exists()
        return status == "diverged"
