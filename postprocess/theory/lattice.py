"""The theory of the model `lattice`: its mean field's equations and fixed points, and where the
mean field and the pair approximation lead from the case's start."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from math import pi, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import LSODA, trapezoid

import hpc
from postprocess.theory.mean_field.equations import mean_field, pair_approximation
from postprocess.theory.mean_field.fixed_points import MOST_STATES_SEARCHED_FULLY, fixed_points
from postprocess.theory.uniform.system import UniformSystem

_HORIZON = 2000  # the length of an orbit, in units of the slowest time scale
_MOST_STEPS = 20_000
_STEADY = 1e-6  # the most that a share may change in the second half of a steady orbit
_KICK = 0.01  # a perturbation that tests whether an orbit has ended at a stable state
_NUDGE = 1e-10  # relative, of the start, so that it does not stay on an unstable line of symmetry


class Orbit(NamedTuple):
    times: NDArray
    shares: NDArray  # [time, state], or for pairs [time, state, neighbour's state]
    restarted: Callable[[NDArray], "Orbit"]  # solves the same equations from another start


def analyze(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The facts that `herdsim analyze` prints; docs/reference/theory.md describes them."""
    case: Any = hpc.load_case(keys, to_run=False)
    field, states = mean_field(case), list(case.states)
    facts = {"equations": field.text, "fixed_points": fixed_points(field)}
    twins = orbits(case, -_NUDGE)
    facts |= {name: _ending(orbit, twins[name], states) for name, orbit in orbits(case).items()}
    caveats = {
        "Only fixed points with one, two or all states present were sought.": (
            len(states) > MOST_STATES_SEARCHED_FULLY
        ),
        "Copying the best is given the equations of the proportional rule.": (
            case.dynamics.rule == "best"
        ),
        "The equations are in continuous time, as for random updating.": (
            case.dynamics.updating == "synchronous"
        ),
        "The orbits begin at equal shares, not at those of initial.file.": case.initial.file,
    }
    return facts | {"note": " ".join(text for text, holds in caveats.items() if holds) or None}


def uniform_system(keys: Mapping[str, Any], varied: Collection[str]) -> UniformSystem:
    """The mean field. The start fixes any total that it conserves besides the sum of the shares."""
    case: Any = hpc.load_case(keys, to_run=False)
    return mean_field(case).system(_start(case, nudge=0), varied)


def orbits(case: Any, nudge: float = _NUDGE) -> dict[str, Orbit]:
    """Of the mean field and, for reactions, of the pair approximation."""
    field, start = mean_field(case), _start(case, nudge)
    found = {"mean_field": _orbit(field.system(start).rates, start, field.slowest)}
    if not case.game:
        pairs = pair_approximation(case.process().rates, case.domain.neighbours)
        found["pair_approximation"] = _orbit(pairs, np.outer(start, start), field.slowest)
    return found


def _start(case: Any, nudge: float) -> NDArray:
    """The shares of the states over the whole lattice at the case's start."""
    layer, size, radius = case.layer(), case.domain.size, case.initial.radius or 0
    disc = 2 * radius if len(size) == 1 else pi * (radius * min(size)) ** 2 / prod(size)
    inside = {"disc": min(disc, 1), "seed": 1 / prod(size)}.get(case.initial.preset, 0.5)
    shares = inside * np.array(layer.inside) + (1 - inside) * np.array(layer.outside)
    shares *= 1 + nudge * np.sin(np.arange(len(shares)))
    return shares / shares.sum()


def _orbit(rates: Callable[[NDArray], NDArray], start: NDArray, slowest: float) -> Orbit:
    solver = LSODA(
        lambda _time, shares: rates(np.maximum(shares, 0)),
        0,
        start.ravel(),
        _HORIZON / slowest,
        max_step=_HORIZON / slowest / 50,
        rtol=1e-9,
        atol=1e-18,
    )
    times, shares = [0.0], [start.ravel()]
    while solver.status == "running" and len(times) < _MOST_STEPS:
        solver.step()
        times.append(solver.t)
        shares.append(solver.y.clip(0))
    restarted = partial(_orbit, rates, slowest=slowest)
    return Orbit(np.array(times), np.reshape(shares, (-1, *start.shape)), restarted)


def _ending(orbit: Orbit, twin: Orbit, states: list[str]) -> dict[str, Any]:
    """How an orbit ends, judged by its second half. The twin's start is nudged the other way."""
    first = np.searchsorted(orbit.times, orbit.times[-1] / 2, "right") - 1
    times, shares = orbit.times[first:], orbit.shares[first:]
    if np.ptp(shares, axis=0).max() > _STEADY:
        ending, mean = "still changing", trapezoid(shares, times, axis=0) / np.ptp(times)
    elif _escapes(orbit):
        return {"ends": "stalled at an unstable state", "until": times[-1], "shares": None}
    elif abs(twin.shares[-1] - shares[-1]).max() > _KICK:
        return {"ends": "wherever chance tips it", "until": times[-1], "shares": None}
    else:
        ending, mean = "steady", shares[-1]

    def by_name(values: Any) -> dict[str, Any]:
        return dict(zip(states, values, strict=True))

    by_site = mean.reshape(len(states), -1).sum(axis=1).round(9)
    found = {"ends": ending, "until": times[-1], "shares": by_name(by_site)}
    return found | ({"pairs": by_name(map(by_name, mean.round(9)))} if mean.ndim == 2 else {})


def _escapes(orbit: Orbit) -> bool:
    """Whether a small kick toward its start takes an orbit far from where it ended. On a cycle
    between saddles, shares become too small for any solver, so that the orbit seems to stop."""
    start, end = orbit.shares[0], orbit.shares[-1]
    kicked = orbit.restarted(end + _KICK * (start - end))
    return bool(abs(kicked.shares - end).max() > 30 * _KICK)
