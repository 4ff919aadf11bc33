"""The swarm's sums beside plain loops, SciPy and pyfmmlib: python -m tests.benchmarks.swarm"""

import json
import statistics
import sys
from time import perf_counter

import numba
import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial import cKDTree

import hpc
from hpc.parallel.communicator import Communicator
from kernels.swarm.sums.symmetric import new_tiling, read_digits, sum_into_digits
from postprocess import open_run
from tests.benchmarks.harness import main, run_on_ranks, stepping_seconds, take_turns
from tests.benchmarks.swarm_counts import PAIRS_PER_EXPANSION
from tests.launching import launch
from tests.plain.swarm import forces, repulsion
from tests.swarms import points, shared_out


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


def _direct_sums(positions, tiling, sums):
    sum_into_digits(tiling, positions, 0, 1)
    read_digits(tiling, 0, sums)


def direct(report, _folder):
    count = 10_000
    tiling = new_tiling(count)
    x, y = positions = points("ring", count).T.copy()
    ours = np.empty((2, count))
    theirs = np.empty((count, 2))
    for name, loop in (
        ("that skips k = j", _loop_that_skips_itself),
        ("with no branch", _loop_without_a_branch),
    ):
        seconds = take_turns(
            16, ours=timed(_direct_sums, positions, tiling, ours), theirs=timed(loop, x, y, theirs)
        )
        report.error(
            "direct: relative difference",
            abs(ours.T - theirs).max() / abs(ours).max(),
            at_most=1e-12,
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
    ownership, _ = shared_out({"solver.forces": "multipole"}, positions.T, Communicator())
    contender = timed(ownership.summation.sum, ownership.swarm)
    contender()
    return contender, ownership.swarm.pair_sums.T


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


def ring_of(count, **keys):
    return {"model": "swarm", "initial": {"preset": "ring", "prey": count}} | keys


def vicsek_of(count, steps):
    """At Vicsek's own density, with the series at every step."""
    return {
        "model": "swarm",
        "dynamics": {"rule": "vicsek", "noise": 2},
        "domain": {"size": (count / 4) ** 0.5},
        "initial": {"prey": count, "predators": 0},
        "time": {"end": steps},
        "output": {"frame_every": steps, "series_every": 1},
    }


def ranks(report, folder):
    steps = {"end": 0.03, "step": 0.01}
    for name, case, target in (
        ("direct, 20 000 prey", ring_of(20_000, time=steps, solver={"forces": "direct"}), 1.8),
        ("Vicsek, 1e6 prey", vicsek_of(10**6, 40), None),
        ("multipole, 1e6 prey", ring_of(10**6, time=steps), 1.8),
    ):
        peaks = {}

        def on(ranks, case=case, peaks=peaks):
            peaks[ranks] = run_on_ranks(case, folder / "run.h5", ranks)
            return stepping_seconds(folder / "run.h5")

        seconds = take_turns(5, one=lambda on=on: on(1), two=lambda on=on: on(2))
        report.speed_ratio(f"{name}: 2 ranks over 1", seconds["two"], seconds["one"], target)
    for count, peak in peaks.items():
        report.figure(f"  peak memory on {count} rank(s), each, in GB", peak / 1e9, at_most=1)


def counts(report, _folder):
    """On more ranks than there are cores, where times would say nothing."""

    def counted(case, ranks):
        command = [sys.executable, "-m", "tests.benchmarks.swarm_counts", json.dumps(case)]
        rows = json.loads(launch(command, ranks, timeout=3600).stdout)
        found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return found | {"work": found["pairs"] + PAIRS_PER_EXPANSION * found["expansions"]}

    for shape, start in (("ring", {"preset": "ring"}), ("square", {"predators": 0})):
        case = {"model": "swarm", "initial": start | {"prey": 10**6}, "time": {"step": 0.01}}
        alone, shared = counted(case, 1), counted(case, 16)
        for name in ("pairs", "expansions", "bytes", "memory"):
            busiest = shared[name].max() / shared[name].mean()
            report.figure(
                f"{shape}: busiest of 16 ranks over the mean, {name}", busiest, at_most=1.3
            )
        for name in ("pairs", "expansions"):
            total = shared[name].sum() / alone[name].sum()
            report.figure(f"{shape}: all 16 ranks over one, {name}", total, at_most=1.15)
        report.figure(f"{shape}: the same, memory", shared["memory"].sum() / alone["memory"].sum())
        one, many = (hpc.workload(hpc.load_case(case), ranks) for ranks in (1, 16))
        work = many.work / one.work * alone["work"].max() / shared["work"].max()
        report.figure(f"{shape}: projected over counted, work", work)
        report.figure(f"{shape}: the same, bytes", many.bytes / shared["bytes"].max())


def _step_with_a_tree(places, angles, side, random):
    tree = cKDTree(places, boxsize=side, balanced_tree=False, compact_nodes=False)
    j, k = tree.query_pairs(1.0, output_type="ndarray").T
    sums = [
        along + np.bincount(j, along[k], len(along)) + np.bincount(k, along[j], len(along))
        for along in (np.sin(angles), np.cos(angles))
    ]
    angles = np.arctan2(*sums) + random.uniform(-1, 1, len(angles))
    return (places + 0.03 * np.column_stack([np.cos(angles), np.sin(angles)])) % side, angles


def _stepping(case, path):
    def contender():
        hpc.run(case, path, overwrite=True)
        with open_run(path) as run:
            return stepping_seconds(path) / run.info["steps"]

    return contender


def vicsek(report, folder):
    random, path = np.random.default_rng(1), folder / "run.h5"
    places = random.random((10**6, 2)) * 500
    places = places[cKDTree(places).indices]  # Neighbours that are close in memory speed it up.
    seconds = take_turns(
        5,
        theirs=timed(_step_with_a_tree, places, random.uniform(0, 7, 10**6), 500, random),
        few=_stepping(vicsek_of(10**5, 64), path),
        ours=_stepping(vicsek_of(10**6, 64), path),
    )
    report.speed_ratio("1e6 prey: speed over cKDTree", seconds["ours"], seconds["theirs"], 5)
    report.rate("  herdsim", 1, seconds["ours"], "million prey-steps/s")
    growth = statistics.median(np.divide(seconds["ours"], seconds["few"]))
    report.figure("time for 1e6 prey over 1e5", growth, at_most=12)
    seconds = take_turns(
        2, ours=_stepping(vicsek_of(10**6, 16), path), many=_stepping(vicsek_of(10**7, 16), path)
    )
    growth = statistics.median(np.divide(seconds["many"], seconds["ours"]))
    report.figure("time for 1e7 prey over 1e6", growth, at_most=12)


def small(report, folder):
    """The paper's default run at 100 prey, file and all, beside SciPy's steps of the same pair."""
    case, path = hpc.load_case({"model": "swarm", "initial": {"prey": 100}}), folder / "run.h5"
    hpc.run(case, path)
    with open_run(path) as run:
        start = np.vstack([run.frame("prey", 0), run.frame("predator", 0)]).ravel()

    def rates(_time, flat):
        return forces(*np.split(flat.reshape(-1, 2), [100])).ravel()

    seconds = take_turns(
        9,
        ours=timed(hpc.run, case, path, overwrite=True),
        stepping=lambda: stepping_seconds(path),
        theirs=timed(solve_ivp, rates, (0, 150), start, atol=1e-6, rtol=1e-13, max_step=1),
    )
    report.speed_ratio("100 prey: speed over SciPy's RK45", seconds["ours"], seconds["theirs"])
    report.speed_ratio("the same, without the file", seconds["stepping"], seconds["theirs"])


if __name__ == "__main__":
    main(direct, multipole, linearity, ranks, counts, vicsek, small)
