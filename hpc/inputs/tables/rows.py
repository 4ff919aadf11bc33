"""Cuts the text of a table or a grid into rows of cells."""

import csv
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from hpc.errors import InputError
from hpc.inputs.tables.workbook import is_workbook, sheet_as_lines, sheets_of
from hpc.inputs.text import read_beginning, read_text

_MOST_BYTES = 200_000_000
HEADER_WITHIN = 50  # lines
DELIMITERS = ",;\t| "
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", *"-–—."}
_HEAD_BYTES = 1 << 22
_ERROR_VALUE = re.compile(r"#[¡¿]?[^\W\da-z][^\sa-z]*[!?]|#N/?[ADVB]|#NULL")


def read_lines(path: Path, suits: Callable[[list[str]], bool] = bool) -> list[str]:
    """Of a text file, or of the sheet of a workbook that suits."""
    if path.is_file() and is_workbook(path):
        return sheet_as_lines(path, suits)
    return read_text(path, _MOST_BYTES).split("\n")


def read_head(path: Path) -> list[str]:
    """The lines that may hold a header, of a file of any size, or of each sheet."""
    if is_workbook(path):
        sheets = sheets_of(path, HEADER_WITHIN)
        return [line for _, lines in sheets for line in lines if line.strip()]
    return read_beginning(path, _HEAD_BYTES).split("\n")[:HEADER_WITHIN]


def is_comment(cells: list[str]) -> bool:
    """A spreadsheet's error values, such as #DIV/0!, also begin with #."""
    return cells[0].startswith("#") and not _ERROR_VALUE.fullmatch(cells[0])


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
            is_long = ("\n" in cell and cell.count(delimiter) >= len(row) - 1 for cell in row)
            if first + reader.line_num > number and any(is_long):
                raise csv.Error('a " is not closed on this line. Remove it')
            yield number, cells
            number = first + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}.") from None
