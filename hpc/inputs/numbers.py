"""Numbers as people type them: with a decimal point or comma, an exponent, or as a fraction."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from math import isfinite

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.tables.workbook import NEVER_CALCULATED
from hpc.inputs.text import odd_character

DECIMAL = r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d{1,4})?"
_NUMBER = re.compile(rf"({DECIMAL})(?:\s*/\s*({DECIMAL}))?", re.ASCII)
_PLAIN = re.compile(r"[0-9eE+.\- ]*")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_POINTED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_LONGEST = 400  # characters
_AMBIGUOUS = "is ambiguous. Use decimal points throughout, and no thousands separator"


def parse_number(typed: str) -> float | None:
    """None unless it is a finite number. A comma is a decimal comma."""
    text = typed.strip().replace("−", "-")
    if len(text) > _LONGEST or not (match := _NUMBER.fullmatch(text)):
        return None
    above, below = (part and part.replace(",", ".") for part in match.groups())
    with suppress(ZeroDivisionError, OverflowError):
        value = float(Fraction(above) / Fraction(below)) if below else float(above)
        return value if isfinite(value) else None
    return None


def could_be_thousands(typed: str) -> bool:
    return any(
        _COULD_BE_THOUSANDS.fullmatch(part.strip()) for part in typed.replace("−", "-").split("/")
    )


def _is_decimal_comma(typed: str) -> bool:
    return "," in typed and parse_number(typed) is not None and not could_be_thousands(typed)


def why_unreadable(cell: str) -> str | None:
    """If that is not for anything that its author sees in it."""
    if cell == NEVER_CALCULATED:
        return "is a formula with no saved result. Recalculate it in a spreadsheet, and save that"
    return odd[1] if (odd := odd_character(cell)) else None


class BadCell(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        self.index, self.problem = index, problem


def read_numbers(
    cells: Sequence[str], in_use: Sequence[str], others: Iterable[str] = ()
) -> NDArray[np.float64]:
    """Raises BadCell. All the cells `in_use` of a file, and its `others`, show what a point and a
    comma mean in it."""
    commas = "," in "".join(in_use) and any(map(_is_decimal_comma, in_use))
    commas_anywhere = commas or any(map(_is_decimal_comma, others))
    if not commas_anywhere and _PLAIN.fullmatch(" ".join(cells)):
        with suppress(ValueError):
            if np.isfinite(values := np.array(cells, float)).all():
                return values
    numbers = list(map(parse_number, cells))
    pointed = (cell for cell in in_use if "." in cell and not _POINTED_THOUSANDS.fullmatch(cell))
    is_mixed = commas and any(parse_number(cell) is not None for cell in pointed)
    for index, cell in enumerate(cells):
        if numbers[index] is None:
            wanted = "must be a finite number, with no thousands separator"
            raise BadCell(index, why_unreadable(cell) or wanted)
        if "," in cell and (is_mixed or (not commas and could_be_thousands(cell))):
            raise BadCell(index, _AMBIGUOUS)
        if commas_anywhere and _POINTED_THOUSANDS.fullmatch(cell):
            raise BadCell(index, _AMBIGUOUS)
    return np.array(numbers, float)
