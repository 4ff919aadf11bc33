"""Functions and powers in typed formulas: python -m tests.benchmarks.functions"""

from functools import partial

import hpc
from tests.benchmarks.harness import main, stepping_seconds, take_turns

FUNCTIONS = ("exp(u)", "log(u)", "log10(u)", "tanh(u)", "sin(u)", "cos(u)", "u^2.5", "u^u")
EXPONENTS = (2, 3, 8, 12, -1, 0.5, 0.3, 2.5, -1.5)


def case_with(term, n=2, steps=128):
    """u stays near 1, whatever the term."""
    u = {"reaction": f"1 - u - 0.01 * {term}", "diffusion": 1, "initial": "0.5 + uniform()"}
    return {
        "model": "reaction-diffusion",
        "parameters": {"n": n} if "^n" in term else {},
        "species": {"u": u},
        "domain": {"size": [512, 512], "spacing": 1},
        "time": {"end": steps / 128, "step": 1 / 128},
        "output": {"frame_every": steps / 128, "series_every": steps / 128},
    }


def stepping(report, folder):
    def timed(case):
        hpc.run(case, folder / "run.h5", overwrite=True)
        return stepping_seconds(folder / "run.h5")

    cases = {term: case_with(term) for term in FUNCTIONS}
    cases |= {f"u^n, n = {n}": case_with("u^n", n) for n in EXPONENTS}
    for label, case in cases.items():
        seconds = take_turns(5, square=partial(timed, case_with("u^2")), term=partial(timed, case))
        report.speed_ratio(f"512²: time with {label} over u^2", seconds["square"], seconds["term"])


if __name__ == "__main__":
    main(stepping)
