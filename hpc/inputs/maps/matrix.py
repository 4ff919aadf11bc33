"""Reads a map from a CSV file or a sheet: a row of numbers on each line."""

from contextlib import suppress
from itertools import chain, dropwhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps import plain_rows
from hpc.inputs.maps.georeference import Axis, Georeference
from hpc.inputs.maps.source import Source, of_array
from hpc.inputs.messages import show
from hpc.inputs.numbers import BadCell, NumberReader, parse_number
from hpc.inputs.tables.rows import (
    DELIMITERS,
    HEADER_WITHIN,
    MISSING,
    first_cells,
    is_comment,
    read_lines,
    split_rows,
)
from hpc.inputs.tables.workbook import is_workbook

Rows = list[tuple[int, list[str]]]  # each with its line

_WHICH_WAY_UP = (
    "does not say which way up it is. Taking its first line as the northernmost row; give "
    'first_row = "north" or "south" to be sure.'
)


def open_matrix(path: Path, head: list[str], wanted: tuple[int, int] | None) -> Source:
    """`head` is its first lines. The grid's shape, if it must have that, settles doubts."""
    if path.stat().st_size > plain_rows.LARGE and (found := _large(path, head, wanted)):
        return found
    values, georeference = _read(path, wanted)
    return of_array(values, georeference, None if georeference.y.step else "north")


def _large(path: Path, head: list[str], wanted: tuple[int, int] | None) -> Source | None:
    """None unless it has numbers alone."""
    delimiter = _delimiter(head[:1])
    cells = [cell.strip() for cell in head[0].split(delimiter.strip(" ") or None)]
    if len(cells) < 2 or not all(map(_is_value, cells)) or is_workbook(path):
        return None
    top = np.array(list(map(parse_number, cells[1:])), float)
    if not wanted and cells[0] in ("", "0") and (Axis.through(top) or Axis.through(-top)):
        return None  # These may be labels.
    rows = plain_rows.PlainRows(path, 0, delimiter.strip(" ") or None)
    if wanted not in (None, shape := (rows.count, len(cells))) or not rows.is_plain:
        return None
    read = rows.reader(len(cells), lambda values: values, lambda: _read(path, shape)[0][::-1])
    return Source(shape, read, Georeference(unsure_side=_WHICH_WAY_UP), "north").upside_down()


def _read(path: Path, wanted: tuple[int, int] | None) -> tuple[NDArray, Georeference]:
    """Row 0 is the southernmost."""
    lines = read_lines(path, _has_numbers)
    delimiter = _delimiter(lines[: 2 * HEADER_WITHIN])
    rows = [
        (number, cells)
        for number, cells in split_rows(path, lines, 0, delimiter)
        if lines[number - 1].strip() and not is_comment(cells)
    ]
    body = list(dropwhile(lambda row: not _is_data(row[1]), rows))
    if not body:
        raise InputError(
            f"{path} is no kind of map that herdsim knows. As a matrix, it has no row of numbers."
        )
    above = rows[: len(rows) - len(body)]
    body = _without_row_names(body, above[-1][1] if above else [])
    (line, (corner, *top)), *below = body = _trimmed(body, wanted)
    if parse_number(corner) is None and ((len(body), 1 + len(top)) != wanted or corner):
        with suppress(InputError):
            if labelled := _by_its_labels(_numbers(path, [(line, ["", *top]), *below])):
                return labelled
    values = _numbers(path, body)
    has_room = values[1:].shape == wanted if wanted else min(values.shape) > 2
    has_header = has_room and np.array_equal(values[0], range(1 + len(top)))  # pandas' counts
    return values[int(has_header) :][::-1], Georeference(unsure_side=_WHICH_WAY_UP)


def _has_numbers(sheet: list[str]) -> bool:
    """Unlike one of notes."""
    rows = (first_cells(line, "\t") for line in sheet[:HEADER_WITHIN])
    return any(sum(parse_number(cell) is not None for cell in cells) > 1 for cells in rows)


def _is_value(cell: str) -> bool:
    return parse_number(cell) is not None or cell.casefold() in MISSING


def _is_data(cells: list[str]) -> bool:
    """Unlike a title or a header. Its first cell may be the row's name."""
    if _is_value(cells[0]) and all(map(_is_value, cells[1:])):
        return True
    numbers = sum(parse_number(cell) is not None for cell in cells[1:])
    return 2 * numbers >= len(cells) or (any(cells[1:]) and all(map(_is_value, cells[1:])))


def _delimiter(lines: list[str]) -> str:
    """The one that cuts these lines into the fewest cells that are not numbers."""

    def faults(delimiter: str) -> tuple[float, int]:
        cells = [cell for line in lines if line.strip() for cell in first_cells(line, delimiter)]
        return sum(not _is_value(cell) for cell in cells) / max(1, len(cells)), -len(cells)

    return min(DELIMITERS, key=faults)


def _without_row_names(body: Rows, header: list[str]) -> Rows:
    """R gives their column an empty header, or none."""
    firsts = [cells[0] for _, cells in body]
    is_headed = len(header) > 1 and all(header[1:])
    counted = firsts in ([str(n + start) for n in range(len(body))] for start in (0, 1))
    by_header = is_headed and (not header[0] or len(header) == len(body[0][1]) - 1) and counted
    if by_header or (len(body) > 1 and not any(map(_is_value, firsts))):
        return [(number, cells[1:]) for number, cells in body]
    return body


def _trimmed(body: Rows, wanted: tuple[int, int] | None) -> Rows:
    """Without the empty rows and columns that a spreadsheet adds, if that makes it fit. Otherwise
    they are cells with no data."""
    if not wanted:
        return body
    filled = [row for row in body if any(row[1])]
    if len(body) > wanted[0] == len(filled):
        body = filled
    used = [index for _, cells in body for index, cell in enumerate(cells) if cell] or [0]
    first = min(used) if max(used) - min(used) + 1 == wanted[1] else 0
    if max(used) >= first + wanted[1]:
        return body
    return [(number, cells[first : first + wanted[1]]) for number, cells in body]


def _numbers(path: Path, body: Rows) -> NDArray:
    (first, width), values = (body[0][0], len(body[0][1])), []
    reader = NumberReader(lambda: chain.from_iterable(cells for _, cells in body), list(MISSING))
    for number, cells in body:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number} has {len(cells)} values, and line {first} has {width}."
            )
        try:
            values.append(reader.read(cells))
        except BadCell as bad:
            raise InputError(
                f"{path}, line {number}: {show(cells[bad.index])} {bad.problem}."
            ) from None
    return np.array(values)


def _by_its_labels(values: NDArray) -> tuple[NDArray, Georeference] | None:
    """pandas puts numbers along the top and the side: counts, or coordinates."""
    top, side, inside = values[0, 1:], values[1:, 0], values[1:, 1:]
    if not inside.size:
        return None
    steps = [1 if labels[-1] >= labels[0] else -1 for labels in (side, top)]
    y, x = (Axis.through(labels[::step]) for labels, step in zip((side, top), steps, strict=True))
    if not (x and y):
        return None
    if all(labels[0] in (0, 1) and (np.diff(labels) == 1).all() for labels in (side, top)):
        return inside[::-1], Georeference(unsure_side=_WHICH_WAY_UP)
    return (inside[:: steps[0], :: steps[1]], Georeference(x, y)) if x.step and y.step else None
