"""The well-mixed game's orbits, and its invasion arrows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kernels.lattice.rules.grouping_game import Game
from postprocess.figures.style import COLOURS, headed_figure, legend_below
from postprocess.models.lattice.grouping.theory import game_of, replicator_orbit


def figure(case: Mapping[str, Any], facts: Mapping[str, Any]) -> Figure:
    result = headed_figure(case, 6.5, 6.8)
    axes, game = result.subplots(), Game(game_of(case).payoffs)
    for share in np.linspace(0.06, 0.94, 7):
        starts = (share, share), (share, 1 - share)
        for start in starts[: 1 if facts["phase"] == "coexistence" else 2]:
            orbit = replicator_orbit(game, start, np.linspace(0, 2000, 6000))
            axes.plot(*orbit, color=COLOURS[2], linewidth=0.6)
    for arrow in facts["invasions"]:
        winner, loser = ([int(digit) for digit in state] for state in arrow.split(" invades "))
        middle, step = np.add(winner, loser) / 2, np.subtract(winner, loser) * 0.12
        style = {"color": COLOURS[1], "width": 1.5}
        axes.annotate("", tuple(middle + step), tuple(middle - step), arrowprops=style)
    for stable, label in ((True, "stable"), (False, "not attracting")):
        points = [
            (p["x"], p["y"])
            for p in facts["fixed_points"].values()
            if (p["stability"] == "stable") == stable
        ]
        if points:
            fill = "full" if stable else "none"
            axes.plot(*np.transpose(points), "o", color="black", fillstyle=fill, label=label)
    axes.plot([], [], color=COLOURS[1], linewidth=2, label="toward the state that invades")
    axes.set(xlabel="x, grouped predators", ylabel="y, grouped prey", aspect="equal")
    axes.set_title(f"phase {facts['phase']}")
    legend_below(axes)
    return result
