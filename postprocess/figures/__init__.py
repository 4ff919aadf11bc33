"""Figures. Each `draw_…` takes matplotlib axes and returns them; `STYLE` is herdsim's rcParams.

There is a module for each model, which postprocess/registry.py names. Its `kinds` gives the figures
that `herdsim plot --kind` offers, `film` the figure of a movie, and `theory_figure` that of
`herdsim analyze -o`. The names in a module's `__all__` are public.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from hpc import number, option
from postprocess.errors import RunFileError
from postprocess.figures.limits import restyled
from postprocess.figures.style import STYLE
from postprocess.output_files import replacing, require_suffix
from postprocess.reading.run_file import RunReader
from postprocess.registry import figures_of

__all__ = ["STYLE"]

Kinds = dict[str, Callable[[RunReader, int], Figure]]  # by name; each takes a frame's index
Film = tuple[Figure, Callable[[int], None]]  # a figure, and how to make it show a frame


def plot_run(
    run: RunReader,
    output: Path | None = None,
    kind: str | None = None,
    time: float | None = None,
    dpi: float | None = None,
    limits: Any = None,
    cmap: Any = None,
) -> Figure:
    """`herdsim plot` for a run: one kind of figure, with the frame nearest to `time` or the
    last."""
    kinds: Kinds = figures_of(run.model).kinds(run)
    if (name := (kind or next(iter(kinds))).lower()) not in kinds:
        raise RunFileError(
            f"{option('kind', name)} does not suit this run. Use one of: {', '.join(kinds)}."
        )

    def draw() -> Figure:
        index = run.frames_between()[-1] if time is None else run.frame_at(time)
        return restyled(kinds[name](run, index), limits, cmap)

    return made(draw, output, dpi)


def made(
    draw: Callable[[], Figure], output: str | os.PathLike[str] | None, dpi: float | None = None
) -> Figure:
    """Calls `draw` under herdsim's style, and saves its figure if there is an `output`."""
    if output is not None:
        require_figure_name(Path(output))
    dpi = None if dpi is None else number("dpi", dpi, 20, 1200)
    with matplotlib.rc_context(STYLE):
        figure = draw()
        if output is not None:
            save_figure(figure, Path(output), dpi)
    return figure


def require_figure_name(output: Path) -> None:
    require_suffix(output, "figure", (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"))


def save_figure(figure: Figure, output: Path, dpi: float | None = None) -> None:
    """Any earlier file of that name stays whole until the new one is complete."""
    with replacing(output) as draft:
        figure.savefig(draft, dpi=dpi)
