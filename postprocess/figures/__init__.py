"""Figures of runs. Each model has a module whose `kinds(run)` lists its figures, default first."""

import os
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from postprocess.errors import RunFileError
from postprocess.figures.style import STYLE
from postprocess.models import MODULES
from postprocess.reading import Run

Kinds = dict[str, Callable[[Run, int], Figure]]


def plot_run(run: Run, output: Path, kind: str | None = None, time: float | None = None) -> None:
    """Draw one kind of figure, with the frame nearest to `time` or else the last."""
    if run.model not in MODULES:
        raise RunFileError(
            f"{run.path} has the model {run.model!r}, which is new. Upgrade herdsim."
        )
    kinds: Kinds = import_module(f"{__name__}.{MODULES[run.model].figures}").kinds(run)
    kind = (kind or next(iter(kinds))).lower()
    if kind not in kinds:
        raise RunFileError(f"--kind {kind} does not suit this run. Use one of: {', '.join(kinds)}.")
    require_figure_name(output)
    if not len(run.times):
        raise RunFileError(f"{run.path} has no frame yet.")
    with matplotlib.rc_context(STYLE):
        save_figure(
            kinds[kind](run, len(run.times) - 1 if time is None else run.frame_at(time)), output
        )


def plot_theory(case: Mapping[str, Any], facts: Mapping[str, Any], output: Path) -> None:
    require_figure_name(output)
    module = import_module(f"{__name__}.theory.{MODULES[case['model']].theory}")
    with matplotlib.rc_context(STYLE):
        save_figure(module.figure(case, facts), output)


def require_figure_name(output: Path) -> None:
    if output.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
        raise RunFileError(
            f"cannot tell what kind of figure {output} is. End it in .png, .pdf or .svg."
        )


def save_figure(figure: Figure, output: Path) -> None:
    try:
        os.makedirs(output.parent, exist_ok=True)
        figure.savefig(output)
    except OSError as error:
        raise RunFileError(f"cannot write {output}: {error.strerror}.") from None
