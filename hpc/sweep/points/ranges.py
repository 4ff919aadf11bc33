"""The ranges that a [sweep] table may give a key: spaced values, or two ends to be bisected."""

import re
from array import array
from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hpc.case.schema import Section
from hpc.case.values import Count, Number
from hpc.inputs import decimals

MOST_POINTS = 1_000_000


class Range(Section):
    """Evenly spaced values, as in `{ from = 0.2, to = 0.8, count = 4 }`."""

    start: Number = Field(alias="from")
    to: Number
    count: Annotated[Count, Field(ge=1, le=MOST_POINTS)] | None = None
    step: Number | None = None
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.count is None) == (self.step is None):
            raise ValueError("a range needs either count or step")
        if self.scale == "log" and not (self.count and self.start * self.to > 0):
            raise ValueError("a log range needs a count, and ends of one sign that are not 0")
        leads_there = self.step and 0 <= (self.to - self.start) / self.step < MOST_POINTS
        if self.count is None and not leads_there:
            raise ValueError(
                f"step must lead from the start to the end in under {MOST_POINTS} values"
            )
        return self

    def __len__(self) -> int:
        start, to, step = (Fraction(repr(each or 0)) for each in (self.start, self.to, self.step))
        return self.count or (to - start) // step + 1

    def values(self) -> Sequence[float]:
        """Worked out in decimals, so that 0.3 is the 0.3 of a list, or of a range refined later."""
        if self.scale == "log":
            spaced = np.geomspace(self.start, self.to, self.count or 1)
            return array("d", (float(f"{value:.12g}") for value in spaced))
        start, to = Fraction(repr(self.start)), Fraction(repr(self.to))
        step = (
            Fraction(repr(self.step)) if self.step else (to - start) / max(1, (self.count or 1) - 1)
        )
        return array("d", (float(start + index * step) for index in range(len(self))))


def _as_word(given: Any) -> str:
    """`border_of` as the summary writes it. A lattice game's 11 may be typed as a number, and
    survivors as a list."""
    return "+".join(map(str, given)) or "none" if isinstance(given, list | tuple) else str(given)


class Bisection(Section):
    """A range is halved toward the place where the summary's `column` stops being `border_of`."""

    start: Number = Field(alias="from")
    to: Number
    border_of: Annotated[str, BeforeValidator(_as_word), Field(min_length=1)]
    column: str = "outcome"
    halvings: Annotated[Count, Field(ge=0, le=30)] = 6
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _has_a_middle(self) -> Self:
        if self.start == self.to:
            raise ValueError("a range that is bisected needs two different ends")
        if self.scale == "log" and self.start * self.to <= 0:
            raise ValueError("a log range needs ends of one sign that are not 0")
        return self

    @model_validator(mode="after")
    def _has_two_sides(self) -> Self:
        if self.column.lower() == "status":
            raise ValueError("a run that diverges takes no side, so status cannot be bisected by")
        return self


class BisectedRange(Bisection):
    """A Bisection with its key, and with what follows from the rest of the case."""

    key: str
    # Where the key is domain.size:
    cell: float | None = None  # A length must be a whole number of these.
    shape: tuple[float, ...] = ()  # The sides keep these proportions.

    def values(self) -> Sequence[Any]:
        """The two ends, which are run first."""
        return [self.as_typed(self.start), self.as_typed(self.to)]

    def as_typed(self, value: float) -> float | list[float]:
        """The key's value for a number in the range. For a domain's size, that is a list of its
        sides."""
        others = (self._in_cells(value * side / self.shape[0]) for side in self.shape[1:])
        return [value, *others] if self.shape else value

    def matches(self, word: str) -> bool:
        """Whether an entry of the summary is `border_of`. Survivors may be named in any order."""
        ours, theirs = (re.findall(r"[^+\s]+", each.lower()) for each in (self.border_of, word))
        return sorted(ours) == sorted(theirs)

    def _in_cells(self, length: float) -> float:
        if not self.cell:
            return length
        return float(f"{max(1, round(length / self.cell)) * self.cell:.12g}")

    def _in_proportion(self, length: float) -> float:
        """Where the spacing is left open, square cells must still divide both sides. If rounding
        has cost them their exact proportion, this is a nearby length that has it."""
        if self.cell or len(self.shape) < 2:
            return length
        first, second = map(decimals.as_typed, self.shape)
        other = decimals.as_typed(length * self.shape[1] / self.shape[0])
        if other * first == decimals.as_typed(length) * second:
            return length
        parts = (second / first).denominator
        return float(parts * Fraction(f"{length / parts:.8g}"))

    def middle(self, one: float, other: float) -> float:
        """The geometric mean on a log scale, and otherwise the exact mean of the two decimals."""
        if self.scale == "log":
            return float(f"{np.sign(one) * np.sqrt(one * other):.12g}")
        return float((Fraction(repr(one)) + Fraction(repr(other))) / 2)

    def next_value(self, one: float, other: float) -> float | None:
        """The value to run between these two. None if there is none, as between consecutive whole
        numbers."""
        value = self.middle(one, other)
        value = round(value) if isinstance(one, int) else self._in_cells(value)
        value = self._in_proportion(value)
        return None if value in (one, other) else value
