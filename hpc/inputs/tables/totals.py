"""Finds the rows of a table that sum up other rows: totals, means and the like."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal
from itertools import chain, filterfalse

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.numbers import parse_number

Statistic = Callable[[NDArray], float]

_TOTAL = r"(?:sub-?)?tota(?:ls?|le|ux|al)|sums?|summe|somme|suma|soma|gesamt\w*|σ|∑"
_MEAN = r"means?|averages?|avg|mittelwert|durchschnitt|moyenne|promedio|m[eé]dia"
_DEVIATION = r"st(?:andard|d)?[. _]*dev\w*"
_STATISTICS: dict[str, Statistic] = {
    _TOTAL: np.sum,
    _MEAN: np.mean,
    "median": np.median,
    f"{_DEVIATION}|sd|std": lambda values: values.std(ddof=1),
    r"st(?:andard|d)?[. _]*err\w*|sem?": lambda values: values.std(ddof=1) / len(values) ** 0.5,
    "variance|var": lambda values: values.var(ddof=1),
    "minimum|min": np.min,
    "maximum|max": np.max,
    "count|^n$": len,
}
_MENTION = re.compile(
    rf"(?<![^\W_])(?:{'|'.join(f'({words})' for words in _STATISTICS)})(?![^\W_])"
)
# Words that hardly name a plot or a person, as N, SE and Max do, with nothing else in their cell.
_LABEL = re.compile(
    rf"\W*(?:(?:grand|sub|column|overall)\W*)?(?:{_TOTAL}|{_MEAN}|median|{_DEVIATION})"
    r"\W*(?:\(.*\)\W*)?"
)
_NUMERIC = re.compile(r"[\d.,eE+\-−]+")
_FEWEST_SUMMED = 3  # Within a table, a row may be the sum of just two others by design.
_ROUNDING = 0.01  # the most that the rounding of all cells is taken to change a statistic


def has_label(cells: Sequence[str]) -> bool:
    """Whether the row begins with a word such as Total or Mean."""
    return bool(_LABEL.fullmatch(next(filter(None, cells), "").casefold()))


def find_totals(
    rows: Mapping[int, list[str]], read: Sequence[int], data_words: Collection[str]
) -> list[int]:
    """The lines of such rows. `read` are the columns in use.

    A word alone decides where it can hardly mean anything else. Otherwise, and where there is no
    word, the numbers must bear it out.
    """
    table, lines = list(rows.values()), list(rows)
    counts = Counter(filterfalse(_NUMERIC.fullmatch, chain.from_iterable(table)))
    # What most rows say is a property of the data, such as a method.
    named = {
        cell: list(_STATISTICS.values())[(word.lastindex or 1) - 1]
        for cell, count in counts.items()
        if (count == 1 or 2 * count <= len(table)) and (word := _MENTION.search(cell.casefold()))
    }
    totals = {cell for cell in named if named[cell] is np.sum and has_label([cell])}
    of_data = {cell for cell in counts if cell.casefold() in data_words}
    certain: set[int] = set()
    doubtful: dict[int, Statistic | None] = {}

    def is_certain(row: int, cells: list[str]) -> bool:
        if of_data.isdisjoint(cells) and (
            not totals.isdisjoint(cells) or any(cells[index] in named for index in read)
        ):
            return True
        first = next(filter(None, cells))
        if first not in named or counts[first] > 1:
            return first in totals
        # SD, say, counts under Mean where no plain data follow.
        return has_label(cells) or (
            row - 1 in certain and not any(map(named.keys().isdisjoint, table[row:]))
        )

    for row, cells in enumerate(table):
        if named.keys().isdisjoint(cells):
            if of_data.isdisjoint(cells):
                doubtful[row] = None
        elif is_certain(row, cells):
            certain.add(row)
        else:
            doubtful[row] = next(named[cell] for cell in cells if cell in named)
    found = _borne_out(table, read, certain, doubtful) if doubtful else certain
    return [lines[row] for row in found]


def _words(cells: list[str]) -> tuple[str, ...]:
    return tuple(filterfalse(_NUMERIC.fullmatch, cells))


def _borne_out(
    table: list[list[str]],
    read: Sequence[int],
    certain: set[int],
    doubtful: Mapping[int, Statistic | None],
) -> list[int]:
    """`certain`, and the doubtful rows that sum up their group or all rows above; or, for the first
    row, those below. One that names no statistic can only be a sum."""
    typed = [[cells[index] for index in read] for cells in table]
    values = np.array([[parse_number(cell) for cell in cells] for cells in typed], float)
    is_data = np.ones(len(table), bool)
    is_data[list(certain)] = False

    def sums_up(row: int, others: range, statistic: Statistic, fewest: int) -> bool:
        chosen = others.start + np.flatnonzero(is_data[others.start : others.stop])
        columns = np.flatnonzero(np.isfinite(values[row]))
        for column in columns:
            summed, value = chosen[np.isfinite(values[chosen, column])], values[row, column]
            if len(summed) < fewest:
                return False
            gap = abs(statistic(values[summed, column]) - value) - _half_unit(typed[row][column])
            if not gap <= _ROUNDING * abs(value):
                return False
            # A spreadsheet adds what its cells hold, which may have more digits than they show.
            hidden = [_half_unit(typed[other][column]) for other in summed]
            if gap > (sum(hidden) if statistic is np.sum else max(hidden)):
                return False
        return bool(np.count_nonzero(values[row, columns]) > 1)

    last, group = max(np.flatnonzero(is_data), default=0), 0
    labels = set(filter(any, map(_words, table[1:2])))
    sums, filled = np.zeros((2, len(read))), np.nan_to_num(values)  # of the group, and of all above
    with np.errstate(all="ignore"):
        for row, words in enumerate(map(_words, table)):
            spans = (range(group, row), range(row)) if row else (range(1, len(table)),)
            if statistic := doubtful.get(row):
                is_data[row] = not any(sums_up(row, span, statistic, 2) for span in spans)
            # A row that is labelled like the data is data. The rough test keeps this linear.
            elif row in doubtful and words not in labels and (not row or _near(sums, values[row])):
                fewest = 2 if row == last else _FEWEST_SUMMED
                is_data[row] = not any(sums_up(row, span, np.sum, fewest) for span in spans)
            if is_data[row]:
                if row and not is_data[row - 1]:
                    group, sums[0] = row, 0
                sums += filled[row]
                labels |= {words} if any(words) else set()
    return np.flatnonzero(~is_data).tolist()


def _near(sums: NDArray, values: NDArray) -> bool:
    """Whether the values could be one row of the sums, rounded to as little as one digit."""
    return not ((abs(sums - values) > 0.6 * abs(values)) & (values != 0)).any(axis=1).all()


def _half_unit(typed: str) -> float:
    """Of a number's last digit."""
    text = typed.replace(",", ".").replace("−", "-")
    return 0.0 if "/" in text else float(f"5e{int(Decimal(text).as_tuple().exponent) - 1}")
