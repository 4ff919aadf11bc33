"""Figures of densities on a line or a plane. Large runs are thinned to what a page can show."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, product
from math import ceil
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from postprocess.errors import Unanswerable
from postprocess.figures import Film, Kinds
from postprocess.figures.limits import restyled, tag_as_density
from postprocess.figures.measured import fronts_figure, structure_figure
from postprocess.figures.style import (
    COLOUR_MAPS,
    COLOURS,
    MOST_PIXELS,
    colour_of,
    draw_cells,
    headed_figure,
    label_places,
    legend_below,
    new_figure,
)
from postprocess.measures.habitable import habitable
from postprocess.reading.run_file import RunReader, taking_any_run
from postprocess.registry import theory_of

__all__ = ["draw_map", "draw_profile", "draw_spacetime", "draw_total"]

_MOST_POINTS = 20_000
_LONGEST_SHORT_LABEL = 44  # characters, in a legend of two columns
_UNIFORM = 1e-5  # A field that varies by less than this share of its value is drawn as uniform.


def kinds(run: RunReader) -> Kinds:
    """The figures that `herdsim plot --kind` offers for this run, the default first."""
    along_a_line: Kinds = {"panels": _panels, "spacetime": _spacetimes}
    along_a_line |= {"fronts": fronts_figure, "structure": structure_figure}
    return along_a_line if _middle_row(run) is None else {"map": _maps} | along_a_line


@taking_any_run
def draw_profile(
    axes: Axes, run: RunReader, field: str, index: int = -1, *, limits: Any = None
) -> Axes:
    """Density against x; in 2D, along the middle row."""
    x = run.coordinates("x", ceil(run.shape(field)[-1] / _MOST_POINTS))
    _draw_curve(axes, run, field, x, density := _profile(run, field, index))
    tag_as_density(axes, field)
    axes.set(ylabel=f"{field} density", xlim=_ends_in_x(run))
    label_places(axes, run, "x")
    level = _equilibrium(run, field)
    _fit_height(axes, _range(np.ma.append(density, [level] if level else [])))
    if level:
        axes.axhline(level, color="0.3", linestyle="--", linewidth=0.7, label="equilibrium")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    side: Any = "left" if _along(run) else "center"  # A long title would meet the legend.
    axes.set_title(f"t = {run.times[index]:.10g}{_along(run)}", loc=side)
    return restyled(axes, limits)


@taking_any_run
def draw_total(axes: Axes, run: RunReader, field: str) -> Axes:
    """The whole population against time."""
    series = run.thinned_series()
    total = series[field] * np.prod(run.case["domain"]["size"])
    _draw_curve(axes, run, field, series["time"], total)
    _fit_height(axes, _range(np.append(total, 0)))
    if run.settling_time is not None:
        label = f"settled at t = {run.settling_time:.6g}"
        axes.axvline(run.settling_time, color="0.4", linestyle=":", label=label)
        axes.legend(loc="best")
    axes.set(xlabel="t", ylabel=f"total {field}")
    axes.margins(x=0)
    return axes


@taking_any_run
def draw_spacetime(
    axes: Axes, run: RunReader, field: str, index: int = -1, *, limits: Any = None, cmap: Any = None
) -> Axes:
    """Density against x and time, up to a frame; in 2D, along the middle row."""
    last = index % len(run.times)
    frames = np.unique(np.linspace(0, last, min(last + 1, MOST_PIXELS)).round().astype(int))
    stride = ceil(run.shape(field)[-1] / MOST_PIXELS)
    lines = np.ma.array([_frame(run, field, frame, stride, _middle_row(run)) for frame in frames])
    times = run.times[frames]
    edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, [times[-1] or 1.0]])
    x = np.linspace(*_ends_in_x(run), lines.shape[1] + 1)
    mesh = axes.pcolormesh(x, edges, lines, rasterized=True, **_colouring(run, field, lines))
    tag_as_density(mesh, field)
    axes.figure.colorbar(mesh, ax=axes, label=f"{field} density")
    axes.set(ylabel="t", title=f"{field}{_along(run)}")
    label_places(axes, run, "x")
    return restyled(axes, limits, cmap)


@taking_any_run
def draw_map(
    axes: Axes, run: RunReader, field: str, index: int = -1, *, limits: Any = None, cmap: Any = None
) -> Axes:
    """Density over the plane. `limits` is (low, high), and `cmap` a colour map or its name."""
    if _middle_row(run) is None:
        raise Unanswerable(f"{run.path} is on a line, and has no map. Use draw_profile.")
    density = _map(run, field, index)
    image = draw_cells(axes, run, density, **_colouring(run, field, density))
    tag_as_density(image, field)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=f"{field} density")
    axes.set_title(f"{field} at t = {run.times[index]:.10g}")
    label_places(axes, run)
    return restyled(axes, limits, cmap)


def film(run: RunReader, frames: Sequence[int]) -> Film:
    """The figure of a movie: maps or profiles, on one scale throughout."""
    plane, first = _middle_row(run) is not None, frames[0]
    figure = _maps(run, first) if plane else _side_by_side(run, first, draw_profile, 3.4)
    panels, read = dict(zip(run.fields, figure.axes, strict=False)), _map if plane else _profile
    for field, axes in panels.items():
        extremes = np.concatenate([_extremes(read(run, field, i)) for i in frames])
        if plane:
            axes.images[0].set_clim(*_range(extremes))
        else:
            _fit_height(axes, _range(extremes))

    def show(index: int) -> None:
        for field, axes in panels.items():
            update = axes.images[0].set_data if plane else axes.lines[0].set_ydata
            update(read(run, field, index))
            axes.set_title(f"{field} at t = {run.times[index]:.10g}")

    return figure, show


def _frame(run: RunReader, field: str, index: int, stride: int, row: int | None = None) -> NDArray:
    """A frame or one row of it, thinned by `stride`, and masked outside the habitat."""
    every = slice(None, None, stride)
    window = (every,) * len(run.shape(field)) if row is None else (row, every)
    outside = np.logical_not(habitable(run, index, window))
    return np.ma.masked_array(run.part(field, index, window), outside)


def _ends_in_x(run: RunReader) -> tuple[float, float]:
    return run.origin[0], run.origin[0] + run.case["domain"]["size"][0]


def _map(run: RunReader, field: str, index: int) -> NDArray:
    return _frame(run, field, index, ceil(max(run.shape(field)) / MOST_PIXELS))


def _profile(run: RunReader, field: str, index: int) -> NDArray:
    return _frame(run, field, index, ceil(run.shape(field)[-1] / _MOST_POINTS), _middle_row(run))


def _panels(run: RunReader, index: int) -> Figure:
    figure = new_figure(run, 9, 0.4 + 2.5 * len(run.fields))
    rows = figure.subplots(len(run.fields), 2, squeeze=False)
    for field, (left, right) in zip(run.fields, rows, strict=True):
        draw_profile(left, run, field, index)
        draw_total(right, run, field)
    return figure


def _spacetimes(run: RunReader, index: int) -> Figure:
    return _side_by_side(run, index, draw_spacetime, 4.2)


def _maps(run: RunReader, index: int) -> Figure:
    width, height = run.case["domain"]["size"]
    return _side_by_side(run, index, draw_map, 0.5 + 3.5 * min(max(height / width, 0.3), 1.5))


def _side_by_side(
    run: RunReader, index: int, draw: Callable[[Axes, RunReader, str, int], Axes], height: float
) -> Figure:
    """A panel for each species, in rows of up to three."""
    down = ceil(len(run.fields) / 3)
    across = ceil(len(run.fields) / down)
    figure = new_figure(run, max(6, 4.8 * across), 0.4 + height * down)
    for place, field in enumerate(run.fields, 1):
        draw(figure.add_subplot(down, across, place), run, field, index)
    return figure


def _draw_curve(axes: Axes, run: RunReader, field: str, x: NDArray, y: NDArray) -> None:
    axes.plot(x, y, color=colour_of(run, field), marker="o" if len(x) == 1 else None)


def _fit_height(axes: Axes, ends: tuple[float, float]) -> None:
    low, high = ends
    axes.set_ylim(low - 0.03 * (high - low), high + 0.06 * (high - low))


def _colouring(run: RunReader, field: str, values: NDArray) -> dict:
    colours = colormaps[COLOUR_MAPS[run.fields.index(field) % len(COLOUR_MAPS)]]
    low, high = _range(values)
    return {"cmap": colours.with_extremes(bad="0.85"), "vmin": low, "vmax": high}


def _extremes(values: NDArray) -> list[float]:
    return [values.min(), values.max()] if np.ma.count(values) else []


def _range(values: NDArray) -> tuple[float, float]:
    """The scale for these values: their own range, but from zero if they are uniform, since it
    would otherwise magnify their numerical errors."""
    low, high = _extremes(values) or (0, 0)
    if high - low <= _UNIFORM * max(-low, high):
        low, high = min(low, 0), max(high, 0)
    return low, high if high > low else 1.0


def _equilibrium(run: RunReader, field: str) -> float | None:
    """The species' density at the model's state of coexistence, if its theory gives one."""
    levels = getattr(theory_of(run.model), "equilibrium_levels", lambda _case: ())(run.case)
    return dict(zip(run.fields, levels, strict=False)).get(field)


def _middle_row(run: RunReader) -> int | None:
    """The row along which a plane's profiles are drawn. A line has None."""
    shape = run.shape(run.fields[0])
    return shape[0] // 2 if len(shape) == 2 else None


def _along(run: RunReader) -> str:
    row = _middle_row(run)
    return "" if row is None else f", along y = {run.coordinates('y')[row]:.10g}"


def theory_figure(case: Mapping[str, Any], facts: Mapping[str, Any]) -> Figure:
    """For `herdsim analyze -o`: the dispersion relation of each uniform equilibrium."""
    shown = [found for found in facts["equilibria"].values() if found.get("dispersion")]
    labels = [
        "at " + ", ".join(f"{name} = {value:.3g}" for name, value in found["state"].items())
        for found in shown
    ]
    # The legend gets a row for each long label, and the page grows to hold it.
    columns = 2 if max(map(len, labels), default=0) <= _LONGEST_SHORT_LABEL else 1
    labels = [textwrap.fill(label, 2 * _LONGEST_SHORT_LABEL) for label in labels]
    rows = sum(1 + label.count("\n") for label in labels) // columns
    result = headed_figure(case, 7, 5.2 + 0.2 * max(rows - 3, 0))
    axes = result.subplots()
    axes.axhline(0, color="0.6", linewidth=0.6, label="neutral")
    styles = cycle(product(("-", "--", ":", "-."), COLOURS))
    for found, label, (dashes, colour) in zip(shown, labels, styles, strict=False):
        waves = found["dispersion"]
        axes.plot(waves["wavenumbers"], waves["growth_rates"], dashes, color=colour, label=label)
    axes.set(xlabel="wavenumber", ylabel="growth rate")
    legend_below(axes, ncols=columns)
    return result
