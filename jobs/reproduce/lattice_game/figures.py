"""The lattice-game paper's figures."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jobs.reproduce.lattice_game import claims
from jobs.reproduce.results import Plate, Results, blank, grouped, titled
from postprocess import analyze
from postprocess.figures.headings import symbol
from postprocess.figures.lattice_game import FRACTIONS, draw_snapshot
from postprocess.figures.states import STATE_COLOURS
from postprocess.figures.style import COLOURS
from postprocess.measures import mean

_PHASES = {label[:2]: colour for label, colour in STATE_COLOURS.items()} | {
    "coexistence": COLOURS[0]
}


def plates(results: Results) -> Iterator[Plate]:
    centres = ((np.arange(24) + 0.5) / 24).tolist()
    mean_field = {
        (a, b): analyze(claims.mean_field_case(a, b))["phase"] for a in centres for b in centres
    }
    yield Plate("fig-1", "The phases of the replicator equation.", _phase_diagram(mean_field))
    caption = "Single runs at α = 0.2, and the relaxation time on both sides of β = 2/3."
    figure = blank(12, 5)
    panels = figure.subplot_mosaic("xt;yt", width_ratios=(1.6, 1))
    _draw_series(results, "fig-2", panels["x"], panels["y"])
    panels["x"].axhline(0.26, color="0.5", linestyle="--", linewidth=0.7)
    _draw_relaxation(panels["t"], results)
    yield Plate("fig-2", f"{caption} The dashed level is the paper's plateau.", figure)
    figure = blank(8, 5)
    _draw_series(results, "fig-3", *figure.subplots(2))
    yield Plate("fig-3", "Single runs at α = 0.8.", figure)
    errors = "Means over seeds with their standard errors, beside the mean field."
    yield Plate("fig-4", f"Final states at β = 0.4. {errors}", _final(results, "fig-4", "alpha"))
    yield Plate("fig-5", f"Final states at α = 0.8. {errors}", _final(results, "fig-5", "beta"))
    figure = _phase_diagram(claims.most_common(results.rows("fig-6"), "alpha", "beta"))
    figure.axes[0].plot([1, 0.5, 0.5, 1], [1 / 3, 1 / 3, 2 / 3, 2 / 3], "--", color="white")
    caption = "The usual final state at L = 100. Dashes bound the mean field's coexistence."
    yield Plate("fig-6", caption, figure)
    figure = blank(11, 4.3)
    for axes, (row, run) in zip(figure.subplots(1, 3), results.runs("fig-7"), strict=True):
        titled(draw_snapshot(axes, run, -1), f"α = {row['alpha']}")
    yield Plate("fig-7", "Snapshots at β = 0.5 after 8192 steps.", _with_states(figure))
    caption = (
        "Discs at α = 0.7 and β = 0.4, at the start and after 40 steps, and the invasions measured "
        "from them. A dashed arrow passes through a third state."
    )
    yield Plate("fig-8", caption, _discs(results))


def _phase_diagram(phases: Mapping[Any, str]) -> Figure:
    figure = blank(7.2, 5)
    axes, (alphas, betas) = figure.subplots(), map(np.unique, np.transpose(list(phases)))
    numbers = [[list(_PHASES).index(phases[alpha, beta]) for alpha in alphas] for beta in betas]
    colours = ListedColormap(list(_PHASES.values()))
    axes.pcolormesh(alphas, betas, numbers, cmap=colours, vmin=0, vmax=len(_PHASES) - 1)
    axes.set(xlabel="α", ylabel="β")
    patches = [Patch(color=colour, label=name) for name, colour in _PHASES.items()]
    axes.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _draw_series(results: Results, name: str, *panels: Axes) -> None:
    shades = colormaps["viridis"](np.linspace(0, 0.92, len(rows := results.rows(name))))
    end = max(row["time"] for row in rows)
    for shade, (row, run) in zip(shades, results.runs(name), strict=True):
        for axes, field in zip(panels, FRACTIONS, strict=True):
            # An absorbed run has stopped, and would stay as it is.
            times = [*run.series["time"][1:], end]
            shares = [*run.series[field][1:], row[f"final_{field}"]]
            axes.semilogx(times, shares, color=shade, linewidth=0.9, label=f"β = {row['beta']}")
            axes.set(xlabel="t, in Monte Carlo steps", ylabel=FRACTIONS[field], xlim=(1, end))
    panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1))


def _draw_relaxation(axes: Axes, results: Results) -> None:
    by_side = claims.relaxation_times(results)
    for (side, seeds), colour in zip(by_side.items(), COLOURS[1:], strict=False):
        times = grouped(pair for pairs in seeds.values() for pair in pairs)
        distances = np.array(list(times))
        (values, errors) = np.transpose([*map(mean, times.values())])
        label = f"β {'above' if side > 0 else 'below'} 2/3"
        axes.errorbar(distances, values, errors, fmt="o", color=colour, markersize=4, label=label)
        axes.loglog(distances, values[0] * distances[0] / distances, color="0.5", linewidth=0.7)
    axes.plot([], [], color="0.5", linewidth=0.7, label="exponent 1")
    axes.xaxis.set_minor_formatter("")
    axes.set(xlim=(1e-3, 1e-1), xlabel="|β − 2/3|", ylabel="τ, in Monte Carlo steps")
    axes.legend()


def _final(results: Results, name: str, key: str) -> Figure:
    figure, rows = blank(8, 6), results.rows(name)
    given = results.sweep(name).case["parameters"]
    fine = np.linspace(rows[0][key], max(row[key] for row in rows), 200)[:-1] + 1e-4
    theory = [
        analyze(claims.mean_field_case(**{n: given[n] for n in ("alpha", "beta")} | {key: v}))
        for v in fine
    ]
    points = [
        facts["fixed_points"][facts["phase"].replace("coexistence", "interior")] for facts in theory
    ]
    for axes, field, letter in zip(figure.subplots(2), FRACTIONS, "xy", strict=True):
        axes.plot(fine, [point[letter] for point in points], color="0.5", label="mean field")
        by_size = grouped((row["size"][0], (row[key], row[f"{field}_mean"])) for row in rows)
        for (size, pairs), colour in zip(by_size.items(), COLOURS, strict=False):
            groups = grouped(pairs)
            estimates = np.transpose([*map(mean, groups.values())])
            style: Any = {"fmt": "o-", "color": colour, "markersize": 3, "linewidth": 0.7}
            axes.errorbar(list(groups), *estimates, label=f"L = {size}", **style)
        axes.set(xlabel=symbol(key), ylabel=FRACTIONS[field])
    figure.axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _discs(results: Results) -> Figure:
    figure, arrows = blank(14, 4.4), claims.invasions(results)
    halves = figure.add_gridspec(1, 2, width_ratios=(3.2, 1))
    discs, graph = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    for column, arrow in zip(discs.subplots(2, len(arrows)).T, arrows, strict=True):
        run = results.run("fig-8", inside=arrow.winner, outside=arrow.loser)
        titled(draw_snapshot(column[0], run, 0), f"{arrow.winner} in {arrow.loser}")
        titled(draw_snapshot(column[1], run, -1), f"t = {run.time:g}")
        for axes in column:
            axes.label_outer()
    axes = graph.subplots()
    for arrow in arrows:
        tail, head = ((int(state[0]), int(state[1])) for state in arrow[:2])
        line = {"arrowstyle": "-|>", "linestyle": "--" if arrow.through else "-", "color": "black"}
        axes.annotate(
            "", head, tail, arrowprops=line | {"shrinkA": 18, "shrinkB": 18, "mutation_scale": 18}
        )
    for label, colour in STATE_COLOURS.items():
        box = {"boxstyle": "circle", "facecolor": "white", "edgecolor": colour, "linewidth": 3}
        axes.text(
            int(label[0]), int(label[1]), label[:2], ha="center", va="center", bbox=box, size=12
        )
    axes.set(
        xlim=(-0.25, 1.25), ylim=(-0.25, 1.25), aspect="equal", title="from invader to invaded"
    )
    axes.axis("off")
    return _with_states(figure)


def _with_states(figure: Figure) -> Figure:
    patches = [Patch(color=colour, label=label) for label, colour in STATE_COLOURS.items()]
    figure.legend(handles=patches, loc="outside lower center", ncols=4)
    return figure
