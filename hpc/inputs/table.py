"""Reads a table of named columns, however a spreadsheet or a person saved it."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc.case.complaints import show
from hpc.errors import InputError
from hpc.inputs.numbers import AMBIGUOUS, BadCell, NumberReader, is_decimal_comma, parse_number
from hpc.inputs.text import read_text

T = TypeVar("T")

_MOST_BYTES = 200_000_000
HEADER_WITHIN = 50  # lines
DELIMITERS = ",;\t| "
_ERROR_VALUE = re.compile(r"#[¡¿]?[^\W\da-z][^\sa-z]*[!?]|#N/?[ADVB]|#NULL")
_POINTED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]")


@dataclass
class Table:
    path: Path
    lines: list[int]  # each row's line in the file
    cells: dict[str, list[str]]
    has_decimal_commas: bool = False  # in any column, also one that is not read

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def refuse(self, row: int, column: str, complaint: str) -> InputError:
        value = show(self.cells[column][row])
        return InputError(f"{self.path}, line {self.lines[row]}: {column} = {value} {complaint}.")

    def numbers(self, column: str) -> NDArray[np.float64]:
        """With a decimal point or a decimal comma, but no thousands separator."""
        for row, typed in enumerate(self.cells[column] if self.has_decimal_commas else ()):
            if _POINTED_THOUSANDS.fullmatch(typed):
                raise self.refuse(row, column, AMBIGUOUS)
        try:
            return self._reader.read(self.cells[column])
        except BadCell as bad:
            raise self.refuse(bad.index, column, bad.complaint) from None

    def choices(self, column: str, meanings: Mapping[str, T]) -> list[T]:
        for row, typed in enumerate(self.cells[column]):
            if typed.casefold() not in meanings:
                raise self.refuse(row, column, f"must be one of {', '.join(meanings)}")
        return [meanings[typed.casefold()] for typed in self.cells[column]]

    @cached_property
    def _reader(self) -> NumberReader:
        return NumberReader(lambda: chain.from_iterable(self.cells.values()))


def read_lines(path: Path) -> list[str]:
    return read_text(path, _MOST_BYTES).split("\n")


def is_comment(cells: list[str]) -> bool:
    """A spreadsheet's error values, such as #DIV/0!, also begin with #."""
    return cells[0].startswith("#") and not _ERROR_VALUE.fullmatch(cells[0])


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """The header is a line that names every required column, in any order and letter case.

    Lines above it, blank lines, lines that begin with # and other columns are passed over.
    """
    lines = read_lines(path)
    header_index, delimiter, header = _find_header(path, lines, required)
    names = _names(header)
    wanted = {name: names.index(name) for name in (*required, *optional) if name in names}
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(
            f"{path}, line {header_index + 1}: there are two columns {repeated[0]}. Remove one."
        )
    table = Table(path, [], {name: [] for name in wanted})
    for number, cells in split_rows(path, lines, header_index + 1, delimiter):
        numbered = 0 not in wanted.values() and any(cells) and re.fullmatch(r"#\d\S*", cells[0])
        if not any(cells) or (is_comment(cells) and not numbered) or cells == header:
            continue
        # Between spaces, a missing value cannot be told from one that has moved.
        needed = len(names) if delimiter == " " else max(wanted.values()) + 1
        if any(cells[len(names) :]) or len(cells) < needed:
            hint = " With decimal commas, separate columns by semicolons." * (
                delimiter == "," and len(cells) > len(names)
            )
            raise InputError(
                f"{path}, line {number}: {len(cells)} values under {len(names)} columns.{hint}"
            )
        table.lines.append(number)
        if "," in "".join(cells) and not table.has_decimal_commas:
            table.has_decimal_commas = any(map(is_decimal_comma, cells))
        for name, index in wanted.items():
            table.cells[name].append(cells[index])
    if not table.lines:
        raise InputError(f"{path} has no rows under its header.")
    return table


def _find_header(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """A title may have the columns' names in it too, but is not followed by numbers."""
    closest: list[str] = []
    candidates = []
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        text, found = line[:10_000].lstrip("# "), []
        for delimiter in DELIMITERS:
            for _, cells in split_rows(
                path, [_UNIT.sub("", text) if delimiter == " " else text], 0, delimiter
            ):
                names = _names(cells)
                closest = max(closest, [name for name in required if name in names], key=len)
                if set(required) <= set(names):
                    found.append((index, delimiter, cells))
        candidates += found[:1]
    if not candidates:
        missing = [name for name in required if name not in closest]
        raise InputError(
            f"{path} has no column {', '.join(missing)}. It needs a header with "
            f"{', '.join(required)} in its first {HEADER_WITHIN} lines."
        )
    for (index, delimiter, cells), (following, *_) in pairwise(candidates):
        between = split_rows(path, lines[:following], index + 1, delimiter)
        values = (cell for _, row in between if row and not is_comment(row) for cell in row)
        if sum(parse_number(cell) is not None for cell in values) > 1:
            return index, delimiter, cells
    return candidates[-1]


def _names(cells: list[str]) -> list[str]:
    """A unit in brackets is no part of a name."""
    names = [_UNIT.sub("", cell).strip().casefold() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def split_rows(
    path: Path, lines: list[str], first: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and cells, from the index `first` on."""

    def plain(line: str) -> str:
        line = line.replace('"', "") if line.startswith("#") else line
        return f"{' '.join(line.split()) if delimiter == ' ' else line}\n"

    reader = csv.reader(
        map(plain, lines[first:]), delimiter=delimiter, skipinitialspace=delimiter != "\t"
    )
    number = first + 1
    try:
        for row in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in row]
            # A note may span lines. One that holds a row's worth of delimiters has swallowed a row.
            if first + reader.line_num > number and any(
                "\n" in cell and cell.count(delimiter) >= len(row) - 1 for cell in row
            ):
                raise csv.Error('a " is not closed on this line. Remove it')
            yield number, cells
            number = first + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}.") from None
