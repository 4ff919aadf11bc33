"""The herd model beside Devito, py-pde and a bare loop: python -m tests.benchmarks.herd

Every contender takes the same Euler steps in float64 from the same start, with no-flux edges and
the floor at zero. Compiling is not timed.
"""

from functools import partial
from time import perf_counter

import numba
import numpy as np

import hpc
from postprocess import open_run
from tests.benchmarks.harness import main, run_on_ranks, stepping_seconds, take_turns

THETA, MU, D, STEP = 1.3, 0.5, 3.5, 0.01
SIDE, STEPS, ADAPTIVE_SIDE = 4096, 100, 2048


def square_case(side=SIDE, steps=STEPS, **time):
    return {
        "model": "herd",
        "parameters": {"theta": THETA, "mu": MU, "D": D},
        "domain": {"size": [side, side], "spacing": 1},
        "initial": {"preset": "noisy-equilibrium", "noise": 0.5},
        "time": {"end": steps * STEP, "step": STEP} | time,
    }


def adaptive_case(side, end):
    return square_case(side) | {"time": {"end": end, "tolerance": 1e-4}}


def frame(path, index):
    with open_run(path) as run:
        return np.array([run.frame(field, index) for field in run.fields])


def devito_contender(rates, diffusivities, step, start, steps, result):
    """`rates` maps Devito's fields to their reaction terms. The last state goes into `result`."""
    import devito as dv

    dv.configuration["log-level"] = "ERROR"
    rows, columns = start.shape[1:]
    grid = dv.Grid((rows, columns), extent=(rows - 1, columns - 1), dtype=np.float64)
    fields = [dv.TimeFunction(name=name, grid=grid, space_order=2) for name in "uv"]
    (y, x), t = grid.dimensions, grid.stepping_dim
    equations = []
    for u in fields:
        equations += [
            dv.Eq(u[t, -1, x], u[t, 0, x]),
            dv.Eq(u[t, rows, x], u[t, rows - 1, x]),
        ]
        equations += [dv.Eq(u[t, y, -1], u[t, y, 0])]
        equations += [dv.Eq(u[t, y, columns], u[t, y, columns - 1])]
    for u, rate, diffusivity in zip(fields, rates(*fields), diffusivities, strict=True):
        new = u + step * (rate + diffusivity * u.laplace)
        equations.append(dv.Eq(u.forward, dv.Max(new, 0), evaluate=True))
    return devito_steps(dv.Operator(equations), fields, start, steps, result)


def devito_steps(operator, fields, start, steps, result):
    operator.apply(time_M=1)

    def contender():
        for u, values in zip(fields, start, strict=True):
            u.data[0] = values
        began = perf_counter()
        operator.apply(time_M=steps - 1)
        seconds = perf_counter() - began
        result[...] = [u.data[steps % 2] for u in fields]
        return seconds

    return contender


def py_pde_contender(equations, step, start, steps, result):
    """py-pde has no floor; from this start, no density comes near zero."""
    import pde

    grid = pde.CartesianGrid([(0, length) for length in start.shape[1:]], start.shape[1:])
    return py_pde_steps(pde.PDE(equations, bc={"derivative": 0}), grid, step, start, steps, result)


def py_pde_steps(equations, grid, step, start, steps, result):
    import pde

    pde.config["backend.numba.multithreading"] = "never"
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in start])
    solver = pde.solvers.EulerSolver(equations, backend="numba", adaptive=False)
    advance = solver.make_stepper(state, step)
    advance(state, 0.0, step)

    def contender():
        state.data[...] = start
        began = perf_counter()
        advance(state, 0.0, steps * step)
        seconds = perf_counter() - began
        result[...] = state.data
        return seconds

    return contender


def beside(report, path, name, make_contender, case, rounds, target, goal=None):
    side, steps = case["domain"]["size"][0], round(case["time"]["end"] / case["time"]["step"])

    def ours():
        hpc.run(case, path, overwrite=True)
        return stepping_seconds(path)

    ours()
    theirs = frame(path, 0)
    seconds = take_turns(rounds, ours=ours, theirs=make_contender(frame(path, 0), steps, theirs))
    difference = abs(theirs - frame(path, -1)).max()
    report.error(f"{side}²: largest difference from {name}", difference, at_most=1e-12)
    report.speed_ratio(
        f"{side}²: speed over {name}",
        seconds["ours"],
        seconds["theirs"],
        target,
        goal=goal,
    )
    for who, label in (("ours", "herdsim"), ("theirs", name)):
        report.rate(f"  {label}", side**2 * steps / 1e6, seconds[who], "million cell updates/s")


def devito(report, folder):
    from devito import sqrt

    def rates(b, v):
        return THETA * b * (1 - b) - sqrt(b) * v, v * (sqrt(b) - MU)

    contender = partial(devito_contender, rates, (1, D), STEP)
    beside(report, folder / "square.h5", "Devito", contender, square_case(), 7, target=1.6, goal=3)


def py_pde(report, folder):
    equations = {
        "u": f"{THETA} * u * (1 - u) - sqrt(u) * v + laplace(u)",
        "v": f"v * (sqrt(u) - {MU}) + {D} * laplace(v)",
    }
    contender = partial(py_pde_contender, equations, STEP)
    beside(
        report,
        folder / "square.h5",
        "py-pde",
        contender,
        square_case(steps=20),
        rounds=2,
        target=15,
    )


@numba.njit(fastmath=True, error_model="numpy")
def _bare_step(prey, predator, new_prey, new_predator):
    prey[0], prey[-1], predator[0], predator[-1] = prey[1], prey[-2], predator[1], predator[-2]
    for i in range(prey.size - 2):
        b, v = prey[i + 1], predator[i + 1]
        root = np.sqrt(b)
        b += STEP * (THETA * b * (1 - b) - root * v + prey[i] - 2 * b + prey[i + 2])
        v += STEP * (v * (root - MU) + D * (predator[i] - 2 * v + predator[i + 2]))
        new_prey[i + 1] = 0.0 if b < 1e-100 else b
        new_predator[i + 1] = 0.0 if v < 1e-100 else v


@numba.njit
def _bare_loop(prey, predator, steps):
    other_prey, other_predator = prey.copy(), predator.copy()
    for _ in range(steps // 2):
        _bare_step(prey, predator, other_prey, other_predator)
        _bare_step(other_prey, other_predator, prey, predator)


def line(report, folder):
    """herdsim's stepping includes its series and its outcome detector; the loop has neither."""
    path, end = folder / "line.h5", 5000
    case = {"model": "herd", "domain": {"spacing": 1}, "time": {"end": end, "step": STEP}}
    with_output = []

    def ours():
        hpc.run(case, path, overwrite=True)
        with_output.append(stepping_seconds(path, ("compute", "exchange", "output")))
        return stepping_seconds(path)

    def advance_bare(time):
        fields = np.pad(frame(path, 0), ((0, 0), (1, 1)))
        began = perf_counter()
        _bare_loop(*fields, round(time / STEP))
        return perf_counter() - began, fields[:, 1:-1]

    ours()
    difference = abs(advance_bare(10)[1] - frame(path, 1)).max()
    report.error(
        "1000 cells: largest difference from a bare loop at t = 10", difference, at_most=1e-9
    )
    seconds = take_turns(15, ours=ours, theirs=lambda: advance_bare(end)[0])
    report.speed_ratio(
        "1000 cells: speed over a bare loop", seconds["ours"], seconds["theirs"], 0.8
    )
    report.speed_ratio(
        "  counting the time to write the run file", with_output[1:], seconds["theirs"]
    )
    report.rate("  herdsim", end / STEP / 1e3, seconds["ours"], "million cell updates/s")


def ranks(report, folder):
    path = folder / "ranks.h5"

    def on(case, count):
        run_on_ranks(case, path, count)
        return stepping_seconds(path)

    cases = {
        f"{SIDE}², euler": square_case(steps=2 * STEPS),
        f"{ADAPTIVE_SIDE}², adaptive": adaptive_case(ADAPTIVE_SIDE, 20),
    }
    for label, case in cases.items():
        seconds = take_turns(5, one=partial(on, case, 1), two=partial(on, case, 2))
        report.speed_ratio(f"{label}: 2 ranks over 1", seconds["two"], seconds["one"], 1.7)


def memory(report, folder):
    path = folder / "memory.h5"
    for method, side, case, most in (
        ("euler", SIDE, partial(square_case, steps=20), 2.5),
        ("rk3", SIDE, partial(square_case, steps=20, method="rk3"), 2.5),
        ("adaptive", ADAPTIVE_SIDE, partial(adaptive_case, end=2), 6),
    ):
        for count in (1, 2):
            tiny, tiny, large = (run_on_ranks(case(n), path, count) for n in (64, 64, side))
            copies, constant = (large - tiny) / (16 * side**2 / count), f"+ {tiny / 1e6:.0f} MB"
            label = f"{side}², {method}, {count} rank(s): copies of the block"
            report.figure(label, copies, at_most=most, detail=constant)


if __name__ == "__main__":
    main(devito, py_pde, line, ranks, memory)
