"""The swarm's steady shape, and where its ring is stable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from postprocess.figures.style import COLOURS, headed_figure, legend_below
from postprocess.models.swarm.theory import c_escape, c_hopf, fixed_predators


def figure(case: Mapping[str, Any], facts: Mapping[str, Any]) -> Figure:
    stability = "c0" in facts
    result = headed_figure(case, 10 if stability else 6.5, 5.2)
    shape, *others = result.subplots(1, 1 + stability, squeeze=False)[0]
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200)).view(float).reshape(-1, 2)
    curves = facts.get("outline") or [
        facts[f"{edge}_radius"] * circle for edge in ("inner", "outer")
    ]
    for index, curve in enumerate(curves):
        shape.plot(
            *np.transpose(curve), color=COLOURS[2], label=None if index else "edge of the swarm"
        )
    shape.plot(
        *np.transpose(fixed_predators(case) or [[0, 0]]), "o", color=COLOURS[1], label="predator"
    )
    shape.set(xlabel="x", ylabel="y", aspect="equal")
    legend_below(shape)
    for axes in others:
        a, b, c, own_p = (case["parameters"][name] for name in "abcp")
        exponents = np.linspace(min(1, own_p), max(6, own_p), 400)
        low, high = (np.array([limit(a, b, p) for p in exponents]) for limit in (c_escape, c_hopf))
        top = 2.5 * max(c, c_hopf(a, b, 3))
        band = low, high.clip(0, top), low < high
        axes.fill_between(exponents, *band, color=COLOURS[0], alpha=0.3, label="stable ring")
        axes.plot(exponents, low, color=COLOURS[2], label="c₀: escape below")
        axes.plot(exponents, high, color=COLOURS[1], label="Hopf: chasing above")
        axes.plot(own_p, c, "o", color="black", label="this case")
        axes.set(xlabel="p", ylabel="c", ylim=(0, top))
        legend_below(axes)
    return result
