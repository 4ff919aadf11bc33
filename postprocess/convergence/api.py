"""The public calls of a convergence study. They import the study and SciPy only when they are
made."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hpc

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def converge(
    case: Any,
    target: float | None = None,
    comm: Any = None,
    *,
    scratch: str | os.PathLike[str] = ".",
    progress: bool | None = None,
) -> dict[str, Any]:
    """What `herdsim converge --json` prints: how wrong a grid case is, and with a `target` error
    the cheapest keys that reach it.

    `comm` is as in `hpc.run`. The runs' files are kept in the folder `scratch` until it returns.
    """
    from postprocess.convergence.study import study_convergence

    target = None if target is None else hpc.number("target", target, 1e-10, 0.5)
    with hpc.PauseRequest(walltime=None), hpc.ranks_of(comm) as ranks:
        folder = Path(os.path.expanduser(scratch))
        try:
            with hpc.Interruptible(ranks):
                checked = ranks.on_root(lambda: hpc.load_case(case))
                return study_convergence(ranks, checked, target, folder, progress)
        except hpc.Paused:
            raise hpc.Paused(
                "stopped. A convergence study keeps nothing, and begins anew."
            ) from None


def plot_convergence(
    facts: Mapping[str, Any], output: str | os.PathLike[str] | None = None
) -> "Figure":
    """The figure of what `converge` gave; also saved, with `output`."""
    from postprocess.figures import made
    from postprocess.figures.convergence import figure

    return made(lambda: figure(facts), output)
