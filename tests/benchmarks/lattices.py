"""Reactions and the lattice game beside plain C: python -m tests.benchmarks.lattices"""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import hpc
from postprocess import open_run
from tests.benchmarks.harness import main, run_on_ranks, stepping_seconds, take_turns
from tests.lattices import lotka_volterra


class Model(NamedTuple):
    keys: dict
    source: str  # of the plain program
    parameters: tuple  # as that takes them
    printed: tuple  # the series whose means it prints
    target: float
    goal: float

    def case(self, side, end):
        sized = {"domain": {"size": [side, side]}, "time": {"end": end}}
        return self.keys | sized | {"output": {"frame_every": end}}


RATES, GAME = (1, 1, 0.2), {"alpha": 0.6, "beta": 0.5}
MODELS = {
    "reactions": Model(lotka_volterra(*RATES), "lotka_volterra_plain.c", RATES, ("A", "B"), 3, 8),
    "game": Model(
        {"model": "lattice-game", "parameters": GAME},
        "lattice_game_plain.c",
        tuple(GAME.values()),
        ("predator", "prey"),
        target=4,
        goal=10,
    ),
}


def seconds_alone(model, folder, side, end):
    hpc.run(model.case(side, end), folder / "run.h5", overwrite=True)
    return stepping_seconds(folder / "run.h5")


def beside_plain_c(report, folder, name, side, end, rounds):
    model, program, means = MODELS[name], folder / "plain", []
    source = Path(__file__).with_name(model.source)
    subprocess.run(["cc", "-O3", "-march=native", source, "-o", program], check=True)

    def theirs():
        arguments = map(str, (program, side, *model.parameters, end, 1))
        *means[:], nanoseconds = map(float, subprocess.check_output([*arguments]).split())
        return nanoseconds * 1e-9 * side**2 * end

    seconds = take_turns(
        rounds, ours=lambda: seconds_alone(model, folder, side, end), theirs=theirs
    )
    label = f"{name}, L = {side}: speed over plain C"
    report.speed_ratio(label, seconds["ours"], seconds["theirs"], model.target, model.goal)
    for who, label in (("ours", "herdsim"), ("theirs", "plain C")):
        report.rate(f"  {label}", side**2 * end / 1e6, seconds[who], "million sites × time / s")
    with open_run(folder / "run.h5") as run:
        own = [run.info[f"{series}_mean"] for series in model.printed]
    report.note("  means: herdsim, plain C", "{:.3f} {:.3f}, {:.3f} {:.3f}".format(*own, *means))


def plain_c(report, folder):
    for name in MODELS:
        beside_plain_c(report, folder, name, 256, 2000, rounds=5)
        beside_plain_c(report, folder, name, 2048, 30, rounds=3)


def size(report, folder):
    """Over the same span of time, since an attempt's cost depends on the state."""

    def per_site(model, side, runs):
        return sum(seconds_alone(model, folder, side, 20) for _ in range(runs)) / runs / side**2

    for name, model in MODELS.items():
        ratios = sorted(per_site(model, 8192, 1) / per_site(model, 256, 30) for _ in range(5))
        label = f"{name}: an attempt at L = 8192 over one at 256"
        report.figure(label, ratios[2], at_most=2, detail=f"({ratios[0]:.3g} to {ratios[-1]:.3g})")


def ranks(report, folder):
    """Two separate runs at once show what the machine's second core is worth."""

    def on(model, count, name="run.h5"):
        run_on_ranks(model.case(2048, 150), folder / name, count)
        return stepping_seconds(folder / name)

    def side_by_side(model):
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(partial(on, model, 1), ("a.h5", "b.h5"))) / 2

    for name, model in MODELS.items():
        one, two, apart = partial(on, model, 1), partial(on, model, 2), partial(side_by_side, model)
        one, two, apart = take_turns(11, one=one, two=two, apart=apart).values()
        report.speed_ratio(f"{name}, L = 2048: 2 ranks over 1", two, one, 1.7)
        report.speed_ratio("  two separate runs over one", apart, one)


def memory(report, folder):
    for name, model in MODELS.items():
        _, tiny, large = (
            run_on_ranks(model.case(side, 2), folder / "run.h5", 2) for side in (200, 200, 16384)
        )
        per_site, label = (large - tiny) / (16384**2 / 2), f"{name}, L = 16384, 2 ranks"
        report.figure(f"{label}: bytes per site", per_site, None, 4, f"+ {tiny / 1e6:.0f} MB")


if __name__ == "__main__":
    main(plain_c, size, ranks, memory)
