"""Models with no numerical key, each with a number that theory gives, for the choice of the
grid."""

from collections.abc import Callable
from math import exp, log, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import erfc


class Known(NamedTuple):
    keys: dict
    measure: Callable  # of a run
    exact: float


def case(size, end, edges=None, boundary="no-flux", **species):
    return {
        "model": "reaction-diffusion",
        "species": species,
        "edges": edges,
        "domain": {"size": size, "boundary": boundary},
        "time": {"end": end},
        "output": {"frame_every": end / 2, "series_every": end / 2},
    }


def gain(run, field="u"):
    """The rate at which the total rises in the second half: a front's speed, if it leaves 1."""
    return (run.totals[field][-1] - run.totals[field][1]) / (run.time / 2)


def pulled(growth, lag_until):
    """The mean speed from lag_until / 2 on, of a front whose leading edge exp(-k x) grows at the
    rate growth(k). It lags by 3 log(t) / (2 k), as Bramson showed."""
    best = minimize_scalar(lambda k: growth(exp(k)) / exp(k), bounds=(-8, 4), method="bounded")
    return best.fun - 1.5 / exp(best.x) * log(2) / (lag_until / 2)


def wavelength(run, field="u"):
    """Twice the mean distance between the places where a profile crosses its mean."""
    u, x = run.frame(field), run.coordinates("x")
    crossings = x[np.flatnonzero(np.diff(u > u.mean()))]
    return 2 * np.ptp(crossings) / (len(crossings) - 1)


def fastest_wavelength(jacobian, diffusivities):
    def decay(k):
        return -np.linalg.eigvals(jacobian - k * k * np.diag(diffusivities)).real.max()

    scale = sqrt(jacobian[0][0] / diffusivities[0])
    return 2 * pi / minimize_scalar(decay, bounds=(0.3 * scale, scale), method="bounded").x


def amplitude(run):
    return np.ptp(run.frame("u"))


def _patchy_growth(k):
    """Of exp(-k x) on strips of width 1 in which (D, r) is (0.01, 1) and (0.05, -0.1) in turn."""

    def misfit(growth):
        a, b = np.sqrt(np.array([(growth - 1) / 0.01, (growth + 0.1) / 0.05], complex))
        ratio = 0.01 * a / (0.05 * b)
        trace = np.cosh(a) * np.cosh(b) + (ratio + 1 / ratio) / 2 * np.sinh(a) * np.sinh(b)
        return trace.real - np.cosh(2 * k)

    return brentq(misfit, 0.93, 300.0, xtol=1e-10) if misfit(0.93) < 0 else 1e9


def _ogata_banks(x, t=2.0, speed=1.0, diffusion=0.01):
    return erfc((x - speed * t) / (2 * sqrt(diffusion * t))) / 2 + sqrt(diffusion * t / pi) / (
        x + speed * t
    ) * exp(-((x - speed * t) ** 2) / (4 * diffusion * t))


_LOGISTIC, _STEP = "u * (1 - u)", "x < 5"

KNOWN = {
    "Fisher's front": Known(
        case([100], 200, u={"reaction": _LOGISTIC, "diffusion": 0.01, "initial": _STEP}),
        gain,
        pulled(lambda k: 1 + 0.01 * k * k, 200),
    ),
    "a front with an Allee effect": Known(
        case(
            [50],
            800,
            u={"reaction": f"{_LOGISTIC} * (u - 0.3)", "diffusion": 0.02, "initial": _STEP},
        ),
        gain,
        0.04,
    ),
    "a front that barely advances": Known(
        case(
            [50],
            8000,
            u={"reaction": f"{_LOGISTIC} * (u - 0.48)", "diffusion": 0.02, "initial": _STEP},
        ),
        gain,
        0.004,
    ),
    "a front where diffusion varies": Known(
        case(
            [50],
            800,
            u={
                "reaction": f"{_LOGISTIC} * (u - 0.3)",
                "diffusion": "where(x < 45, 0.02, 1)",
                "initial": _STEP,
            },
        ),
        gain,
        0.04,
    ),
    "a front from a smooth start": Known(
        case(
            [200],
            800,
            u={
                "reaction": f"{_LOGISTIC} * (u - 0.3)",
                "diffusion": 0.02,
                "initial": "exp(-x / 30)",
            },
        ),
        gain,
        0.04,
    ),
    "McKean's front": Known(
        case([100], 200, u={"reaction": "(u > 0.25) - u", "diffusion": 0.1, "initial": _STEP}),
        gain,
        sqrt(0.1) * 0.5 / sqrt(0.25 * 0.75),
    ),
    "a front with D = u": Known(
        case([100], 200, u={"reaction": _LOGISTIC, "diffusion": "0.1 * u", "initial": _STEP}),
        gain,
        sqrt(0.1 / 2),
    ),
    "a front whose young stay put": Known(
        case(
            [200],
            200,
            u={"reaction": "young - u^2", "diffusion": 0.1, "initial": _STEP},
            young={"reaction": "u - young", "diffusion": 0},
        ),
        gain,
        pulled(lambda k: np.linalg.eigvalsh([[0.1 * k * k, 1], [1, -1]]).max(), 200),
    ),
    "a front in a current": Known(
        case(
            [200],
            100,
            {"left": {"u": {"value": 1}}},
            u={"equation": f"0.01 * laplace(u) - ddx(u) + {_LOGISTIC}", "initial": _STEP},
        )
        | {"edges": {"left": {"u": {"value": 1}}, "right": {"u": {"slope": 0}}}},
        gain,
        pulled(lambda k: 1 + k + 0.01 * k * k, 100),
    ),
    "a front in a current alone": Known(
        case(
            [200],
            100,
            {"left": {"u": {"value": 1}}, "right": {"u": {"slope": 0}}},
            u={"equation": f"-ddx(u) + {_LOGISTIC}", "initial": _STEP},
        ),
        gain,
        1.0,
    ),
    "a front by jumps": Known(
        case([150], 200, u={"equation": f"mean(u, 0.5) - u + {_LOGISTIC}", "initial": _STEP}),
        gain,
        pulled(lambda k: np.sinh(k / 2) / (k / 2), 200),
    ),
    "a front through strips": Known(
        case(
            [120],
            400,
            u={
                "reaction": "(where(mod(x, 2) < 1, 1, -0.1) - u) * u",
                "diffusion": "where(mod(x, 2) < 1, 0.01, 0.05)",
                "initial": _STEP,
            },
        ),
        lambda run: gain(run) / run.frame("u")[: run.shape("u")[0] // 5].mean(),
        pulled(_patchy_growth, 400),
    ),
    "a Turing pattern": Known(
        case(
            [40],
            60,
            u={
                "reaction": "10 * (0.1 - u + u^2 * v)",
                "diffusion": 0.01,
                "initial": "1 + 1e-4 * uniform()",
            },
            v={"reaction": "10 * (0.9 - u^2 * v)", "diffusion": 0.088, "initial": 0.9},
        ),
        wavelength,
        fastest_wavelength(np.array([[8, 10], [-18, -10]]), [0.01, 0.088]),
    ),
    "a patch that is too small": Known(
        case(
            [1],
            10,
            {"left": {"u": {"value": 0}}, "right": {"u": {"value": 0}}},
            u={"reaction": "9 * u", "initial": "sin(pi * x)"},
        ),
        lambda run: run.totals["u"][-1],
        2 / pi * exp(10 * (9 - pi**2)),
    ),
    "a layer at a held edge": Known(
        case([100], 20, {"left": {"u": {"value": 1}}}, u={"reaction": "-u", "diffusion": 0.01}),
        lambda run: run.totals["u"][-1],
        0.1,
    ),
    "a tracer's leading edge": Known(
        case(
            [10],
            2,
            {"left": {"u": {"value": 1}}, "right": {"u": {"slope": 0}}},
            u={"equation": "0.01 * laplace(u) - ddx(u)"},
        ),
        lambda run: np.interp(2.1, run.coordinates("x"), run.frame("u")),
        _ogata_banks(2.1),
    ),
    "a wave that travels far": Known(
        case(
            [100],
            200,
            None,
            "periodic",
            u={"equation": "-2 * ddx(u)", "initial": "1 + 0.5 * sin(2 * pi * x / 10)"},
        ),
        amplitude,
        1.0,
    ),
    "a pulse of sound": Known(
        case(
            [100],
            80,
            None,
            "periodic",
            u={"equation": "-ddx(v)", "initial": "exp(-(x - 10)^2)", "signed": True},
            v={"equation": "-ddx(u)", "initial": "exp(-(x - 10)^2)", "signed": True},
        ),
        amplitude,
        1.0,
    ),
    "a patch in hostile land": Known(
        case([100], 20, u={"reaction": "where(abs(x - 50) < 1.5, 1, -30) * u", "initial": 1}),
        lambda run: (
            1 - np.log(run.totals["u"][2] / run.totals["u"][1]) / 10
        ),  # its loss by diffusion
        brentq(lambda k: k * np.tan(1.5 * k) - sqrt(31 - k * k), 0.1, 1.04) ** 2,
    ),
    "a front in a short season": Known(
        case(
            [100],
            7300,
            u={
                "reaction": f"{_LOGISTIC} * (150 < mod(t, 365) < 160)",
                "diffusion": 0.01,
                "initial": _STEP,
            },
        )
        | {"domain": {"size": [400]}},
        gain,
        pulled(lambda k: 10 / 365 + 0.01 * k * k, 7300),
    ),
    "a late and narrow release": Known(
        case(
            [1000],
            400,
            u={
                "reaction": f"{_LOGISTIC} * (u - 0.3) + (10 < t < 11) * (abs(x - 50) < 1)",
                "diffusion": 0.1,
            },
        ),
        gain,
        2 * sqrt(0.2) * 0.2,
    ),
    "a shock": Known(
        case([10], 8, None, "periodic", u={"equation": "-ddx(u^2 / 2)", "initial": "1 < x < 2"}),
        lambda run: (run.frame("u") ** 2).sum() * run.spacing,
        4**3 / (3 * 8**2),  # u = (x - 1) / t, up to x - 1 = sqrt(2 t)
    ),
    "a narrow release": Known(
        case([100], 20, u={"initial": "exp(-(x - 50.3)^2 / 0.02) / sqrt(0.02 * pi)"}),
        lambda run: np.interp(60.3, run.coordinates("x"), run.frame("u")),
        exp(-100 / 80.02) / sqrt(80.02 * pi),
    ),
    "a crowd at a cue": Known(
        case([10], 1, u={"equation": "laplace(u) + div(u * grad(50 * (x - 5)^2))", "initial": 1}),
        lambda run: (run.frame("u") ** 2).sum() * run.spacing,
        100 / sqrt(4 * pi * 0.01),
    ),
    "selection against a trait": Known(
        case([1], 200, u={"equation": "-x * u", "initial": 1}),
        lambda run: run.totals["u"][-1],
        1 / 200,
    ),
    "a gene that a gradient switches on": Known(
        case(
            [10],
            30,
            {"left": {"c": {"value": 1}}},
            c={"equation": "laplace(c) - c"},
            u={"equation": "(c > 0.5) - u"},
        ),
        lambda run: run.totals["u"][-1],
        log(2),
    ),
    "a planted disc that stays put": Known(
        case([20, 20], 30, u={"equation": _LOGISTIC, "initial": "0.1 * (hypot(x, y) < 7)"}),
        lambda run: run.totals["u"][-1],
        49 * pi / 4,
    ),
    "cohorts that grow to a final size": Known(
        case(
            [90],
            20,
            {"left": {"u": {"flux": -1}}, "right": {"u": {"flux": 0}}},
            u={"equation": "-ddx(0.3 * (75 - x) * u) - 0.1 * u"},
        ),
        lambda run: run.frame("u")[run.coordinates("x") < 45].sum() * run.spacing,
        10 * (1 - 0.4 ** (1 / 3)),  # those that are younger than log(2.5) / 0.3
    ),
    "a front on a plane": Known(
        case(
            [60, 60],
            120,
            u={"reaction": _LOGISTIC, "diffusion": 0.04, "initial": "hypot(x, y) < 3"},
        ),
        lambda run: np.diff(np.sqrt(4 * run.totals["u"] / pi))[-1] / 60,
        0.4 - 2 * 0.2 * log(2) / 60,  # A curved front lags by a further log(t) / (2 k).
    ),
    "a disc that shrinks": Known(
        case(
            [20, 20],
            600,
            u={
                "reaction": "u - u^3",
                "diffusion": 0.02,
                "initial": "where(hypot(x, y) < 12, 1, -1)",
                "signed": True,
            },
        ),
        lambda run: -gain(run) / 2 * 4,
        2 * pi * 0.02,
    ),
}
