"""The shares against time, in the mean field and the pair approximation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import hpc
from postprocess.figures.states import state_colours
from postprocess.figures.style import headed_figure, legend_below
from postprocess.models.lattice.theory import Orbit, orbits

_MOST_STEPS_SHOWN = 1500  # of the solver: some dozens of cycles


def figure(case: Mapping[str, Any], _facts: Mapping[str, Any]) -> Figure:
    found = orbits(hpc.load_case(case, to_run=False))
    result = headed_figure(case, 1 + 5 * len(found), 5)
    panels = result.subplots(1, len(found), squeeze=False)[0]
    for axes, (title, orbit) in zip(panels, found.items(), strict=True):
        shares = orbit.shares.reshape(len(orbit.times), len(case["states"]), -1).sum(axis=2)
        for (name, colour), line in zip(state_colours(case).items(), shares.T, strict=True):
            axes.plot(orbit.times, line, color=colour, label=name)
        axes.set(xlabel="t", ylabel="share of the sites", title=title.replace("_", " "))
        axes.set(xlim=(0, _eventful_time(orbit)), ylim=(-0.03, 1.03))
        legend_below(axes)
    return result


def _eventful_time(orbit: Orbit) -> float:
    away = abs(orbit.shares - orbit.shares[-1]).reshape(len(orbit.times), -1).max(axis=1) > 0.002
    last = np.flatnonzero(away[:_MOST_STEPS_SHOWN]).max(initial=0)
    return float(1.5 * orbit.times[last] or orbit.times[-1])
