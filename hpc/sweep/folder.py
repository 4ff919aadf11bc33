"""A sweep's folder: its plan, the journal of finished runs, and the summary made from the two."""

import fcntl
import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from hpc.case.complaints import show
from hpc.case.schema import flatten
from hpc.errors import InputError, ReportingFailure
from hpc.sweep.points import Point
from hpc.text_files import as_csv, replace_text

log = logging.getLogger("herdsim")

FORMAT = "herdsim sweep"
FORMAT_VERSION = 1


@contextmanager
def appending(path: Path) -> Iterator[IO[bytes]]:
    """Appends are atomic on most file systems, and NFS needs the lock to make them so."""
    with ReportingFailure(path), path.open("ab") as file:
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        yield file
        file.flush()


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._plan, self._journal = path / "sweep.json", path / "results.jsonl"

    def run_file(self, point: Point, summary_only: bool) -> Path:
        return self.path / (
            f"{point.name}.checkpoint.h5" if summary_only else f"runs/{point.name}.h5"
        )

    def check(self, points: list[Point], resume: bool, summary_only: bool) -> bool:
        """Refuse a folder that holds something else. Returns whether it is summary-only."""
        if os.path.exists(self.path) and not self.path.is_dir():
            raise InputError(f"the output {self.path} is not a folder. Choose another.")
        if not os.path.exists(self._plan):
            if os.path.exists(self.path / "summary.csv"):
                raise InputError(
                    f"{self.path} has a summary.csv that is not a sweep's. Choose another folder."
                )
            return summary_only
        if not resume:
            raise InputError(
                f"{self.path} holds a sweep. Continue it with --resume, or choose another folder."
            )
        plan, case = self._read_plan(), points[0].case
        if summary_only and not plan["summary_only"]:
            raise InputError(f"{self.path} keeps its run files. Resume it without --summary-only.")
        before, now = flatten(plan["case"]), flatten(case.resolved())
        free = (*plan["keys"], *points[0].values, *case.input_files(), *case.ADJUSTABLE)
        same_first_point = plan["points"][0]["key"] in {point.key for point in points}
        for key in () if same_first_point else before.keys() & now.keys():
            if before[key] != now[key] and not any(
                key == f or (f[-1] == "." and key.startswith(f)) for f in free
            ):
                raise InputError(
                    f"cannot resume: {key} is {show(now[key])}, but the sweep has "
                    f"{show(before[key])}. "
                    "Undo the change, add the key to [sweep], or choose another folder."
                )
        if (
            not plan["summary_only"]
            and case.time.end < before.get("time.end", 0)
            and "time.end" not in (*plan["keys"], *points[0].values)
        ):
            raise InputError(
                f"cannot resume: time.end = {case.time.end:g} is before the sweep's "
                f"{before['time.end']:g}. Give a later end."
            )
        keys = {point.key for point in points}
        values = {json.dumps(point.values) for point in points}
        if left_out := sum(
            old["key"] not in keys and json.dumps(old["values"]) not in values
            for old in plan["points"]
        ):
            log.warning(
                "%d earlier point(s) leave summary.csv; sweep them again to bring their results "
                "back",
                left_out,
            )
        return bool(plan["summary_only"])

    def with_earlier_names(self, points: list[Point]) -> list[Point]:
        """A run keeps its file when more keys are swept."""
        earlier = self._read_plan()["points"] if os.path.exists(self._plan) else []
        names = {old["key"]: Path(old["file"]).stem for old in earlier if old["file"]}
        return [replace(point, name=names.get(point.key, point.name)) for point in points]

    def write_plan(self, points: list[Point], summary_only: bool) -> None:
        entries = [
            {
                "key": point.key,
                "values": point.values,
                "file": None if summary_only else f"runs/{point.name}.h5",
            }
            for point in points
        ]
        plan = {"format": FORMAT, "format_version": FORMAT_VERSION, "summary_only": summary_only}
        plan |= {
            "keys": list(points[0].values),
            "case": points[0].case.resolved(),
            "points": entries,
        }
        replace_text(self._plan, json.dumps(plan, default=str))

    def _read_plan(self) -> dict[str, Any]:
        try:
            plan = json.loads(self._plan.read_bytes())
            if (plan["format"], plan["format_version"] <= FORMAT_VERSION) == (FORMAT, True):
                return dict(plan)
        except (OSError, ValueError, KeyError, TypeError):
            pass
        raise InputError(
            f"{self._plan} is damaged, or from a newer herdsim. Upgrade, or remove it and resume."
        )

    def add_result(self, point: Point, result: dict[str, Any]) -> None:
        # The line end comes first, to part this line from one that a kill tore.
        with appending(self._journal) as file:
            file.write(f"\n{json.dumps({'key': point.key} | result)}".encode())

    def results(self) -> dict[str, dict[str, Any]]:
        """The latest of each point."""
        found = {}
        for line in self._journal.read_bytes().splitlines() if self._journal.exists() else ():
            with suppress(ValueError, KeyError, TypeError, AttributeError):
                result = json.loads(line)
                found[result.pop("key")] = result
        return found

    def write_summary(self) -> list[dict[str, Any]]:
        # Under the journal's lock, so that of two jobs the one that knows more writes last.
        with appending(self._journal):
            results = self.results()
            rows = [
                point["values"]
                | results.get(point["key"], {"status": "pending", "outcome": None})
                | {"file": point["file"]}
                for point in self._read_plan()["points"]
            ]
            replace_text(self.path / "summary.csv", as_csv(rows, last=("message", "file")))
        return rows
