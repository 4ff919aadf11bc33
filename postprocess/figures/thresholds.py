"""The figures of `herdsim analyze --vary`. For one key, that is the bifurcation diagram with the
dispersion relation at some thresholds. For two, it is the curves of thresholds in their plane."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from postprocess.figures.headings import symbol
from postprocess.figures.style import COLOURS, headed_figure

Facts = Mapping[str, Any]

# By kind: its name, marker, colour and line.
_KINDS = {
    "fold": ("fold", "s", COLOURS[6], (0, (9, 2))),
    "transcritical": ("transcritical", "D", COLOURS[0], (0, (6, 1.5, 1, 1.5))),
    "pitchfork": ("pitchfork", "P", COLOURS[4], (0, (6, 1.5, 1, 1.5, 1, 1.5))),
    "hopf": ("Hopf", "o", COLOURS[2], (0, (3.5, 1.5))),
    "turing": ("Turing", "^", COLOURS[1], "solid"),
    "wave": ("wave", "v", COLOURS[3], (0, (1, 1))),
}
_STABILITIES: dict[str, dict[str, Any]] = {
    "stable": {"color": "black", "linewidth": 1.6},
    "unstable to waves": {"color": COLOURS[1], "linestyle": "dashed"},
    "unstable": {"color": "0.35", "linestyle": "dotted"},
    "marginal": {"color": COLOURS[5]},
    "unknown": {"color": "0.8"},
}
_MOST_DISPERSIONS = 3


def figure(case: Facts, facts: Facts) -> Figure:
    """From the `facts` that `analyze` gave."""
    varied = facts["varied"]
    others = {
        k: v for k, v in case.get("parameters", {}).items() if f"parameters.{k}" not in varied
    }
    heading = {**case, "parameters": others}
    result = (_plane if len(varied) == 2 else _diagram)(heading, facts)
    if notes := facts["threshold_notes"]:
        result.supxlabel(" ".join(notes), wrap=True, fontsize="small", parse_math=False)
    return result


def _plane(case: Facts, facts: Facts) -> Figure:
    result = headed_figure(case, 7.5, 5.2)
    axes = result.subplots()
    draw_threshold_curves(axes, facts["curves"])
    for axis, (key, ends) in zip("xy", facts["varied"].items(), strict=True):
        _set_axis(axes, axis, key, ends)
    if facts["curves"]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    else:
        axes.set_title("no thresholds in this plane")
    return result


def draw_threshold_curves(
    axes: Axes, curves: Sequence[Facts], prefix: str = "", in_black: bool = False
) -> None:
    """Draws each curve, faintly where the equilibrium is unstable already."""
    labelled: set[str] = set()
    for curve in sorted(curves, key=lambda each: list(_KINDS).index(each["kind"])):
        name, marker, colour, line = _KINDS[curve["kind"]]
        points = np.array(curve["values"])
        for matters, part in _stretches(curve["changes_stability"]):
            label = prefix + name + ("" if matters else ", already unstable")
            style: Any = {"linewidth": 1.6} if matters else {"linewidth": 1, "alpha": 0.4}
            style |= {
                "color": "black" if in_black else colour,
                "linestyle": line,
                "marker": marker if len(points) == 1 else "",
            }
            axes.plot(
                *points[part].T, label=None if label in labelled else label, zorder=4, **style
            )
            labelled.add(label)


def _stretches(labels: Sequence[Any]) -> Iterator[tuple[Any, slice]]:
    """Each run of equal labels, with its slice. That includes the first point of the next run, so
    that the lines drawn for them join."""
    first = 0
    for label, alike in groupby(labels):
        stop = first + len(list(alike))
        yield label, slice(first, stop + 1)
        first = stop


def _diagram(case: Facts, facts: Facts) -> Figure:
    """A bifurcation diagram for each species, beside the dispersion relations."""
    [(key, ends)] = facts["varied"].items()
    branches, thresholds = facts["branches"], facts["thresholds"]
    names = list(branches[0]["states"]) if branches else ["equilibrium"]
    with_waves = sorted(
        (
            each
            for each in thresholds
            if "dispersion" in each and (each["changes_stability"] or "wavenumber" in each)
        ),
        key=lambda each: (not each["changes_stability"], "direction" not in each),
    )[:_MOST_DISPERSIONS]
    down = ceil(len(names) / (across := ceil(len(names) / 4)))
    widths = [5.8 * across, 4.4] if with_waves else [5.8 * across]
    result = headed_figure(case, sum(widths), 1.6 + max(3.4, 2 * down, 2 * len(with_waves)))
    sides = result.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
    legend: dict[str, Any] = {}
    for place, name in enumerate(names, 1):
        axes = sides[0].add_subplot(down, across, place)
        _draw_branches(axes, name, branches, thresholds)
        _set_axis(axes, "x", key, ends)
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    sides[0].legend(legend.values(), legend, loc="outside lower center", ncols=4)
    for place, each in enumerate(sorted(with_waves, key=lambda each: each["value"]), 1):
        _draw_dispersion(sides[1].add_subplot(len(with_waves), 1, place), key, each)
    return result


def _draw_branches(
    axes: Axes, name: str, branches: Sequence[Facts], thresholds: Sequence[Facts]
) -> None:
    for branch in branches:
        values, levels = np.array(branch["values"]), np.array(branch["states"][name], float)
        for stability, part in _stretches(branch["stability"]):
            if part.stop - part.start > 2:  # A single point is the end of a branch, or a threshold.
                order = 3 if stability == "stable" else 2
                axes.plot(
                    values[part],
                    levels[part],
                    label=stability,
                    zorder=order,
                    **_STABILITIES[stability],
                )
    for each in thresholds:
        label, marker, colour, _ = _KINDS[each["kind"]]
        filling = "full" if each["changes_stability"] else "none"
        label += "" if each["changes_stability"] else ", already unstable"
        place = each["value"], each["equilibrium"][name]
        axes.plot(*place, marker, color=colour, fillstyle=filling, label=label, zorder=4)
    axes.set_ylabel(name, parse_math=False)
    # A branch that runs off to infinity would flatten all others.
    levels = np.array([level for branch in branches for level in branch["states"][name]], float)
    marked = [abs(each["equilibrium"][name]) for each in thresholds]
    even = [
        abs(level)
        for branch in branches
        for level, step in zip(branch["states"][name], abs(np.diff(branch["values"])), strict=False)
        if step > 1e-3 * np.ptp(branch["values"])
    ]
    if (usual := max([*even, *marked], default=0)) and abs(levels).max() > 3 * usual:
        axes.set_ylim(
            max(levels.min(), -1.2 * usual) - 0.05 * usual,
            min(levels.max(), 1.2 * usual) + 0.05 * usual,
        )


def _draw_dispersion(axes: Axes, key: str, threshold: Facts) -> None:
    curves, (name, _, colour, _) = threshold["dispersion"], _KINDS[threshold["kind"]]
    axes.axhline(0, color="0.6", linewidth=0.6)
    for value, rates in zip(curves["values"], curves["growth_rates"], strict=True):
        side = int(np.sign(value - threshold["value"]))
        style: Any = (
            {"color": "0.4", "linestyle": "dotted" if side < 0 else "dashed"}
            if side
            else {"color": colour}
        )
        axes.plot(
            curves["wavenumbers"],
            np.array(rates, float),
            label=f"{symbol(key)} = {value:.4g}",
            **style,
        )
    if modes := threshold.get("modes"):
        label = f"first mode, {threshold['first_mode']}"
        axes.plot(modes[0]["wavenumber"], 0, "|", color="black", markersize=10, label=label)
    title = ", ".join(filter(None, (name, threshold.get("direction"))))
    axes.set(xlabel="wavenumber", ylabel="growth rate", title=title)
    axes.margins(x=0)
    axes.legend(fontsize="small")


def _set_axis(axes: Axes, axis: str, key: str, ends: Sequence[float]) -> None:
    scale = "log" if ends[1] >= 50 * ends[0] > 0 else "linear"
    axes.set(**{f"{axis}label": symbol(key), f"{axis}scale": scale, f"{axis}lim": ends})
