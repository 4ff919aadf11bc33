"""Figures of a swarm."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from kernels.swarm.ring import radius_holding
from postprocess.figures import Film, Kinds
from postprocess.figures.style import COLOURS, legend_below, new_figure, one_panel
from postprocess.measures.radial import radial_density, ring_edges
from postprocess.models.swarm.outline import outline
from postprocess.models.swarm.theory import fixed_predators, ring_density
from postprocess.reading import Run

_MOST_DOTS = 20_000
_MOST_TRACKS = 100
_MOST_READ = 1_000_000  # prey of a frame; a larger swarm is sampled
_PREY, _PREDATOR = COLOURS[2], COLOURS[1]
_THEORY: Any = {"color": "black", "linestyle": "--", "linewidth": 0.7}


def kinds(_run: Run) -> Kinds:
    return {
        "overview": _overview,
        "snapshot": one_panel(draw_snapshot, 6.5, 6.8),
        "track": one_panel(draw_track, 6.5, 6.8),
        "series": _series,
        "radial": one_panel(draw_radial_density, 6.5, 5.2),
    }


def draw_snapshot(axes: Axes, run: Run, index: int = -1) -> Axes:
    """The prey, or their density if they are many; the predators' velocities; the analytic ring."""
    prey, predators = _alive(run, index), run.frame("predator", index)
    if len(prey) > _MOST_DOTS:
        counts, x, y = np.histogram2d(prey[:, 0], prey[:, 1], bins=round(np.sqrt(len(prey) / 40)))
        density = np.ma.masked_equal(counts.T, 0) / (len(prey) * (x[1] - x[0]) * (y[1] - y[0]))
        mesh = axes.pcolormesh(x, y, density, cmap="viridis", vmin=0, rasterized=True)
        axes.use_sticky_edges = False
        axes.figure.colorbar(mesh, ax=axes, label="share of prey per unit area")
    else:
        _dots(axes, prey, s=_dot_size(len(prey)), color=_PREY, linewidths=0, label="prey")
    if len(predators):
        _dots(axes, predators, s=36, color=_PREDATOR, zorder=3, label="predator")
        _draw_velocities(
            axes, run, index, np.ptp(np.vstack([prey, predators]), axis=0).max() or 1.0
        )
    if len(prey) < 2:  # Nothing else would set a scale.
        axes.update_datalim(np.vstack([predators - 1, predators + 1, prey]))
    _draw_edge_in_theory(axes, run, prey)
    return _as_plane(axes, _census(run, index))


def _draw_edge_in_theory(axes: Axes, run: Run, prey: NDArray) -> None:
    a, b, q = (run.case["parameters"][name] for name in "abq")
    if places := fixed_predators(run.case):
        for number, curve in enumerate(outline(places, a, b, q)):
            axes.plot(*curve.T, label=None if number else "outline in theory", **_THEORY)
    elif len(prey) and (radii := _ring_in_theory(run)):
        for radius, label in zip(radii, ("ring in theory", None), strict=True):
            axes.add_patch(Circle(prey.mean(axis=0), radius, fill=False, label=label, **_THEORY))


def draw_radial_density(axes: Axes, run: Run, index: int = -1) -> Axes:
    """The prey's density against the distance from their centre, beside the paper's Eq. (4.3)."""
    prey = _alive(run, index)
    rings = int(np.clip(np.sqrt(len(prey)) / 8, 3, 100))
    furthest = 2 * radial_density(prey, bins=1)[0][0]
    # Rings that end where the swarm does, since one that is half empty would look like a slope.
    inner, outer = ring_edges(prey) if len(prey) > 20 else (0, furthest)
    width = max(outer - inner, furthest / 20) / rings
    bins = np.arange(inner % width, max(outer, furthest) + width, width)
    bins = np.union1d([0], bins)
    axes.stairs(radial_density(prey, bins=bins)[1], bins, color=_PREY, label="prey")
    if edges := _ring_in_theory(run):
        a, b, q = (run.case["parameters"][name] for name in "abq")
        between = np.linspace(edges[0], edges[1], 100)
        theory = ring_density(between, a, b * run.shape("predator")[0], q)
        outlined = [edges[0], *between, edges[1]], [0, *theory, 0]
        axes.plot(*outlined, label="ring in theory", **_THEORY)
    axes.set(xlabel="distance from the centre", ylabel="share of prey per unit area")
    axes.set(title=_census(run, index), xlim=(0, None))
    return legend_below(axes)


def film(run: Run, frames: Sequence[int]) -> Film:
    """On one scale throughout. The view stays put, unless the swarm travels far."""

    def bodies(index: int) -> tuple[NDArray, NDArray]:
        return _alive(run, index, _MOST_DOTS), run.frame("predator", index)

    boxes = {}
    for index in frames:
        points = np.vstack(bodies(index))
        boxes[index] = [points.min(axis=0), points.max(axis=0)] if len(points) else np.zeros((2, 2))
    corners = np.array(list(boxes.values()))
    whole = [corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)]
    widest, travelled = np.ptp(corners, axis=1).max() or 1.0, np.ptp(whole, axis=0).max() or 1.0
    follows = travelled > 2.5 * widest
    figure = new_figure(run, 6.5, 6.8)
    axes, most = figure.subplots(), min(run.shape("prey")[0], _MOST_DOTS)
    dots = (
        axes.scatter([], [], _dot_size(most), color=_PREY, linewidths=0, label="prey"),
        axes.scatter([], [], 36, color=_PREDATOR, label="predator"),
    )
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    legend_below(axes)

    def show(index: int) -> None:
        for drawn, points in zip(dots, bodies(index), strict=True):
            drawn.set_offsets(points)
        x, y = np.mean(boxes[index] if follows else whole, axis=0)
        reach = 0.54 * (widest if follows else travelled)
        axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
        axes.set_title(_census(run, index))

    show(frames[-1])
    return figure, show


def _ring_in_theory(run: Run) -> list[float] | None:
    a, b, q = (run.case["parameters"][name] for name in "abq")
    if not a or (pack := run.shape("predator")[0]) > 1 or "forces" in run.case:
        return None
    return list(radius_holding([0, 1], a, b * pack, q))


def _census(run: Run, index: int) -> str:
    caught = np.searchsorted(run.events["time"], run.times[index], side="right")
    return f"{run.shape('prey')[0] - caught} prey at t = {run.times[index]:.6g}"


def _dot_size(count: int) -> float:
    return float(np.clip(3000 / max(count, 1), 0.3, 14))


def _draw_velocities(axes: Axes, run: Run, index: int, extent: float) -> None:
    """One unit of time long, unless that would leave the picture."""
    predators, velocities = run.frame("predator", index), run.frame("predator_velocity", index)
    fastest = np.linalg.norm(velocities, axis=1).max()
    if fastest > 1e-3 * extent:
        arrows = velocities * min(1, extent / 3 / fastest)
        to_scale: Any = {"angles": "xy", "scale_units": "xy", "scale": 1}
        axes.quiver(*predators.T, *arrows.T, color=_PREDATOR, width=0.007, zorder=3, **to_scale)
        axes.update_datalim(predators + arrows)
        axes.plot([], [], color=_PREDATOR, label=f"its velocity, {fastest:.2g}")


def draw_track(axes: Axes, run: Run, index: int = -1) -> Axes:
    """The predators' paths up to a frame, over the prey of that frame."""
    series, now, pack = run.thinned_series(), run.times[index], run.shape("predator")[0]
    _dots(axes, _alive(run, index, _MOST_DOTS), s=3, color="0.75", linewidths=0, label="prey")
    if pack == 1 and len(series["time"]) > len(run.times):
        track = np.transpose([series["predator_x"], series["predator_y"]])
        paths = track[series["time"] <= now, None]
    else:
        last = index % len(run.times)
        frames = [*range(0, last, last // _MOST_DOTS + 1), last]
        paths = np.array([run.frame("predator", i, pack // _MOST_TRACKS + 1) for i in frames])
    if paths.size:
        axes.plot(paths[..., 0], paths[..., 1], color=_PREDATOR, linewidth=0.7)
        hollow = {"facecolors": "none", "edgecolors": "black"}
        _dots(axes, paths[0], s=30, zorder=3, label="predator's start", **hollow)
        _dots(axes, run.frame("predator", index), s=30, color=_PREDATOR, zorder=3, label="now")
    return _as_plane(axes, f"track to t = {now:.6g}")


def draw_survivors(axes: Axes, run: Run) -> Axes:
    """The number of prey against time, exact from the table of captures."""
    total, times = run.shape("prey")[0], run.events["time"]
    left = total - np.arange(len(times) + 1)
    axes.step([0, *times, run.time], [*left, left[-1]], where="post", color=_PREY)
    axes.set(xlabel="t", ylabel="prey alive", ylim=(-0.03 * total, 1.05 * total))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.margins(x=0)
    return axes


def draw_distances(axes: Axes, run: Run) -> Axes:
    names = ("outer_radius", "inner_radius", "offset", "nearest")
    series = run.thinned_series()
    for name, colour in zip(names, (COLOURS[2], COLOURS[5], COLOURS[1], COLOURS[6]), strict=True):
        axes.plot(
            series["time"], series[name], color=colour, linewidth=0.8, label=name.replace("_", " ")
        )
    axes.set(xlabel="t", ylabel="distance", ylim=(0, None))
    axes.margins(x=0)
    legend_below(axes)
    return axes


def _dots(axes: Axes, points: NDArray, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], **style)


def _alive(run: Run, index: int, most: int = _MOST_READ) -> NDArray:
    prey = run.frame("prey", index, ceil(run.shape("prey")[0] / most))
    return prey[~np.isnan(prey[:, 0])]


def _as_plane(axes: Axes, title: str) -> Axes:
    axes.set(xlabel="x", ylabel="y", title=title)
    axes.set_aspect("equal", adjustable="datalim")
    if axes.get_legend_handles_labels()[0]:
        legend_below(axes)
    return axes


def _overview(run: Run, index: int) -> Figure:
    figure = new_figure(run, 13, 5)
    panels = figure.subplot_mosaic("stn;std")
    draw_snapshot(panels["s"], run, index)
    draw_track(panels["t"], run, index)
    draw_survivors(panels["n"], run)
    draw_distances(panels["d"], run)
    return figure


def _series(run: Run, _index: int) -> Figure:
    figure = new_figure(run, 7.5, 5.5)
    above, below = figure.subplots(2)
    draw_survivors(above, run)
    draw_distances(below, run)
    return figure
