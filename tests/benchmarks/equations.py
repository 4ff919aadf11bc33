"""Models typed as equations: python -m tests.benchmarks.equations

The contenders on Keller-Segel take the same Euler steps from the same start, on a periodic grid.
"""

from functools import partial

import numpy as np

import hpc
from tests.benchmarks.formulas import DIFFUSIVITIES, gray_scott_case
from tests.benchmarks.harness import main, run_on_ranks, stepping_seconds, take_turns
from tests.benchmarks.herd import beside, devito_steps, frame, py_pde_steps

SIDE, STEP, TAXIS = 2048, 0.02, 5.0
KELLER_SEGEL = {
    "u": f"laplace(u) - div({TAXIS} * u / (1 + u^2) * grad(v)) + u * (1 - u)",
    "v": "laplace(v) + u - 0.1 * v",
}


def case_of(equations, side=SIDE, steps=100):
    species = {
        name: {"equation": e, "initial": "1 + uniform() / 2"} for name, e in equations.items()
    }
    return {
        "model": "reaction-diffusion",
        "species": species,
        "domain": {"size": [side, side], "spacing": 1, "boundary": "periodic"},
        "time": {"end": steps * STEP, "step": STEP},
    }


def timed(folder, case):
    hpc.run(case, folder / "run.h5", overwrite=True)
    return stepping_seconds(folder / "run.h5")


def typed_either_way(report, folder):
    apart = gray_scott_case(SIDE, 200)
    whole = {
        name: {
            "equation": f"{D} * laplace({name}) + {keys['reaction']}",
            "initial": keys["initial"],
        }
        for (name, keys), D in zip(apart["species"].items(), DIFFUSIVITIES, strict=True)
    }
    seconds = take_turns(
        15,
        whole=partial(timed, folder, apart | {"species": whole}),
        apart=partial(timed, folder, apart),
    )
    report.speed_ratio("Gray-Scott as equations over as reactions", *seconds.values(), 0.95)


def taxis_flux(u, v, least, most, where):
    """Through a face, from the two cells on either side of it."""

    def limited(far, near):
        return least(
            most((far + 2 * near) / 6, least(most(far, near), 0)), most(least(far, near), 0)
        )

    left = u[1] + limited(u[1] - u[0], u[2] - u[1])
    right = u[2] - limited(u[3] - u[2], u[2] - u[1])
    a, b, c = (TAXIS * (v[2] - v[1]) * w / (1 + w * w) for w in (left, right, (left + right) / 2))
    return where(left, right, least(least(a, b), c), most(most(a, b), c))


def devito_contender(start, steps, result, stores_faces):
    """It either computes each face twice, or keeps them in two more arrays."""
    import devito as dv
    import sympy

    dv.configuration["log-level"] = "ERROR"
    side = start.shape[1]
    grid = dv.Grid((side, side), extent=(side - 1, side - 1), dtype=np.float64)
    u, v = fields = [dv.TimeFunction(name=name, grid=grid, space_order=2) for name in "uv"]
    (y, x), t = grid.dimensions, grid.stepping_dim

    def where(a, b, yes, no):
        return sympy.Piecewise((yes, a < b), (no, True))

    equations, gain = [], 0
    for field in fields:
        for k in (-2, -1, side, side + 1):
            equations += [dv.Eq(field[t, k, x], field[t, k % side, x])]
            equations += [dv.Eq(field[t, y, k], field[t, y, k % side])]
    for down, across in ((0, 1), (1, 0)):

        def face(first, down=down, across=across):
            near = (
                [f[t, y + k * down, x + k * across] for k in range(first, first + 4)]
                for f in fields
            )
            return taxis_flux(*near, dv.Min, dv.Max, where)

        if stores_faces:
            flux = dv.Function(name=f"flux{down}", grid=grid, space_order=1)
            ends = [(k, x) if down else (y, k) for k in (-1, side - 1)]
            equations += [
                dv.Eq(flux, face(-1)),
                dv.Eq(flux[ends[0]], flux[ends[1]], implicit_dims=grid.time_dim),
            ]
            gain += flux[y - down, x - across] - flux[y, x]
        else:
            gain += face(-2) - face(-1)
    for field, rate in ((u, gain + u * (1 - u)), (v, u - 0.1 * v)):
        equations += [dv.Eq(field.forward, dv.Max(field + STEP * (rate + field.laplace), 0))]
    return devito_steps(dv.Operator(equations), fields, start, steps, result)


def devito(report, folder):
    def at_its_best(*given):
        contenders = [devito_contender(*given, stores_faces) for stores_faces in (False, True)]
        return min(contenders, key=lambda each: min(each(), each()))

    case = case_of(KELLER_SEGEL, steps=400)  # as many as lie between two checks of the step
    beside(report, folder / "run.h5", "Devito, Keller-Segel", at_its_best, case, 7, 1.5, goal=2.5)


def py_pde_contender(start, steps, result):
    """It has only central differences, which are less work."""
    import pde

    side = start.shape[1]
    grid = pde.CartesianGrid([(0, side)] * 2, [side] * 2, periodic=True)
    central = {
        "u": KELLER_SEGEL["u"]
        .replace("div", "divergence")
        .replace("grad", "gradient")
        .replace("^", "**")
    }
    return py_pde_steps(pde.PDE(KELLER_SEGEL | central), grid, STEP, start, steps, result)


def py_pde(report, folder):
    case = case_of(KELLER_SEGEL, steps=20)
    ours = partial(timed, folder, case)
    ours()
    start = frame(folder / "run.h5", 0)
    seconds = take_turns(3, ours=ours, theirs=py_pde_contender(start, 20, start.copy()))
    report.speed_ratio(f"{SIDE}²: speed over py-pde, Keller-Segel", *seconds.values(), 10)


TERMS = {
    "taxis": "- div(u * grad(v))",
    "a drift": "- ddx(u)",
    "a mean over the habitat": "- mean(u)",
    "a mean within 5 cells": "- mean(u, 5)",
    "a mean within 20 cells": "- mean(u, 20)",
    "a mean within 80 cells": "- mean(u, 80)",
    "a weighted mean within 20 cells": "- mean(u, 20, exp(-r / 9))",
    "a delay": f"- delay(u, {4 * STEP})",
    "noise": "",
}


def with_term(name, side, steps):
    case = case_of(
        KELLER_SEGEL
        | {"u": f"laplace(u) + u * (1 {'- u' * (name not in TERMS)}) {TERMS.get(name, '')}"},
        side,
        steps,
    )
    case["species"]["u"] |= {"noise": "0.1 * u"} if name == "noise" else {}
    return case


def terms(report, folder):
    for name in TERMS:
        steps = 10 if "within" in name else 100
        plain, with_it = (
            partial(timed, folder, with_term(*each))
            for each in ((None, 1024, 100), (name, 1024, steps))
        )
        seconds = take_turns(3, plain=plain, with_it=lambda run=with_it, n=steps: run() * 100 / n)
        report.speed_ratio(f"1024²: cost of a step with {name}", *seconds.values())


def memory(report, folder):
    def peak(name, side):
        return run_on_ranks(with_term(name, side, 4), folder / "run.h5", 1)

    for name in (
        None,
        "taxis",
        "a mean over the habitat",
        "a mean within 20 cells",
        "noise",
        "a delay",
    ):
        peak(name, 64)  # It compiles.
        copies = (peak(name, 4096) - peak(name, 2048)) / (16 * (4096**2 - 2048**2))
        report.figure(
            f"copies of a block, with {name or 'none'}",
            copies,
            at_most=None if name == "a delay" else 2.5,
        )


if __name__ == "__main__":
    main(typed_either_way, devito, py_pde, terms, memory)
