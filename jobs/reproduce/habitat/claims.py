"""The claims of Khan and Ghaleb (2003) on the density u of prey in a protected disc, beside our
results.

The experiment `collocation` repeats their method, and `full` solves the same problem accurately.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jobs.reproduce.claims import Claim, exact, trend
from jobs.reproduce.results import Results

METHOD = (
    "The paper gives one number, its error; the rest are comparisons between curves. These use its "
    "own method, with N = 92 and M = 150. A density read from its plots has a precision of 0.01."
)
RADII = (1.0, 0.9, 0.6)
_PLOTTED = 0.01  # the precision of a density that is read off a plot
_SINGULAR = (
    "The solution has a square-root singularity where the two arcs meet, which no series of 92 "
    "harmonics can follow."
)


def profiles(results: Results, alpha: float, order: int = 1) -> NDArray:
    """The density as [radius, angle], by the paper's method to this order in alpha."""
    return results.run("collocation", alpha=alpha, order=order).frame("profiles")


def claims(results: Results) -> Iterator[Claim]:
    row = results.rows("collocation", alpha=0.05, order=1)[0]
    places = {"residual": "at any angle", "residual_at_points": "at the fitted angles"}
    for key, where in places.items():
        claim = f"Fig. 4: largest error in the boundary conditions, {where}"
        yield Claim(claim, 0.392e-3, row[key], 0.0005e-3, reason=_SINGULAR)
    for first, alphas, size in (
        (5, (0.01, 0.05, 0.1), "large"),
        (8, (-0.1, -0.05, -0.01), "small"),
    ):
        for index, radius in enumerate(RADII):
            densities = [profiles(results, alpha)[index, 0] for alpha in alphas]
            claim = f"Fig. {first + index}: u({radius}, 0) of {size} prey, as α rises"
            yield trend(claim, "rises", exact(densities))
    gaps = profiles(results, 0.1) - profiles(results, -0.1)
    for index, radius in enumerate(RADII):
        pair = [profiles(results, alpha)[index, 0] for alpha in (-0.1, 0.1)]
        yield trend(
            f"Fig. {11 + index}: u({radius}, 0), from small to large prey", "rises", exact(pair)
        )
    claim = "Figs. 11 to 13: gap between large and small prey at r = 0.9, at θ = 0°, 90°, 180°"
    yield trend(claim, "falls", exact(gaps[1, [0, 180, 360]]))
    claim = "Figs. 5 to 7: range of u around the circle, over r = 1, 0.9, 0.6"
    yield trend(claim, "falls", exact(np.ptp(profiles(results, 0.05), axis=1)))
    closing = [profiles(results, a)[0, 0] - profiles(results, -a)[0, 0] for a in (0.1, 0.05, 0.01)]
    claim = "Fig. 14: gap between large and small prey, over |α| = 0.1, 0.05, 0.01"
    yield trend(claim, "falls", exact(closing))
    every_alpha = [row["alpha"] for row in results.rows("full")]
    change = max(abs(profiles(results, a, 4) - profiles(results, a)).max() for a in every_alpha)
    yield Claim("Section 4: largest change of u from three more orders in α", 0, change, _PLOTTED)
    solved = [results.run("full", alpha=a).frame("profiles") for a in every_alpha]
    errors = abs(np.array([profiles(results, a) for a in every_alpha]) - solved)
    for radii, where in ((slice(1, None), "r = 0.9 and 0.6"), (slice(1), "r = 1")):
        claim = f"Section 4: largest error of u beside the full solution, at {where}"
        yield Claim(claim, 0, errors[:, radii].max(), _PLOTTED, reason=_SINGULAR)
