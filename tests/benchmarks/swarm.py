"""The swarm's sums beside plain loops and pyfmmlib: python -m tests.benchmarks.swarm"""

import statistics
from time import perf_counter

import numba
import numpy as np

from kernels.swarm.multipole import Multipoles
from kernels.swarm.mutual import mutual_digits, read_digits, room_for_digits
from tests.benchmarks.harness import main, run_on_ranks, stepping_seconds, take_turns
from tests.kernels.test_swarm_sums import points
from tests.plain.swarm import repulsion


def timed(function, *arguments, **keywords):
    def contender():
        began = perf_counter()
        contender.result = function(*arguments, **keywords)
        return perf_counter() - began

    return contender


@numba.njit(fastmath=True, error_model="numpy")
def _loop_that_skips_itself(x, y, sums):
    for j in range(x.size):
        sum_x = sum_y = 0.0
        for k in range(x.size):
            if k != j:
                dx, dy = x[j] - x[k], y[j] - y[k]
                inverse = 1 / (dx * dx + dy * dy)
                sum_x, sum_y = sum_x + dx * inverse, sum_y + dy * inverse
        sums[j] = sum_x, sum_y


@numba.njit(fastmath=True, error_model="numpy")
def _loop_without_a_branch(x, y, sums):
    for j in range(x.size):
        sum_x = sum_y = 0.0
        for k in range(x.size):
            dx, dy = x[j] - x[k], y[j] - y[k]
            inverse = 1 / (dx * dx + dy * dy + 1e-300)
            sum_x, sum_y = sum_x + dx * inverse, sum_y + dy * inverse
        sums[j] = sum_x, sum_y


def _direct_sums(x, y, digits, sums):
    mutual_digits(x, y, 0, 1, digits)
    read_digits(x, y, digits, sums)


def direct(report, _folder):
    count = 10_000
    digits = room_for_digits(count)
    (x, y) = points("ring", count).T.copy()
    ours = np.empty((count, 2))
    theirs = np.empty((count, 2))
    for name, loop in (
        ("that skips k = j", _loop_that_skips_itself),
        ("with no branch", _loop_without_a_branch),
    ):
        seconds = take_turns(
            16, ours=timed(_direct_sums, x, y, digits, ours), theirs=timed(loop, x, y, theirs)
        )
        report.error(
            "direct: relative difference", abs(ours - theirs).max() / abs(ours).max(), at_most=1e-12
        )
        report.speed_ratio(
            f"direct: speed over a plain loop {name}",
            seconds["ours"][1:],
            seconds["theirs"][1:],
            2,
            goal=3,
        )
    report.rate("  herdsim", count**2 / 1e9, seconds["ours"], "billion pairs/s")


def multipole_contender(positions):
    (x, y), sums = positions.T.copy(), np.empty_like(positions)
    contender = timed(Multipoles(1e-9).sums, x, y, 0, len(x), sums)
    contender()
    return contender, sums[np.argsort(contender.result)]


def multipole(report, _folder):
    from pyfmmlib import LaplaceKernel, fmm_part

    for count, rounds in ((10**5, 3), (10**6, 1)):
        positions = points("ring", count)
        ours, sums = multipole_contender(positions)
        theirs = timed(
            fmm_part, "g", iprec=3, kernel=LaplaceKernel(), sources=positions, mop_charge=1
        )
        seconds = take_turns(rounds, ours=ours, theirs=theirs)
        exact = np.vstack([repulsion(positions, [target]) for target in range(100)])
        own, peer = (
            np.linalg.norm(s[:100] - exact) / np.linalg.norm(exact)
            for s in (sums, theirs.result.real)
        )
        report.error(f"{count} points: error", own, at_most=1e-9, detail=f"(pyfmmlib: {peer:.1g})")
        report.speed_ratio(
            f"{count} points: speed over pyfmmlib", seconds["ours"], seconds["theirs"], 5, goal=15
        )
        report.rate("  herdsim", count / 1e6, seconds["ours"], "million points/s")


def linearity(report, _folder):
    for kind in ("ring", "circle", "clustered"):
        few, many = (multipole_contender(points(kind, count))[0] for count in (10**5, 10**6))
        seconds = take_turns(
            3, few=lambda few=few: statistics.mean(few() for _ in range(5)), many=many
        )
        growth = statistics.median(np.divide(seconds["many"], seconds["few"]))
        report.figure(f"{kind}: time for 1e6 points over 1e5", growth, at_most=13)


def ranks(report, folder):
    for path, count, steps, target in (("direct", 20_000, 3, 1.8), ("multipole", 10**6, 1, 1.5)):
        case = {
            "model": "swarm",
            "initial": {"preset": "ring", "prey": count},
            "solver": {"forces": path},
        }
        case["time"], peaks = {"end": steps * 0.01, "step": 0.01}, []

        def on(ranks, case=case, peaks=peaks):
            peaks.append(run_on_ranks(case, folder / "run.h5", ranks))
            return stepping_seconds(folder / "run.h5")

        seconds = take_turns(5, one=lambda on=on: on(1), two=lambda on=on: on(2))
        report.speed_ratio(
            f"{path}, {count} prey: 2 ranks over 1", seconds["two"], seconds["one"], target
        )
    report.figure("1e6 prey: peak memory per rank, in GB", max(peaks[2:]) / 1e9, at_most=1)


if __name__ == "__main__":
    main(direct, multipole, linearity, ranks)
