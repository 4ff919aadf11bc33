"""A ladder is a run, and the same two and three times as fine. Their distances give its error."""

from dataclasses import dataclass

from scipy.optimize import brentq

from postprocess.convergence.trials import Keys, Trial, Trials, worst

FACTORS = (1, 2, 3)  # Only at an odd factor do the coarse centres stay centres.
LEAST_TOLERANCE = 1e-12

_SLOWEST = 0.6  # Below this order, the finest run is not even twice as good as the first.
_ROUNDING = 1e-11
_METHOD_ORDERS = {"euler": 1, "rk3": 3}
_ADAPTIVE_ORDER = 4
_SMALL_PART = 0.1  # of the error in space, that the steps may have while it is measured
CHAOTIC = 0.05  # an error that no tighter tolerance is expected to mend


@dataclass(frozen=True)
class Ladder:
    rungs: tuple[Trial, ...]
    by_field: dict[str, float]  # the distance of the first from the last
    distances: tuple[float, float]  # the worst, of the first two from the last
    best_order: int

    @property
    def order(self) -> float | None:
        """As seen, up to the method's own. None if the differences do not shrink."""
        first, second = self.distances

        def misfit(order: float) -> float:
            return float(first * (2**-order - 3**-order) / (1 - 3**-order) - second)

        if first < _ROUNDING or misfit(self.best_order) >= 0:
            return float(self.best_order)
        return float(brentq(misfit, _SLOWEST, self.best_order)) if misfit(_SLOWEST) > 0 else None

    def whole(self, distance: float) -> float:
        """The first rung's error, with what is left in the last."""
        return distance / (1 - 3 ** -(self.order or _SLOWEST))

    @property
    def error(self) -> float:
        return self.whole(self.distances[0])

    @property
    def errors(self) -> list[float]:
        left = self.error - self.distances[0]
        return [self.error, self.distances[1] + left, left]

    def of_late_mean(self, name: str) -> float:
        return self.whole(abs(self.rungs[0].late_means[name] - self.rungs[-1].late_means[name]))


def _ladder(trials: Trials, keys: list[Keys], best_order: int) -> Ladder:
    first, second, finest = rungs = tuple(map(trials.run, keys))
    by_field = trials.distances(first, finest)
    distances = worst(by_field, first, finest), trials.distance(second, finest)
    return Ladder(rungs, by_field, distances, best_order)


def time_ladder(trials: Trials) -> Ladder:
    time = trials.as_given.case["time"]
    if "step" in time:
        steps = [{"time.step": time["step"] / factor} for factor in FACTORS]
        return _ladder(trials, steps, _METHOD_ORDERS[time["method"]])
    tolerances = (max(time["tolerance"] / n**_ADAPTIVE_ORDER, LEAST_TOLERANCE) for n in FACTORS)
    return _ladder(trials, [{"time.tolerance": each} for each in tolerances], _ADAPTIVE_ORDER)


def refined(trials: Trials, factor: int) -> Keys:
    """Maps, start files and noise stay as they are."""
    domain = trials.as_given.case["domain"]
    kept = {"domain.data_spacing": domain.get("data_spacing", domain["spacing"])}
    return {"domain.spacing": domain["spacing"] / factor} | kept if factor > 1 else {}


def space_ladder(trials: Trials, order: int) -> Ladder:
    """With adaptive steps, made tighter until their error is a small part of that in space."""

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
