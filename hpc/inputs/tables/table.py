"""Reads a table of named columns, however a spreadsheet or a person saved it."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.messages import show
from hpc.inputs.numbers import BadCell, parse_number, read_numbers, why_unreadable
from hpc.inputs.tables.header import Header, column_names, find_header
from hpc.inputs.tables.rows import HEADER_WITHIN, MISSING, Rows, is_comment, read_lines, split_rows
from hpc.inputs.tables.totals import find_totals, has_label

T = TypeVar("T")

# Not a mistyped number, a spreadsheet's error or a formula. It may be 1/m, though.
_UNIT_CELL = re.compile(
    r"(?![+\-−]?(?:[.,]?\d|inf(?:inity)?$)|[#?']|[-+]\w|.* [-+*] ).+|1 ?/ ?[^\W\d].*", re.IGNORECASE
)
_NUMBERED = re.compile(r"# ?\d\S*$")
_MOST_LISTED = 10  # lines in a warning
_UNNAMED = re.compile(r"|Unnamed: \d+")  # as pandas calls a column with no name


@dataclass
class Table:
    path: Path
    lines: list[int]  # each row's line in the file
    cells: dict[str, list[str]]
    unread: list[str]  # the cells of the other columns that have a comma
    notes: list[str]  # what was passed over
    other_columns: list[str]  # the names of those that have one

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def warnings(self) -> list[str]:
        return [f"{self.path}: passed over {note}" for note in self.notes]

    def refuse(self, row: int, column: str, problem: str) -> InputError:
        cell = self.cells[column][row]
        problem = f"{column} = {show(cell)} {why_unreadable(cell) or problem}"
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}.")

    def numbers(self, column: str, rows: Sequence[int] | None = None) -> NDArray[np.float64]:
        """With a decimal point or a decimal comma, but no thousands separator."""
        cells = self.cells[column] if rows is None else [self.cells[column][row] for row in rows]
        try:
            return read_numbers(cells, [*chain(*self.cells.values())], self.unread)
        except BadCell as bad:
            raise self.refuse(rows[bad.index] if rows else bad.index, column, bad.problem) from None

    def choices(self, column: str, meanings: Mapping[str, T]) -> list[T]:
        for row, typed in enumerate(self.cells[column]):
            if typed.casefold() not in meanings:
                raise self.refuse(row, column, f"must be one of {', '.join(meanings)}")
        return [meanings[typed.casefold()] for typed in self.cells[column]]


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    data_words: Collection[str] = (),
    skip_incomplete: bool = False,
) -> Table:
    """The header is a line that names every required column, in any order and letter case.

    Lines above it, blank lines, lines that begin with # and other columns are passed over in
    silence. Units, totals and row names are passed over with a note, and with `skip_incomplete` so
    are rows that lack a value. A row that may be a total is refused. One with any of `data_words`
    is data, unless it begins with a label.
    """
    lines, header = _with_header(
        path, lambda names: {*required} & {*map(str.casefold, names)}, len(required)
    )
    names = [name.casefold() for name in column_names(header.cells)]
    if missing := [name for name in required if name not in names]:
        raise InputError(
            f"{path} has no column {', '.join(missing)}. It needs a header with "
            f"{', '.join(required)} in its first {HEADER_WITHIN} lines."
        )
    wanted = [name for name in (*required, *optional) if name in names]
    return _read(path, lines, header, names, wanted, data_words, skip_incomplete)


def read_columns(path: Path, meaning: Callable[[str], str | None], wanted: str) -> Table:
    """The columns whose names have a meaning, by that. `wanted` says in words which do.

    Its rows are settings rather than measurements. So they may add up, and one is taken for
    units only above a row of numbers.
    """
    lines, header = _with_header(path, lambda names: set(map(meaning, names)) - {None}, 1)
    if not (known := list(filter(None, map(meaning, names := column_names(header.cells))))):
        raise InputError(
            f"{path} needs a header in its first {HEADER_WITHIN} lines that names {wanted}."
        )
    return _read(path, lines, header, [meaning(name) or name for name in names], known, None)


def _with_header(
    path: Path, known: Callable[[list[str]], Sized], enough: int
) -> tuple[list[str], Header]:
    """Of a workbook, the sheet whose header has enough known names."""

    def suits(lines: list[str]) -> bool:
        return len(known(column_names(find_header(lines, known).cells))) >= enough

    lines = read_lines(path, suits)
    return lines, find_header(lines, known)


def _read(
    path: Path,
    lines: list[str],
    header: Header,
    names: list[str],
    wanted: list[str],
    data_words: Collection[str] | None,
    skip_incomplete: bool = False,
) -> Table:
    """`data_words` is None for a table of settings."""

    def pass_over(found: Iterable[int], what: str) -> None:
        if found := sorted(found):
            more = f" and {len(found) - _MOST_LISTED} more" * (len(found) > _MOST_LISTED)
            s, listed = "s" * (len(found) > 1), ", ".join(map(str, found[:_MOST_LISTED]))
            notes.append(f"{len(found)} row{s} {what}, on line{s} {listed}{more}")
            for line in found:
                del rows[line]

    top, read = header.line + 1, [names.index(name) for name in wanted]
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(f"{path}, line {top}: there are two columns {repeated[0]}. Remove one.")
    rows = split_rows(path, lines, top, header.delimiter)
    # #3 is a row's name if most are named so, and otherwise a row that was commented out.
    numbered = {
        n for n, row in rows.items() if row[1:] and 0 not in read and _NUMBERED.match(row[0])
    }
    rows = {
        line: row
        for line, row in rows.items()
        if line in numbered or (any(row) and not is_comment(row) and row != header.cells)
    }
    notes: list[str] = []
    pass_over(numbered if 2 * len(numbered) <= len(rows) else (), "commented out with #")
    if _has_units([*islice(rows.values(), 2)], read, len(header.cells), data_words):
        pass_over([min(rows)], "of units")
    if _has_row_names(rows, lines, top, len(header.cells), 0 in read):
        notes.append(f"the first value of each row, as a row name: line {top} is one short")
        read, names = [index + 1 for index in read], ["", *names]
    misfits = _misfits(path, rows, len(names), max(read) + 1, header.delimiter)
    totals = find_totals(path, {n: rows[n] for n in rows if n not in misfits}, read, data_words)
    pass_over([*misfits, *totals], "of totals or other statistics")
    if skip_incomplete:
        lacking = (n for n, row in rows.items() if any(row[i].casefold() in MISSING for i in read))
        pass_over(lacking, "with a missing value")
    if not rows:
        but = f" but {' and '.join(notes)}" * bool(notes)
        raise InputError(f"{path} has no rows under its header{but}.")
    return Table(
        path,
        list(rows),
        {name: [row[i] for row in rows.values()] for name, i in zip(wanted, read, strict=True)},
        [c for row in rows.values() for i, c in enumerate(row) if "," in c and i not in read],
        notes,
        [name for name in names if name not in wanted and not _UNNAMED.fullmatch(name)],
    )


def _misfits(path: Path, rows: Rows, columns: int, needed: int, delimiter: str) -> set[int]:
    """The totals that are too long or too short for the header. Refuses any other such row."""
    # Between spaces, a missing value cannot be told from one that has moved.
    needed = columns if delimiter == " " else needed
    misfits = [line for line, row in rows.items() if any(row[columns:]) or len(row) < needed]
    for line in misfits:
        if not has_label(rows[line]):
            extra = len(rows[line]) - columns
            raise InputError(
                f"{path}, line {line}: {len(rows[line])} values under {columns} columns."
                + " With decimal commas, separate columns by semicolons."
                * (delimiter == "," and extra > 0)
                + " If the first is a row name, name its column too." * (extra == 1)
            )
    return set(misfits)


def _has_units(
    top: list[list[str]], read: list[int], columns: int, data_words: Collection[str] | None
) -> bool:
    """Whether the first of the two `top` rows has. A setting may be a word too, but not above a
    number."""
    # In a row of another length, it is not known which cell is in which column.
    rows = [[row[i] for i in read] if len(row) == columns else row for row in top]
    cells, below = (*rows, [""], [""])[:2]
    if data_words is None and None in map(parse_number, below):
        return False
    # Here a dash says that a number has no unit.
    filled = [cell for cell in cells if cell == "-" or cell.casefold() not in MISSING]
    return bool(filled) and all(
        _UNIT_CELL.fullmatch(cell) and cell.casefold() not in (data_words or ()) for cell in filled
    )


def _has_row_names(
    rows: Rows, lines: list[str], header_line: int, columns: int, first_is_read: bool
) -> bool:
    """R's write.table begins each row with its name, and gives that column no header.

    A last column without a header also makes each row one longer, so names must look like R's.
    """
    longer = {number: cells for number, cells in rows.items() if len(cells) == columns + 1}
    others_are_totals = all(has_label(rows[number]) for number in rows.keys() - longer)
    if not (any(cells[-1] for cells in longer.values()) and others_are_totals):
        return False
    names = [cells[0] for cells in longer.values() if not has_label(cells[:1])]
    if not names or len(set(names)) < len(names):
        return False
    counted = len(names) > 1 and names == [str(count + 1) for count in range(len(names))]
    words = first_is_read and all(parse_number(name) is None for name in names)
    quoted = all(lines[number - 1].lstrip().startswith('"') for number in (header_line, *longer))
    return counted or words or quoted
