"""Figures of any lattice: the states of its sites, and their shares against time."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

import hpc
from postprocess.errors import Unanswerable
from postprocess.figures import Film, Kinds
from postprocess.figures.measured import draw_cluster_sizes, fronts_figure, structure_figure
from postprocess.figures.states import site_states, state_colours
from postprocess.figures.style import (
    MOST_PIXELS,
    draw_cells,
    headed_figure,
    legend_below,
    new_figure,
    one_panel,
)
from postprocess.reading.run_file import RunReader, taking_any_run

__all__ = ["draw_shares", "draw_snapshot", "draw_spacetime"]

_MOST_STEPS_SHOWN = 1500  # of the ODE solver: some dozens of cycles


def kinds(run: RunReader) -> Kinds:
    """The figures that `herdsim plot --kind` offers for this run, the default first."""
    on_a_ring = {"spacetime": one_panel(draw_spacetime, 7.5, 6)} if _is_ring(run) else {}
    return {
        "overview": _overview,
        "snapshot": _snapshot,
        **on_a_ring,
        "series": one_panel(draw_shares, 7.5, 5.5),
        "clusters": one_panel(draw_cluster_sizes, 6.5, 5.5),
        "fronts": fronts_figure,
        "structure": structure_figure,
    }


@taking_any_run
def draw_snapshot(axes: Axes, run: RunReader, index: int = -1) -> Axes:
    """Each site's state, with a legend below. A ring is cut open into a strip."""
    if _is_ring(run):
        extent = (0, run.shape("state")[0], 0, 1)
        axes.imshow(_states(run, index), extent=extent, aspect="auto", **_colouring(run))
        axes.set(xlabel="site", yticks=[])
    else:
        draw_cells(axes, run, _states(run, index), **_colouring(run))
        axes.set(xlabel="column", ylabel="row")
    axes.set_title(f"t = {run.times[index]:.10g}")
    return _name_the_states(axes, run)


@taking_any_run
def draw_spacetime(axes: Axes, run: RunReader, index: int = -1) -> Axes:
    """A ring's states against time, up to a frame. Each frame is shown until the next."""
    if not _is_ring(run):
        raise Unanswerable("a figure of space and time needs a ring.")
    end = float(run.times[index])
    moments = (np.arange(MOST_PIXELS) + 0.5) * end / MOST_PIXELS
    frames, rows = np.unique(np.searchsorted(run.times, moments, "right") - 1, return_inverse=True)
    states = np.concatenate([_states(run, frame) for frame in frames.tolist()])[rows]
    extent = (0, run.shape("state")[0], 0, end or 1)
    axes.imshow(states, origin="lower", extent=extent, aspect="auto", **_colouring(run))
    axes.set(xlabel="site", ylabel="t")
    return _name_the_states(axes, run)


@taking_any_run
def draw_shares(axes: Axes, run: RunReader, _index: int = -1) -> Axes:
    """Each state's share of the sites against time, with its stationary mean."""
    series = run.thinned_series()
    for name, colour in state_colours(run.case).items():
        label, mean, error = name, run.info[f"{name}_mean"], run.info[f"{name}_error"]
        if (since := run.info["extinction_times"][name]) is not None:
            label += f": extinct at t = {since:.5g}"
        elif error is not None:
            label += f": mean {mean:.4f} ± {error:.4f}"
            axes.hlines(mean, run.time / 2, run.time, "black", ":", zorder=3)
        axes.plot(series["time"], series[name], color=colour, label=label)
    axes.set(xlabel="t", ylabel="share of the sites", ylim=(-0.03, 1.03))
    axes.margins(x=0)
    return legend_below(axes)


def film(run: RunReader, frames: Sequence[int]) -> Film:
    """The figure of a movie: a snapshot of the sites."""
    figure = _snapshot(run, frames[0])
    axes = figure.axes[0]

    def show(index: int) -> None:
        axes.images[0].set_data(_states(run, index))
        axes.set_title(f"t = {run.times[index]:.10g}")

    return figure, show


def _is_ring(run: RunReader) -> bool:
    return len(run.case["domain"]["size"]) == 1


def _states(run: RunReader, index: int) -> NDArray:
    stride = ceil(max(run.case["domain"]["size"]) / MOST_PIXELS)
    return np.atleast_2d(site_states(run, lambda field: run.frame(field, index, stride)))


def _colouring(run: RunReader) -> dict[str, Any]:
    colours = list(state_colours(run.case).values())
    limits = {"vmin": -0.5, "vmax": len(colours) - 0.5}
    return {"cmap": ListedColormap(colours), "interpolation": "nearest"} | limits


def _name_the_states(axes: Axes, run: RunReader) -> Axes:
    patches = [Patch(color=colour, label=name) for name, colour in state_colours(run.case).items()]
    return legend_below(axes, handles=patches)


def _snapshot(run: RunReader, index: int) -> Figure:
    return one_panel(draw_snapshot, 6.5, 3.2 if _is_ring(run) else 6.8)(run, index)


def _overview(run: RunReader, index: int) -> Figure:
    figure = new_figure(run, 11.5, 5.6)
    sites, shares = figure.subplots(1, 2, width_ratios=(1, 1.25))
    (draw_spacetime if _is_ring(run) else draw_snapshot)(sites, run, index)
    draw_shares(shares, run)
    return figure


def theory_figure(case: Mapping[str, Any], _facts: Mapping[str, Any]) -> Figure:
    """For `herdsim analyze -o`: the shares against time, in the mean field and the pair
    approximation."""
    from postprocess.theory.lattice import orbits  # Figures of runs start sooner without it.

    found = orbits(hpc.load_case(case, to_run=False))
    result = headed_figure(case, 1 + 5 * len(found), 5)
    panels = result.subplots(1, len(found), squeeze=False)[0]
    for axes, (title, orbit) in zip(panels, found.items(), strict=True):
        shares = orbit.shares.reshape(len(orbit.times), len(case["states"]), -1).sum(axis=2)
        for (name, colour), line in zip(state_colours(case).items(), shares.T, strict=True):
            axes.plot(orbit.times, line, color=colour, label=name)
        axes.set(xlabel="t", ylabel="share of the sites", title=title.replace("_", " "))
        axes.set(xlim=(0, _eventful_time(orbit.times, orbit.shares)), ylim=(-0.03, 1.03))
        legend_below(axes)
    return result


def _eventful_time(times: NDArray, shares: NDArray) -> float:
    """How much of an orbit to show: until a little after it has settled, or some dozens of
    cycles."""
    away = abs(shares - shares[-1]).reshape(len(times), -1).max(axis=1) > 0.002
    last = np.flatnonzero(away[:_MOST_STEPS_SHOWN]).max(initial=0)
    return float(1.5 * times[last] or times[-1])
