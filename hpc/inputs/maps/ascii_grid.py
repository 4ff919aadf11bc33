"""Reads an ESRI ASCII grid, also one that has been through a spreadsheet."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps import plain_rows
from hpc.inputs.maps.crs import crs_beside
from hpc.inputs.maps.georeference import Axis, Georeference
from hpc.inputs.maps.no_data import is_no_data
from hpc.inputs.maps.source import Source, of_array
from hpc.inputs.messages import show
from hpc.inputs.numbers import BadCell, NumberReader, could_be_thousands, parse_number
from hpc.inputs.tables.rows import DELIMITERS, HEADER_WITHIN, is_comment, read_lines, split_rows

_ENTRY = re.compile(
    r"(ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata)"
    r"(?:[_ ]value)?[\s,;=:|]+(.*)",
    re.IGNORECASE,
)
_PADDING = " \t,;|"
_NOT_A_NUMBER = ("nan", "-nan", "na", "-nan(ind)", "1.#qnan", "-1.#qnan", "-1.#ind")  # and Windows'
_SAMPLE = 1000  # cells that show the delimiter

Header = dict[str, tuple[int, str]]  # each entry's line and text


def is_ascii_grid(path: Path, head: list[str]) -> bool:
    """`head` is its first lines."""
    return path.suffix.lower() == ".asc" or any(map(_entry, head))


def open_ascii_grid(path: Path, head: list[str]) -> Source:
    header, first = _read_header(path, head)
    rows, columns = (_count(path, header, name) for name in ("nrows", "ncols"))
    georeference = replace(_georeference(header, rows, columns), crs=crs_beside(path))
    if path.stat().st_size > plain_rows.LARGE:
        marker, _ = _no_data(path, header)
        whole = f"{marker:.0f}" if marker is not None and marker.is_integer() else ""
        lines = plain_rows.PlainRows(path, first, None, whole)
        if lines.is_plain and lines.count == rows:
            marked = partial(_marked, marker=marker, has_exact=lines.has_sought)
            read = lines.reader(columns, marked, partial(read_ascii_grid, path))
            return Source((rows, columns), read, georeference).upside_down()
    return of_array(read_ascii_grid(path)[::-1], georeference)


def read_ascii_grid(path: Path) -> NDArray[np.float64]:
    """The northernmost row first. Lines may break anywhere."""
    lines = read_lines(path)
    header, first = _read_header(path, lines)
    rows, columns = (_count(path, header, name) for name in ("nrows", "ncols"))
    marker, words = _no_data(path, header)
    delimiter = _delimiter(path, lines, first, rows * columns, words)

    def every_cell() -> Iterator[str]:
        # Without a comma, no mark is in doubt, and a second pass over a large file is spared.
        if any("," in line for line in lines[first:]):
            for _, cells in _filled_lines(path, lines, first, delimiter):
                yield from cells

    reader = NumberReader(every_cell, words)
    found: dict[int, NDArray] = {}
    for number, cells in _filled_lines(path, lines, first, delimiter):
        try:
            found[number] = reader.read(cells)
        except BadCell as bad:
            raise InputError(
                f"{path}, line {number}: {show(cells[bad.index])} {bad.problem}."
            ) from None
    lengths = {number: len(values) for number, values in found.items()}
    if (total := sum(lengths.values())) != rows * columns:
        odd = [number for number, length in lengths.items() if length != columns]
        where = (
            f"line {odd[0]} has {lengths[odd[0]]}"
            if 0 < len(odd) < len(lengths) or len(odd) == rows
            else f"they end at line {max(found, default=first)}"
        )
        raise InputError(
            f"{path} has {total} values, where its header says {rows} rows of {columns}; {where}."
        )
    values = np.concatenate(list(found.values()))
    return _marked(values, marker, bool((values == marker).any())).reshape(rows, columns)


def _marked(values: NDArray, marker: float | None, has_exact: bool) -> NDArray:
    """With NaN for no data. `has_exact` says whether the marker itself is anywhere in the file."""
    if marker is not None:
        # A grid of integers holds its marker unrounded, and the integers next to it are data.
        of_integers = marker.is_integer() and abs(marker) <= 2**32 and has_exact
        values[values == marker if of_integers else is_no_data(values, marker)] = np.nan
    return values


def _filled_lines(
    path: Path, lines: list[str], first: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    for number, cells in split_rows(path, lines, first, delimiter):
        while cells and not cells[-1]:
            cells.pop()
        if cells and not is_comment(cells):
            yield number, cells


def _no_data(path: Path, header: Header) -> tuple[float | None, tuple[str, ...]]:
    """The number that marks a cell with no data, and the words that do."""
    number, text = header.get("nodata", (0, "-9999"))  # the format's default
    if (marker := parse_number(text)) is not None or text.lower() in _NOT_A_NUMBER:
        return marker, _NOT_A_NUMBER
    try:  # -inf, or the lowest double rounded to beyond itself
        return float(text.replace(",", ".")), (*_NOT_A_NUMBER, text.lower())
    except ValueError:
        raise InputError(
            f"{path}, line {number}: NODATA_value {show(text)} must be a number."
        ) from None


def _georeference(header: Header, rows: int, columns: int) -> Georeference:
    given, doubts = {}, []
    for name, (number, text) in header.items():
        if name in ("ncols", "nrows", "nodata"):
            continue
        value = None if could_be_thousands(text) else parse_number(text)
        if value is None or (name in ("cellsize", "dx", "dy") and value <= 0):
            doubts.append(
                f"has {name} {show(text)} on line {number}, which is not understood, so its place "
                "and cell size are not fully checked."
            )
        else:
            given[name.replace("centre", "center")] = value

    def axis(name: str, cells: int) -> Axis:
        step, corner = given.get(f"d{name}", given.get("cellsize")), given.get(f"{name}llcorner")
        by_corner = corner + step / 2 if step and corner is not None else None
        return Axis(cells, given.get(f"{name}llcenter", by_corner), step)

    return Georeference(axis("x", columns), axis("y", rows), tuple(doubts))


def _entry(line: str) -> re.Match[str] | None:
    return _ENTRY.fullmatch(line[:1000].replace('"', "").strip(_PADDING + "\u00a0\u200b"))


def _read_header(path: Path, lines: list[str]) -> tuple[Header, int]:
    """Also the index of the line after it. A title is passed over."""
    header: Header = {}
    first = 0
    for number, line in enumerate(lines[:HEADER_WITHIN], 1):
        if entry := _entry(line):
            if (name := entry[1].lower()) in header:
                raise InputError(f"{path}, line {number}: {entry[1]} is given twice. Remove one.")
            header[name], first = (number, entry[2]), number
    if not {"ncols", "nrows"} <= header.keys():
        raise InputError(
            f"{path} is not an ESRI ASCII grid with ncols and nrows in its first {HEADER_WITHIN} "
            "lines."
        )
    return header, first


def _count(path: Path, header: Header, name: str) -> int:
    number, text = header[name]
    # With a thousands separator, 1.000 and 1,000 would pass for 1.
    value = None if re.fullmatch(r"\d{1,3}[.,]\d{3}", text) else parse_number(text)
    if value is None or value < 1 or not value.is_integer():
        raise InputError(
            f"{path}, line {number}: {name} {show(text)} must be a whole number above 0, with no "
            "thousands separator."
        )
    return int(value)


def _delimiter(path: Path, lines: list[str], first: int, total: int, words: tuple[str, ...]) -> str:
    """The one that cuts the text into numbers, as many as the header says if that can be."""

    def cut(delimiter: str, most: int | None = None) -> Iterator[str]:
        try:
            filled = _filled_lines(path, lines, first, delimiter)
            yield from islice((cell for _, cells in filled for cell in cells if cell), most)
        except InputError:
            yield '"'

    def share_of_numbers(delimiter: str) -> float:
        sample = list(cut(delimiter, _SAMPLE))
        numbers = sum(parse_number(cell) is not None or cell.lower() in words for cell in sample)
        return numbers / max(1, len(sample))

    present = [d for d in DELIMITERS if d == " " or any(d in line for line in lines[first:])]
    shares = {delimiter: share_of_numbers(delimiter) for delimiter in present}
    *others, last = (d for d in present if shares[d] == max(shares.values()))
    return next((d for d in others if sum(1 for _ in cut(d)) == total), last)
