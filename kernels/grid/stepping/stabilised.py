"""The adaptive methods: explicit, with as many stages as the stiffness asks for.

They are built like Abdulle's ROCK methods (SIAM J. Sci. Comput. 23, 2002). A three-term recurrence
of m stages damps the short waves, and as many more stages as the order make up the order
conditions. Here the recurrence is that of Jacobi's polynomials, so it has a closed form. With m = 0
this is an ordinary embedded pair. A last evaluation, at the step's end, gives the estimate of the
error and the slope for interpolation.

Those further stages magnify whatever is stiff. At order 4 they come last, since they make the
estimate. At order 2 they come first, so that the recurrence damps it again: that keeps steps long
where a stiff part follows a slow one, as with a fast reaction or an edge that changes with time.

Each stage is an Euler step from the state before, pulled toward earlier states:

    new = here + gain * step * rate(here) + sum of weights[k] * (earlier[k] - here)

The estimate has the same form, without the first term, and may be pulled toward the start too.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.grid.memory.buffers import MOST_EARLIER

# `earlier` counts the states before `here` that have a weight, the oldest first. A stage writes
# into its `ring`, over a state that no later one reads.
STAGE = np.dtype(
    [(name, float) for name in ("moment", "gain", "start_weight")]
    + [("weights", float, MOST_EARLIER), ("earlier", np.int64), ("ring", np.int64)]
)
# A step is stable up to `limit` over the fastest rate of decay. It magnifies rounding errors by
# `roundoff_gain`. For u' = r u, its estimate is `estimate` times u (r step)^order. `first` is the
# index of its first stage.
METHOD = np.dtype(
    [(name, np.int64) for name in ("order", "first", "stages")]
    + [(name, float) for name in ("limit", "roundoff_gain", "estimate")]
)


class _Family(NamedTuple):
    """The methods of one order, which differ in the length m of their recurrence."""

    order: int
    lengths: tuple[int, ...]  # of the recurrence
    alpha: float  # Jacobi's; his beta is -1/2
    shares: tuple[float, ...]  # The step over the recurrence's part of it, by powers of 1 / m.
    estimate: float


# The further stages magnify rounding by about limit^order, which sets where each family ends.
_FOURTH = _Family(4, (*range(21), 22, 24, 26, 28, 30), 8.0, (3.0, 1.5, 1.1), 0.01)
_SECOND = _Family(2, tuple(round(4 * 1.2**k) for k in range(23)), 3.75, (3.66,), 0.1)
_NODES = (0.35, 0.65)  # of the last stages of order 4, as shares of what is left of the step

# A state's Taylor series has a term for each rooted tree. These are the exact ones up to order 4.
_EXACT = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
_BELOW_FOURTH = 4  # trees. The last of all is that of a linear problem.
_NEWTON_STEPS = 8
_CUBIC = 4 / 27  # the most weight that interpolation gives to step * rate

Series = list[Any]  # a state's B-series: its coefficient for each of those trees


class _Row(NamedTuple):
    """One stage, as in the formula above. Its `moment` is a share of the step."""

    moment: float
    gain: float
    weights: list[float]
    start_weight: float = 0.0


class MethodTables(NamedTuple):
    methods: NDArray  # of METHOD, each order by rising limit
    stages: NDArray  # of STAGE


@cache
def method_tables() -> MethodTables:
    """Works out all the methods' coefficients."""
    methods = []
    stages: list[tuple] = []
    for family, tables in ((_FOURTH, _fourth_order()), (_SECOND, _second_order())):
        for length, rows in zip(family.lengths, tables, strict=True):
            limit, last = _limit(family, length), rows[length:-1] if family is _FOURTH else []
            gain = np.prod([1 + abs(row.gain) * limit for row in last]) * (1 + _CUBIC * limit)
            methods.append((family.order, len(stages), len(rows), limit, gain, family.estimate))
            stages += _stages(rows, apart=range(length, length + len(last) - 1))
    return MethodTables(np.array(methods, METHOD), np.array(stages, STAGE))


def _stages(rows: list[_Row], apart: range) -> list[tuple]:
    """Rows of STAGE. They take turns in two rings, but for those `apart`, which need one each."""
    stages, turn = [], 0
    for index, (moment, gain, weights, start_weight) in enumerate(rows):
        ring = 2 + index - apart.start if index in apart else turn % 2
        turn += index not in apart
        padded = (weights + [0.0] * MOST_EARLIER)[:MOST_EARLIER]
        stages.append((moment, gain, start_weight, padded, len(weights), ring))
    return stages


def _second_order() -> Iterator[list[_Row]]:
    """The estimate is how far the step is from a backward Euler step."""
    for length in _SECOND.lengths:
        recurrence, share = list(_recurrence(_SECOND, length)), 2 * _SECOND.estimate
        first, second = _series_after(recurrence)[:2]
        lead = 1 - first
        gain = (1 / 2 - second - first * lead) / lead
        yield [
            _Row(0.0, lead, []),
            _Row(lead, gain, [gain / lead]),
            *(row._replace(moment=lead + row.moment) for row in recurrence),
            _Row(1.0, share, [], share),
        ]


def _fourth_order() -> Iterator[list[_Row]]:
    recurrences = [list(_recurrence(_FOURTH, length)) for length in _FOURTH.lengths]
    starts = np.array([_series_after(rows) for rows in recurrences])
    tableaus = _tableaus(starts)
    states = np.stack(_finish(starts, tableaus), axis=1)
    for rows, tableau, series in zip(recurrences, tableaus, states, strict=True):
        # The estimate is the sum of rates that has no term below the order.
        known = [*range(_BELOW_FOURTH), -1]
        wanted = np.eye(len(known))[-1] * _FOURTH.estimate
        estimate = np.linalg.solve(_rates(series)[:, known].T, wanted)
        for stage, of_rates in enumerate([*tableau, estimate]):
            # An earlier rate is known from the states that followed it.
            of_states = np.linalg.solve(tableau[:stage, :stage].T, of_rates[:stage])
            weights = [(stage < len(tableau)) - of_states.sum(), *of_states][:stage]
            rows.append(_Row(series[stage, 0], of_rates[stage], weights))
        yield rows


def _limit(family: _Family, length: int) -> float:
    """The length of the method's interval of stability on the real axis. It grows like m²."""
    if not length:
        return 2.6  # Any four stages of order 4 are stable to 2.79, but hardly damp there.
    shares = sum(share / length**power for power, share in enumerate(family.shares))
    return shares * length * (length + family.alpha + 0.5) / (family.alpha + 1)


def _recurrence(family: _Family, length: int) -> Iterator[_Row]:
    """The stages whose stability function is P(1 + 2 z / limit) / P(1). P is Jacobi's polynomial of
    that degree, and z is the step times an eigenvalue."""
    a, b, limit = family.alpha, -0.5, _limit(family, length)
    before = moment = 0.0
    for n in range(1, length + 1):
        c = 2 * n + a + b
        gain = c * (c - 1) / ((n + a) * (n + a + b) * limit)
        weight = -c * (n - 1) * (n + b - 1) / ((n + a) * (n + a + b) * (c - 2))
        yield _Row(moment, gain, [weight] * (n > 1))
        before, moment = moment, moment + gain + weight * (before - moment)


def _rate(state: Series) -> Series:
    """The series of step * rate(state)."""
    first, second = state[:2]
    return [first**0, first, first**2, second, first**3, first * second, *state[2:4]]


def _series_after(rows: list[_Row]) -> Series:
    before = state = [0.0] * len(_EXACT)
    for _, gain, weights, _ in rows:
        terms = zip(state, _rate(state), before, strict=True)
        before, state = state, [u + gain * f + sum(weights) * (old - u) for u, f, old in terms]
    return state


def _rates(states: NDArray) -> NDArray:
    """With the series on the last axis."""
    return np.stack(_rate(list(np.moveaxis(states, -1, 0))), axis=-1)


def _finish(start: NDArray, tableau: NDArray) -> list[NDArray]:
    """The states that a Runge-Kutta tableau [..., stage, rate] makes from this one."""
    states, rates = [start], []
    for stage in range(tableau.shape[-1]):
        rates.append(_rates(states[-1]))
        states.append(start + sum(tableau[..., stage, k, None] * r for k, r in enumerate(rates)))
    return states


def _tableaus(starts: NDArray) -> NDArray:
    """The last four stages from each start, by Newton's method on the order conditions, with
    complex-step derivatives."""
    lower = np.tril_indices(4)

    def as_tableau(unknowns: NDArray) -> NDArray:
        tableau = np.zeros((*unknowns.shape[:-1], 4, 4), unknowns.dtype)
        tableau[..., lower[0], lower[1]] = unknowns
        return tableau

    left = 1 - starts[:, :1]
    unknowns = left * [1 / 3, -1 / 3, 1, 1, -1, 1, 1 / 8, 3 / 8, 3 / 8, 1 / 8]  # Kutta's 3/8 rule
    for _ in range(_NEWTON_STEPS):
        nudged = unknowns[:, None] + 1e-30j * np.eye(unknowns.shape[1])
        states = _finish(starts[:, None], as_tableau(nudged))
        nodes = [
            state[..., :1] - (1 - left + node * left)[:, None]
            for state, node in zip(states[1:], _NODES, strict=False)
        ]
        misfit = np.concatenate([states[-1] - _EXACT, *nodes], axis=-1)
        slopes = misfit.imag.transpose(0, 2, 1) * 1e30
        unknowns = unknowns - np.linalg.solve(slopes, misfit.real[:, 0, :, None])[..., 0]
    return as_tableau(unknowns)
