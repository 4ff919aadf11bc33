"""The herd model without space: its orbits, their extinction and their limit cycle.

Equation numbers are those of Venturino and Petrovskii (2013). Since alpha < 1, prey can die out in
finite time, and the equations have no derivative at B = 0. So orbits are solved for s = B^beta,
with beta = 1 - alpha. That reaches zero at a finite speed, and the origin becomes an ordinary
saddle.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from kernels.grid.discretise.herd import Herd
from postprocess.errors import Unanswerable

_ACCURACY: dict[str, Any] = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-13}
_OFFSET = 1e-8  # from a saddle, at which its manifolds are begun
_FOR_EVER = 1e7


def mu_hopf(alpha: float) -> float:
    """The scaled mortality of the Hopf bifurcation. Below it, coexistence is unstable."""
    return float(((1 - alpha) / (2 - alpha)) ** alpha)


def extinction_boundary(herd: Herd, prey: ArrayLike) -> NDArray:
    """Theorem 1: with more predators than this, prey die out in finite time."""
    beta = _one_minus_alpha(herd)
    return (herd.m + beta * herd.r) / (herd.a * beta) * np.power(prey, beta)


def extinction_time_bound(herd: Herd, prey: float, predator: float) -> float:
    """Eq. (16): prey are gone by this time. It is infinite where the theorem says nothing."""
    if not predator > (needed := float(extinction_boundary(herd, prey))):
        return np.inf
    rate = herd.m + _one_minus_alpha(herd) * herd.r
    if not rate:
        return float(prey ** _one_minus_alpha(herd) / (herd.a * _one_minus_alpha(herd) * predator))
    return float(-np.log1p(-needed / predator) / rate)


def _one_minus_alpha(herd: Herd) -> float:
    if herd.alpha == 1 or not herd.a:
        raise Unanswerable("prey die out in finite time only for alpha < 1 and a > 0.")
    return 1 - herd.alpha


def _rates(herd: Herd, direction: int = 1) -> Callable[[float, NDArray], tuple[float, float]]:
    """The right-hand side for s and the logarithm of the predators, which may be far below any
    tolerance. A `direction` of -1 runs time backward."""
    beta = _one_minus_alpha(herd)

    def rates(_time: float, state: NDArray) -> tuple[float, float]:
        prey = max(state[0], 0) ** (1 / beta)
        s_rate = beta * (herd.r * state[0] * (1 - prey / herd.K) - herd.a * np.exp(state[1]))
        return direction * s_rate, direction * (herd.a * herd.e * prey**herd.alpha - herd.m)

    return rates


def _event_at(level: float, direction: int) -> Any:
    """For `solve_ivp`: stops when s passes through a level, upward (1) or downward (-1)."""

    def event(_time: float, state: NDArray) -> float:
        return float(state[0] - level)

    event.__dict__.update(terminal=True, direction=direction)
    return event


def orbit(herd: Herd, prey: float, predator: float, times: ArrayLike) -> tuple[NDArray, float]:
    """Solves the model without space, also through extinction. Returns the densities [prey or
    predator, time], and the time at which prey died out, or infinity."""
    times = np.asarray(times, float)
    if not prey or not times[-1]:
        starving = np.array([prey + 0 * times, predator * np.exp(-herd.m * times)])
        return starving, np.inf if prey else 0.0
    if herd.alpha == 1 or not herd.a or not predator:

        def in_logs(_time: float, logs: NDArray) -> tuple[float, float]:
            b, v = np.exp(logs) * (1, predator)
            exposed = herd.a * b ** (herd.alpha - 1)
            growth = herd.r * (1 - b / herd.K) - exposed * v
            return growth, herd.e * exposed * b - herd.m if predator else 0

        logs = solve_ivp(in_logs, (0, times[-1]), (np.log(prey), 0), t_eval=times, **_ACCURACY).y
        return np.exp(logs) * [[1], [predator]], np.inf
    start = prey ** _one_minus_alpha(herd), np.log(predator)
    found = solve_ivp(
        _rates(herd), (0, times[-1]), start, events=_event_at(0, -1), dense_output=True, **_ACCURACY
    )
    gone = float(found.t[-1]) if found.status == 1 else np.inf
    s, logs = found.sol(np.minimum(times, gone))
    starved = herd.m * np.maximum(times - gone, 0) if found.status == 1 else 0
    left = np.where(times < gone, s.clip(0) ** (1 / _one_minus_alpha(herd)), 0)
    return np.array([left, np.exp(logs - starved)]), gone


def _stable_manifold(herd: Herd, prey: float) -> Any:
    """The orbit that ends at the origin, followed back in time until it has this many prey or
    turns."""
    small = _OFFSET * min(prey, herd.K) ** _one_minus_alpha(herd)
    start = small, np.log(small * extinction_boundary(herd, 1.0))
    arrives, turns = (
        _event_at(prey ** _one_minus_alpha(herd), 1),
        lambda _time, state: _rates(herd)(0, state)[0],
    )
    turns.__dict__.update(terminal=True)
    span = 0, _FOR_EVER * herd.time_unit
    return solve_ivp(
        _rates(herd, -1), span, start, events=(arrives, turns), dense_output=True, **_ACCURACY
    )


def separatrix(herd: Herd, points: int = 120) -> NDArray:
    """[prey or predator, point]: the true border of extinction, which is the orbit that ends at the
    origin. It is followed back until prey reach 1.5 K, or until it turns to spiral in."""
    found = _stable_manifold(herd, 1.5 * herd.K)
    s, logs = found.sol(np.interp(np.linspace(0, found.y[0, -1], points), found.y[0], found.t))
    return np.array([s ** (1 / _one_minus_alpha(herd)), np.exp(logs)])


@cache
def mu_star(theta: float, alpha: float) -> float | None:
    """The scaled mortality at which the limit cycle vanishes in a heteroclinic bifurcation: the
    orbit that leaves the prey-only state then runs into the origin. None if there is no such
    mortality."""
    if alpha == 1 or not theta:
        return None

    def gap(mu: float) -> float:
        """How far that orbit passes above the separatrix, at the prey density of coexistence."""
        herd, level = Herd.scaled(alpha, theta, mu), mu ** (1 / alpha)
        start = (1 - _OFFSET) ** (1 - alpha), np.log(_OFFSET * (theta + 1 - mu))
        arrives = _event_at(level ** (1 - alpha), -1)
        leaving = solve_ivp(_rates(herd), (0, _FOR_EVER), start, events=arrives, **_ACCURACY)
        return float(leaving.y[1, -1] - _stable_manifold(herd, level).y[1, -1])

    high = mu_hopf(alpha)
    low = next(
        (high * share for share in (0.9, 0.7, 0.4, 0.1, 0.01) if gap(high * share) > 0), None
    )
    return float(brentq(gap, low, high, xtol=1e-9)) if low and gap(high) < 0 else None


def cycle_range(herd: Herd) -> tuple[float, float] | None:
    """The least and the most prey on the limit cycle, if there is one. The cycle is the fixed point
    of the Poincaré map from one peak of the predators to the next."""
    state = herd.coexistence()
    if herd.alpha == 1 or not state or herd.m * herd.time_unit >= mu_hopf(herd.alpha):
        return None
    level, rates, span = state[0] ** _one_minus_alpha(herd), _rates(herd), (0, 1e4 * herd.time_unit)

    def lap(top: float) -> NDArray:
        """From a peak of the predators' logarithm: the next peak, and the least and most s."""
        turning = lambda time, now: rates(time, now)[0]  # noqa: E731
        ends = _event_at(level, 1), turning, _event_at(0, -1)
        down = solve_ivp(rates, span, (level * (1 - 1e-12), top), events=ends, **_ACCURACY)
        if down.t_events[2].size:
            return np.array([top + 1, 0, 0])
        start, events = (level * (1 + 1e-12), down.y[1, -1]), (_event_at(level, -1), turning)
        up = solve_ivp(rates, span, start, events=events, **_ACCURACY)
        return np.array([up.y[1, -1], down.y_events[1][0, 0], up.y_events[1][0, 0]])

    low, high = np.log(state[1]) + 1e-3, _stable_manifold(herd, state[0]).y[1, -1] - 1e-6
    if not lap(low)[0] > low or not lap(high)[0] < high:
        return None
    least, most = lap(brentq(lambda top: lap(top)[0] - top, low, high, xtol=1e-9))[1:] ** (
        1 / _one_minus_alpha(herd)
    )
    return float(least), float(most)
