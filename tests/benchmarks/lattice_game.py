"""The lattice game beside plain C: python -m tests.benchmarks.lattice_game"""

import subprocess
from pathlib import Path

import hpc
from postprocess import open_run
from tests.benchmarks.harness import main, run_on_ranks, stepping_seconds, take_turns

ALPHA, BETA = 0.6, 0.5


def case(side, steps):
    return {
        "model": "lattice-game",
        "parameters": {"alpha": ALPHA, "beta": BETA},
        "domain": {"size": [side, side]},
        "time": {"end": steps},
        "output": {"frame_every": steps},
    }


def beside_plain_c(report, folder, side, steps, rounds):
    program, path = folder / "plain", folder / "run.h5"
    source = Path(__file__).with_name("lattice_plain.c")
    subprocess.run(["cc", "-O3", "-march=native", source, "-o", program], check=True)
    means = []

    def theirs():
        arguments = map(str, (program, side, ALPHA, BETA, steps, 1))
        *means[:], nanoseconds = map(float, subprocess.check_output([*arguments]).split())
        return nanoseconds * 1e-9 * side**2 * steps

    def ours():
        hpc.run(case(side, steps), path, overwrite=True)
        return stepping_seconds(path)

    seconds = take_turns(rounds, ours=ours, theirs=theirs)
    report.speed_ratio(
        f"L = {side}: speed over plain C", seconds["ours"], seconds["theirs"], 4, goal=10
    )
    for who, label in (("ours", "herdsim"), ("theirs", "plain C")):
        report.rate(f"  {label}", side**2 * steps / 1e6, seconds[who], "million attempts/s")
    with open_run(path) as run:
        own = run.info["predator_mean"], run.info["prey_mean"]
    report.note("  x and y: herdsim, plain C", "{:.3f} {:.3f}, {:.3f} {:.3f}".format(*own, *means))


def plain_c(report, folder):
    beside_plain_c(report, folder, 256, 2000, rounds=5)
    beside_plain_c(report, folder, 2048, 30, rounds=3)


def ranks(report, folder):
    def on(count):
        run_on_ranks(case(2048, 100), folder / "run.h5", count)
        return stepping_seconds(folder / "run.h5")

    seconds = take_turns(11, one=lambda: on(1), two=lambda: on(2))
    report.speed_ratio("L = 2048: 2 ranks over 1", seconds["two"], seconds["one"], 1.7)


def memory(report, folder):
    _, tiny, large = (
        run_on_ranks(case(side, 2), folder / "run.h5", 2) for side in (200, 200, 16384)
    )
    per_site = (large - tiny) / (16384**2 / 2)
    report.figure(
        "L = 16384, 2 ranks: bytes per site", per_site, at_most=4, detail=f"+ {tiny / 1e6:.0f} MB"
    )


if __name__ == "__main__":
    main(plain_c, ranks, memory)
