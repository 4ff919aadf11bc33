"""Reads a table of named columns, however a spreadsheet or a person saved it."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.messages import show
from hpc.inputs.numbers import BadCell, NumberReader, parse_number, why_unreadable
from hpc.inputs.tables.header import Header, column_names, find_header
from hpc.inputs.tables.rows import HEADER_WITHIN, MISSING, is_comment, read_lines, split_rows
from hpc.inputs.tables.totals import find_totals, has_label

T = TypeVar("T")
Rows = dict[int, list[str]]  # by their line in the file


# Not a mistyped number, a spreadsheet's error or a formula. It may be 1/m, though.
_UNIT_CELL = re.compile(
    r"(?![+\-−]?(?:[.,]?\d|inf(?:inity)?$)|[#?']|[-+]\w|.* [-+*] ).+|1 ?/ ?[^\W\d].*", re.IGNORECASE
)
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
        cells = self.cells[column]
        try:
            return self._reader.read(cells if rows is None else [cells[row] for row in rows])
        except BadCell as bad:
            raise self.refuse(rows[bad.index] if rows else bad.index, column, bad.problem) from None

    def missing(self, column: str) -> list[int]:
        return [row for row, cell in enumerate(self.cells[column]) if cell.casefold() in MISSING]

    def choices(self, column: str, meanings: Mapping[str, T]) -> list[T]:
        for row, typed in enumerate(self.cells[column]):
            if typed.casefold() not in meanings:
                raise self.refuse(row, column, f"must be one of {', '.join(meanings)}")
        return [meanings[typed.casefold()] for typed in self.cells[column]]

    @cached_property
    def _reader(self) -> NumberReader:
        return NumberReader(
            lambda: chain.from_iterable(self.cells.values()), other_cells=self.unread
        )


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
    lines, header = _with_header(path, lambda names: {*required} & {*_lower(names)}, len(required))
    names = _lower(column_names(header.cells))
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
    found: Header,
    names: list[str],
    columns: list[str],
    data_words: Collection[str] | None,
    skip_incomplete: bool = False,
) -> Table:
    """`data_words` is None for a table of settings."""
    header_index, delimiter, header = found
    wanted = {name: names.index(name) for name in columns}
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(
            f"{path}, line {header_index + 1}: there are two columns {repeated[0]}. Remove one."
        )
    read, body = list(wanted.values()), _Body(path, lines, header_index + 1, delimiter)
    rows, notes = body.read(header, first_is_read=0 in read), body.notes
    first = next(iter(rows), 0)
    if data_words is None:
        below = [*rows.values()][1:2]
        cells = [cell for row in below for index, cell in enumerate(row) if index in read]
        has_numbers = bool(cells) and None not in map(parse_number, cells)
        has_units = has_numbers and _is_units(rows[first], read, len(header), ())
    else:
        has_units = bool(rows) and _is_units(rows[first], read, len(header), data_words)
    if has_units:
        body.pass_over([first], "of units")
    if _has_row_names(rows, lines, header_index + 1, len(header), 0 in read):
        notes.append(
            f"the first value of each row, as a row name: line {header_index + 1} is one short"
        )
        read, names = [index + 1 for index in read], ["", *names]
    body.pass_over_totals(len(names), read, data_words)
    if skip_incomplete:
        lacking = (n for n, row in rows.items() if any(row[i].casefold() in MISSING for i in read))
        body.pass_over(lacking, "with a missing value")
    if not rows:
        but = f" but {' and '.join(notes)}" * bool(notes)
        raise InputError(f"{path} has no rows under its header{but}.")
    return Table(
        path,
        list(rows),
        {name: [cells[i] for cells in rows.values()] for name, i in zip(wanted, read, strict=True)},
        [c for cells in rows.values() for i, c in enumerate(cells) if "," in c and i not in read],
        notes,
        [name for name in names if name not in wanted and not _UNNAMED.fullmatch(name)],
    )


class _Body:
    """The rows under a header, and notes of those that are passed over."""

    def __init__(self, path: Path, lines: list[str], first: int, delimiter: str) -> None:
        self._path, self._delimiter = path, delimiter
        self._unread = split_rows(path, lines, first, delimiter)
        self._rows: Rows = {}
        self.notes: list[str] = []

    def read(self, header: list[str], first_is_read: bool) -> Rows:
        numbered = []
        for line, cells in self._unread:
            if cells[1:] and not first_is_read and re.fullmatch(r"# ?\d\S*", cells[0]):
                self._rows[line] = cells
                numbered.append(line)
            elif any(cells) and not is_comment(cells) and cells != header:
                self._rows[line] = cells
        # #3 is a row's name if most are named so, and otherwise a row that was commented out.
        if 2 * len(numbered) <= len(self._rows):
            self.pass_over(numbered, "commented out with #")
        return self._rows

    def pass_over(self, lines: Iterable[int], what: str) -> None:
        if found := sorted(lines):
            more = f" and {len(found) - _MOST_LISTED} more" * (len(found) > _MOST_LISTED)
            s, listed = "s" * (len(found) > 1), ", ".join(map(str, found[:_MOST_LISTED]))
            self.notes.append(f"{len(found)} row{s} {what}, on line{s} {listed}{more}")
            for line in found:
                del self._rows[line]

    def pass_over_totals(
        self, columns: int, read: list[int], data_words: Collection[str] | None
    ) -> None:
        """Refuses any other row that does not fit the header."""
        # Between spaces, a missing value cannot be told from one that has moved.
        rows, needed = self._rows, columns if self._delimiter == " " else max(read) + 1
        misfits = [n for n, cells in rows.items() if any(cells[columns:]) or len(cells) < needed]
        for line in misfits:
            if not has_label(rows[line]):
                count, by_commas = len(rows[line]), self._delimiter == ","
                hint = " With decimal commas, separate columns by semicolons." * (
                    by_commas and count > columns
                )
                hint += " If the first is a row name, name its column too." * (count == columns + 1)
                raise InputError(
                    f"{self._path}, line {line}: {count} values under {columns} columns.{hint}"
                )
        fitting = {line: rows[line] for line in sorted(rows.keys() - misfits)}
        totals, doubtful = find_totals(fitting, read, data_words)
        if doubtful:
            raise InputError(
                f"{self._path}, line {min(doubtful)} may be a total or another statistic of the "
                "other rows. If so, remove it or label it Total. If it is data, rename or move it."
            )
        self.pass_over([*misfits, *totals], "of totals or other statistics")


def _is_units(cells: list[str], read: list[int], columns: int, data_words: Collection[str]) -> bool:
    if len(cells) == columns:  # Otherwise it is not known which cell is in which column.
        cells = [cells[index] for index in read]
    # Here a dash says that a number has no unit.
    filled = [cell for cell in cells if cell == "-" or cell.casefold() not in MISSING]
    return bool(filled) and all(
        _UNIT_CELL.fullmatch(cell) and cell.casefold() not in data_words for cell in filled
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


def _lower(names: list[str]) -> list[str]:
    return [name.casefold() for name in names]
