"""The habitat paper's figures."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from jobs.reproduce.habitat.claims import RADII, profiles
from jobs.reproduce.results import Plate, Results, blank
from postprocess.figures.habitat import draw_map, draw_predation, draw_residual
from postprocess.figures.style import COLOURS

_LINES = "Lines are the paper's method, and dots the full solution."


def plates(results: Results) -> Iterator[Plate]:
    figure = blank(6.5, 5.5)
    draw_map(figure.subplots(), results.run("full", alpha=0.05))
    yield Plate("fig-1", "The habitat's two boundaries, with the density for α = 0.05.", figure)
    for number, alpha in ((2, 0.1), (3, -0.1)):
        figure = blank(6, 3.8)
        draw_predation(figure.subplots(), alpha)
        yield Plate(f"fig-{number}", f"The rate of predation for α = {alpha}.", figure)
    figure = blank(6, 3.8)
    axes = draw_residual(figure.subplots(), results.run("collocation", alpha=0.05, order=1))
    axes.axhline(0.392e-3, color="black", linestyle="--", linewidth=0.8)
    axes.set(xlim=(0, 180), ylim=(1e-6, None))
    caption = "The error in the boundary conditions. The dashed level is the paper's maximum."
    yield Plate("fig-4", caption, figure)
    for first, alphas, prey in (
        (5, (0.01, 0.05, 0.1), "Large prey"),
        (8, (-0.01, -0.05, -0.1), "Small prey"),
        (11, (0.1, 0.05, -0.05, -0.1), "Large and small prey"),
    ):
        for index, radius in enumerate(RADII):
            figure = _compared(results, alphas, index)
            yield Plate(f"fig-{first + index}", f"{prey} at r = {radius}. {_LINES}", figure)
    figure = _compared(results, (0.01, -0.01), 0)
    yield Plate("fig-14", f"Weak group defence at r = 1. {_LINES}", figure)


def _compared(results: Results, alphas: Sequence[float], index: int) -> Figure:
    figure = blank(6, 3.8)
    axes = figure.subplots()
    for alpha, colour in zip(alphas, COLOURS, strict=False):
        full = results.run("full", alpha=alpha)
        angles = full.events["position"]
        axes.plot(angles, profiles(results, alpha)[index], color=colour, label=f"α = {alpha}")
        axes.plot(
            angles[::10], full.frame("profiles")[index, ::10], ".", color=colour, markersize=3
        )
    axes.set(xlabel="θ, in degrees", ylabel=f"u({RADII[index]}, θ)", xlim=(0, 180))
    axes.legend(loc="lower right")
    return figure
