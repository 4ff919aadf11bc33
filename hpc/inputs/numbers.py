"""Numbers as people type them: with a decimal point or comma, an exponent, or as a fraction."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from math import isfinite, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.tables.workbook import NEVER_CALCULATED
from hpc.inputs.text import odd_character

_DECIMAL = r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d{1,4})?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:\s*/\s*({_DECIMAL}))?", re.ASCII)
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


class _Marks(NamedTuple):
    """The decimal marks that a file shows."""

    points: bool
    commas: bool
    commas_anywhere: bool  # also in cells that are not read


class NumberReader:
    """For one file, whose cells show what a point and a comma mean in it.

    `every_cell` gives those that are read, and `other_cells` the rest.
    """

    def __init__(
        self,
        every_cell: Callable[[], Iterable[str]],
        missing: Sequence[str] = (),
        other_cells: Iterable[str] = (),
    ) -> None:
        self._every_cell, self._missing, self._other_cells = every_cell, missing, other_cells

    def read(self, cells: Sequence[str]) -> NDArray[np.float64]:
        """Raises BadCell. A cell that is one of `missing`, in any letter case, is NaN."""
        for index, cell in enumerate(cells if self._marks.commas_anywhere else ()):
            if _POINTED_THOUSANDS.fullmatch(cell):
                raise BadCell(index, _AMBIGUOUS)
        if _PLAIN.fullmatch(" ".join(cells)):
            with suppress(ValueError):
                if np.isfinite(values := np.array(cells, float)).all():
                    return values
        return np.array([self._one(index, cell) for index, cell in enumerate(cells)])

    def _one(self, index: int, cell: str) -> float:
        if (value := parse_number(cell)) is None:
            if cell.lower() in self._missing:
                return nan
            wanted = "must be a finite number, with no thousands separator"
            raise BadCell(index, why_unreadable(cell) or wanted)
        marks = self._marks
        if "," in cell and (marks.points or (not marks.commas and could_be_thousands(cell))):
            raise BadCell(index, _AMBIGUOUS)
        return value

    @cached_property
    def _marks(self) -> _Marks:
        points = commas = False
        for cell in self._every_cell():
            if not points and "." in cell:
                points = parse_number(cell) is not None
            commas = commas or _is_decimal_comma(cell)
        return _Marks(points, commas, commas or any(map(_is_decimal_comma, self._other_cells)))
