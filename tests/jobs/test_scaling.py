import csv
import os
from pathlib import Path

import pytest

import hpc
from jobs.scaling.study import sized, summarise
from tests.launching import herdsim

CASES = {
    "herd": {"model": "herd", "domain": {"size": [512, 512]}},
    "lattice": {"model": "lattice-game", "domain": {"size": 512}},
    "direct": {"model": "swarm", "initial": {"prey": 1100}},
    "multipole": {"model": "swarm", "initial": {"prey": 10**5}},
    "cells": {
        "model": "swarm",
        "dynamics": {"rule": "vicsek"},
        "domain": {"size": 200},
        "initial": {"prey": 10**5},
    },
}


@pytest.mark.slow
@pytest.mark.mpi
def test_a_study_times_marks_projects_and_draws():
    crowd = len(os.sched_getaffinity(0)) + 1
    counts = [1, 2, crowd] if 2 < crowd <= 5 else [1, 2]
    arguments = [
        "scaling",
        "lattice-coexistence",
        "-o",
        "out",
        "--weak",
        "--set",
        "time.end=5",
        "--repeats",
        1,
    ]
    herdsim(*arguments, "--ranks", 1)
    alone = {"HERDSIM_MPI": "off"}  # This must not reach the ranks that it starts.
    result = herdsim(*arguments, "--ranks", ",".join(map(str, counts)), "--resume", env=alone)
    with Path("out/timings.csv").open() as file:
        assert all(row["latency"] for row in csv.DictReader(file) if row["ranks"] != "1")
    assert result.stderr.count("repeat 1 of 1") == len(counts) - 1
    with Path("out/scaling.csv").open() as file:
        rows = list(csv.DictReader(file))
    measured = [
        (int(row["ranks"]), row["oversubscribed"]) for row in rows if row["kind"] == "measured"
    ]
    assert measured == [(count, str(count >= crowd).lower()) for count in counts]
    assert crowd == 2 or (rows[-1]["kind"], rows[-1]["ranks"]) == ("projection", "4096")
    assert Path("out/scaling.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", CASES)
def test_a_weak_study_keeps_the_work_of_a_rank(name):
    case = hpc.completed(hpc.load_case(CASES[name]))
    assert hpc.workload(sized(case, 12, weak=True), 12).work == pytest.approx(
        hpc.workload(case, 1).work, rel=0.2
    )


def test_the_projection_follows_from_the_measured_costs():
    timed = {
        "oversubscribed": False,
        "steps": 10,
        "exchange": 0,
        "output": 5,
        "latency": 1e-6,
        "bandwidth": 1e9,
    }
    rows = [timed | {"ranks": 1, "compute": 2.0}, timed | {"ranks": 2, "compute": 1.25}]
    table = summarise(hpc.load_case(CASES["lattice"]), rows, weak=False)
    assert (table[1]["speedup"], table[1]["efficiency"]) == pytest.approx((1.6, 0.8))
    # On 64 ranks, a block of 64² has a margin of 20 and eight neighbours; two sums take 6 hops.
    expected = 0.125 * 104**2 / (276 * 512) + (8 + 2 * 6) * 1e-6 + (104**2 - 64**2) / 1e9
    assert next(row for row in table if row["ranks"] == 64)["seconds_per_step"] == pytest.approx(
        expected
    )
