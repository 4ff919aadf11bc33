"""Finds the cheapest order, spacing and tolerance that reach a target error.

A ladder for each order says how fine its grid must be, and so what it would cost. The cheapest is
then run and compared with the most accurate run so far, and refined if it falls short.
"""

from math import ceil, gcd, log
from typing import NamedTuple

from postprocess.convergence.ladders import LEAST_TOLERANCE, Ladder, space_ladder
from postprocess.convergence.trials import Keys, Trials

_IN_SPACE, _IN_TIME = 0.7, 0.25  # shares of the target
_STAGE_COSTS = {2: 1.0, 4: 1.3, 6: 1.6}  # by order, for a cell
_TOLERANCES = [float(f"{digit}e-{power}") for power in range(3, 13) for digit in (3, 1)]
_FEWEST_CELLS = 8
_MOST_TRIES = 4
_TRUSTED = 0.25  # of the target: the error up to which the finest run can judge a suggestion


class Suggestion(NamedTuple):
    keys: Keys
    error: float
    is_tested: bool  # If not, the error is an extrapolation.


def suggest(
    trials: Trials,
    target: float,
    has_cell_data: bool,
    has_jumps: bool,
    has_moved_jumps: bool,
) -> Suggestion | None:
    """None if no order converges. The last three arguments are the case's `Roughness`.

    Maps, and jumps on the cells' faces, allow only spacings that divide their own.
    """
    orders = [order for order in _STAGE_COSTS if trials.allows({"domain.order": order})]
    ladders = {order: space_ladder(trials, order) for order in orders}
    ladders = {
        n: each for n, each in ladders.items() if each.order or each.error <= _IN_SPACE * target
    }
    if not ladders:
        return None
    domain = trials.as_given.case["domain"]
    cells = [round(length / domain["spacing"]) for length in domain["size"]]
    whole = domain["spacing"] * gcd(*cells)  # Any spacing is a whole part of this.
    if has_jumps:
        whole = domain["spacing"]
    elif has_cell_data:
        whole = domain.get("data_spacing", domain["spacing"])

    def parts(factor: float) -> int:
        """Into how many parts to cut `whole`, to refine by at least this factor."""
        least = min(1.0, _FEWEST_CELLS / min(cells))
        return max(1, ceil(max(factor, least) * whole / domain["spacing"] - 1e-9))

    def cost(order: int) -> float:
        """Of reaching the target at this order: a finer grid has more cells and more steps."""
        factor = parts(_factor(ladders[order], target)) * domain["spacing"] / whole
        evaluations = ladders[order].rungs[0].info["evaluations"]
        return _STAGE_COSTS[order] * evaluations * factor ** len(cells) * max(1.0, factor)

    order, best = min(ladders, key=cost), min(ladders.values(), key=lambda each: each.errors[-1])
    count, tolerance = parts(_factor(ladders[order], target)), _tolerance(trials, order, target)

    def keys() -> Keys:
        spacing = {"domain.spacing": float(f"{whole / count:.12g}")}
        data = (
            {"domain.data_spacing": domain.get("data_spacing", whole)}
            if has_cell_data and count > 1
            else {}
        )
        return {"domain.order": order} | spacing | data | {"time.tolerance": tolerance}

    can_be_tested = best.errors[-1] <= _TRUSTED * target and not has_moved_jumps
    for _ in range(_MOST_TRIES if can_be_tested else 0):
        trial = trials.run(keys())
        error = trials.distance(trial, best.rungs[-1]) + best.errors[-1]
        if error <= target:
            return Suggestion(keys(), error, True)
        finer = (error / (_IN_SPACE * target)) ** (1 / (ladders[order].order or 1))
        count, tolerance = ceil(count * finer), max(tolerance / 10, LEAST_TOLERANCE)
    tolerance = min(tolerance, _loosest_below(_IN_TIME * target))  # Other grids take other steps.
    return Suggestion(keys(), target, False)


def _loosest_below(error: float) -> float:
    return max((each for each in _TOLERANCES if each <= error), default=LEAST_TOLERANCE)


def _factor(ladder: Ladder, target: float) -> float:
    """The factor by which to refine the grid. Between two runs of the ladder it interpolates their
    errors, and beyond them it follows the order."""
    (first, second, third), allowed = ladder.errors, _IN_SPACE * target
    if first > allowed > second > 0:
        return float(2 ** (log(first / allowed) / log(first / second)))
    factor, error = (1, first) if first <= allowed else (3, third)
    return float(factor * (error / allowed) ** (1 / (ladder.order or 1)))


def _tolerance(trials: Trials, order: int, target: float) -> float:
    """The loosest tolerance that is enough on the case's own grid, judged by one a hundred times
    tighter."""
    for loose, tight in zip(_TOLERANCES, _TOLERANCES[4:], strict=False):
        if loose <= 10 * target:
            pair = (
                trials.run({"domain.order": order, "time.tolerance": t}) for t in (loose, tight)
            )
            if trials.distance(*pair) <= _IN_TIME * target:
                return loose
    return LEAST_TOLERANCE
