"""The critical point of a transition to extinction, from a sweep across it.

At the critical point a population decays as a power of time, which is a straight line on
logarithmic axes. On the dying side that curve bends down, and on the surviving side it levels off.
So the decay exponent is measured over each of the last two decades of time, and the critical point
is the setting at which the two are equal.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq

from postprocess.errors import Unanswerable
from postprocess.measures.estimates import Estimate, mean
from postprocess.reading.run_file import RunReader
from postprocess.reading.sweep_folder import SweepTable

# A decay exponent below this is a level series with noise. The smallest of a common universality
# class is 0.16, that of directed percolation in 1D.
_LEVEL = 0.05


class CriticalPoint(NamedTuple):
    """At this `setting`, the series falls as time to the power of minus `exponent`."""

    setting: Estimate
    exponent: Estimate


def critical_point(sweep: SweepTable, series: str) -> CriticalPoint:
    """The value of the swept key at which a series falls by the same factor in each of the last two
    decades of time. Errors are those of the seeds and of the interpolation. They leave out the bias
    of a finite time."""
    keys = [key for key in sweep.keys if key != "seed"]
    if len(keys) != 1 or not all(isinstance(row[keys[0]], int | float) for row in sweep.rows):
        raise Unanswerable(
            "a critical point needs a sweep of one number, and at most the seed too."
        )
    if any(row["status"] != "complete" or not row["file"] for row in sweep.rows):
        raise Unanswerable(f"all runs of {sweep.path} must be complete, and keep their run files.")
    by_seed = defaultdict(list)
    for row in sweep.rows:
        with RunReader(sweep.path / row["file"]) as run:
            by_seed[row.get("seed")].append((row[keys[0]], *_decades(run, series)))
    found = [_straightest(np.array(sorted(runs)), keys[0]) for runs in by_seed.values()]
    return CriticalPoint(*(_estimate(*both) for both in np.transpose(found)))


def _estimate(values: NDArray, alternatives: NDArray) -> Estimate:
    """The mean over seeds. All seeds share the interpolation's error, so their scatter does not
    show it. It is taken as half the gap to the `alternatives`, which were interpolated in another
    way."""
    value, scatter = mean(values)
    return Estimate(value, float(np.hypot(scatter, (value - alternatives.mean()) / 2)))


def _decades(run: RunReader, series: str) -> NDArray:
    """The series at a hundredth, a tenth and the whole of time.end."""
    if series not in run.series:
        raise Unanswerable(f"there is no series {series}. Use one of: {', '.join(run.series)}.")
    end = run.case["time"]["end"]
    if run.case["output"]["series_every"] > end / 100:
        raise Unanswerable("time.end must be at least 100 times output.series_every.")
    # On logarithmic axes, where a power of time is straight. Once it is 0, it counts as gone.
    wanted, times, values = (
        np.log([end / 100, end / 10, end]),
        run.series["time"],
        run.series[series],
    )
    log_times = np.log(times.clip(1e-300))
    logs = np.interp(wanted, log_times, np.log(values.clip(1e-300)))
    return np.where(np.interp(wanted, log_times, values) > 0, np.exp(logs), 0)


def _straightest(runs: NDArray, key: str) -> list[tuple[float, float]]:
    """The setting at which the curve does not bend, and its exponent there, for one seed.

    Each row of `runs` has a setting and its three values. Far on the surviving side the curves
    level off and their bends are noise, so the search starts from the dying side.

    The result comes twice: from interpolating the bend, and the relative bend. Both vanish at one
    setting, so any gap between the two results is an error of the interpolation.
    """
    runs = runs if tuple(runs[0, :0:-1]) <= tuple(runs[-1, :0:-1]) else runs[::-1]
    settings, alive = runs[:, 0], runs[:, 1:].min(axis=1) > 0
    early, late = -np.diff(np.log10(np.where(alive[:, None], runs[:, 1:], 1))).T
    lasts = alive & (late < np.maximum(early, _LEVEL))
    dying, living = ("lower", "higher") if settings[0] < settings[-1] else ("higher", "lower")
    if not lasts.any():
        raise Unanswerable(
            f"the decline speeds up even at {key} = {settings[-1]:g}. Sweep {living} values."
        )
    if (first := int(lasts.argmax())) == 0:
        raise Unanswerable(
            f"the decline slows down even at {key} = {settings[0]:g}. Sweep {dying} values."
        )
    ends = settings[first - 1 : first + 1]
    if not alive[first - 1]:
        raise Unanswerable(
            f"the population lasts at {key} = {ends[1]:g} and is gone at {ends[0]:g}. Sweep values "
            "between the two, or use a larger lattice."
        )
    if early[first - 1] < _LEVEL or early[first] < -_LEVEL:
        raise Unanswerable(
            f"the population does not decline at first, near {key} = {ends[1]:g}. Start with a "
            "large one, such as a full lattice, or use a later time.end."
        )
    if early[first] < early[first - 1] / 2 or early[first] <= late[first]:
        raise Unanswerable(
            f"the declines at {key} = {ends[0]:g} and {ends[1]:g} differ too much to interpolate. "
            "Sweep values between the two."
        )
    order = np.flatnonzero(alive)[np.argsort(settings[alive])]
    relative = (early - late) / np.maximum(abs(early) + abs(late), _LEVEL)
    exponent, *bends = (
        PchipInterpolator(settings[order], y[order]) for y in (early, early - late, relative)
    )
    return [(root, float(exponent(root))) for root in (brentq(bend, *ends) for bend in bends)]
