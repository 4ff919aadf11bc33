"""Reads a table of points, as for `--points`: a column for each swept key, and a row for each run.

It may be a spreadsheet that was kept for another purpose, so a column that is no key is passed over
with a warning. But one that looks like a mistyped key is refused.
"""

import os
from collections.abc import Sequence
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

from hpc.case.draft import Draft
from hpc.case.formulas import warn_once
from hpc.case.overrides import parse_value
from hpc.errors import InputError
from hpc.inputs.messages import match_name, show, suggest
from hpc.inputs.numbers import parse_number, why_unreadable
from hpc.inputs.tables.rows import MISSING
from hpc.inputs.tables.table import Table, read_columns
from hpc.inputs.text import UNDECODED
from hpc.storage.text_files import from_text_cell


def read_points(path: Path, draft: Draft) -> dict[str, Sequence[Any]]:
    """Each key's values, row by row. A parameter's column may have its bare name."""
    table = read_columns(path, partial(_key_of, draft), "a key of the case, such as parameters.mu")
    is_ascii = "".join(draft.parameter_names()).isascii()
    for column in () if is_ascii else table.other_columns:  # It may be a parameter's name, garbled.
        if UNDECODED in column:
            raise InputError(f"{path}: the column {show(column)} {why_unreadable(column)}.")
    table.notes += [_passed_over(column, draft, str(path)) for column in table.other_columns]
    for text in table.warnings():
        warn_once(text)
    return {key: _values(table, key, draft.folder) for key in table.cells}


def given_points(columns: dict[str, Any], draft: Draft) -> dict[str, Sequence[Any]]:
    """As `read_points`, from columns in the case or from Python. A single value stands for a whole
    column."""
    lengths = {len(values) for values in columns.values() if isinstance(values, list | range)}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f'sweep.points must be like {{ file = "points.csv" }}, or columns of one length above '
            f"0, not {sorted(lengths)}."
        )
    found: dict[str, Sequence[Any]] = {}
    for column, values in columns.items():
        if not (key := _key_of(draft, column)):
            warn_once(f"passed over {_passed_over(column, draft, 'the table of points')}")
        elif key in found:
            raise InputError(f"the points have two columns for {key}. Remove one.")
        else:
            found[key] = values if isinstance(values, list | range) else [values] * max(lengths)
    if not found:
        raise InputError("the points have no column that is a key, such as parameters.mu.")
    return found


def _passed_over(column: str, draft: Draft, source: str) -> str:
    """Words for the warning about a column that is no key. Refuses one that looks like a mistyped
    key."""
    name, known = column.rpartition(".")[2], [*draft.parameter_names(), "seed"]
    if column.lower().startswith("parameters.") or get_close_matches(name, known, 1, 0.75):
        raise InputError(
            f"{source} has a column {show(column)}, which is no key of the case. "
            f"{suggest(name, known, 'bare names')} If it is not meant as one, rename it."
        )
    return f"the column {show(column)}, which is no key of the case"


def _key_of(draft: Draft, column: str) -> str | None:
    """The dotted key that a column's heading means, if any."""
    parameters = draft.parameter_names()
    if (name := match_name(column, parameters)) in parameters:
        return f"parameters.{name}"
    return draft.key_named(column)


def _values(table: Table, key: str, folder: Path) -> list[Any]:
    """A column's values: numbers as a spreadsheet saves them, and anything else as --set takes
    it."""
    cells = table.cells[key]
    for row, cell in enumerate(cells):
        if cell.casefold() in MISSING:
            raise table.refuse(row, key, "is missing. Give a value, or remove the row")
        if (problem := why_unreadable(cell)) and not os.path.exists(folder / cell):
            raise table.refuse(row, key, problem)
        if not cell.endswith("'"):  # That would be a string in TOML's single quotes.
            cells[row] = from_text_cell(cell)
    rows = [row for row, cell in enumerate(cells) if parse_number(cell) is not None]
    values = list(map(parse_value, cells))
    for row, number in zip(rows, table.numbers(key, rows).tolist(), strict=True):
        values[row] = values[row] if isinstance(values[row], int) else number
    return values
