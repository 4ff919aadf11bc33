"""Groups the rows of a sweep's summary, and turns their values into places on an axis.

A row is a dictionary for one run, with its swept keys, its status and its findings. A swept value
may be a number, but also a formula, a list or a map's table.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

import hpc
from postprocess.figures.headings import symbol
from postprocess.theory.thresholds.ranges import SIZE, lengths_in_x

Row = dict[str, Any]


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    """The rows that share their values of these keys, under a label such as "μ = 0.5, D = 2"."""
    groups = defaultdict(list)
    for row in rows:
        groups[_label(row, keys)].append(row)
    return groups


def _label(row: Row, keys: Sequence[str]) -> str:
    values = {key: format(row[key], ".10g" if is_number(row[key]) else "") for key in keys}
    return ", ".join(f"{symbol(key)} = {value}" for key, value in values.items())


def has_value(row: Row, measure: str) -> bool:
    """Whether a run has a number for the measure. What a diverged run measured is no result."""
    is_about_the_run = measure in ("time", "seconds")
    return is_number(row.get(measure)) and (is_about_the_run or row.get("status") != "diverged")


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def verdicts(row: Row) -> list[str]:
    """The words that describe how a run ended: its outcome and its regime."""
    return [name for name in (row["outcome"], row.get("regime")) if name]


def as_spelled(typed: str, rows: list[Row]) -> str:
    """The column or the outcome of that name, in any letter case. A parameter needs no prefix."""
    names = {name for row in rows for name in (*row, *verdicts(row))}
    return hpc.match_key(typed, names)


def with_share(
    rows: list[Row], column: str, word: str, matches: Callable[[Any], bool]
) -> tuple[list[Row], str]:
    """Adds a column that is 1 where `column` matches and 0 elsewhere, so that its mean over seeds
    is a share of the runs. Returns the rows, and that column's name."""
    label = f"share of runs with the {column} {word}"
    return [row | {label: float(matches(row.get(column)))} for row in rows], label


def with_lengths(rows: list[Row]) -> list[Row]:
    """With each swept domain size replaced by its length in x, if all have one shape."""
    lengths = lengths_in_x([row[SIZE] for row in rows])
    return [row | {SIZE: length} for row, length in zip(rows, lengths, strict=True)]


def of_one_kind(rows: list[Row], key: str) -> list[Row]:
    """An axis has either numbers or words. If some values are formulas or maps, all become
    words."""
    if all(is_number(row[key]) for row in rows):
        return rows
    return [row | {key: f"{row[key]:.10g}"} if is_number(row[key]) else row for row in rows]


def axis_position(value: Any) -> Any:
    """A number as it is, and anything else as the label of a tick."""
    if isinstance(value, dict):  # On one line, a map's keys would run into the next label.
        value = "\n".join(f"{key} = {entry}" for key, entry in value.items())
    return value if is_number(value) else str(value).replace("$", r"\$")


def axis_scale(rows: list[Row], key: str) -> str:
    """Logarithmic if the values are spaced more evenly that way, over a factor of 20 or more."""
    values = np.unique([row[key] for row in rows])
    if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return "linear"
    linear, log = (
        np.std(gaps) / np.mean(gaps) for gaps in (np.diff(values), np.diff(np.log(values)))
    )
    return "log" if log < linear else "linear"


def without_keys(case: Row, keys: list[str]) -> Row:
    """The case without these dotted keys: a heading must not give one point's values for all."""
    return case | {
        table: {name: value for name, value in given.items() if f"{table}.{name}" not in keys}
        for table, given in case.items()
        if isinstance(given, dict)
    }
