"""Shows the borders that a sweep found by bisection.

A *border* is a row of borders.csv. It has the value at which the outcome changes, the ends `inside`
and `outside` of the last bracket, and a `message` if it is in doubt.
"""

from typing import Any

from matplotlib.axes import Axes

import hpc
from postprocess.errors import Unanswerable
from postprocess.figures.headings import symbol
from postprocess.figures.sweep.rows import Row, as_spelled, with_share, without_keys
from postprocess.reading.sweep_folder import SweepTable, bisection_of

BISECTION = "its bisection"  # the column that has the whole border, in a row that stands for one


def is_found(border: Row) -> bool:
    return border["border"] is not None and border["message"] != hpc.UNFINISHED


def _side(border: Row) -> str:
    """On which side of the border the outcome that was sought occurs."""
    return "above" if border["inside"] > border["outside"] else "below"


def require_a_border(borders: list[Row]) -> None:
    if not any(map(is_found, borders)):
        raise Unanswerable(
            f"{hpc.option('kind', 'borders')} needs a sweep that has finished a bisection, and "
            "found a border."
        )


def with_share_inside(
    sweep: SweepTable, rows: list[Row], measure: str | None, is_default: bool
) -> tuple[list[Row], str | None]:
    """If the measure is the outcome that was sought, adds the share of runs that have it. That is
    also the default measure of a single bisection. Returns the rows and the measure."""
    wanted = bisection_of(sweep)
    if not (wanted and (wanted.matches(measure) if measure else is_default)):
        return rows, measure
    column = as_spelled(wanted.column, rows)
    return with_share(rows, column, wanted.border_of, lambda word: wanted.matches(word or "none"))


def as_sweep_of_borders(sweep: SweepTable, borders: list[Row]) -> tuple[SweepTable, str]:
    """A sweep with a row for each bisection, whose measure is the border; and that measure's name.
    It can then be drawn as any curve."""
    borders = [row if is_found(row) else row | {"border": None} for row in borders]
    keys = [key for key in sweep.keys if key in borders[0]]
    (bisected,) = set(sweep.keys) - set(keys)
    sides = set(map(_side, filter(is_found, borders)))
    label = f"border in {symbol(bisected)}, with {sweep.border_of} {' or '.join(sorted(sides))}"
    rows = [
        {key: row[key] for key in keys}
        | {"status": "complete", "outcome": None, label: row["border"], BISECTION: row}
        for row in borders
    ]
    return SweepTable(sweep.path, without_keys(sweep.case, [bisected]), keys, rows), label


def mark_only_border(axes: Axes, sweep: SweepTable, borders: list[Row], x: str) -> None:
    """If the sweep was one bisection along x, marks its border and its last bracket."""
    if len(borders) != 1 or x in (found := borders[0]):
        return
    if not is_found(found):
        axes.plot([], [], " ", label="no border found:\nsee borders.csv")
        return
    label = f"border at {found['border']:.6g},\nwith {sweep.border_of} {_side(found)}"
    if found["message"]:
        label += "\n(in doubt: see borders.csv)"
    axes.axvline(found["border"], color="0.3", linestyle="--", linewidth=1, label=label)
    axes.axvspan(found["inside"], found["outside"], color="0.85", label="last bracket")


def draw_bracket(axes: Axes, place: Any, found: Row, colour: str) -> None:
    """Adds the last bracket to one point of a curve of borders."""
    ends, in_legend = (found["inside"], found["outside"]), axes.get_legend_handles_labels()[1]
    texts = "last bracket", "in doubt: see borders.csv"
    labels = ["" if text in in_legend else text for text in texts]
    axes.vlines(place, *ends, color=colour, alpha=0.2, linewidth=7, label=labels[0])
    if found["message"]:
        axes.plot([place], [found["border"]], "x", color="0.3", markersize=8, label=labels[1])
