"""The figure of `herdsim scaling`. Its `table` has a row for each rank count, measured or
projected."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from postprocess.figures import save_figure
from postprocess.figures.style import COLOURS, STYLE, headed_figure, legend_below

Rows = Sequence[Mapping[str, Any]]


def draw_scaling(axes: Axes, table: Rows, column: str) -> Axes:
    """`speedup` or `efficiency` against ranks. Bars span the repeats."""
    ranks = [min(row["ranks"] for row in table), max(row["ranks"] for row in table)]
    axes.plot(
        ranks, ranks if column == "speedup" else [1, 1], color="0.7", linewidth=0.8, label="ideal"
    )
    if rows := [row for row in table if row["kind"] == "projection"]:
        points = np.transpose([(row["ranks"], row[column]) for row in rows])
        axes.plot(*points, "--", color=COLOURS[3], label="projection, not measured")
    kinds = (False, "measured", "o"), (True, "measured, oversubscribed", "x")
    for crowded, label, marker in kinds:
        if rows := [row for row in table if row.get("oversubscribed") is crowded]:
            names = "ranks", column, "seconds_per_step", "fastest", "slowest"
            x, y, usual, fastest, slowest = np.array([[row[n] for row in rows] for n in names])
            spans = y * [1 - usual / slowest, usual / fastest - 1]
            axes.errorbar(x, y, spans, fmt=marker, color=COLOURS[2 - crowded], label=label)
    axes.set_xscale("log", base=2)
    axes.set(xlabel="ranks", ylabel=column.replace("speedup", "speed-up"))
    axes.set(**{"yscale": "log"} if column == "speedup" else {"ylim": (0, None)})
    return legend_below(axes)


def draw_phases(axes: Axes, table: Rows) -> Axes:
    """Stacked bars of the time spent in computing, exchanging and writing, for each rank count."""
    rows = [row for row in table if row["kind"] == "measured"]
    labels = [f"{row['ranks']}{' (over)' * row['oversubscribed']}" for row in rows]
    below = np.zeros(len(rows))
    for phase, colour in zip(("compute", "exchange", "output"), COLOURS, strict=False):
        axes.bar(
            labels, seconds := [row[phase] for row in rows], bottom=below, color=colour, label=phase
        )
        below = below + seconds
    axes.set(xlabel="ranks", ylabel="seconds")
    return legend_below(axes)


def plot_scaling(case: Mapping[str, Any], table: Rows, weak: bool, output: Path) -> None:
    with matplotlib.rc_context(STYLE):
        figure = headed_figure(case, 13, 4.8, "weak scaling" if weak else "strong scaling")
        speedup, efficiency, phases = figure.subplots(1, 3)
        draw_scaling(speedup, table, "speedup")
        draw_scaling(efficiency, table, "efficiency")
        draw_phases(phases, table)
        save_figure(figure, output)
