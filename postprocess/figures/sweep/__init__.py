"""Figures of a sweep. This module chooses what to draw, from the options and the swept keys.

curves.py          a measure against one key
phases.py          outcomes over the plane of two keys, with theory_curves.py on top
bisections.py      the borders that a bisection found
rows.py            grouping and labelling the rows of the sweep's summary
"""

from collections import Counter
from dataclasses import replace
from functools import partial
from math import ceil
from operator import eq
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hpc
from postprocess.errors import Unanswerable
from postprocess.figures import made
from postprocess.figures.headings import symbol
from postprocess.figures.style import headed_figure
from postprocess.figures.sweep.bisections import (
    as_sweep_of_borders,
    is_found,
    mark_only_border,
    require_a_border,
    with_share_inside,
)
from postprocess.figures.sweep.curves import draw_curves
from postprocess.figures.sweep.phases import draw_phases, regime_label
from postprocess.figures.sweep.rows import (
    Row,
    as_spelled,
    grouped,
    is_number,
    verdicts,
    with_share,
    without_keys,
)
from postprocess.reading.sweep_folder import SweepTable

__all__ = ["draw_curves", "draw_phases"]

_USUAL_MEASURES = ("predator_mean", "prey_left", "settling_time", "final_prey")
_MOST_PANELS = 12
_NEEDS_TWO_KEYS = (
    " A phase diagram, which is how a column of words is drawn, needs outcomes, and two swept keys "
    "besides the seed."
)


def plot_sweep(
    sweep: SweepTable,
    output: Path | None = None,
    kind: str | None = None,
    x: str | None = None,
    y: str | None = None,
    measure: str | None = None,
    dpi: float | None = None,
) -> Figure:
    """`herdsim plot` for a sweep.

    By default it draws a bisection's borders, if those form a curve. Otherwise it draws a phase
    diagram, if runs have outcomes and two keys other than the seed vary, and else curves.
    """
    borders = sweep.borders
    has_a_curve = len(borders) > 1 and any(map(is_found, borders))
    if (kind or "").lower() == "borders" or (has_a_curve and not (kind or measure)):
        require_a_border(borders)
        kind = "curves"
        if has_a_curve:
            sweep, measure = as_sweep_of_borders(sweep, borders)
            borders = []  # They are its rows now.
    rows = [row for row in sweep.rows if row["status"] in ("complete", "diverged")]
    if not rows:
        raise Unanswerable(f"{sweep.path} has no finished run yet.")
    is_default = len(borders) == 1 and kind in (None, "curves")
    rows, measure = with_share_inside(sweep, rows, measure, is_default)
    x, y, measure = (typed and as_spelled(typed, rows) for typed in (x, y, measure))

    # What is shown may be a column of numbers, a column of words, or one word of an outcome.
    if "species" in sweep.case and not measure:  # For typed equations, regimes say more.
        rows = [row | {"outcome": regime_label(row, sweep.case["species"])} for row in rows]
    if measure and measure not in sweep.keys and isinstance(rows[0].get(measure), str):
        rows = [row | {"outcome": row.get(measure)} for row in rows]
        measure, kind = None, kind or "phases"
    elif measure and any(measure in verdicts(row) for row in rows):
        column = "outcome" if any(row["outcome"] == measure for row in rows) else "regime"
        rows, measure = with_share(rows, column, measure, partial(eq, measure))

    # Give the keys that vary their parts: x, then y or one curve for each value, then panels.
    varied = _other_keys_that_vary(sweep, x, y)
    x = x or (varied.pop(0) if varied else sweep.keys[0])
    two_keys = bool(y or varied) and any(row["outcome"] for row in rows)
    kind = (kind or ("phases" if two_keys and not measure else "curves")).lower()
    if kind == "phases" and not y and varied:
        y = varied.pop(0)
    kinds = ["curves", "phases"] if two_keys else ["curves"]
    if kind not in kinds:
        choices = ", ".join([*kinds, "borders"] if borders else kinds)
        hint = _NEEDS_TWO_KEYS if kind == "phases" else ""
        raise Unanswerable(
            f"{hpc.option('kind', kind)} does not suit this sweep. Use one of: {choices}.{hint}"
        )
    varied = _not_tied_to(sweep.rows, [x, y], varied)
    y = y or (varied.pop(0) if varied else None)
    panels = grouped(rows, _not_tied_to(sweep.rows, [x, y], varied))
    if len(panels) > _MOST_PANELS:
        raise Unanswerable(
            f"{', '.join(varied)} would need {len(panels)} panels. Choose {hpc.option('x')} and "
            f"{hpc.option('y')}, or plot summary.csv yourself."
        )

    def draw() -> Figure:
        figure, places = _figure_for(sweep, len(panels))
        for axes, (title, some) in zip(places, panels.items(), strict=True):
            if kind == "phases" and y:
                draw_phases(axes, sweep, some, x, y)
            else:
                draw_curves(axes, some, x, _choose_measure(rows, measure), y)
                mark_only_border(axes, sweep, borders, x)
                title = _say_what_else_varies(
                    axes, title, _other_keys_that_vary(replace(sweep, rows=some), x, y)
                )
            axes.set_title(title, parse_math=False)
            if axes.get_legend_handles_labels()[0]:
                for text in axes.legend(loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
                    text.set_parse_math(False)
        return figure

    return made(draw, output, dpi)


def _choose_measure(rows: list[Row], asked: str | None) -> str:
    """The column of numbers that was asked for, or else the most telling one that the model has."""
    known = list(
        dict.fromkeys(name for row in rows for name, value in row.items() if is_number(value))
    )
    if asked and asked not in known:
        names = ", ".join([*known, *sorted({name for row in rows for name in verdicts(row)})])
        raise Unanswerable(
            f"no run has a number or an outcome called {asked}. Use one of: {names}."
        )
    if "polarization_mean" in known and not any(row.get("outcome") == "capture" for row in rows):
        return asked or "polarization_mean"  # All prey are left.
    finals = (name for name in known if name.startswith("final_"))
    return asked or next(
        name for name in (*_USUAL_MEASURES, *finals, "total_prey", "seconds") if name in known
    )


def _other_keys_that_vary(sweep: SweepTable, *chosen: str | None) -> list[str]:
    """The swept keys, besides the seed and the chosen ones, with those that have most values
    first."""
    if unknown := [key for key in chosen if key and key not in sweep.keys]:
        raise Unanswerable(f"{unknown[0]} is not swept. Use one of: {', '.join(sweep.keys)}.")
    others = (key for key in sweep.keys if key not in ("seed", *chosen))
    counts = Counter({key: len({str(row[key]) for row in sweep.rows}) for key in others})
    return [key for key, count in counts.most_common() if count > 1]


def _not_tied_to(rows: list[Row], chosen: list[str | None], others: list[str]) -> list[str]:
    """Of the others, those that need a curve or a panel for each value. In a table of points, a key
    may instead move with those before it."""
    free = list(filter(None, chosen))
    for key in others:
        if len(grouped(rows, [*free, key])) > len(grouped(rows, free)):
            free.append(key)
    return [key for key in free if key in others]


def _figure_for(sweep: SweepTable, panels: int) -> tuple[Figure, list[Axes]]:
    down = ceil(panels / (across := min(3, panels)))
    figure = headed_figure(
        without_keys(sweep.case, sweep.keys), 0.8 + 6.2 * across, 0.3 + 4.3 * down
    )
    return figure, [figure.add_subplot(down, across, place + 1) for place in range(panels)]


def _say_what_else_varies(axes: Axes, title: str, keys: list[str]) -> str:
    """Returns the title with these keys named, and takes the lines away: points that differ in
    other keys too, as in a Latin hypercube, form no curve."""
    if not keys:
        return title
    for line in axes.lines:
        line.set_linestyle("none")
    return "; ".join(filter(None, (title, f"{', '.join(map(symbol, keys))} varying too")))
