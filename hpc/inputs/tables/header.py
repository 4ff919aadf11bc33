"""Finds the line of a table that names its columns."""

import re
from collections.abc import Callable, Sized
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from hpc.inputs.numbers import parse_number
from hpc.inputs.tables.rows import DELIMITERS, HEADER_WITHIN, is_comment, split_rows

_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]")


class Header(NamedTuple):
    line: int  # from 0
    delimiter: str
    cells: list[str]


def find_header(path: Path, lines: list[str], known: Callable[[list[str]], Sized]) -> Header:
    """A line that has the most known names.

    A title may have the columns' names in it too, but is not followed by numbers.
    """
    counted = []
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        text, found = line[:10_000].lstrip("# "), []
        for delimiter in DELIMITERS:
            plain = _UNIT.sub("", text) if delimiter == " " else text
            for _, cells in split_rows(path, [plain], 0, delimiter):
                found.append((len(known(column_names(cells))), Header(index, delimiter, cells)))
        counted += [max(found, key=lambda each: each[0])] if found else []
    most = max((count for count, _ in counted), default=0)
    if not most:
        return Header(0, ",", [])
    candidates = [header for count, header in counted if count == most]
    candidates = [
        each
        for each in candidates
        if not any(_is_row_of(above, each, known) for above in candidates)
    ]
    for (index, delimiter, cells), (following, *_) in pairwise(candidates):
        between = split_rows(path, lines[:following], index + 1, delimiter)
        values = (cell for _, row in between if row and not is_comment(row) for cell in row)
        if sum(parse_number(cell) is not None for cell in values) > 1:
            return Header(index, delimiter, cells)
    return candidates[-1]


def _is_row_of(header: Header, row: Header, known: Callable[[list[str]], Sized]) -> bool:
    """A label in a row may happen to be a known name. It has a number under one, though."""
    if not (header.line < row.line and header.delimiter == row.delimiter):
        return False
    under = zip(header.cells, row.cells, strict=False)
    return len(header.cells) == len(row.cells) and any(
        parse_number(cell) is not None and len(known(column_names([name]))) for name, cell in under
    )


def column_names(cells: list[str]) -> list[str]:
    """A unit in brackets is no part of a name, nor one whose bracket R has made two dots."""
    names = [_UNIT.sub("", cell).partition("..")[0].strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names
