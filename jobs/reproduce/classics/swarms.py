"""Classic results of particle models."""

from collections.abc import Iterator
from math import pi, sqrt

import numpy as np
from numpy.typing import NDArray

from jobs.reproduce.claims import Claim, exact_result, trend, verdict
from jobs.reproduce.results import Results, grouped
from postprocess import Run
from postprocess.measures import mean

_UNEVEN_MILL = (
    "The value is for particles on exact circles. Ours still jostle, so their speeds differ by "
    "9 %. Friction grows as the cube of the speed, so that lowers the mean."
)


def claims(results: Results) -> Iterator[Claim]:
    for name, key, published in (("noise", "noise", "falls"), ("density", "prey", "rises")):
        rows = results.rows(f"vicsek-{name}")
        orders = grouped((row[key], row["polarization_mean"]) for row in rows).values()
        claim = f"Vicsek et al. (1995): a flock's order, as its {name} grows"
        yield trend(claim, published, list(map(mean, orders)))
    speed = np.hypot(*results.run("mill").frame("prey_velocity").T).mean()
    claim = "D'Orsogna et al. (2006): the speed in a mill"
    yield exact_result(claim, sqrt(1.6 / 0.5), speed, _UNEVEN_MILL)
    claim = "Kolokolnikov, Sun, Uminsky and Bertozzi (2011): the radius of a ring"
    yield exact_result(claim, 3 * pi / 16, _radii(results.run("ring")).mean())
    claim = "Fetecau, Huang and Kolokolnikov (2011): the mean radius in a uniform disc"
    yield exact_result(claim, 2 / 3, _radii(results.run("disc")).mean())
    run = results.run("cucker-smale")
    before, after = (run.frame("prey_velocity", index).std(axis=0).max() for index in (0, -1))
    claim = "Cucker and Smale (2007): velocities become equal, to 10⁻⁶, at β = 0.4"
    yield Claim(claim, "yes", verdict(after < 1e-6 * before))


def _radii(run: Run) -> NDArray:
    positions = run.frame("prey")
    return np.hypot(*(positions - positions.mean(axis=0)).T)
