"""The figure of `herdsim converge`: the estimated error against the spacing, and against the
step."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from postprocess.figures.style import COLOURS, headed_figure

_ROUNDING = 1e-16  # An error of 0 is drawn here, since the axis is logarithmic.


def _draw_errors(axes: Axes, facts: Mapping[str, Any], way: str) -> None:
    """For the runs that are finer in one `way`, "space" or "time"."""
    runs = [run for run in facts["runs"] if run["finer_in"] == way]
    key = "spacing" if way == "space" else "step" if "step" in runs[0] else "tolerance"
    places, errors = [run[key] for run in runs], [max(run["error"], _ROUNDING) for run in runs]
    axes.loglog(places, errors, "o-", color=COLOURS[2], label="last frame, estimated")
    axes.plot(places[0], errors[0], "o", color=COLOURS[1], markersize=9, label="as given")
    if "target" in facts:
        axes.axhline(facts["target"], color="0.5", linestyle="--", label="target")
    for place, error, run in zip(places, errors, runs, strict=True):
        if not facts["outcome_holds"] or run["outcome"] != "undecided":
            axes.annotate(
                run["outcome"], (place, error), (0, 8), textcoords="offset points", ha="center"
            )
    order = facts[f"{way}_order"]
    rate = f"falls at order {order:g}" if key != "tolerance" and order else "falls"
    axes.set(
        xlabel=f"{'domain' if way == 'space' else 'time'}.{key}",
        ylabel="relative error",
        title=f"The error in {way} {rate if order else 'does not fall'}",
    )
    axes.set_xticks(places, [f"{place:.3g}" for place in places])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.margins(0.15)
    axes.legend()


def figure(facts: Mapping[str, Any]) -> Figure:
    drawn = headed_figure(facts["case"], 9, 4, "convergence")
    for axes, way in zip(drawn.subplots(1, 2, sharey=True), ("space", "time"), strict=True):
        _draw_errors(axes, facts, way)
    return drawn
