"""Writes summary.csv, which has a row for each point: its swept values and its latest result. For a
bisection, it also writes borders.csv.

Both are made anew from the journal each time, so nothing is lost if a write is missed.
"""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc.storage.format import Record
from hpc.storage.text_files import csv_lines, replace_text
from hpc.sweep.folder.journal import PENDING, Journal
from hpc.sweep.folder.plan import listed_file
from hpc.sweep.points.bisection import borders_of
from hpc.sweep.points.combinations import Point

_REWRITE_SECONDS = 60  # between rewrites, at least
_REWRITE_SHARE = 0.02  # of rank 0's time, at most
_CACHE_SECONDS = 3.0  # how long a node is given to see what another has written


@dataclass(frozen=True)
class Tally:
    """How the whole sweep stands, other jobs' parts included."""

    statuses: Counter[str]
    warned: int  # runs that have warnings
    borders: list[dict[str, Any]]  # of a bisection


def result_of(record: Record) -> dict[str, Any]:
    """A run's part of its row, with a column for each entry of a list or a dictionary."""
    findings = dict(record.findings)
    warnings = " ".join(findings.pop("warnings", None) or ()) or None
    row: dict[str, Any] = {"status": record.status, "outcome": None, "time": record.time}
    for name, value in (*findings.items(), ("final", record.last_sample)):
        row |= _columns(name, value)
    return row | {"warnings": warnings, "message": record.message}


def _columns(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A finding as columns. A list of words is joined by +, and a table such as `floor_added` gives
    `floor_added_prey` and so on."""
    if isinstance(value, list) and all(isinstance(each, str) for each in value):
        yield name, "+".join(value)
    elif isinstance(value, dict | list):
        for label, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _columns(f"{name}_{label}", entry)
    else:
        yield name, value


class Summary:
    def __init__(
        self, folder: Path, points: list[Point], summary_only: bool, journal: Journal
    ) -> None:
        self._path, self._points = folder / "summary.csv", points
        self._summary_only, self._journal = summary_only, journal
        self._due = 0.0

    def write_if_due(self) -> None:
        """About once a minute, or less often if the sweep is so large that writing takes long."""
        if (began := time.monotonic()) >= self._due:
            self._journal.read()
            self._write()
            now = time.monotonic()
            self._due = now + max(_REWRITE_SECONDS, (now - began) / _REWRITE_SHARE)

    def write_last(self, hurry: bool) -> Tally:
        """Write the summary as this job ends.

        Of jobs that end together, one that knows fewer results may write last. So each waits a
        moment for the others' journals, unless it is in a `hurry`, and looks again.
        """
        self._journal.read()
        self._write()
        tally = self._tally()
        if tally.statuses["pending"] and not hurry:
            time.sleep(_CACHE_SECONDS)
        # Only a whole summary is written again: another job's may have come meanwhile.
        while self._journal.read() and not (tally := self._tally()).statuses["pending"]:
            self._write()
        return tally

    def _write(self) -> None:
        replace_text(self._path, csv_lines(self._rows, last=("warnings", "message", "file")))
        path = self._path.with_name("borders.csv")
        if borders := self._borders():
            replace_text(path, csv_lines(lambda: iter(borders)))

    def _borders(self) -> list[dict[str, Any]]:
        swept = self._points[0].combinations
        return (
            borders_of(swept.bisected, list(swept.values), self._rows()) if swept.bisected else []
        )

    def _tally(self) -> Tally:
        statuses: Counter[str] = Counter()
        warned = 0
        for point in self._points:
            result = self._journal.result(point.key) or PENDING
            statuses[result["status"]] += 1
            warned += bool(result.get("warnings"))
        return Tally(statuses, warned, self._borders())

    def _rows(self) -> Iterator[dict[str, Any]]:
        for point in self._points:
            yield self._journal.row(point.key, point.values, listed_file(point, self._summary_only))
