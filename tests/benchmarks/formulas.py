"""Systems typed as formulas: python -m tests.benchmarks.formulas"""

from functools import partial

import hpc
from tests.benchmarks.harness import main, stepping_seconds, take_turns
from tests.benchmarks.herd import (
    MU,
    THETA,
    D,
    beside,
    devito_contender,
    py_pde_contender,
    square_case,
)

F, K, DIFFUSIVITIES = 0.035, 0.065, (0.16, 0.08)


def typed_herd(report, folder):
    def timed(case):
        hpc.run(case, folder / "run.h5", overwrite=True)
        return stepping_seconds(folder / "run.h5")

    built_in = square_case(2048, 200)
    typed = {key: built_in[key] for key in ("domain", "time")} | {"model": "reaction-diffusion"}
    typed["parameters"] = {"theta": THETA, "mu": MU, "alpha": 0.5}
    typed["species"] = {
        "B": {
            "reaction": "theta * B * (1 - B) - B^alpha * V",
            "diffusion": 1,
            "initial": "0.2 + 0.1 * uniform()",
        },
        "V": {"reaction": "V * (B^alpha - mu)", "diffusion": D, "initial": "0.4 + 0.2 * uniform()"},
    }
    seconds = take_turns(9, typed=partial(timed, typed), built_in=partial(timed, built_in))
    report.speed_ratio(
        "2048²: typed herd equations over herd", seconds["typed"], seconds["built_in"], 0.9
    )


def gray_scott_case(side, steps):
    species = {
        "u": {
            "reaction": "-u * v^2 + F * (1 - u)",
            "diffusion": DIFFUSIVITIES[0],
            "initial": "0.5 + 0.1 * uniform()",
        },
        "v": {
            "reaction": "u * v^2 - (F + k) * v",
            "diffusion": DIFFUSIVITIES[1],
            "initial": "0.2 + 0.1 * uniform()",
        },
    }
    case = {
        "model": "reaction-diffusion",
        "parameters": {"F": F, "k": K},
        "species": species,
        "domain": {"size": [side, side], "spacing": 1},
    }
    return case | {
        "time": {"end": steps, "step": 1},
        "output": {"frame_every": steps, "series_every": 100},
    }


def devito(report, folder):
    def rates(u, v):
        return -u * v**2 + F * (1 - u), u * v**2 - (F + K) * v

    contender = partial(devito_contender, rates, DIFFUSIVITIES, 1.0)
    beside(
        report,
        folder / "run.h5",
        "Devito, Gray-Scott",
        contender,
        gray_scott_case(4096, 100),
        rounds=5,
        target=1.6,
    )


def py_pde(report, folder):
    equations = {
        "u": f"-u * v**2 + {F} * (1 - u) + {DIFFUSIVITIES[0]} * laplace(u)",
        "v": f"u * v**2 - {F + K} * v + {DIFFUSIVITIES[1]} * laplace(v)",
    }
    contender = partial(py_pde_contender, equations, 1.0)
    beside(
        report,
        folder / "run.h5",
        "py-pde, Gray-Scott",
        contender,
        gray_scott_case(256, 300),
        rounds=1,
        target=None,
    )


if __name__ == "__main__":
    main(typed_herd, devito, py_pde)
