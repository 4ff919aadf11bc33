"""Reads a job's maps and start files as it is submitted, so that a bad one does not fail it after
hours in the queue."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import Timer
from typing import Any

import hpc

log = logging.getLogger("herdsim")

_QUIET_SECONDS = 5


def check_run(case: "hpc.Case", output: Path) -> None:
    """Raises InputError for what the job would refuse."""
    with _saying_why_it_is_slow():
        if output.is_file():  # A run that has begun may no longer need its start file.
            hpc.require_resumable(case, output)
        else:
            _warn(_read_inputs(case))


def check_sweep(points: Iterable[Any]) -> None:
    """The same for a sweep. Of the points that read their files alike, only one is checked."""
    examples: dict[int | None, Any] = {}
    for point in points:
        examples.setdefault(point.inputs, point)
    warnings: list[str] = []
    with _saying_why_it_is_slow():
        for point in examples.values():
            with point.combinations.blaming(point.index):
                warnings += _read_inputs(point.case)
    _warn(warnings)


def _read_inputs(case: "hpc.Case") -> Sequence[str]:
    """Returns the warnings about the case's files. One that does not exist yet is only warned
    of."""
    files = case.input_files()
    if missing := [f"{key} = {path}" for key, path in files.items() if not os.path.exists(path)]:
        # It may be the result of an earlier job.
        warnings = [f"{each} does not exist, and must when the job starts." for each in missing]
        if len(files) > len(missing):
            warnings.append("So the other files were not checked.")
        return warnings
    # A grid that is yet to be chosen may be refused too.
    return hpc.check_inputs(case) if files or case.leaves_grid_open else ()


def _warn(warnings: Iterable[str]) -> None:
    for text in dict.fromkeys(warnings):
        log.warning("%s", text)


@contextmanager
def _saying_why_it_is_slow() -> Iterator[None]:
    text = f"still checking the case's files. {hpc.option('skip_inputs', True)} leaves that out."
    timer = Timer(_QUIET_SECONDS, log.warning, [text])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
