"""What regimes and thresholds cost: python -m tests.benchmarks.regimes"""

import os
import re
import statistics
from functools import partial
from math import inf
from time import perf_counter
from unittest.mock import patch

import hpc
from hpc.models.grid.observers.observer import Observer
from hpc.models.grid.observers.regime.regime import Regime
from hpc.models.grid.observers.registry import OBSERVERS
from hpc.models.grid.observers.sampler import Sampler
from tests.benchmarks.harness import main, take_turns
from tests.launching import ROOT, herdsim
from tests.regimes import KNOWN

_CASES = {
    "herd-patterns: 1000 cells, fixed steps": ("herd-patterns", {}),
    "herd-2d: 640², fixed steps": ("herd-2d", {"time.end": 20}),
    "gray-scott: 256², fixed steps": ("gray-scott", {"time.end": 6000}),
    "keller-segel: 200², adaptive steps": ("keller-segel", {"time.end": 60}),
    "chaos at 20 steps per unit of time: 1000 cells": (
        {},
        KNOWN["chaos in the wake of an invasion"][-1],
    ),
    "a cycle: 10 cells, fixed steps": (
        {},
        KNOWN["enrichment in a small habitat"][-1] | {"time.step": 0.01},
    ),
    "a cycle: 20 cells, adaptive steps": ({}, KNOWN["Brusselator cycles"][-1]),
}


class _IdleSampler(Sampler):
    """It chooses its cells, which the check of the step needs, and takes no samples."""

    schedule, notes = Observer.schedule, Observer.notes

    def __init__(self, run):
        super().__init__(run)
        self._samples.sample_due = inf

    @classmethod
    def notes_bytes(cls, species):
        return 0


_UNJUDGED = [_IdleSampler if kind is Sampler else kind for kind in OBSERVERS if kind is not Regime]


def _seconds(case, path, judged):
    with patch("hpc.models.grid.engine.OBSERVERS", OBSERVERS if judged else _UNJUDGED):
        began = perf_counter()
        hpc.run(case, path, overwrite=True)
        return perf_counter() - began


def cost(report, folder):
    """Of a whole run, with its file."""
    for label, (source, keys) in _CASES.items():
        timed = partial(_seconds, hpc.load_case(source, keys), folder / "run.h5")
        timed(True)
        rounds = max(21, round(25 / timed(True)))
        seconds = take_turns(rounds, on=partial(timed, True), off=partial(timed, False))
        shares = [100 * (on / off - 1) for on, off in zip(*seconds.values(), strict=True)]
        low, middle, high = statistics.quantiles(shares)
        detail = f"(quartiles {low:.1f} and {high:.1f}; a run of {min(seconds['off']):.2f} s)"
        report.figure(f"{label}, %", middle, at_most=3, detail=detail)


def tutorial(report, folder):
    """The commands of docs/how-to/phase-diagram.md, with nothing compiled yet."""
    page = (ROOT / "docs/how-to/phase-diagram.md").read_text("utf-8")
    (folder / "crowding.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])
    os.chdir(folder)
    os.environ["HERDSIM_CACHE_DIR"] = str(folder / "cache")
    began = perf_counter()
    for command in re.findall(r"^    herdsim (.*)", page, re.MULTILINE):
        herdsim(*command.split())
    report.figure("from equations to both figures, seconds", perf_counter() - began, at_most=120)


if __name__ == "__main__":
    main(cost, tutorial)
