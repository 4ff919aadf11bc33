"""The herd model's theory, after Venturino and Petrovskii (2013). All is in the case's own units.

Orbits are solved for s = B^(1 - alpha), in which prey reach zero at a finite speed and the origin
is an ordinary saddle.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from kernels.reaction_diffusion.herd import Herd
from postprocess.errors import Unanswerable

__all__ = [
    "Herd",
    "analyze",
    "cycle_range",
    "dispersion",
    "extinction_boundary",
    "extinction_time_bound",
    "mu_hopf",
    "mu_star",
    "orbit",
    "separatrix",
]

_ACCURACY: dict[str, Any] = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-13}
_NUDGE = 1e-8
_FOR_EVER = 1e7


def mu_hopf(alpha: float) -> float:
    """Below this scaled mortality, coexistence is unstable."""
    return float(((1 - alpha) / (2 - alpha)) ** alpha)


def jacobian(herd: Herd, prey: float, predator: float) -> NDArray:
    exposed = herd.a * prey**herd.alpha
    hunting = herd.alpha * exposed / prey * predator
    growth = herd.r * (1 - 2 * prey / herd.K)
    return np.array([[growth - hunting, -exposed], [herd.e * hunting, herd.e * exposed - herd.m]])


def dispersion(herd: Herd, wavenumbers: ArrayLike) -> NDArray:
    """The growth rate of waves on the state of coexistence."""
    if not (state := herd.coexistence()):
        raise Unanswerable("there is no state of coexistence to disturb.")
    damping = np.square(wavenumbers)[..., None, None] * np.diag([herd.D_prey, herd.D_predator])
    return np.linalg.eigvals(jacobian(herd, *state) - damping).real.max(axis=-1)


def extinction_boundary(herd: Herd, prey: ArrayLike) -> NDArray:
    """Theorem 1: with more predators than this, prey die out in finite time."""
    rest = _rest(herd)
    return (herd.m + rest * herd.r) / (herd.a * rest) * np.power(prey, rest)


def extinction_time_bound(herd: Herd, prey: float, predator: float) -> float:
    """Eq. (16): prey are gone by this time. It is infinite where the theorem says nothing."""
    if not predator > (needed := float(extinction_boundary(herd, prey))):
        return np.inf
    rate = herd.m + _rest(herd) * herd.r
    if not rate:
        return float(prey ** _rest(herd) / (herd.a * _rest(herd) * predator))
    return float(-np.log1p(-needed / predator) / rate)


def _rest(herd: Herd) -> float:
    if herd.alpha == 1 or not herd.a:
        raise Unanswerable("prey die out in finite time only for alpha < 1 and a > 0.")
    return 1 - herd.alpha


def _rates(herd: Herd, direction: int = 1) -> Callable[[float, NDArray], tuple[float, float]]:
    """For s and the logarithm of the predators, which may be far below any tolerance."""
    rest = _rest(herd)

    def rates(_time: float, state: NDArray) -> tuple[float, float]:
        prey = max(state[0], 0) ** (1 / rest)
        thinning = rest * (herd.r * state[0] * (1 - prey / herd.K) - herd.a * np.exp(state[1]))
        return direction * thinning, direction * (herd.a * herd.e * prey**herd.alpha - herd.m)

    return rates


def _until(level: float, direction: int) -> Any:
    def event(_time: float, state: NDArray) -> float:
        return float(state[0] - level)

    event.__dict__.update(terminal=True, direction=direction)
    return event


def orbit(herd: Herd, prey: float, predator: float, times: ArrayLike) -> tuple[NDArray, float]:
    """The model without space: [prey or predator, time], and when prey died out, or infinity."""
    times = np.asarray(times, float)
    if not prey or not times[-1]:
        return np.array(
            [prey + 0 * times, predator * np.exp(-herd.m * times)]
        ), np.inf if prey else 0.0
    if herd.alpha == 1 or not herd.a or not predator:

        def in_logs(_time: float, logs: NDArray) -> tuple[float, float]:
            b, v = np.exp(logs) * (1, predator)
            exposed = herd.a * b ** (herd.alpha - 1)
            return herd.r * (
                1 - b / herd.K
            ) - exposed * v, herd.e * exposed * b - herd.m if predator else 0

        logs = solve_ivp(in_logs, (0, times[-1]), (np.log(prey), 0), t_eval=times, **_ACCURACY).y
        return np.exp(logs) * [[1], [predator]], np.inf
    start = prey ** _rest(herd), np.log(predator)
    found = solve_ivp(
        _rates(herd), (0, times[-1]), start, events=_until(0, -1), dense_output=True, **_ACCURACY
    )
    gone = float(found.t[-1]) if found.status == 1 else np.inf
    s, logs = found.sol(np.minimum(times, gone))
    starved = herd.m * np.maximum(times - gone, 0) if found.status == 1 else 0
    return np.array(
        [np.where(times < gone, s.clip(0) ** (1 / _rest(herd)), 0), np.exp(logs - starved)]
    ), gone


def _back_from_the_origin(herd: Herd, prey: float) -> Any:
    small = _NUDGE * min(prey, herd.K) ** _rest(herd)
    start = small, np.log(small * extinction_boundary(herd, 1.0))
    arrives, turns = _until(prey ** _rest(herd), 1), lambda _time, state: _rates(herd)(0, state)[0]
    turns.__dict__.update(terminal=True)
    span = 0, _FOR_EVER * herd.time_unit
    return solve_ivp(
        _rates(herd, -1), span, start, events=(arrives, turns), dense_output=True, **_ACCURACY
    )


def separatrix(herd: Herd, points: int = 120) -> NDArray:
    """[prey or predator, point]: the true border of extinction, which is the orbit that ends at the
    origin. It is followed back until prey reach 1.5 K, or until it turns to spiral in."""
    found = _back_from_the_origin(herd, 1.5 * herd.K)
    s, logs = found.sol(np.interp(np.linspace(0, found.y[0, -1], points), found.y[0], found.t))
    return np.array([s ** (1 / _rest(herd)), np.exp(logs)])


@cache
def mu_star(theta: float, alpha: float) -> float | None:
    """Where the limit cycle vanishes: the orbit from the prey-only state meets the separatrix."""
    if alpha == 1 or not theta:
        return None

    def gap(mu: float) -> float:
        herd, level = Herd.scaled(alpha, theta, mu), mu ** (1 / alpha)
        start = (1 - _NUDGE) ** (1 - alpha), np.log(_NUDGE * (theta + 1 - mu))
        arrives = _until(level ** (1 - alpha), -1)
        leaving = solve_ivp(_rates(herd), (0, _FOR_EVER), start, events=arrives, **_ACCURACY)
        return float(leaving.y[1, -1] - _back_from_the_origin(herd, level).y[1, -1])

    high = mu_hopf(alpha)
    low = next(
        (high * share for share in (0.9, 0.7, 0.4, 0.1, 0.01) if gap(high * share) > 0), None
    )
    return float(brentq(gap, low, high, xtol=1e-9)) if low and gap(high) < 0 else None


def cycle_range(herd: Herd) -> tuple[float, float] | None:
    """The least and the most prey on the limit cycle, if there is one."""
    if (
        herd.alpha == 1
        or not (state := herd.coexistence())
        or herd.m * herd.time_unit >= mu_hopf(herd.alpha)
    ):
        return None
    level, rates, span = state[0] ** _rest(herd), _rates(herd), (0, 1e4 * herd.time_unit)

    def lap(top: float) -> NDArray:
        """From the predators' peak round to their next."""
        turning = lambda time, now: rates(time, now)[0]  # noqa: E731
        down = solve_ivp(
            rates,
            span,
            (level * (1 - 1e-12), top),
            events=(_until(level, 1), turning, _until(0, -1)),
            **_ACCURACY,
        )
        if down.t_events[2].size:
            return np.array([top + 1, 0, 0])
        up = solve_ivp(
            rates,
            span,
            (level * (1 + 1e-12), down.y[1, -1]),
            events=(_until(level, -1), turning),
            **_ACCURACY,
        )
        return np.array([up.y[1, -1], down.y_events[1][0, 0], up.y_events[1][0, 0]])

    low, high = np.log(state[1]) + 1e-3, _back_from_the_origin(herd, state[0]).y[1, -1] - 1e-6
    if not lap(low)[0] > low or not lap(high)[0] < high:
        return None
    least, most = lap(brentq(lambda top: lap(top)[0] - top, low, high, xtol=1e-9))[1:] ** (
        1 / _rest(herd)
    )
    return float(least), float(most)


def front_speeds(herd: Herd) -> dict[str, float | None]:
    """In the continuum: of prey into empty land, and of predators into prey at capacity."""
    gain = herd.a * herd.e * herd.K**herd.alpha - herd.m
    return {
        "prey": 2 * (herd.r * herd.D_prey) ** 0.5,
        "predator": 2 * (gain * herd.D_predator) ** 0.5 if gain > 0 else None,
    }


def _equilibrium(state: tuple[float, float], matrix: NDArray) -> dict[str, Any]:
    eigenvalues = np.sort_complex(np.linalg.eigvals(matrix))
    low, high = np.round(eigenvalues.real / (abs(matrix).max() or 1), 12)
    kind = ("stable " if high < 0 else "unstable ") + ("focus" if eigenvalues[0].imag else "node")
    kind = "marginal" if not (low and high) else "saddle" if low < 0 < high else kind
    return {"prey": state[0], "predator": state[1], "stability": kind, "eigenvalues": eigenvalues}


def herd_of(case: Mapping[str, Any]) -> Herd | None:
    """None if a parameter varies."""
    uniform = all(isinstance(value, int | float) for value in case["parameters"].values())
    return Herd.from_keys(case["parameters"]) if uniform else None


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    if not (herd := herd_of(case)):
        raise Unanswerable(
            "the theory is for a uniform landscape. Use --set to give each varying parameter one "
            "value."
        )
    if not (herd.a and herd.r):
        raise Unanswerable("the theory needs growth and predation: theta, or r and a, above 0.")
    alpha, theta, mu = herd.alpha, herd.r * herd.time_unit, herd.m * herd.time_unit
    mixed = {
        "prey": 0.0,
        "predator": 0.0,
        "stability": "mixed: a saddle, but attracting beyond the separatrix",
    }
    equilibria = {
        "extinction": mixed if alpha < 1 else _equilibrium((0.0, 0.0), np.diag([herd.r, -herd.m])),
        "prey_only": _equilibrium((herd.K, 0.0), jacobian(herd, herd.K, 0)),
    }
    waves = None
    if (state := herd.coexistence()) and state[0]:
        equilibria["coexistence"] = _equilibrium(state, matrix := jacobian(herd, *state))
        reach = 3 * np.sqrt(
            abs(np.linalg.eigvals(matrix)).max() / (max(herd.D_prey, herd.D_predator) or 1)
        )
        growth = dispersion(herd, wavenumbers := np.linspace(0, reach, 121))
        spreading = herd.D_prey + herd.D_predator
        waves = {"highest_growth_rate": growth.max(), "at_wavenumber": wavenumbers[growth.argmax()]}
        # Waves grow while the trace or the determinant of the damped Jacobian has the wrong sign.
        squares = [matrix[0, 0] / spreading] if spreading else [np.inf * np.sign(matrix[0, 0])]
        squares += [
            root.real
            for root in np.roots(
                [
                    herd.D_prey * herd.D_predator,
                    -matrix[0, 0] * herd.D_predator,
                    np.linalg.det(matrix),
                ]
            )
            if not root.imag
        ]
        waves |= {"unstable_up_to_wavenumber": np.sqrt(max(squares)) if matrix[0, 0] > 0 else None}
        waves |= {"wavenumbers": wavenumbers, "growth_rates": growth}
    star, hopf = mu_star(theta, alpha), mu_hopf(alpha)
    regime = (
        "prey only"
        if mu >= 1
        else "coexistence"
        if mu >= hopf
        else "limit cycle"
        if star and mu > star
        else "extinction"
    )
    return {
        "scaled": {"alpha": alpha, "theta": theta, "mu": mu, "time_unit": herd.time_unit},
        "rho": np.exp(min(np.log(mu) / alpha, 700)) if mu else 0.0,
        "rho_hopf": (1 - alpha) / (2 - alpha),
        "mu_hopf": hopf,
        "mu_star": star,
        "regime_without_space": regime,
        "cycle_prey_range": cycle_range(herd) if regime == "limit cycle" else None,
        "equilibria": equilibria,
        "front_speeds": front_speeds(herd),
        "dispersion": waves,
        "stable_step": _stable_steps(herd, case["domain"]),
        "extinction": _extinction(herd, case["initial"]) if alpha < 1 else None,
    }


def _stable_steps(herd: Herd, domain: Mapping[str, Any]) -> dict[str, float | None]:
    stencil = 2 * len(domain["size"]) / domain["spacing"] ** 2
    diffusion = stencil * max(herd.D_prey, herd.D_predator)
    with_reactions = herd.step_limit(len(domain["size"]), domain["spacing"])
    return {"diffusion": 1 / diffusion if diffusion else None, "with_reactions": with_reactions}


def _extinction(herd: Herd, initial: Mapping[str, Any]) -> dict[str, Any]:
    """From the densities where the start has both species."""
    prey, predator = np.multiply(
        [initial.get(name, 1.0) for name in ("prey", "predator")], herd.density_units
    )
    return {
        "boundary_coefficient": extinction_boundary(herd, 1.0),
        "boundary_exponent": 1 - herd.alpha,
        "start": (prey, predator),
        "time_bound": extinction_time_bound(herd, prey, predator),
        "time": orbit(herd, prey, predator, [0, 200 * herd.time_unit])[1],
        "separatrix": separatrix(herd).T,
    }


def borders(case: Mapping[str, Any]) -> dict[str, float]:
    """For phase diagrams: numbers that change sign where theory puts a border, by its label."""
    if not (herd := herd_of(case)):
        return {}
    mu, star = herd.m * herd.time_unit, mu_star(herd.r * herd.time_unit, herd.alpha)
    found = {"μ = 1": mu - 1, "Hopf": mu - mu_hopf(herd.alpha)}
    return found | ({"μ*, without space": mu - star} if star else {})


def levels(case: Mapping[str, Any]) -> tuple[float, ...]:
    """For figures: each species' density in the state of coexistence, if there is one."""
    herd = herd_of(case)
    return (herd and herd.coexistence()) or ()
