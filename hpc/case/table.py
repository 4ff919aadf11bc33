"""Reads a table of named columns, however a spreadsheet or a person saved it."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isfinite
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc.case.complaints import show
from hpc.case.text import read_text
from hpc.errors import InputError

T = TypeVar("T")

MOST_BYTES = 200_000_000
_HEADER_WITHIN = 50  # lines
_DELIMITERS = ",;\t| "
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    path: Path
    lines: list[int]  # each row's line in the file
    cells: dict[str, list[str]]

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def refuse(self, row: int, column: str, complaint: str) -> InputError:
        value = show(self.cells[column][row])
        return InputError(f"{self.path}, line {self.lines[row]}: {column} = {value} {complaint}.")

    def numbers(self, column: str) -> NDArray[np.float64]:
        """With a decimal point or a decimal comma, but no thousands separator."""
        values = np.empty(len(self.lines))
        for row, typed in enumerate(self.cells[column]):
            text = typed.replace("−", "-")
            if not _NUMBER.fullmatch(text) or not isfinite(value := float(text.replace(",", "."))):
                raise self.refuse(
                    row, column, "must be a finite number, with no thousands separator"
                )
            if "," in text and self._comma_is_unclear(text):
                raise self.refuse(
                    row,
                    column,
                    "is ambiguous. Use decimal points throughout, and no thousands separator",
                )
            values[row] = value
        return values

    def choices(self, column: str, meanings: Mapping[str, T]) -> list[T]:
        for row, typed in enumerate(self.cells[column]):
            if typed.casefold() not in meanings:
                raise self.refuse(row, column, f"must be one of {', '.join(meanings)}")
        return [meanings[typed.casefold()] for typed in self.cells[column]]

    def _comma_is_unclear(self, text: str) -> bool:
        has_points, has_decimal_commas = self._marks
        return has_points or (not has_decimal_commas and bool(_COULD_BE_THOUSANDS.fullmatch(text)))

    @cached_property
    def _marks(self) -> tuple[bool, bool]:
        numbers = [
            cell for column in self.cells.values() for cell in column if _NUMBER.fullmatch(cell)
        ]
        commas = (
            cell for cell in numbers if "," in cell and not _COULD_BE_THOUSANDS.fullmatch(cell)
        )
        return any("." in cell for cell in numbers), any(commas)


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """The header is the first line that names every required column, in any order and letter case.

    Lines above it, blank lines, lines that begin with # and other columns are passed over.
    """
    lines = read_text(path, MOST_BYTES).split("\n")
    header_index, delimiter, names = _find_header(path, lines, required)
    wanted = {name: names.index(name) for name in (*required, *optional) if name in names}
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(
            f"{path}, line {header_index + 1}: there are two columns {repeated[0]}. Remove one."
        )
    table = Table(path, [], {name: [] for name in wanted})
    for number, cells in _rows(path, lines, header_index + 1, delimiter):
        if not any(cells) or cells[0].startswith("#") or _names(cells) == names:
            continue
        if any(cells[len(names) :]) or len(cells) <= max(wanted.values()):
            hint = " With decimal commas, separate columns by semicolons." * (
                delimiter == "," and len(cells) > len(names)
            )
            raise InputError(
                f"{path}, line {number}: {len(cells)} values under {len(names)} columns.{hint}"
            )
        table.lines.append(number)
        for name, index in wanted.items():
            table.cells[name].append(cells[index])
    if not table.lines:
        raise InputError(f"{path} has no rows under its header.")
    return table


def _find_header(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    closest: list[str] = []
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            for _, cells in _rows(path, [line[:10_000].lstrip("# ")], 0, delimiter):
                names = _names(cells)
                if set(required) <= set(names):
                    return index, delimiter, names
                closest = max(closest, [name for name in required if name in names], key=len)
    missing = [name for name in required if name not in closest]
    raise InputError(
        f"{path} has no column {', '.join(missing)}. It needs a header with {', '.join(required)} "
        f"in its first {_HEADER_WITHIN} lines."
    )


def _names(cells: list[str]) -> list[str]:
    names = [cell.casefold() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _rows(
    path: Path, lines: list[str], first: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    text = (f"{' '.join(line.split()) if delimiter == ' ' else line}\n" for line in lines[first:])
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for cells in reader:
            yield first + reader.line_num, [cell.strip().strip("\u200b\ufeff") for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num}: {error}.") from None
