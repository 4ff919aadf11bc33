"""Estimates a run's error by Richardson extrapolation, separately for the spacing and for the
steps.

A *ladder* is three runs, refined by the factors n = 1, 2 and 3. If the error is E / n^p, the first
two differ from the finest by

    d1 = E (1 - 3^-p)    and    d2 = E (2^-p - 3^-p).

Their ratio gives the observed order p, and d1 then gives E, the error of the case as it was typed.
"""

from dataclasses import dataclass

from scipy.optimize import brentq

from postprocess.convergence.trials import Keys, Trial, Trials, worst

FACTORS = (1, 2, 3)  # Only at an odd factor do the coarse centres stay centres.
LEAST_TOLERANCE = 1e-12

_LOWEST_ORDER = 0.6  # Below this order, the finest run is not even twice as good as the first.
_ROUNDING = 1e-11  # A smaller distance is rounding error.
_METHOD_ORDERS = {"euler": 1, "rk3": 3}
_ADAPTIVE_ORDER = 4
_SMALL_PART = 0.1  # of the error in space, that the steps may have while it is measured
CHAOTIC = 0.05  # an error that no tighter tolerance is expected to mend


@dataclass(frozen=True)
class Ladder:
    rungs: tuple[Trial, ...]  # the three runs, the coarsest first
    by_field: dict[str, float]  # the relative distance of the first run from the finest
    distances: tuple[float, float]  # of the first two from the finest, in their worst field
    best_order: int  # the method's own

    @property
    def order(self) -> float | None:
        """The observed order, up to the method's own. None if the differences hardly shrink."""
        first, second = self.distances

        def misfit(order: float) -> float:
            return float(first * (2**-order - 3**-order) / (1 - 3**-order) - second)

        if first < _ROUNDING or misfit(self.best_order) >= 0:
            return float(self.best_order)
        if misfit(_LOWEST_ORDER) > 0:
            return float(brentq(misfit, _LOWEST_ORDER, self.best_order))
        return None

    def extrapolated(self, distance: float) -> float:
        """The first run's error, from its distance to the finest. It adds the error left in that
        one."""
        return distance / (1 - 3 ** -(self.order or _LOWEST_ORDER))

    @property
    def error(self) -> float:
        """The relative error of the first run's last frame, in its worst field."""
        return self.extrapolated(self.distances[0])

    @property
    def errors(self) -> list[float]:
        """The same for each of the three runs."""
        left = self.error - self.distances[0]
        return [self.error, self.distances[1] + left, left]

    def of_late_mean(self, name: str) -> float:
        """The absolute error in the first run's mean of a series over its second half."""
        return self.extrapolated(
            abs(self.rungs[0].late_means[name] - self.rungs[-1].late_means[name])
        )


def _ladder(trials: Trials, keys: list[Keys], best_order: int) -> Ladder:
    first, second, finest = rungs = tuple(map(trials.run, keys))
    by_field = trials.distances(first, finest)
    distances = worst(by_field, first, finest), trials.distance(second, finest)
    return Ladder(rungs, by_field, distances, best_order)


def time_ladder(trials: Trials) -> Ladder:
    """Refines the step. Adaptive steps get the tolerances that shorten them by the same factors."""
    time = trials.as_given.case["time"]
    if "step" in time:
        steps = [{"time.step": time["step"] / factor} for factor in FACTORS]
        return _ladder(trials, steps, _METHOD_ORDERS[time["method"]])
    tolerances = (max(time["tolerance"] / n**_ADAPTIVE_ORDER, LEAST_TOLERANCE) for n in FACTORS)
    return _ladder(trials, [{"time.tolerance": each} for each in tolerances], _ADAPTIVE_ORDER)


def refined(trials: Trials, factor: int) -> Keys:
    """The overrides for a grid that is finer by this factor. Maps, start files and noise stay on
    their cells."""
    domain = trials.as_given.case["domain"]
    kept = {"domain.data_spacing": domain.get("data_spacing", domain["spacing"])}
    return {"domain.spacing": domain["spacing"] / factor} | kept if factor > 1 else {}


def space_ladder(trials: Trials, order: int) -> Ladder:
    """Refines the grid, with differences of this order. The steps are adaptive, and their tolerance
    is tightened until their error is a small part of that in space."""

    def keys(factor: int, tolerance: float) -> Keys:
        return refined(trials, factor) | {"domain.order": order, "time.tolerance": tolerance}

    tolerance = min(trials.as_given.case["time"].get("tolerance", 1.0), 1e-4)
    while True:
        loose, tolerance = trials.run(keys(1, tolerance)), max(tolerance / 16, LEAST_TOLERANCE)
        tight = trials.run(keys(1, tolerance))
        # With a root in the equations, a sixteenth of the tolerance leaves a quarter of the error.
        in_time = trials.distance(loose, tight) / 3
        in_space = trials.distance(tight, trials.run(keys(2, tolerance)))
        is_enough = in_time <= max(_SMALL_PART * in_space, _ROUNDING)
        if is_enough or in_time > CHAOTIC or tolerance == LEAST_TOLERANCE:
            break
    # Finer grids take other steps, whose error may be what keeps them apart.
    for each in (tolerance, max(tolerance / 256, LEAST_TOLERANCE)):
        ladder = _ladder(trials, [keys(factor, each) for factor in FACTORS], order)
        if ladder.order or ladder.error > CHAOTIC:
            break
    return ladder
