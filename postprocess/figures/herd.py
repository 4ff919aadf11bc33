"""The figure of the herd model's theory. Its runs are drawn as those of any grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kernels.grid.discretise.herd import Herd
from postprocess.figures.style import COLOURS, headed_figure, legend_below
from postprocess.theory import herd_orbits as orbits
from postprocess.theory.herd import herd_of


def draw_phase_portrait(axes: Axes, herd: Herd) -> Axes:
    """Orbits of the model without space, with the borders of the starts from which prey die out."""
    prey = herd.K * np.linspace(0, 1.2**0.5, 300) ** 2
    isocline = herd.r / herd.a * prey ** (1 - herd.alpha) * (1 - prey / herd.K)
    top = 2 * isocline.max()
    axes.plot(prey, isocline, "-.", color="0.4", linewidth=0.8, label="prey isocline")
    if herd.alpha < 1:
        top = max(top, float(orbits.extinction_boundary(herd, herd.K)))
        boundary = orbits.extinction_boundary(herd, prey)
        axes.plot(prey, boundary, color=COLOURS[2], linewidth=2, label="Theorem 1")
        axes.plot(*orbits.separatrix(herd), "--", color="black", label="separatrix")
    times = herd.time_unit * 80 * np.linspace(0, 1, 4000) ** 1.5
    starts = [(1.2 * herd.K, top * share) for share in (0.02, 0.2, 0.45, 0.8)]
    starts += [(share * herd.K, top) for share in (0.3, 0.7)]
    labels = {True: "prey die out", False: "prey persist"}
    for start in starts:
        path, gone = orbits.orbit(herd, *start, times)
        dies = bool(np.isfinite(gone))
        axes.plot(*path, color=COLOURS[dies], linewidth=0.7, label=labels.pop(dies, None))
    states = [(0, 0), (herd.K, 0), *filter(None, [herd.coexistence()])]
    axes.plot(
        *np.transpose(states), "o", color="black", markersize=4, clip_on=False, label="equilibria"
    )
    axes.set(xlabel="prey", ylabel="predators", xlim=(0, 1.2 * herd.K), ylim=(0, 1.1 * top))
    return legend_below(axes)


def draw_bifurcations(axes: Axes, herd: Herd) -> Axes:
    """The bifurcation diagram: prey against the scaled mortality, for this theta and alpha."""
    alpha, theta = herd.alpha, herd.r * herd.time_unit
    hopf, star, own = orbits.mu_hopf(alpha), orbits.mu_star(theta, alpha), herd.m * herd.time_unit
    last = max(1.3, 1.05 * own)
    for low, high, line, label in ((hopf, 1, "-", "stable"), (0, hopf, ":", "unstable")):
        mu = np.linspace(low, high, 100)
        axes.plot(mu, mu ** (1 / alpha), line, color="black", label=label)
    axes.plot([1, last], [1, 1], "-", [0, 1], [1, 1], ":", color="black")
    if star:
        between = star + (hopf - star) * (1 - np.cos(np.linspace(0, np.pi, 16)[1:-1])) / 2
        ranges = {mu: orbits.cycle_range(Herd.scaled(alpha, theta, mu)) for mu in between}
        cycles = [(mu, *found) for mu, found in ranges.items() if found]
        mu, least, most = np.transpose([(star, 0, 1), *cycles, (hopf, *[hopf ** (1 / alpha)] * 2)])
        axes.fill_between(mu, least, most, color=COLOURS[0], alpha=0.6, label="limit cycle")
        axes.axvspan(0, star, color="0.92", zorder=0, label=f"extinction, μ < {star:.4f}")
    axes.axvline(own, color=COLOURS[1], linewidth=0.8, label="this case")
    axes.set(xlabel="μ", ylabel="prey, in units of K", xlim=(0, last), ylim=(0, 1.05))
    return legend_below(axes)


def theory_figure(case: Mapping[str, Any], facts: Mapping[str, Any]) -> Figure:
    """For `herdsim analyze -o`: the phase portrait, the bifurcation diagram and the dispersion
    relation."""
    herd, waves = herd_of(case), facts["dispersion"]
    assert herd
    result = headed_figure(case, 13 if waves else 9, 4.8)
    panels = result.subplots(1, 3 if waves else 2)
    draw_phase_portrait(panels[0], herd)
    draw_bifurcations(panels[1], herd)
    if waves:
        panels[2].plot(waves["wavenumbers"], waves["growth_rates"], color=COLOURS[2])
        panels[2].axhline(0, color="0.6", linewidth=0.6)
        panels[2].set(xlabel="wavenumber", ylabel="growth rate on the state of coexistence")
    return result
