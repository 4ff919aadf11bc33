"""The herd paper's figures."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from jobs.reproduce.results import Plate, Results, blank
from kernels.grid.discretise.herd import Herd
from postprocess import Run
from postprocess.figures.grid import draw_profile, kinds
from postprocess.figures.herd import draw_phase_portrait
from postprocess.figures.style import COLOURS, legend_below

_OF_A_RUN = "Densities on the left, total populations on the right."


def plates(results: Results) -> Iterator[Plate]:
    yield Plate("fig-1", "The phase plane, and the region of Theorem 1.", _theorem(results))
    portraits = blank(10, 4.8)
    for axes, mu in zip(portraits.subplots(1, 2), (1.3, 0.6), strict=True):
        draw_phase_portrait(axes, Herd.scaled(1 / 3, 5.2, mu)).set_title(f"μ = {mu}")
    yield Plate("fig-2", "Phase portraits for θ = 5.2 and α = 1/3.", portraits)
    start, run = blank(9, 2.8), results.run("fig-5")
    for axes, field in zip(start.subplots(1, 2), run.fields, strict=True):
        draw_profile(axes, run, field, 0)
    yield Plate("fig-3", "The start of every run.", start)
    for name, source, time, caption in (
        ("fig-4", "fig-4", None, "Prey alone."),
        ("fig-5", "fig-5", None, "Lasting patterns."),
        ("fig-6", "fig-6", None, "Extinction."),
        ("fig-7", "fig-7", 1310, "Patterns, at the paper's time just before their collapse."),
        ("fig-8", "fig-7", 1360, "The same run, at the paper's time during the collapse."),
        ("fig-9", "fig-9", None, "Totals that seem to cycle, for L = 1000."),
        ("fig-10", "fig-10", None, "The same for L = 3000."),
    ):
        yield Plate(name, f"{caption} {_OF_A_RUN}", _of_kind(results.run(source), "panels", time))
    caption = "Not in the paper: the run of Figs. 7 and 8 in space and time."
    yield Plate("collapse", caption, _of_kind(results.run("fig-7"), "spacetime", None))


def _of_kind(run: Run, kind: str, time: float | None) -> Figure:
    return kinds(run)[kind](run, -1 if time is None else run.frame_at(time))


def _theorem(results: Results) -> Figure:
    figure = blank(6.5, 5.8)
    axes, label = figure.subplots(), "runs of the solver"
    for _, run in results.runs("fig-1"):
        prey, predators = run.series["prey"], run.series["predator"]
        alive = slice((prey > 0).sum() + 1)
        axes.plot(prey[alive], predators[alive], ":", color=COLOURS[1], label=label)
        herd, label = Herd.from_keys(run.case["parameters"]), "_"
    legend_below(draw_phase_portrait(axes, herd)).set_ylim(0, 4.2)
    return figure
