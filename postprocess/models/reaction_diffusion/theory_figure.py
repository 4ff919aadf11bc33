"""The dispersion relation of each uniform equilibrium."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

from matplotlib.figure import Figure

from postprocess.figures.style import COLOURS, headed_figure, legend_below


def figure(case: Mapping[str, Any], facts: Mapping[str, Any]) -> Figure:
    result = headed_figure(case, 7, 5.2)
    axes = result.subplots()
    axes.axhline(0, color="0.6", linewidth=0.6, label="neutral")
    for found, colour in zip(facts["equilibria"].values(), cycle(COLOURS), strict=False):
        if waves := found.get("dispersion"):
            label = "at " + ", ".join(
                f"{name} = {value:.3g}" for name, value in found["state"].items()
            )
            axes.plot(waves["wavenumbers"], waves["growth_rates"], color=colour, label=label)
    axes.set(xlabel="wavenumber", ylabel="growth rate")
    legend_below(axes)
    return result
