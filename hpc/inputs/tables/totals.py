"""Finds the rows of a table that are labelled as totals, and refuses any that may be one."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import chain, filterfalse
from pathlib import Path

import numpy as np

from hpc.errors import InputError
from hpc.inputs.tables.rows import Rows

_SHAPE = r"(?i)\W*((grand|sub|column|overall)\W*)?(totals?|sums?|means?{})\W*(\(.*\)\W*)?"
_LABEL = re.compile(_SHAPE.format(""))  # in any column
_FIRST_LABEL = re.compile(_SHAPE.format(r"|averages?|avg|median|st(andard|d)?[. _]*dev\w*"))
# These may also be in the name of a plot or a person, as they surely are before a number.
_STATISTIC = re.compile(
    r"(?<![^\W_])((sub)?tota(ls?|le|ux)|sums?|means?|averages?|avg|median|count|min(imum)?"
    r"|max(imum)?|sd|std|sem|variance|st(andard|d)?[. _]*(dev|err)\w*|summe|gesamt\w*|somme|s[ou]ma"
    r"|mittelwert|durchschnitt|moyenne|promedio|m[eé\ufffd]dia)(?![^\W_]|\W?_?\d)",
    re.IGNORECASE,
)
_NUMERIC = re.compile(r"[\d.,eE+\-−]+")
_ROUNDING = 0.01  # the most that the rounding of its cells is taken to change a sum


def has_label(cells: Sequence[str]) -> bool:
    """Whether the row begins with a word such as Total or Mean."""
    return bool(_FIRST_LABEL.fullmatch(next(filter(None, cells), "")))


def find_totals(
    path: Path, rows: Rows, read: Sequence[int], data_words: Collection[str] | None
) -> list[int]:
    """The lines of the labelled rows. Refuses a row that is in doubt.

    `read` are the columns in use. `data_words` is None for settings, which may add up by design,
    and whose cells may be any word.
    """
    counts = Counter(filterfalse(_NUMERIC.fullmatch, chain.from_iterable(rows.values())))
    of_data = {word for word in counts if word.casefold() in (data_words or ())}
    # What most rows say is a property of the data, such as a method.
    rare = (word for word, count in counts.items() if count == 1 or 2 * count <= len(rows))
    words = {word for word in rare if _STATISTIC.search(word) or has_label([word])}
    labelled, doubtful, last = [], [], max(rows, default=0)
    for line, cells in rows.items() if words else ():
        if words.isdisjoint(cells) or not (of_data.isdisjoint(cells) or has_label(cells)):
            continue
        first = next(filter(None, cells))
        unread = (cell for index, cell in enumerate(cells) if index not in read)
        found = words.intersection(unread if data_words is None else cells)
        if (first in words and has_label(cells)) or any(map(_LABEL.fullmatch, found)):
            labelled.append(line)
        elif first in found or (line == last and any(counts[word] == 1 for word in found)):
            doubtful.append(line)
    # Under a total, N and SE are hardly the names of plots.
    under = (line + 1 for line in labelled if line + 1 in rows)
    doubtful += [line for line in under if rows[line][0].casefold() in ("n", "se", "var")]
    if data_words is not None:
        data = sorted(rows.keys() - labelled)
        sums = _are_sums([[rows[line][index] for index in read] for line in data])
        doubtful += [data[row] for row in sums if of_data.isdisjoint(rows[data[row]])]
    if doubtful:
        raise InputError(
            f"{path}, line {min(doubtful)} may be a total or another statistic of the other rows. "
            "If so, remove it or label it Total. If it is data, rename or move it."
        )
    return labelled


def _are_sums(table: list[list[str]]) -> list[int]:
    """The rows that add up all those above them; or, for the first, those below."""
    from pandas import Series, to_numeric

    if len(table) < 3:
        return []
    texts = Series([c.replace(",", ".").replace("−", "-") for row in table for c in row])
    values = to_numeric(texts, errors="coerce").to_numpy(float).reshape(len(table), -1)
    is_number = np.isfinite(values)

    def of_others(terms: np.ndarray) -> np.ndarray:
        return np.vstack([terms[1:].sum(axis=0), terms[:-1].cumsum(axis=0)])

    with np.errstate(all="ignore"):
        values = np.where(is_number, values, 0)
        agree = ~is_number | (abs(of_others(values) - values) <= _ROUNDING * abs(values))
    # A sum of two may be one by design, as in 1, 2, 3, 4, unless it ends the table.
    fewest = np.array([3] * (len(table) - 1) + [2])[:, None]
    shown = (values != 0) & (of_others(values != 0) >= fewest)
    shown[[0, -1]] &= table[0] != table[-1]  # A ring of vertices ends as it began.
    return np.flatnonzero(agree.all(axis=1) & (shown.sum(axis=1) > 1)).tolist()
