"""Finds the line of a table that names its columns."""

import re
from collections.abc import Callable, Sized
from itertools import pairwise
from typing import NamedTuple

from hpc.inputs.numbers import parse_number
from hpc.inputs.tables.rows import DELIMITERS, HEADER_WITHIN, first_cells, is_comment

_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]")
_FORMULA = re.compile(r"\S\s+[-+*/^<>]+\s+\S")  # Its names may be those of columns.


class Header(NamedTuple):
    line: int  # from 0
    delimiter: str
    cells: list[str]


def find_header(lines: list[str], known: Callable[[list[str]], Sized]) -> Header:
    """A line that has the most known names.

    A title or a row may have them too, but the header is the first with numbers under them.
    """

    def count(cells: list[str]) -> int:
        return len(known(column_names(cells)))

    def cut(index: int, delimiter: str) -> Header:
        text = lines[index][:10_000].lstrip("# ")
        if delimiter == " ":
            text = "" if _FORMULA.search(text := _UNIT.sub("", text)) else text
        return Header(index, delimiter, first_cells(text, delimiter))

    best = [
        max((cut(index, delimiter) for delimiter in DELIMITERS), key=lambda h: count(h.cells))
        for index in range(min(len(lines), HEADER_WITHIN))
    ]
    if not (most := max((count(header.cells) for header in best), default=0)):
        return Header(0, ",", [])
    candidates = [header for header in best if count(header.cells) == most]
    for header, following in pairwise(candidates):
        for line in lines[header.line + 1 : following.line + 1]:
            row = first_cells(line, header.delimiter)
            under = (c for name, c in zip(header.cells, row, strict=False) if count([name]))
            is_row = len(row) >= len(header.cells) and not is_comment(row)
            if is_row and any(parse_number(cell) is not None for cell in under):
                return header
        # A title would have the same names. A row of formulas need not.
        is_other = known(column_names(header.cells)) != known(column_names(following.cells))
        if is_other and len(column_names(row)) == len(column_names(header.cells)):
            return header
    # It may be repeated further down.
    return next(header for header in candidates if header[1:] == candidates[-1][1:])


def column_names(cells: list[str]) -> list[str]:
    """A unit in brackets is no part of a name, nor one whose bracket R has made two dots."""
    names = [_UNIT.sub("", cell).partition("..")[0].strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names
