"""The swarm paper's figures."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from jobs.reproduce.results import Plate, Results, blank, grouped, titled
from jobs.reproduce.swarm.claims import catch_thresholds, growth_rates
from postprocess.figures.style import COLOURS
from postprocess.figures.swarm import draw_radial_density, draw_snapshot, draw_survivors, draw_track
from postprocess.measures import mean
from postprocess.theory.swarm import best_p, c_hopf, eigenvalues

_LEGEND = "Prey are blue, and the predator is red with its velocity. Dashes are the ring in theory."


def plates(results: Results) -> Iterator[Plate]:
    caption = f"Five regimes, with the predator's track on the right. {_LEGEND}"
    yield Plate("fig-2", caption, _regimes(results))
    caption = "Not in the paper: the growth rates from which c₀ and c_hopf are located."
    yield Plate("thresholds", caption, _thresholds(results))
    figure = blank(12, 8)
    for (above, below), letter in zip(figure.subplots(2, 3).T, "abc", strict=True):
        run = results.run(f"fig-3{letter}")
        titled(
            draw_snapshot(above, run, -1), "q = {q:g}, b = {b:g}".format(**run.case["parameters"])
        )
        draw_radial_density(below, run)
    yield Plate("fig-3", "Steady rings for p = q and c = 10, and their densities.", figure)
    yield Plate("fig-5", "c_hopf for a = 1. Dots mark Eq. (4.1), mended.", _sensitivity())
    figure = blank(7, 4.2)
    axes = figure.subplots()
    for colour, (_, run) in zip(COLOURS, results.runs("fig-6"), strict=False):
        draw_survivors(axes, run).lines[-1].set_color(colour)
    yield Plate("fig-6", "The hunt at c = 1.8, for five seeds.", figure)
    caption = "The table of c_catch: how often a prey is caught by t = 150. Dots are our estimates."
    yield Plate("catch", caption, _catches(results))
    figure = blank(12, 4.4)
    for axes, (row, run) in zip(figure.subplots(1, 3), results.runs("fig-7"), strict=True):
        titled(draw_snapshot(axes, run, -1), f"d = {row['predator_positions'][1][0]:g}")
    yield Plate("fig-7", "Two fixed predators. Dashes are the continuum's outline.", figure)
    figure, run = blank(12, 6.2), results.run("fig-8")
    for axes, time in zip(figure.subplots(2, 4).flat, (0, 1, 2, 4, 7, 12, 20, 30), strict=True):
        titled(draw_snapshot(axes, run, run.frame_at(time)), f"t = {time}")
    yield Plate("fig-8", f"The second-order model. {_LEGEND}", figure)


def _regimes(results: Results) -> Figure:
    figure = blank(10.5, 13)
    cases = [(name, row["c"]) for name in ("fig-2", "fig-2-strong") for row in results.rows(name)]
    for panels, (name, c) in zip(figure.subplots(len(cases), 4), cases, strict=True):
        run = results.run(name, c=c)
        for axes, share in zip(panels, (0.02, 0.2, 0.6), strict=False):
            index = run.frame_at(share * run.time)
            titled(draw_snapshot(axes, run, index), f"c = {c}, t = {run.times[index]:g}")
        draw_track(panels[-1], run, index).legend_ = None
    return figure


def _thresholds(results: Results) -> Figure:
    figure = blank(10, 4)
    for axes, name in zip(figure.subplots(1, 2), ("escape", "hopf"), strict=True):
        rates = growth_rates(results, name)
        by_prey = grouped((prey, pair) for (prey, _), pairs in rates.items() for pair in pairs)
        for prey, pairs in by_prey.items():
            axes.plot(*np.transpose(pairs), "o", fillstyle="none", label=f"N = {prey}")
        strengths = np.linspace(pairs[0][0], pairs[-1][0], 50)
        theory = [eigenvalues(1, 0.2, c, 3)[1:].real.max() for c in strengths]
        axes.plot(strengths, theory, color="black", linewidth=0.7, label="Eq. (3.4)")
        axes.axhline(0, color="0.6", linewidth=0.6)
        axes.set(xlabel="c", ylabel="growth rate of the predator's offset")
        axes.legend()
    return figure


def _sensitivity() -> Figure:
    figure, exponents = blank(7, 4.5), np.linspace(2.05, 10, 300)
    axes = figure.subplots()
    for b, colour in zip((0.2, 0.5, 1, 1.5, 2, 3), COLOURS, strict=False):
        axes.semilogy(
            exponents, [c_hopf(1, b, p) for p in exponents], color=colour, label=f"b = {b}"
        )
        if best := best_p(1, b):
            axes.plot(best, c_hopf(1, b, best), "o", color=colour, markersize=4)
    axes.set(xlabel="p", ylabel="c_hopf", ylim=(0.01, 300))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _catches(results: Results) -> Figure:
    figure = blank(7, 4.2)
    axes = figure.subplots()
    for (prey, found), colour in zip(catch_thresholds(results).items(), COLOURS, strict=False):
        runs = grouped(
            (r["c"], r["outcome"] == "capture") for r in results.rows("catch", prey=prey)
        )
        shares = [mean(each).value for each in runs.values()]
        axes.plot(list(runs), shares, color=colour, label=f"N = {prey}")
        axes.errorbar(found.value, 0.5, xerr=found.error, fmt="o", color=colour, capsize=3)
    axes.set(xlabel="c", ylabel="share of seeds with a catch")
    axes.legend()
    return figure
