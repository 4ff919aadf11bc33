"""Figures of fronts, pattern sizes and clusters, for a grid or a lattice.

The numbers come from postprocess.measures. Of a very large frame, only the middle is measured.
"""

from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from postprocess import measures
from postprocess.errors import Unanswerable
from postprocess.figures.states import site_states, state_colours
from postprocess.figures.style import colour_of, legend_below, new_figure
from postprocess.measures.habitable import habitable
from postprocess.reading.run_file import RunReader, taking_any_run

__all__ = ["draw_cluster_sizes", "draw_correlation", "draw_front", "draw_structure_factor"]

_MOST_CELLS = 1 << 20
_WIDE = 1e-12  # A spectrum is cut off this far below its peak, where rounding takes over.


@taking_any_run
def draw_front(
    axes: Axes, run: RunReader, field: str, side: str = "right", index: int = -1
) -> Axes:
    """A front's position against time, up to a frame, with the fitted speed."""
    found = measures.front(run, field, side=side, until=run.times[index])
    shown = slice(None, None, ceil(len(found.times) / 5000))
    line, label = "--" if side == "left" else "-", f"{field}, {side}: speed {found.speed:.4g}"
    colour = colour_of(run, field)
    axes.plot(found.times[shown], found.positions[shown], line, color=colour, label=label)
    ends = np.isin(found.times, found.fitted)
    axes.plot(found.times[ends], found.positions[ends], "|", color="black", markersize=9)
    axes.set(xlabel="t", ylabel="radius" if side == "radial" else "x")
    return axes


@taking_any_run
def draw_structure_factor(axes: Axes, run: RunReader, field: str, index: int = -1) -> Axes:
    """A frame's power spectrum against the wavenumber, with the wavelength of its peak."""
    frame, periodic, note = _middle(run, field, index)
    wavenumbers, power = measures.structure_factor(frame, run.spacing, periodic)
    label = f"{field}: peak at wavelength {2 * np.pi / wavenumbers[power.argmax()]:.3g}"
    axes.loglog(
        wavenumbers, power.clip(_WIDE * power.max()), color=colour_of(run, field), label=label
    )
    axes.set(xlabel="wavenumber k", ylabel="structure factor S(k)", title=note)
    return axes


@taking_any_run
def draw_correlation(axes: Axes, run: RunReader, field: str, index: int = -1) -> Axes:
    """A frame's correlation against the distance, with its correlation length."""
    frame, periodic, note = _middle(run, field, index)
    length = measures.correlation_length(frame, run.spacing, periodic)
    distances, values = measures.correlation(frame, run.spacing, periodic)
    near = distances <= 12 * max(length, run.spacing)
    label = f"{field}: length {length:.3g}"
    axes.plot(distances[near], values[near], color=colour_of(run, field), label=label)
    axes.axhline(1 / np.e, color="0.6", linewidth=0.6, linestyle=":")
    axes.set(xlabel="distance", ylabel="correlation", title=note)
    return axes


@taking_any_run
def draw_cluster_sizes(axes: Axes, run: RunReader, index: int = -1) -> Axes:
    """For each state of a lattice, how many clusters have at least a size."""
    colours, (window, periodic, note) = state_colours(run.case), _middle_window(run, index)
    states = site_states(run, lambda field: run.part(field, index, window))
    diagonals = run.case["domain"].get("neighbours") == 8
    for state, (name, colour) in enumerate(colours.items()):
        found = measures.clusters(states == state, periodic, diagonals=diagonals)
        if len(found.sizes):
            sizes, counts = np.unique(found.sizes, return_counts=True)
            label = f"{name}, percolates" if found.percolates else name
            axes.loglog(sizes, counts[::-1].cumsum()[::-1], ".-", color=colour, label=label)
    axes.tick_params(which="minor", labelbottom=False)
    axes.set(xlabel="size, in sites", ylabel="clusters of this size or more", title=note)
    return legend_below(axes)


def structure_figure(run: RunReader, index: int) -> Figure:
    """Both of those for every field. A field that has no pattern is left out."""
    figure, refusals = new_figure(run, 10, 4.8), []
    spectrum, decay = figure.subplots(1, 2)
    for field in (fields := run.states or run.fields):
        try:
            legend_below(draw_structure_factor(spectrum, run, field, index))
            legend_below(draw_correlation(decay, run, field, index))
        except Unanswerable as error:
            refusals.append(error)
    if len(refusals) == len(fields):
        raise refusals[0]
    return figure


def fronts_figure(run: RunReader, index: int) -> Figure:
    """Each field's radial front if it has one, and otherwise its fronts along x."""
    figure = new_figure(run, 7, 5.2)
    axes = figure.subplots()
    for field in run.states or run.fields:
        for side in ("radial", "right", "left"):
            try:
                draw_front(axes, run, field, side, index)
            except Unanswerable:
                continue
            if side == "radial":
                break
    if not axes.lines:
        raise Unanswerable(
            f"{run.path} has no front that lasts two frames. Lower output.frame_every."
        )
    axes.set(ylabel="position or radius of the front", title="speeds are fitted between the marks")
    legend_below(axes)
    return figure


def _middle(run: RunReader, field: str, index: int) -> tuple[NDArray, bool, str]:
    """As `_middle_window`, with the field's values in place of the window; NaN outside the
    habitat."""
    window, periodic, title = _middle_window(run, index)
    values = np.where(habitable(run, index, window), run.part(field, index, window), np.nan)
    return values, periodic, title


def _middle_window(run: RunReader, index: int) -> tuple[tuple[slice, ...], bool, str]:
    """The part of a frame that is measured, whether that part is periodic, and a title for it."""
    shape, title = run.shape(run.fields[0]), f"t = {run.times[index]:.10g}"
    periodic, sides = run.case["domain"]["boundary"] == "periodic", np.array(shape)
    if np.prod(shape) > _MOST_CELLS:
        longest = max(round(_MOST_CELLS ** (1 / len(shape))), _MOST_CELLS // min(shape))
        periodic, sides = False, np.minimum(shape, longest)
        title += f", the middle {' × '.join(map(str, sides[::-1]))} cells"
    window = tuple(
        slice((n - side) // 2, (n + side) // 2) for n, side in zip(shape, sides, strict=True)
    )
    return window, periodic, title
