"""The results of a sweep's finished runs: append-only files in journals/, with a line of JSON for
each run.

File systems need not keep two nodes' appends apart, so each job writes to a file of its own. A
point may be run more than once, and nodes' clocks differ. So each line has the number of its
attempt, and the highest is the latest. If two jobs made the same attempt, one that did not fail
wins.
"""

import errno
import json
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc.errors import InputError, ReportingFailure
from hpc.storage import migrations
from hpc.storage.text_files import replace_text

PENDING: dict[str, Any] = {"status": "pending", "outcome": None}  # in place of a result

_ID_DIGITS = 12  # of the random part of a file's name


class Journal:
    """All the results that one job knows of: those that it has read, and its own, which it
    remembers even where the file system is slow to show them. `job` begins the names of its
    files."""

    def __init__(self, sweep_folder: Path, job: str) -> None:
        self._folder, self._job = sweep_folder / "journals", job
        self._former_file = sweep_folder / migrations.FORMER_JOURNAL
        self._file = self._new_file()
        self._lines: dict[str, str] = {}  # by the point's key; as text, which takes least memory
        self._own_keys: set[str] = set()  # of this job, and of earlier ones with its name
        self._files_read: set[Path] = set()
        self._added = False
        self.read()

    def result(self, key: str) -> dict[str, Any] | None:
        """The latest result of the point with this key, if it has one."""
        if key not in self._lines:
            return None
        entry = json.loads(self._lines[key])
        return {name: value for name, value in entry.items() if name not in ("key", "attempt")}

    def row(self, key: str, values: dict[str, Any], file: str | None) -> dict[str, Any]:
        """A point's row of the summary: its swept values, its result so far, and its run file."""
        return values | (self.result(key) or PENDING) | {"file": file}

    def add(self, results: Iterable[tuple[str, dict[str, Any]]]) -> None:
        """Append results, each with its point's key."""
        lines = []
        for key, result in results:
            attempt = 1 + json.loads(self._lines.get(key, "{}")).get("attempt", 0)
            self._lines[key] = json.dumps({"key": key, "attempt": attempt} | result)
            self._own_keys.add(key)
            # The line end comes first, to part this line from one that a full disk tore.
            lines.append(f"\n{self._lines[key]}")
        self._added = True
        # Closed each time, since that is when NFS shows a write to other nodes.
        with ReportingFailure(self._file), self._file.open("a", encoding="utf-8") as file:
            file.writelines(lines)

    def create_folder(self) -> None:
        with ReportingFailure(self._folder):
            self._folder.mkdir(exist_ok=True)

    def read(self) -> bool:
        """Take in what other jobs have written. Returns whether any of it was news."""
        news, seen = False, {self._file}
        self._files_read = set()
        # Another job may merge files meanwhile, so look again until no new one turns up.
        while unread := {self._former_file, *self._folder.glob("*.jsonl")} - seen:
            seen |= unread
            for path in sorted(unread):
                try:
                    news |= self._read_file(path)
                except OSError as error:
                    if error.errno not in (errno.ENOENT, errno.ESTALE):
                        raise InputError(f"cannot read {path}: {error.strerror}.") from None
        return news

    def merge(self, every_job: bool) -> None:
        """Replace the files of this job and its predecessors, or of every job, by one.

        Only files that were read are removed, and only once the new one is on the disk. So jobs
        that merge at the same time need no lock.
        """
        pattern = f"{'*' if every_job else self._job}.{'[0-9a-f]' * _ID_DIGITS}.jsonl"
        merged = [path for path in self._files_read if path.match(pattern)]
        if self._added or len(merged) > 1:
            keys = (key for key in self._lines if every_job or key in self._own_keys)
            replace_text(self._new_file(), (f"{self._lines[key]}\n" for key in keys))
            for path in (*merged, self._file):
                with suppress(OSError):  # A file that stays only repeats what is known.
                    path.unlink()
            self._added = False

    def _new_file(self) -> Path:
        return self._folder / f"{self._job}.{uuid.uuid4().hex[:_ID_DIGITS]}.jsonl"

    def _read_file(self, path: Path) -> bool:
        """Returns whether it had a later result than was known for any point."""
        news, is_own = False, path.name.startswith(f"{self._job}.")
        with path.open("rb") as file:
            for raw in migrations.former_journal_lines(file) if path == self._former_file else file:
                with suppress(ValueError, KeyError, TypeError, AttributeError):  # torn by a kill
                    line = raw.decode().strip()
                    entry = json.loads(line)
                    key, precedence = entry["key"], _precedence(entry)
                    known = self._lines.get(key)
                    if not known or (known != line and precedence > _precedence(json.loads(known))):
                        self._lines[key], news = line, True
                    if is_own:
                        self._own_keys.add(key)
        self._files_read.add(path)
        return news


def _precedence(entry: dict[str, Any]) -> tuple[int, bool]:
    """Of two results for one point, that with the higher precedence counts."""
    return int(entry.get("attempt", 0)), entry["status"] != "failed"
