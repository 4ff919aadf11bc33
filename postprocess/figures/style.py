"""One look for all figures. They are made without pyplot, so no display is needed."""

from typing import Any

from matplotlib.figure import Figure

from postprocess.reading import Run

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "savefig.dpi": 170,
}

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#009E73", "#D55E00", "#0072B2", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
COLOUR_MAPS = ("viridis", "magma", "cividis", "plasma")

MOST_PIXELS = 1200  # along a side; larger frames are thinned

_SYMBOLS = {"alpha": "α", "beta": "β", "gamma": "γ", "theta": "θ", "mu": "μ"}


def new_figure(run: Run, width: float, height: float) -> Figure:
    """An empty figure, headed by the run's parameters and how it ended."""
    figure = Figure((width, height), layout="constrained")
    parameters = ", ".join(
        f"{_SYMBOLS.get(name, name)} = {value:.4g}"
        for name, value in run.case["parameters"].items()
        if isinstance(value, int | float)
    )
    ending = run.outcome if run.status == "complete" else run.status
    heading = f"{run.model}: {parameters}" + (f"  ({ending})" if ending else "")
    figure.suptitle(heading, wrap=True, parse_math=False)
    return figure
