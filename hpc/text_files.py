"""Writes text files so that a kill leaves the old one or the new one, and tables stay text."""

import csv
import io
import json
import os
import uuid
from pathlib import Path
from typing import Any

from hpc.errors import ReportingFailure


def replace_text(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with ReportingFailure(path):
            with draft.open("w", encoding="utf-8", newline="") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def as_csv(rows: list[dict[str, Any]], last: tuple[str, ...] = ()) -> str:
    names = sorted(
        dict.fromkeys(name for row in rows for name in row), key=lambda name: name in last
    )
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(names)
    table.writerows([_cell(row.get(name)) for name in names] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        # A spreadsheet would run text that begins like a formula.
        return f"'{value}" if value and value[0] in "=+-@\t\r" else value or ""
    return json.dumps(value)
