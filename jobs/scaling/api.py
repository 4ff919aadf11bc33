"""`jobs.study_scaling`. It imports the study and matplotlib only when it is called."""

import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import hpc
from hpc import InputError, option


def study_scaling(
    case: Any,
    ranks: Iterable[int],
    output: str | os.PathLike[str],
    *,
    weak: bool = False,
    repeats: int = 3,
    launcher: str | None = None,
    resume: bool = False,
) -> list[dict[str, Any]]:
    """Time a case on these rank counts, and project to more. It starts the ranks itself.

    Returns the rows of scaling.csv, which it writes into the folder `output` with scaling.png.
    """
    from jobs.scaling import study
    from postprocess.figures.scaling import plot_scaling

    if hpc.detect_launch().size > 1:
        raise InputError("a scaling study starts its own ranks. Run it without a launcher.")
    counts = sorted({hpc.count("ranks", each) for each in ranks}) or [1]
    repeats = hpc.count("repeats", repeats)
    try:
        command = [os.path.expanduser(word) for word in shlex.split(launcher or "")]
    except ValueError as error:
        raise InputError(f"{option('launcher', launcher)}: {error}.") from None
    command = command or study.default_launcher()
    # Every timing is on one grid, even where a run of the case would go on to refine it.
    checked, folder = hpc.completed(hpc.load_case(case)), Path(os.path.expanduser(output))
    timings = study.time_case(checked, counts, weak, repeats, command, folder, resume)
    table = study.summarise(checked, timings, weak)
    hpc.replace_text(folder / "scaling.csv", hpc.as_csv(table))
    plot_scaling(checked.resolved(), table, weak, folder / "scaling.png")
    return table
