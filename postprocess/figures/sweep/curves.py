"""Draws a measure of a sweep against one swept key."""

from math import nan
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from postprocess.figures.headings import symbol
from postprocess.figures.style import COLOURS, MARKERS
from postprocess.figures.sweep.bisections import BISECTION, draw_bracket
from postprocess.figures.sweep.rows import (
    Row,
    axis_position,
    axis_scale,
    grouped,
    has_value,
    is_number,
    of_one_kind,
    with_lengths,
)
from postprocess.measures import mean
from postprocess.theory.thresholds.ranges import SIZE


def draw_curves(
    axes: Axes, rows: list[Row], x: str, measure: str, curve_key: str | None = None
) -> Axes:
    """The mean over seeds with its standard error, one curve for each value of `curve_key`.

    A mean over only some runs is biased, as that of the extinctions before an end is, so it is
    marked. Where no run has a value, the curve has a gap.
    """
    rows, partial = of_one_kind(with_lengths(rows) if x == SIZE else rows, x), []
    empty: list[Any] = []
    valued = [row for row in rows if has_value(row, measure)]
    keys = [curve_key] if curve_key else []
    whole_curves = grouped(rows, keys)
    for index, label in enumerate(grouped(valued, keys)):
        groups = list(grouped(whole_curves[label], [x]).values())
        if is_number(groups[0][0][x]):
            groups.sort(key=lambda group: group[0][x])
        places = [axis_position(group[0][x]) for group in groups]
        counts = list(map(len, groups))
        groups = [[row for row in group if has_value(row, measure)] for group in groups]
        values, errors = np.transpose(
            [mean([row[measure] for row in group]) if group else (nan, nan) for group in groups]
        )
        style: Any = {"color": COLOURS[index % 7], "marker": MARKERS[index % 8], "markersize": 3.5}
        axes.errorbar(places, values, errors, label=label, capsize=2, **style)
        for group, count, place, value in zip(groups, counts, places, values, strict=True):
            if not group:
                empty.append(place)
            elif len(group) < count:
                partial.append((place, value))
            for row in group:
                if BISECTION in row:
                    draw_bracket(axes, place, row[BISECTION], style["color"])
    if len(valued) < len(rows):
        each = "bisections" if BISECTION in rows[0] else "runs"
        label = f"{len(rows) - len(valued)} of {len(rows)} {each} have no\nvalue, and are left out"
        _mark_missing(axes, partial, empty, label)
    axes.set(xlabel=symbol(x), ylabel=measure.replace("_", " "))
    if is_number(rows[0][x]):
        axes.set_xscale(axis_scale(rows, x))
    return axes


def _mark_missing(axes: Axes, partial: list[Any], empty: list[Any], label: str) -> None:
    """Puts a ring where only some runs have a value, and a tick on the axis where none has."""
    across, up = zip(*partial, strict=True) if partial else ((), ())
    ring = "o" if partial else " "
    axes.plot(across, up, ring, color="0.3", fillstyle="none", markersize=11, label=label)
    if empty:
        style: Any = {"color": "0.3", "markersize": 14, "transform": axes.get_xaxis_transform()}
        axes.plot(empty, [0.02] * len(empty), "|", label="no value here", **style)
