"""Figures. Each `draw_…` takes matplotlib axes and returns them; `STYLE` is herdsim's rcParams.

The names in a module's `__all__` are public.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from postprocess.errors import RunFileError
from postprocess.figures import thresholds
from postprocess.figures.limits import Limits, apply_limits
from postprocess.figures.style import STYLE
from postprocess.models import module_of
from postprocess.output_files import replacing, require_suffix
from postprocess.reading import Run

__all__ = ["STYLE"]

Kinds = dict[str, Callable[[Run, int], Figure]]
Film = tuple[Figure, Callable[[int], None]]  # a figure, and how to make it show a frame


def plot_run(
    run: Run,
    output: Path,
    kind: str | None = None,
    time: float | None = None,
    dpi: float | None = None,
    limits: Limits | None = None,
) -> None:
    """Draw one kind of figure, with the frame nearest to `time` or else the last."""
    kinds: Kinds = module_of(run.model, "figures").kinds(run)
    kind = (kind or next(iter(kinds))).lower()
    if kind not in kinds:
        raise RunFileError(f"--kind {kind} does not suit this run. Use one of: {', '.join(kinds)}.")
    require_figure_name(output)
    index = run.frames_between()[-1] if time is None else run.frame_at(time)
    with matplotlib.rc_context(STYLE):
        save_figure(apply_limits(kinds[kind](run, index), limits), output, dpi)


def plot_theory(case: Mapping[str, Any], facts: Mapping[str, Any], output: Path) -> None:
    require_figure_name(output)
    figure = (
        thresholds.figure if "varied" in facts else module_of(case["model"], "theory_figure").figure
    )
    with matplotlib.rc_context(STYLE):
        save_figure(figure(case, facts), output)


def require_figure_name(output: Path) -> None:
    require_suffix(output, "figure", (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"))


def save_figure(figure: Figure, output: Path, dpi: float | None = None) -> None:
    with replacing(output) as draft:
        figure.savefig(draft, dpi=dpi)
