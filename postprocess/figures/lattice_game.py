"""Figures of the grouping game: those of any lattice, and its two grouped fractions beside the
solution of the replicator equation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from kernels.lattice.rules.grouping_game import Game
from postprocess.figures import Kinds
from postprocess.figures import lattice as any_lattice
from postprocess.figures.style import (
    COLOURS,
    headed_figure,
    legend_below,
    new_figure,
    one_panel,
)
from postprocess.reading.run_file import RunReader, taking_any_run
from postprocess.theory.lattice_game import game_of, replicator_orbit

__all__ = ["draw_fraction", "draw_orbit", "draw_snapshot"]

draw_snapshot, film = any_lattice.draw_snapshot, any_lattice.film

FRACTIONS = {"predator": "x, grouped predators", "prey": "y, grouped prey"}
_REPLICATOR: Any = {"color": "0.65", "linewidth": 0.7, "label": "replicator"}
_LONGEST_MEAN_FIELD = 20_000  # steps; its closed orbits add nothing after that


def kinds(run: RunReader) -> Kinds:
    """The figures that `herdsim plot --kind` offers for this run, the default first."""
    own = {"overview": _overview, "series": _series, "orbit": one_panel(draw_orbit, 6.5, 6.8)}
    return any_lattice.kinds(run) | own


@taking_any_run
def draw_fraction(axes: Axes, run: RunReader, field: str) -> Axes:
    """One species' grouped fraction against time, beside the replicator solution."""
    times, mean_field = _mean_field(run)
    colour = COLOURS[run.fields.index(field)]
    axes.plot(times, mean_field[list(FRACTIONS).index(field)], **_REPLICATOR)
    series = run.thinned_series()
    axes.plot(series["time"], series[field], color=colour, label="lattice")
    mean, error = run.info[f"{field}_mean"], run.info[f"{field}_error"]
    if error:
        label = f"mean {mean:.4f} ± {error:.4f}"
        axes.hlines(mean, run.time / 2, run.time, "black", ":", label=label, zorder=3)
    axes.set(xlabel="t, in Monte Carlo steps", ylabel=FRACTIONS[field], ylim=(-0.03, 1.03))
    axes.margins(x=0)
    axes.legend(ncols=3, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    return axes


@taking_any_run
def draw_orbit(axes: Axes, run: RunReader, _index: int = -1) -> Axes:
    """The path in the (x, y) plane, beside the replicator's."""
    x, y = map(run.thinned_series().__getitem__, FRACTIONS)
    axes.plot(*_mean_field(run)[1], **_REPLICATOR)
    axes.plot(x, y, color=COLOURS[2], linewidth=0.8, label="lattice")
    axes.plot(x[0], y[0], "o", color="black", fillstyle="none", label="start")
    axes.plot(x[-1], y[-1], "o", color="black", markersize=4, label="end")
    axes.set(xlabel=FRACTIONS["predator"], ylabel=FRACTIONS["prey"], aspect="equal")
    axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    legend_below(axes)
    return axes


def _mean_field(run: RunReader) -> tuple[NDArray, NDArray]:
    """Times, and the replicator's [x or y, time] from the fractions at which the run began."""
    times = np.linspace(0, min(run.time, _LONGEST_MEAN_FIELD), 8000)
    first = run.samples(range(1))
    start = first["predator"][0], first["prey"][0]
    return times, replicator_orbit(game_of(run.case), start, times)


def _overview(run: RunReader, index: int) -> Figure:
    figure = new_figure(run, 12.5, 4.8)
    panels = figure.subplot_mosaic("axo;ayo", width_ratios=(1, 1.25, 1))
    draw_snapshot(panels["a"], run, index)
    draw_fraction(panels["x"], run, "predator")
    draw_fraction(panels["y"], run, "prey")
    draw_orbit(panels["o"], run)
    return figure


def _series(run: RunReader, _index: int) -> Figure:
    figure = new_figure(run, 7.5, 5.5)
    for axes, field in zip(figure.subplots(2), FRACTIONS, strict=True):
        draw_fraction(axes, run, field)
    return figure


def theory_figure(case: Mapping[str, Any], facts: Mapping[str, Any]) -> Figure:
    """For `herdsim analyze -o`: orbits of the replicator equation, its fixed points, and which
    state invades which."""
    result = headed_figure(case, 6.5, 6.8)
    axes, game = result.subplots(), Game(game_of(case).payoffs)
    for share in np.linspace(0.06, 0.94, 7):
        starts = (share, share), (share, 1 - share)
        for start in starts[: 1 if facts["phase"] == "coexistence" else 2]:
            orbit = replicator_orbit(game, start, np.linspace(0, 2000, 6000))
            axes.plot(*orbit, color=COLOURS[2], linewidth=0.6)
    for arrow in facts["invasions"]:
        winner, loser = ([int(digit) for digit in state] for state in arrow.split(" invades "))
        middle, step = np.add(winner, loser) / 2, np.subtract(winner, loser) * 0.12
        style = {"color": COLOURS[1], "width": 1.5}
        axes.annotate("", tuple(middle + step), tuple(middle - step), arrowprops=style)
    for stable, label in ((True, "stable"), (False, "not attracting")):
        points = [
            (p["x"], p["y"])
            for p in facts["fixed_points"].values()
            if (p["stability"] == "stable") == stable
        ]
        if points:
            fill = "full" if stable else "none"
            axes.plot(*np.transpose(points), "o", color="black", fillstyle=fill, label=label)
    axes.plot([], [], color=COLOURS[1], linewidth=2, label="toward the state that invades")
    axes.set(xlabel="x, grouped predators", ylabel="y, grouped prey", aspect="equal")
    axes.set_title(f"phase {facts['phase']}")
    legend_below(axes)
    return result
