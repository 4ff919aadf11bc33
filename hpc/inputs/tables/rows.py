"""Cuts the text of a table or a grid into rows of cells."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

from hpc.errors import InputError
from hpc.inputs.tables.workbook import is_workbook, sheet_as_lines, sheets_of
from hpc.inputs.text import read_text

HEADER_WITHIN = 50  # lines
DELIMITERS = ",;\t| "
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", *"-–—."}
_MOST_BYTES = 200_000_000
_MOST_CELLS = 200_000_000  # once pandas has made every row as long as the longest
_HEAD_BYTES = 1 << 22
_ERROR_VALUE = re.compile(r"#[¡¿]?[^\sa-z\d][^\sa-z]*[!?]|#N/?[ADVB]|#NULL")

Rows = dict[int, list[str]]  # by their line in the file


def read_lines(path: Path, suits: Callable[[list[str]], bool] = bool) -> list[str]:
    """Of a text file, or of the sheet of a workbook that suits."""
    if path.is_file() and is_workbook(path):
        return sheet_as_lines(path, suits)
    return read_text(path, _MOST_BYTES).split("\n")


def read_head(path: Path) -> list[str]:
    """The lines that may hold a header, of a file of any size, or of each sheet."""
    if is_workbook(path):
        sheets = sheets_of(path, HEADER_WITHIN).values()
        return [line for lines in sheets for line in lines if line.strip()]
    return read_text(path, _HEAD_BYTES, whole=False).split("\n")[:HEADER_WITHIN]


def is_comment(cells: list[str]) -> bool:
    """A spreadsheet's error values, such as #DIV/0!, also begin with #."""
    return cells[0].startswith("#") and not _ERROR_VALUE.fullmatch(cells[0])


def first_cells(line: str, delimiter: str) -> list[str]:
    """Those that begin one line, to try a delimiter on it."""
    text = _plain(line[:10_000], delimiter)
    return _stripped(next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)) or [""])


def split_rows(path: Path, lines: list[str], first: int, delimiter: str) -> Rows:
    """The rows from the index `first` on.

    The cells stay text, since pandas would take 1.234 in a German table for a fraction, and in some
    versions loses a number's last bits.
    """
    import pandas

    lines = [_plain(line, delimiter) for line in lines]
    counts = [line.count(delimiter) for line in lines]
    if (width := max(counts) + 2) * len(lines) > _MOST_CELLS:
        raise InputError(
            f"{path}, line {counts.index(max(counts)) + 1} has {max(counts) + 1} values, which is "
            f"too many for a table of {len(lines)} lines."
        )
    try:
        frame = pandas.read_csv(
            _LineByLine("\n".join([*lines[first:], ""])),
            sep=delimiter,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
        )
    except pandas.errors.ParserError:
        quoted = (n for n, line in enumerate(lines, 1) if '"' in line.replace('""', ""))
        raise _not_closed(path, max(quoted)) from None
    # pandas gives neither a row's line nor its length. Both follow from the line breaks and the
    # delimiters that are not within a cell.
    rows = {}
    for row in frame.to_numpy():
        within = "".join(cells := row.tolist())
        after = first + 1 + within.count("\n")
        length = 1 + sum(counts[first:after]) - within.count(delimiter)
        # A note may span lines. One that holds a row's worth of delimiters has swallowed a row.
        swallowed = ("\n" in cell and cell.count(delimiter) >= length - 1 for cell in cells)
        if after > first + 1 and (length > width or any(swallowed)):
            raise _not_closed(path, first + 1)
        rows[first + 1], first = _stripped(cells[:length]), after
    return rows


class _LineByLine(io.StringIO):
    """Given more at once, pandas 2.2 may run out of buffer as it fills up short rows."""

    def read(self, size: int | None = -1) -> str:
        return self.readline()


def _plain(line: str, delimiter: str) -> str:
    line = line.lstrip("\ufeff")  # where files were joined
    line = line.replace('"', "") if line.startswith("#") else line
    return " ".join(line.split()) if delimiter == " " else line


def _stripped(cells: list[str]) -> list[str]:
    return [cell.strip().strip("\u200b") for cell in cells]


def _not_closed(path: Path, line: int) -> InputError:
    return InputError(f'{path}, line {line}: a " is not closed on this line. Remove it.')
