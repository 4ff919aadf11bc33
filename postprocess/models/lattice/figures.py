"""Figures of the lattice game."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from postprocess.figures import Film, Kinds
from postprocess.figures.measured import draw_cluster_sizes, fronts_figure, structure_figure
from postprocess.figures.style import (
    COLOURS,
    MOST_PIXELS,
    draw_cells,
    legend_below,
    new_figure,
    one_panel,
)
from postprocess.models.lattice.theory import game_of, replicator_orbit
from postprocess.reading import Run

# By 2 x + y. These four of Okabe and Ito's colours also differ in lightness.
STATE_COLOURS = {
    "00 both alone": "#F0E442",
    "01 prey grouped": "#56B4E9",
    "10 predators grouped": "#D55E00",
    "11 both grouped": "#000000",
}
FRACTIONS = {"predator": "x, grouped predators", "prey": "y, grouped prey"}
_REPLICATOR: Any = {"color": "0.65", "linewidth": 0.7, "label": "replicator"}
_LONGEST_MEAN_FIELD = 20_000  # steps; its closed orbits add nothing after that


def kinds(_run: Run) -> Kinds:
    return {
        "overview": _overview,
        "snapshot": one_panel(draw_snapshot, 6.5, 6.8),
        "series": _series,
        "orbit": one_panel(draw_orbit, 6.5, 6.8),
        "clusters": one_panel(draw_cluster_sizes, 6.5, 5.5),
        "fronts": fronts_figure,
        "structure": structure_figure,
    }


def draw_snapshot(axes: Axes, run: Run, index: int = -1) -> Axes:
    """The four joint states, with a legend below."""
    colours = ListedColormap(list(STATE_COLOURS.values()))
    draw_cells(
        axes, run, _states(run, index), cmap=colours, vmin=0, vmax=3, interpolation="nearest"
    )
    axes.set(xlabel="column", ylabel="row", title=f"t = {run.times[index]:.10g}")
    patches = [Patch(color=colour, label=label) for label, colour in STATE_COLOURS.items()]
    legend_below(axes, handles=patches)
    return axes


def draw_fraction(axes: Axes, run: Run, field: str) -> Axes:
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


def draw_orbit(axes: Axes, run: Run, _index: int = -1) -> Axes:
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


def film(run: Run, frames: Sequence[int]) -> Film:
    figure = one_panel(draw_snapshot, 6.5, 6.8)(run, frames[0])
    axes = figure.axes[0]

    def show(index: int) -> None:
        axes.images[0].set_data(_states(run, index))
        axes.set_title(f"t = {run.times[index]:.10g}")

    return figure, show


def _states(run: Run, index: int) -> NDArray:
    stride = ceil(max(run.shape("prey")) / MOST_PIXELS)
    return 2 * run.frame("predator", index, stride) + run.frame("prey", index, stride)


def _mean_field(run: Run) -> tuple[NDArray, NDArray]:
    times = np.linspace(0, min(run.time, _LONGEST_MEAN_FIELD), 8000)
    first = run.samples(range(1))
    start = first["predator"][0], first["prey"][0]
    return times, replicator_orbit(game_of(run.case), start, times)


def _overview(run: Run, index: int) -> Figure:
    figure = new_figure(run, 12.5, 4.8)
    panels = figure.subplot_mosaic("axo;ayo", width_ratios=(1, 1.25, 1))
    draw_snapshot(panels["a"], run, index)
    draw_fraction(panels["x"], run, "predator")
    draw_fraction(panels["y"], run, "prey")
    draw_orbit(panels["o"], run)
    return figure


def _series(run: Run, _index: int) -> Figure:
    figure = new_figure(run, 7.5, 5.5)
    for axes, field in zip(figure.subplots(2), FRACTIONS, strict=True):
        draw_fraction(axes, run, field)
    return figure
