"""Writes text files atomically, so that a kill leaves the old one or the new one, and makes CSV."""

import csv
import io
import json
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from hpc.errors import ReportingFailure

# Text that has such apostrophes of its own gets one more, so that it too can be read back.
_LIKE_FORMULA = re.compile(r"'*[-=+@\t\r]")


def replace_text(path: Path, text: str | Iterable[str]) -> None:
    """Write a temporary file, sync it and rename it to `path`. A long text may come in pieces."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with ReportingFailure(path):
            with temporary.open("w", encoding="utf-8", newline="") as file:
                file.writelines([text] if isinstance(text, str) else text)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def as_csv(rows: list[dict[str, Any]], last: tuple[str, ...] = ()) -> str:
    """A table with a column for every key of any row. The columns named in `last` come last."""
    return "".join(csv_lines(lambda: rows, last))


def csv_lines(
    rows: Callable[[], Iterable[dict[str, Any]]], last: tuple[str, ...] = ()
) -> Iterator[str]:
    """The same line by line, for a table too large to hold. It goes through `rows()` twice, the
    first time to find the columns."""
    names = sorted(
        dict.fromkeys(name for row in rows() for name in row), key=lambda name: name in last
    )
    line = io.StringIO()
    table = csv.writer(line, lineterminator="\n")
    for cells in chain([names], ([_cell(row.get(name)) for name in names] for row in rows())):
        table.writerow(cells)
        yield line.getvalue()
        line.seek(0)
        line.truncate()


def as_text_cell(text: str) -> str:
    """With an apostrophe first, if a spreadsheet would run it as a formula."""
    return f"'{text}" if _LIKE_FORMULA.match(text) else text


def from_text_cell(cell: str) -> str:
    """Undoes `as_text_cell`."""
    return cell.removeprefix("'") if _LIKE_FORMULA.match(cell) else cell


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return as_text_cell(value or "")
    return json.dumps(value)
