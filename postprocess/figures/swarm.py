"""Figures of a swarm."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from kernels.swarm.ring import radius_holding
from postprocess.figures import Kinds
from postprocess.figures.style import COLOURS, legend_below, new_figure, one_panel
from postprocess.reading import Run
from postprocess.theory.swarm import fixed_predators, outline

_MOST_DOTS = 20_000
_PREY, _PREDATOR = COLOURS[2], COLOURS[1]


def kinds(_run: Run) -> Kinds:
    return {
        "overview": _overview,
        "snapshot": one_panel(draw_snapshot, 6.5, 6.8),
        "track": one_panel(draw_track, 6.5, 6.8),
        "series": _series,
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
        _dots(
            axes,
            prey,
            s=np.clip(3000 / max(len(prey), 1), 0.3, 14),
            color=_PREY,
            linewidths=0,
            label="prey",
        )
    if len(predators):
        _dots(axes, predators, s=36, color=_PREDATOR, zorder=3, label="predator")
        _draw_velocities(
            axes, run, index, np.ptp(np.vstack([prey, predators]), axis=0).max() or 1.0
        )
    if len(prey) < 2:  # Nothing else would set a scale.
        axes.update_datalim(np.vstack([predators - 1, predators + 1, prey]))
    a, b, q = (run.case["parameters"][name] for name in "abq")
    if places := fixed_predators(run.case):
        for number, curve in enumerate(outline(places, a, b, q)):
            axes.plot(
                *curve.T,
                "--",
                color="black",
                linewidth=0.7,
                label=None if number else "outline in theory",
            )
    elif len(prey) and a and len(predators) <= 1 and "forces" not in run.case:
        for radius, label in zip(
            radius_holding([0, 1], a, b * len(predators), q), ("ring in theory", None), strict=True
        ):
            axes.add_patch(
                Circle(
                    prey.mean(axis=0),
                    radius,
                    fill=False,
                    color="black",
                    linestyle="--",
                    linewidth=0.7,
                    label=label,
                )
            )
    return _as_plane(axes, f"{len(prey)} prey at t = {run.times[index]:.6g}")


def _draw_velocities(axes: Axes, run: Run, index: int, extent: float) -> None:
    """One unit of time long, unless that would leave the picture."""
    predators, velocities = run.frame("predator", index), run.frame("predator_velocity", index)
    fastest = np.linalg.norm(velocities, axis=1).max()
    if fastest > 1e-3 * extent:
        arrows = velocities * min(1, extent / 3 / fastest)
        axes.quiver(
            *predators.T,
            *arrows.T,
            color=_PREDATOR,
            angles="xy",
            scale_units="xy",
            scale=1,
            width=0.007,
            zorder=3,
        )
        axes.update_datalim(predators + arrows)
        axes.plot([], [], color=_PREDATOR, label=f"its velocity, {fastest:.2g}")


def draw_track(axes: Axes, run: Run, index: int = -1) -> Axes:
    """The predators' paths up to a frame, over the prey of that frame."""
    prey, now = _alive(run, index), run.times[index]
    _dots(axes, prey[:: len(prey) // _MOST_DOTS + 1], s=3, color="0.75", linewidths=0, label="prey")
    if run.shape("predator")[0] == 1 and len(run.series["time"]) > len(run.times):
        paths = np.transpose([run.series["predator_x"], run.series["predator_y"]])[
            run.series["time"] <= now, None
        ]
    else:
        paths = np.array(
            [run.frame("predator", frame) for frame in range(index % len(run.times) + 1)]
        )
    if paths.size:
        axes.plot(paths[..., 0], paths[..., 1], color=_PREDATOR, linewidth=0.7)
        _dots(
            axes,
            paths[0],
            s=30,
            facecolors="none",
            edgecolors="black",
            zorder=3,
            label="predator's start",
        )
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
    for name, colour in zip(names, (COLOURS[2], COLOURS[5], COLOURS[1], COLOURS[6]), strict=True):
        axes.plot(
            run.series["time"],
            run.series[name],
            color=colour,
            linewidth=0.8,
            label=name.replace("_", " "),
        )
    axes.set(xlabel="t", ylabel="distance", ylim=(0, None))
    axes.margins(x=0)
    legend_below(axes)
    return axes


def _dots(axes: Axes, points: NDArray, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], **style)


def _alive(run: Run, index: int) -> NDArray:
    prey = run.frame("prey", index)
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
