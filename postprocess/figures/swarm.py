"""Figures of a swarm: where prey and predators are, their series, and the paper's steady ring."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from kernels.swarm.ring import radius_holding
from postprocess.errors import Unanswerable
from postprocess.figures import Film, Kinds
from postprocess.figures.style import COLOURS, headed_figure, legend_below, new_figure, one_panel
from postprocess.figures.swarm_prey import MOST_DOTS, PREY, alive, box_of, draw_prey
from postprocess.reading.run_file import RunReader, taking_any_run
from postprocess.theory.swarm import (
    beyond_the_paper,
    c_escape,
    c_hopf,
    fixed_predators,
    outline,
    ring_density,
)

__all__ = [
    "draw_distances",
    "draw_order",
    "draw_radial_density",
    "draw_snapshot",
    "draw_survivors",
    "draw_track",
]

_MOST_TRACKS = 100
_PREDATOR = COLOURS[1]
_THEORY: Any = {"color": "black", "linestyle": "--", "linewidth": 0.7}


def kinds(run: RunReader) -> Kinds:
    """The figures that `herdsim plot --kind` offers for this run, the default first."""
    return {
        "overview": _overview,
        "snapshot": one_panel(draw_snapshot, 6.5, 6.8),
        "track": one_panel(draw_track, 6.5, 6.8),
        "series": _series,
    } | ({} if box_of(run) else {"radial": one_panel(draw_radial_density, 6.5, 5.2)})


@taking_any_run
def draw_snapshot(axes: Axes, run: RunReader, index: int = -1) -> Axes:
    """One frame: the prey and any headings, the predators' velocities, and the edge in theory."""
    prey, predators = alive(run, index), run.frame("predator", index)
    draw_prey(axes, run, index)
    _draw_predators(axes, run, index)
    if len(predators):
        _draw_velocities(
            axes, run, index, np.ptp(np.vstack([prey, predators]), axis=0).max() or 1.0
        )
    if len(prey) < 2:  # Nothing else would set a scale.
        axes.update_datalim(np.vstack([predators - 1, predators + 1, prey]))
    _draw_edge_in_theory(axes, run, prey)
    return _as_plane(axes, run, _census(run, index))


def _draw_edge_in_theory(axes: Axes, run: RunReader, prey: NDArray) -> None:
    if places := fixed_predators(run.case):
        a, b, q = (run.case["parameters"][name] for name in "abq")
        for number, curve in enumerate(outline(places, a, b, q)):
            axes.plot(*curve.T, label=None if number else "outline in theory", **_THEORY)
    elif len(prey) and (radii := _ring_in_theory(run)):
        for radius, label in zip(radii, ("ring in theory", None), strict=True):
            axes.add_patch(Circle(prey.mean(axis=0), radius, fill=False, label=label, **_THEORY))


@taking_any_run
def draw_radial_density(axes: Axes, run: RunReader, index: int = -1) -> Axes:
    """The prey's density against the distance from their centre, beside the paper's Eq. (4.3)."""
    from postprocess.measures.radial import radial_density, ring_edges  # slow to import

    if box_of(run):
        raise Unanswerable("a radial density needs open space, and this swarm is in a box.")
    prey = alive(run, index)
    rings = int(np.clip(np.sqrt(len(prey)) / 8, 3, 100))
    furthest = 2 * radial_density(prey, bins=1)[0][0]
    # Rings that end where the swarm does, since one that is half empty would look like a slope.
    inner, outer = ring_edges(prey) if len(prey) > 20 else (0, furthest)
    width = max(outer - inner, furthest / 20) / rings
    bins = np.arange(inner % width, max(outer, furthest) + width, width)
    bins = np.union1d([0], bins)
    axes.stairs(radial_density(prey, bins=bins)[1], bins, color=PREY, label="prey")
    if edges := _ring_in_theory(run):
        a, b, q = (run.case["parameters"][name] for name in "abq")
        between = np.linspace(edges[0], edges[1], 100)
        theory = ring_density(between, a, b * run.shape("predator")[0], q)
        outlined = [edges[0], *between, edges[1]], [0, *theory, 0]
        axes.plot(*outlined, label="ring in theory", **_THEORY)
    axes.set(xlabel="distance from the centre", ylabel="share of prey per unit area")
    axes.set(title=_census(run, index), xlim=(0, None))
    return legend_below(axes)


def film(run: RunReader, frames: Sequence[int]) -> Film:
    """The figure of a movie, on one scale throughout. The view stays put, unless the swarm travels
    far."""
    boxes = {}
    for index in frames:
        points = np.vstack([alive(run, index, MOST_DOTS), run.frame("predator", index)])
        boxes[index] = [points.min(axis=0), points.max(axis=0)] if len(points) else np.zeros((2, 2))
    corners = np.array(list(boxes.values()))
    whole = [corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)]
    widest, travelled = np.ptp(corners, axis=1).max() or 1.0, np.ptp(whole, axis=0).max() or 1.0
    follows = travelled > 2.5 * widest
    figure = new_figure(run, 6.5, 6.8)
    axes, drawn = figure.subplots(), list[Artist]()
    axes.set(xlabel="x", ylabel="y", aspect="equal")

    def show(index: int) -> None:
        for artist in drawn:
            artist.remove()
        drawn[:] = draw_prey(axes, run, index, as_density=False)
        drawn.extend(_draw_predators(axes, run, index))
        x, y = np.mean(boxes[index] if follows else whole, axis=0)
        reach = 0.54 * (widest if follows else travelled)
        axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
        _show_box(axes, run)
        axes.set_title(_census(run, index))

    show(frames[-1])
    legend_below(axes)
    return figure, show


def _ring_in_theory(run: RunReader) -> list[float] | None:
    """The inner and outer radius of the steady ring, if the paper's theory covers this run."""
    if beyond_the_paper(run.case) or (pack := run.shape("predator")[0]) > 1:
        return None
    a, b, q = (run.case["parameters"][name] for name in "abq")
    return list(radius_holding([0, 1], a, b * pack, q)) if a else None


def _census(run: RunReader, index: int) -> str:
    """A title with the number of prey that are alive."""
    caught = np.searchsorted(run.events["time"], run.times[index], side="right")
    return f"{run.shape('prey')[0] - caught} prey at t = {run.times[index]:.6g}"


def _draw_velocities(axes: Axes, run: RunReader, index: int, extent: float) -> None:
    """An arrow for each predator. It is as long as a unit of time takes the predator, unless that
    is too long to fit, or too short beside the prey's arrows."""
    predators, velocities = run.frame("predator", index), run.frame("predator_velocity", index)
    fastest = np.linalg.norm(velocities, axis=1).max()
    among_arrows = "prey_velocity" in run.fields
    if fastest > (0 if among_arrows else 1e-3 * extent):
        shortest = extent / 12 if among_arrows else 0
        arrows = velocities * np.clip(1, shortest / fastest, extent / 3 / fastest)
        to_scale: Any = {"angles": "xy", "scale_units": "xy", "scale": 1}
        axes.quiver(*predators.T, *arrows.T, color=_PREDATOR, width=0.007, zorder=3, **to_scale)
        axes.update_datalim(predators + arrows)
        axes.plot([], [], color=_PREDATOR, label=f"its velocity, {fastest:.2g}")


@taking_any_run
def draw_track(axes: Axes, run: RunReader, index: int = -1) -> Axes:
    """The predators' paths up to a frame, over the prey of that frame."""
    series, now, pack = run.thinned_series(), run.times[index], run.shape("predator")[0]
    _dots(axes, alive(run, index, MOST_DOTS), s=3, color="0.75", linewidths=0, label="prey")
    if pack == 1 and len(series["time"]) > len(run.times):
        track = np.transpose([series["predator_x"], series["predator_y"]])
        paths = track[series["time"] <= now, None]
    else:
        last = index % len(run.times)
        frames = [*range(0, last, last // MOST_DOTS + 1), last]
        paths = np.array([run.frame("predator", i, pack // _MOST_TRACKS + 1) for i in frames])
    if paths.size:
        for path in paths.swapaxes(0, 1):
            axes.plot(*_across_edges(path, box_of(run)).T, color=_PREDATOR, linewidth=0.7)
        hollow = {"facecolors": "none", "edgecolors": "black"}
        _dots(axes, paths[0], s=30, zorder=3, label="predator's start", **hollow)
        _dots(axes, run.frame("predator", index), s=30, color=_PREDATOR, zorder=3, label="now")
    return _as_plane(axes, run, f"track to t = {now:.6g}")


def _across_edges(path: NDArray, box: list[float] | None) -> NDArray:
    """Where a path crosses an edge, it leaves the box, breaks, and comes in on the other side."""
    if not box:
        return path
    shifts = np.rint(np.diff(path, axis=0) / box) * box
    at = np.flatnonzero(shifts.any(axis=1))
    detours = np.stack([path[at + 1] - shifts[at], np.nan * shifts[at], path[at] + shifts[at]], 1)
    return np.insert(path, np.repeat(at + 1, 3), detours.reshape(-1, 2), axis=0)


@taking_any_run
def draw_survivors(axes: Axes, run: RunReader) -> Axes:
    """The number of prey against time, exact from the table of captures."""
    total, times = run.shape("prey")[0], run.events["time"]
    left = total - np.arange(len(times) + 1)
    axes.step([0, *times, run.time], [*left, left[-1]], where="post", color=PREY)
    axes.set(xlabel="t", ylabel="prey alive", ylim=(-0.03 * total, 1.05 * total))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.margins(x=0)
    return axes


@taking_any_run
def draw_distances(axes: Axes, run: RunReader) -> Axes:
    """The swarm's radii and the predator's distances against time."""
    colours = {"outer_radius": COLOURS[2], "inner_radius": COLOURS[5]}
    if run.shape("predator")[0]:
        colours |= {"offset": COLOURS[1], "nearest": COLOURS[6]}
    return _draw_series(axes, run, colours, ylabel="distance", ylim=(0, None))


@taking_any_run
def draw_order(axes: Axes, run: RunReader) -> Axes:
    """The order parameters against time: polarization and milling."""
    colours = {"polarization": COLOURS[0], "milling": COLOURS[3]}
    return _draw_series(axes, run, colours, ylabel="order", ylim=(-0.03, 1.03))


def _draw_series(axes: Axes, run: RunReader, colours: dict[str, str], **settings: Any) -> Axes:
    series = run.thinned_series()
    for name, colour in colours.items():
        axes.plot(
            series["time"], series[name], color=colour, linewidth=0.8, label=name.replace("_", " ")
        )
    axes.set(xlabel="t", **settings)
    axes.margins(x=0)
    legend_below(axes)
    return axes


def _draw_predators(axes: Axes, run: RunReader, index: int) -> list[Artist]:
    if not len(predators := run.frame("predator", index)):
        return []
    return [_dots(axes, predators, s=36, color=_PREDATOR, zorder=3, label="predator")]


def _dots(axes: Axes, points: NDArray, **style: Any) -> Artist:
    return axes.scatter(points[:, 0], points[:, 1], **style)


def _show_box(axes: Axes, run: RunReader) -> None:
    if box := box_of(run):
        axes.set(xlim=(0, box[0]), ylim=(0, box[1]))
        axes.set_aspect("equal", adjustable="box")
        axes.spines[:].set_visible(True)


def _as_plane(axes: Axes, run: RunReader, title: str) -> Axes:
    axes.set(xlabel="x", ylabel="y", title=title)
    axes.set_aspect("equal", adjustable="datalim")
    _show_box(axes, run)
    if axes.get_legend_handles_labels()[0]:
        legend_below(axes)
    return axes


def _curves(run: RunReader) -> Sequence[Callable[[Axes, RunReader], Axes]]:
    """The plots against time that say something about this run. In a box, radii say little."""
    has_order = "polarization" in run.series_names
    curves = [draw_survivors] if run.shape("predator")[0] or not has_order else []
    if has_order:
        curves.append(draw_order)
    if len(curves) < 2 or not box_of(run):
        curves.append(draw_distances)
    return curves


def _overview(run: RunReader, index: int) -> Figure:
    planes, curves = "st" if run.shape("predator")[0] else "s", _curves(run)
    figure = new_figure(run, 4.3 * (len(planes) + 1) + 0.1, 2 + 1.5 * len(curves))
    panels = figure.subplot_mosaic([[*planes, str(row)] for row in range(len(curves))])
    draw_snapshot(panels["s"], run, index)
    if "t" in panels:
        draw_track(panels["t"], run, index)
    for row, draw in enumerate(curves):
        draw(panels[str(row)], run)
    return figure


def _series(run: RunReader, _index: int) -> Figure:
    figure = new_figure(run, 7.5, 0.5 + 2.5 * len(curves := _curves(run)))
    for axes, draw in zip(figure.subplots(len(curves)), curves, strict=True):
        draw(axes, run)
    return figure


def theory_figure(case: Mapping[str, Any], facts: Mapping[str, Any]) -> Figure:
    """For `herdsim analyze -o`: the swarm's steady shape, and the region of (p, c) in which its
    ring is stable."""
    stability = "c0" in facts
    result = headed_figure(case, 10 if stability else 6.5, 5.2)
    shape, *others = result.subplots(1, 1 + stability, squeeze=False)[0]
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200)).view(float).reshape(-1, 2)
    curves = facts.get("outline") or [
        facts[f"{edge}_radius"] * circle for edge in ("inner", "outer")
    ]
    for index, curve in enumerate(curves):
        shape.plot(
            *np.transpose(curve), color=COLOURS[2], label=None if index else "edge of the swarm"
        )
    shape.plot(
        *np.transpose(fixed_predators(case) or [[0, 0]]), "o", color=COLOURS[1], label="predator"
    )
    shape.set(xlabel="x", ylabel="y", aspect="equal")
    legend_below(shape)
    for axes in others:
        a, b, c, own_p = (case["parameters"][name] for name in "abcp")
        exponents = np.linspace(min(1, own_p), max(6, own_p), 400)
        low, high = (np.array([limit(a, b, p) for p in exponents]) for limit in (c_escape, c_hopf))
        top = 2.5 * max(c, c_hopf(a, b, 3))
        band = low, high.clip(0, top), low < high
        axes.fill_between(exponents, *band, color=COLOURS[0], alpha=0.3, label="stable ring")
        axes.plot(exponents, low, color=COLOURS[2], label="c₀: escape below")
        axes.plot(exponents, high, color=COLOURS[1], label="Hopf: chasing above")
        axes.plot(own_p, c, "o", color="black", label="this case")
        axes.set(xlabel="p", ylabel="c", ylim=(0, top))
        legend_below(axes)
    return result
