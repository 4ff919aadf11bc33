"""How the rate of predation depends on the density at the hunted boundary."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from postprocess.figures.style import COLOURS, headed_figure


def draw_predation(axes: Axes, alpha: float) -> Axes:
    density = np.linspace(0, 2.5, 200)
    axes.plot(density, 1 - alpha * density**2, color=COLOURS[2])
    axes.set(xlabel="prey density u", ylabel="q / q₀")
    return axes


def figure(case: Mapping[str, Any], _facts: Mapping[str, Any]) -> Figure:
    result = headed_figure(case, 6, 4.5)
    draw_predation(result.subplots(), case["parameters"]["alpha"])
    return result
