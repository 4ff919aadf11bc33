"""Reads a map from a CSV file or a sheet: a row of numbers on each line."""

from contextlib import suppress
from functools import cache
from itertools import dropwhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps import plain_rows
from hpc.inputs.maps.georeference import Axis, Georeference
from hpc.inputs.maps.source import Side, Source, Window
from hpc.inputs.maps.tiles import Tiles, band
from hpc.inputs.messages import show
from hpc.inputs.numbers import BadCell, parse_number, read_numbers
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

Shape = tuple[int, int]


def open_matrix(path: Path, head: list[str], wanted: Shape | None) -> Source:
    """`head` is its first lines. The grid's shape, if it must have that, settles doubts."""
    if path.stat().st_size > plain_rows.LARGE and (found := _large(path, head, wanted)):
        return found
    values, georeference = _read(path, wanted)
    first_row: Side | None = None if georeference.y.step else "north"
    return Source(values.shape, values.__getitem__, georeference, first_row)


def _large(path: Path, head: list[str], wanted: Shape | None) -> Source | None:
    """None unless it has numbers alone."""
    delimiter = _delimiter(head[:1]).strip(" ") or None
    cells = [cell.strip() for cell in head[0].split(delimiter)]
    if len(cells) < 2 or not all(map(_is_value, cells)) or is_workbook(path):
        return None
    top = np.array(list(map(parse_number, cells[1:])), float)
    if not wanted and cells[0] in ("", "0") and (Axis.through(top) or Axis.through(-top)):
        return None  # These may be labels.
    starts = plain_rows.row_starts(path)
    if wanted not in (None, shape := (len(starts), len(cells))) or not starts:
        return None

    @cache
    def whole() -> NDArray:
        """This knows every spelling, and names what is wrong."""
        if (values := _read(path, shape)[0]).shape != shape:
            raise ValueError("it has lines that are not rows of the map. Remove them")
        return values[::-1]

    def rows_in(window: Window) -> NDArray:
        values = plain_rows.read_rows(path, starts[window[0]], delimiter)
        return whole()[window] if values is None or values.shape[1] != shape[1] else values

    return Source(shape, Tiles(shape, band(shape), rows_in).read, first_row="north").flipped()


def _read(path: Path, wanted: Shape | None) -> tuple[NDArray, Georeference]:
    """Row 0 is the southernmost."""
    text = read_lines(path, _has_numbers)
    rows = split_rows(path, text, 0, _delimiter(text[: 2 * HEADER_WITHIN]))
    rows = {n: row for n, row in rows.items() if text[n - 1].strip() and not is_comment(row)}
    if not (lines := list(dropwhile(lambda line: not _is_data(rows[line]), rows))):
        raise InputError(
            f"{path} is no kind of map that herdsim knows. As a matrix, it has no row of numbers."
        )
    header = [[], *rows.values()][len(rows) - len(lines)]
    width = min(len(rows[line]) for line in lines)
    if any(any(rows[line][width:]) for line in lines):
        odd = next(line for line in lines if len(rows[line]) != len(rows[lines[0]]))
        raise InputError(
            f"{path}, line {odd} has {len(rows[odd])} values, and line {lines[0]} has "
            f"{len(rows[lines[0]])}."
        )
    cells = np.array([rows[line][:width] for line in lines], object)
    cells = cells[:, int(_has_row_names(cells, header)) :]
    if wanted:
        cells, lines = _trimmed(cells, lines, wanted)
    if parse_number(corner := cells[0, 0]) is None and (cells.shape != wanted or corner):
        (inside := cells.copy())[0, 0] = ""
        with suppress(InputError):
            if labelled := _by_its_labels(_numbers(path, inside, lines)):
                return labelled
    values = _numbers(path, cells, lines)
    has_room = values[1:].shape == wanted if wanted else min(values.shape) > 2
    has_header = has_room and np.array_equal(values[0], range(values.shape[1]))  # pandas' counts
    return values[int(has_header) :][::-1], Georeference()


def _has_numbers(sheet: list[str]) -> bool:
    """Unlike one of notes."""
    rows = (first_cells(line, "\t") for line in sheet[:HEADER_WITHIN])
    return any(sum(map(_is_value, filter(None, cells))) > 1 for cells in rows)


def _is_value(cell: str) -> bool:
    """Also a spreadsheet's error, which must not pass for a heading or a row's name."""
    is_error = cell.startswith("#") and not is_comment([cell])
    return parse_number(cell) is not None or cell.casefold() in MISSING or is_error


def _is_data(cells: list[str]) -> bool:
    """Unlike a title or a header. Its first cell may be the row's name."""
    if _is_value(cells[0]) and all(map(_is_value, cells[1:])):
        return True
    numbers = sum(parse_number(cell) is not None for cell in cells[1:])
    return 2 * numbers >= len(cells) or (any(cells[1:]) and all(map(_is_value, cells[1:])))


def _delimiter(lines: list[str]) -> str:
    """The one that cuts these lines into the fewest cells that are not numbers."""

    def faults(delimiter: str) -> tuple[float, int]:
        cells = [
            cell for line in lines if line.strip() for cell in first_cells(line[:1000], delimiter)
        ]
        return sum(not _is_value(cell) for cell in cells) / max(1, len(cells)), -len(cells)

    return min(DELIMITERS, key=faults)


def _has_row_names(cells: NDArray, header: list[str]) -> bool:
    """R gives their column an empty header, or none."""
    names, (rows, columns) = cells[:, 0].tolist(), cells.shape
    is_headed = (
        len(header) > 1 and all(header[1:]) and (not header[0] or len(header) == columns - 1)
    )
    counted = names in ([str(n + start) for n in range(rows)] for start in (0, 1))
    return (is_headed and counted) or (min(rows, columns) > 1 and not any(map(_is_value, names)))


def _trimmed(cells: NDArray, lines: list[int], wanted: Shape) -> tuple[NDArray, list[int]]:
    """Without the empty rows and columns that a spreadsheet adds, if that makes it fit. Otherwise
    they are cells with no data."""
    rows, used = (np.flatnonzero((cells != "").any(axis)) for axis in (1, 0))
    if len(rows) == wanted[0]:
        cells, lines = cells[rows], [lines[row] for row in rows]
    last = max(used, default=0)
    first = used[0] if len(used) and last - used[0] + 1 == wanted[1] else 0
    return cells[:, first : first + wanted[1] if last < first + wanted[1] else None], lines


def _numbers(path: Path, cells: NDArray, lines: list[int]) -> NDArray:
    from pandas import factorize

    codes, texts = factorize(cells.ravel())  # Most maps repeat their values.
    filled = np.flatnonzero([text.casefold() not in MISSING for text in texts])
    values, typed = np.full(len(texts), np.nan), texts[filled].tolist()
    try:
        values[filled] = read_numbers(typed, typed)
    except BadCell as bad:
        line = lines[np.argmax(codes == filled[bad.index]) // cells.shape[1]]
        raise InputError(f"{path}, line {line}: {show(typed[bad.index])} {bad.problem}.") from None
    return values[codes].reshape(cells.shape)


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
        return inside[::-1], Georeference()
    return (inside[:: steps[0], :: steps[1]], Georeference(x, y)) if x.step and y.step else None
