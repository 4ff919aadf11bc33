"""Figures of a habitat: the steady density of prey, and how well it meets the boundary
conditions."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from postprocess.figures import Kinds
from postprocess.figures.limits import restyled, tag_as_density
from postprocess.figures.style import (
    COLOURS,
    MOST_PIXELS,
    headed_figure,
    label_places,
    new_figure,
    one_panel,
)
from postprocess.reading.run_file import RunReader, taking_any_run

__all__ = ["draw_map", "draw_profiles", "draw_residual"]


def kinds(_run: RunReader) -> Kinds:
    """The figures that `herdsim plot --kind` offers for this run, the default first."""
    panels = {"map": draw_map, "profiles": draw_profiles, "residual": draw_residual}
    return {"overview": _overview} | {
        name: one_panel(draw, 6.5, 5.5) for name, draw in panels.items()
    }


@taking_any_run
def draw_map(
    axes: Axes, run: RunReader, _index: int = -1, *, limits: Any = None, cmap: Any = None
) -> Axes:
    """The density, inside its protected and its hunted boundary."""
    stride = ceil(max(run.shape("prey")) / MOST_PIXELS)
    x, y, boundary = run.coordinates("x", stride), run.coordinates("y", stride), run.events
    mesh = axes.pcolormesh(x, y, run.frame("prey", stride=stride), cmap="viridis", rasterized=True)
    tag_as_density(mesh, "prey")
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label="prey density")
    protected = boundary["protected"].astype(bool)
    hunted = np.convolve(~protected, [1, 1, 1], "same") > 0  # with its ends, to leave no gap
    for shown, label, colour, line in (
        (hunted, "hunted", COLOURS[1], (0, (2, 1))),
        (protected, "protected", "black", "-"),
    ):
        if shown.any():
            points = np.where(shown, [boundary["x"], boundary["y"]], np.nan)
            axes.plot(*points, color=colour, linestyle=line, linewidth=2.5, label=label)
    if probes := run.case["output"]["probes"]:
        axes.plot(*np.transpose(probes), "o", color="white", markeredgecolor="black", label="probe")
    axes.use_sticky_edges = False
    axes.set_aspect("equal")
    label_places(axes, run)
    axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return restyled(axes, limits, cmap)


@taking_any_run
def draw_profiles(axes: Axes, run: RunReader, _index: int = -1) -> Axes:
    """The density along the outline, shrunk by each of `output.radii`."""
    profiles = zip(run.case["output"]["radii"], run.frame("profiles"), strict=True)
    for index, (radius, profile) in enumerate(profiles):
        colour = COLOURS[(index + 2) % len(COLOURS)]
        axes.plot(run.events["position"], profile, color=colour, label=f"r = {radius:g}")
    axes.set_ylabel("prey density")
    return _around(axes, run)


@taking_any_run
def draw_residual(axes: Axes, run: RunReader, _index: int = -1) -> Axes:
    """How far the boundary conditions are from being met; for collocation, the paper's ER(θ)."""
    axes.semilogy(
        run.events["position"], run.events["residual"].clip(1e-17), color=COLOURS[2], linewidth=0.7
    )
    axes.set_ylabel(
        "ER" if run.case["solver"]["method"] == "collocation" else "weighted boundary residual"
    )
    return _around(axes, run)


def _around(axes: Axes, run: RunReader) -> Axes:
    """Makes the x-axis the position round the boundary, and shades the protected parts."""
    positions, protected = run.events["position"], run.events["protected"].astype(bool)
    up = axes.get_xaxis_transform()
    axes.fill_between(positions, 0, 1, protected, color="0.92", transform=up, label="protected")
    curved = run.case["domain"]["shape"] in ("disc", "ellipse")
    axes.set(xlabel="θ, in degrees" if curved else "position, in vertices", xlim=(0, positions[-1]))
    axes.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return axes


def _overview(run: RunReader, _index: int) -> Figure:
    figure = new_figure(run, 11, 4.8)
    left, right = figure.subplots(1, 2)
    draw_map(left, run)
    draw_profiles(right, run)
    return figure


def draw_predation(axes: Axes, alpha: float) -> Axes:
    """How the rate of predation depends on the density at the hunted boundary."""
    density = np.linspace(0, 2.5, 200)
    axes.plot(density, 1 - alpha * density**2, color=COLOURS[2])
    axes.set(xlabel="prey density u", ylabel="q / q₀")
    return axes


def theory_figure(case: Mapping[str, Any], _facts: Mapping[str, Any]) -> Figure:
    result = headed_figure(case, 6, 4.5)
    draw_predation(result.subplots(), case["parameters"]["alpha"])
    return result
