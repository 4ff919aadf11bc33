"""What it costs to leave the spacing to herdsim: python -m tests.benchmarks.grids"""

import logging
import statistics
from functools import partial
from time import perf_counter
from unittest.mock import patch

import tomli_w

import hpc
from hpc.models.grid.observers.checks.resolution import Resolution
from hpc.models.grid.observers.registry import OBSERVERS
from postprocess import open_run
from tests.benchmarks.harness import main, take_turns
from tests.launching import herdsim
from tests.resolved import KNOWN

_COARSER = (1.2, 1.4, 1.7, 2, 2.4, 2.8, 3.4, 4, 5, 6, 8, 10)
_TYPED = {
    "herd-patterns: 1000 cells, fixed steps": ("herd-patterns", {}),
    "herd-2d: 640², fixed steps": ("herd-2d", {"time.end": 20}),
    "keller-segel: 200², adaptive steps": ("keller-segel", {"time.end": 60}),
    "allee-invasion: a line, adaptive steps": ("allee-invasion", {}),
}


def _seconds(work, *arguments, **options):
    began = perf_counter()
    work(*arguments, **options)
    return perf_counter() - began


def _error(known, keys, path):
    hpc.run(hpc.load_case(known.keys, keys), path, overwrite=True)
    with open_run(path) as run:
        return abs(known.measure(run) / known.exact - 1), run.case["domain"]


def _spare(known, domain, path):
    """By how much the cells could widen, at the same order, before the error passes 2 %."""
    length, spare = domain["size"][0], 1.0
    for factor in _COARSER:
        spacing = length / max(2, round(length / domain["spacing"] / factor))
        try:
            error, _ = _error(
                known, {"domain.spacing": spacing, "domain.order": domain["order"]}, path
            )
        except hpc.HerdsimError:
            break
        if not error <= 0.02:
            break
        spare = spacing / domain["spacing"]
    return spare


def choosing(report, folder):
    """Each model with its spacing left out, against the same with the chosen grid typed."""
    logging.disable(logging.WARNING)
    path = folder / "run.h5"
    for name, known in KNOWN.items():
        error, domain = _error(known, {}, path)
        report.error(f"{name}: error, %", 100 * error, at_most=2)
        report.figure("  cells each way, over those needed", _spare(known, domain, path), at_most=2)
        typed = {"domain.spacing": domain["spacing"], "domain.order": domain["order"]}
        cases = {"open": hpc.load_case(known.keys), "typed": hpc.load_case(known.keys, typed)}
        ways = {"from Python": {}, "by the command": {}}
        for kind, case in cases.items():
            (file := folder / f"{kind}.toml").write_text(tomli_w.dumps(case.resolved()))
            ways["from Python"][kind] = partial(_seconds, hpc.run, case, path, overwrite=True)
            ways["by the command"][kind] = partial(
                _seconds, herdsim, "run", file, "-o", path, "--overwrite"
            )
        for way, contenders in ways.items():
            left_open, given = take_turns(3, **contenders).values()
            ratio = statistics.median(a / b for a, b in zip(left_open, given, strict=True))
            detail = f"(a typed run takes {min(given):.2f} s)"
            report.figure(f"  time {way}, over typed", ratio, at_most=1.5, detail=detail)


def checking(report, folder):
    """What the check of a typed spacing adds to a whole `hpc.run`."""

    def timed(case, observers):
        with patch("hpc.models.grid.engine.OBSERVERS", observers):
            return _seconds(hpc.run, case, folder / "run.h5", overwrite=True)

    unchecked = [kind for kind in OBSERVERS if kind is not Resolution]
    for label, (source, keys) in _TYPED.items():
        case = hpc.load_case(source, keys)
        timed(case, OBSERVERS)
        on, off = take_turns(
            11, on=partial(timed, case, OBSERVERS), off=partial(timed, case, unchecked)
        ).values()
        share = statistics.median(100 * (a / b - 1) for a, b in zip(on, off, strict=True))
        report.figure(f"{label}, %", share, at_most=3, detail=f"(a run of {min(off):.2f} s)")


if __name__ == "__main__":
    main(choosing, checking)
