"""The runs of a convergence study. A *trial* is the case with some numerical keys changed.

Each keeps only its first and last frame, and series that are sampled finely enough to be averaged.
"""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

import hpc
from hpc import Diverged, InputError
from postprocess.measures.distance import relative_distances
from postprocess.reading.run_file import RunReader

_SAMPLES = 400, 4000  # of each series: the case's own number, within these
_DETUNING = 2**-0.1  # a factor on their interval, so that they do not alias a round period
_VANISHED = 1e-6  # of the largest mean that a field has had

Keys = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """A finished run, and what the study needs of it."""

    keys: Keys  # those that differ from the case
    path: Path
    info: dict[str, Any]
    cells: int
    late_means: dict[str, float]  # of each series, over the second half of the run
    sizes: dict[str, float]  # the largest that each field has in that half's series, or at its end
    vanished: list[str]  # the fields that are all but gone, unless all are

    @property
    def case(self) -> Keys:
        """Its resolved case, with the fixed step that herdsim chose, if it did."""
        case = dict(self.info["case"])
        if "step" in self.info:
            case["time"] = case["time"] | {"step": self.info["step"]}
        return case

    def row(self) -> dict[str, Any]:
        """Its line in the report's table of runs."""
        domain, time = self.case["domain"], self.case["time"]
        steps = {key: time[key] for key in ("step", "tolerance") if key in time}
        seconds = self.info["timing"]["compute"] + self.info["timing"]["exchange"]
        found = {key: self.info[key] for key in ("outcome", "settling_time")}
        return (
            {"spacing": domain["spacing"], "order": domain["order"]}
            | steps
            | found
            | {"seconds": seconds}
        )


class Trials:
    """Runs the trials of one case, beginning with the case `as_given`. All ranks call each method
    together. A trial that is asked for twice is run once."""

    def __init__(
        self, comm: hpc.Communicator, case: hpc.Case, folder: Path, progress: bool | None
    ) -> None:
        self._comm, self._folder, self._progress = comm, folder, progress
        self.done: list[Trial] = []
        end = case.time.end
        self._keys = case.reloadable()
        samples = np.clip(end / self._keys["output"]["series_every"], *_SAMPLES)
        interval = float(_DETUNING * end / samples)
        self._keys["output"] = {"frame_every": 2 * end, "series_every": interval}
        self._keys["time"]["stop_when_settled"] = False
        self.as_given = self.run({})
        # With its steps as they turned out, and the end that a fixed step reached.
        self._keys = self.as_given.case
        self._keys["time"]["end"] = self.as_given.info["time"]

    def sampled_more_often(self) -> Trial:
        """The case as given, to show what its samples miss."""
        interval = self._keys["output"]["series_every"]
        return self.run({"output.series_every": interval * _DETUNING / 5})

    def allows(self, keys: Keys) -> bool:
        """Whether the case is valid with these keys."""
        try:
            with _quietly():
                self._comm.on_root(lambda: hpc.load_case(self._keys, keys))
        except InputError:
            return False
        return True

    def run(self, keys: Keys) -> Trial:
        for trial in self.done:
            if all(
                _value(trial.case, key) == _value(self._keys, key, keys)
                for key in {*keys, *trial.keys}
            ):
                return trial
        path = self._folder / f"{len(self.done)}.h5"
        listed = ", ".join(f"{key} = {value:.6g}" for key, value in keys.items())
        if self._progress and self._comm.is_root:
            print(f"run {len(self.done) + 1}: {listed or 'as given'}", file=sys.stderr, flush=True)
        try:
            with _quietly(bool(keys)):
                case = self._comm.on_root(lambda: hpc.load_case(self._keys, keys))
                hpc.run(case, path, self._comm, progress=self._progress)
        except (Diverged, InputError) as error:
            raise type(error)(f"with {listed}: {error}" if keys else str(error)) from None
        self.done.append(self._comm.on_root(lambda: _read(keys, path)))
        return self.done[-1]

    def distances(self, one: Trial, other: Trial) -> dict[str, float]:
        """The relative distance between the two runs' last frames, by field."""

        def measure() -> dict[str, float]:
            coarse, fine = sorted((one, other), key=lambda trial: trial.cells)
            with RunReader(coarse.path) as first, RunReader(fine.path) as second:
                return relative_distances(first, second)

        return self._comm.on_root(measure)

    def distance(self, one: Trial, other: Trial) -> float:
        return worst(self.distances(one, other), one, other)


def worst(distances: dict[str, float], one: Trial, other: Trial) -> float:
    """The largest of the fields' distances. A species that has died out in both runs, beside one
    that lives, does not count."""
    gone = {*one.vanished} & {*other.vanished}
    return max(each for name, each in distances.items() if name not in gone)


def _value(case: Keys, key: str, instead: Keys | None = None) -> Any:
    table, name = key.split(".")
    return (instead or {}).get(key, case[table].get(name))


def _read(keys: Keys, path: Path) -> Trial:
    with RunReader(path) as run:
        times, late = run.series["time"], run.series["time"] >= run.info["time"] / 2
        shape = run.shape(run.fields[0])
        means, sizes, vanished = {}, {}, []
        for name in run.fields:
            series = run.series[name]
            means[name] = _late_mean(times, series)
            last = abs(run.frame(name, stride=1 + max(shape) // 1000)).max()
            sizes[name] = float(max(abs(series[late]).max(), last))
            if max(last, abs(series[-1])) <= _VANISHED * abs(series).max():
                vanished.append(name)
        if len(vanished) == len(run.fields):
            vanished = []
        return Trial(keys, path, run.info, prod(shape), means, sizes, vanished)


def _late_mean(times: NDArray, series: NDArray) -> float:
    """The time average over the second half, by integrating a spline. That leaves out early values,
    which would drown those of a field that has decayed."""
    half = times[-1] / 2
    late = slice(np.searchsorted(times, half, "right") - 1, None)
    return float(CubicSpline(times[late], series[late]).integrate(half, times[-1]) / half)


@contextmanager
def _quietly(quiet: bool = True) -> Iterator[None]:
    """Only the warnings of the case as given concern the user."""
    log = logging.getLogger("herdsim")
    was, log.disabled = log.disabled, quiet or log.disabled
    try:
        yield
    finally:
        log.disabled = was
