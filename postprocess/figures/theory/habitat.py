"""How the rate of predation depends on the density at the hunted boundary."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from postprocess.figures.style import COLOURS, headed_figure


def figure(case: Mapping[str, Any], _facts: Mapping[str, Any]) -> Figure:
    result, density = headed_figure(case, 6, 4.5), np.linspace(0, 2.5, 200)
    axes = result.subplots()
    axes.plot(density, 1 - case["parameters"]["alpha"] * density**2, color=COLOURS[2])
    axes.set(xlabel="prey density u", ylabel="q / q₀")
    return result
