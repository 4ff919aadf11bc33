"""Reads an ESRI ASCII grid, also one that has been through a spreadsheet."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc.case.complaints import show
from hpc.errors import InputError
from hpc.inputs.numbers import BadCell, NumberReader, parse_number
from hpc.inputs.table import DELIMITERS, HEADER_WITHIN, is_comment, read_lines, split_rows

_ENTRY = re.compile(
    r"(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata)(?:[_ ]value)?[\s,;=:|]+(.*)",
    re.IGNORECASE,
)
_PADDING = " \t,;|"
_NO_DATA = ("nan", "-nan", "na")


def read_ascii_grid(path: Path) -> NDArray[np.float64]:
    """Row 0 is the southernmost, which the file has last. Its coordinates are not used."""
    lines = read_lines(path)
    header, first = _read_header(path, lines)
    rows, columns = (_count(path, header, name) for name in ("nrows", "ncols"))
    delimiter = _delimiter(path, lines, first, columns)

    def filled_rows() -> Iterator[tuple[int, list[str]]]:
        for number, cells in split_rows(path, lines, first, delimiter):
            while cells and not cells[-1]:
                cells.pop()
            if cells and not is_comment(cells):
                yield number, cells

    reader = NumberReader(lambda: (cell for _, cells in filled_rows() for cell in cells), _NO_DATA)
    found: dict[int, NDArray] = {}
    for number, cells in filled_rows():
        try:
            found[number] = reader.read(cells)
        except BadCell as bad:
            raise InputError(
                f"{path}, line {number}: {show(cells[bad.index])} {bad.complaint}."
            ) from None
    # A row may be wrapped over several lines. Where none is, each line must be a whole row.
    total = sum(map(len, found.values()))
    odd = [number for number, values in found.items() if len(values) != columns]
    if total != rows * columns or (odd and len(found) == rows):
        where = (
            f"line {odd[0]} has {len(found[odd[0]])}"
            if odd
            else f"they end at line {max(found, default=first)}"
        )
        raise InputError(
            f"{path} has {total} values, where its header says {rows} rows of {columns}; {where}."
        )
    values = np.concatenate(list(found.values()))
    number, text = header.get("nodata", (0, "-9999"))  # the format's default
    if (no_data := parse_number(text)) is not None:
        # Some programs write it with fewer digits in the rows than in the header.
        values[np.isclose(values, no_data, rtol=1e-6 * (abs(no_data) > 1e20), atol=0)] = np.nan
    elif text.lower() not in _NO_DATA:
        raise InputError(f"{path}, line {number}: NODATA_value {show(text)} must be a number.")
    return values.reshape(rows, columns)[::-1]


def _read_header(path: Path, lines: list[str]) -> tuple[dict[str, tuple[int, str]], int]:
    """Each entry's line and text, and the index of the line after them. A title is passed over."""
    header: dict[str, tuple[int, str]] = {}
    first = 0
    for number, line in enumerate(lines[:HEADER_WITHIN], 1):
        text = line[:1000].replace('"', "").strip(_PADDING + "\u00a0\u200b")
        if entry := _ENTRY.fullmatch(text):
            if (name := entry[1].lower()) in header:
                raise InputError(f"{path}, line {number}: {entry[1]} is given twice. Remove one.")
            header[name], first = (number, entry[2]), number
    if not {"ncols", "nrows"} <= header.keys():
        raise InputError(
            f"{path} is not a .npy or HDF5 file, nor an ESRI ASCII grid with ncols and nrows in "
            f"its first {HEADER_WITHIN} lines."
        )
    return header, first


def _count(path: Path, header: dict[str, tuple[int, str]], name: str) -> int:
    number, text = header[name]
    # With a thousands separator, 1.000 and 1,000 would pass for 1.
    value = None if re.fullmatch(r"\d{1,3}[.,]\d{3}", text) else parse_number(text)
    if value is None or value < 1 or not value.is_integer():
        raise InputError(
            f"{path}, line {number}: {name} {show(text)} must be a whole number above 0, with no "
            "thousands separator."
        )
    return int(value)


def _delimiter(path: Path, lines: list[str], first: int, columns: int) -> str:
    """The one that cuts the first row into numbers, as many as the header says if that can be."""
    line = next((line for line in lines[first:] if line.strip(_PADDING)[:1] not in ("", "#")), "")

    def fit(delimiter: str) -> tuple[bool, bool]:
        try:
            cells = [
                cell for _, row in split_rows(path, [line], 0, delimiter) for cell in row if cell
            ]
        except InputError:
            return False, False
        numeric = all(parse_number(cell) is not None or cell.lower() in _NO_DATA for cell in cells)
        return len(cells) == columns, numeric

    return max(reversed(DELIMITERS), key=fit)
