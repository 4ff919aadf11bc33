"""The habitat's solver: python -m tests.benchmarks.habitat"""

import statistics

import numpy as np
from threadpoolctl import threadpool_limits

import hpc
from kernels.habitat.elements import solve
from kernels.habitat.shapes import Habitat, Polygon
from tests.benchmarks.harness import main
from tests.benchmarks.swarm import timed
from tests.habitats import coast, regular


@threadpool_limits.wrap(1)  # as in a run
def disc(report, _folder):
    habitat = hpc.load_case("habitat-disc").domain.habitat
    seconds = [
        statistics.median(timed(solve, habitat, 0.1, alpha, 1e-8)() for _ in range(3))
        for alpha in (0, 0.05, 0.1, -0.1)
    ]
    report.figure("the paper's disc to 1e-8: slowest of four alphas, in s", max(seconds), at_most=1)


@threadpool_limits.wrap(1)
def corners(report, _folder):
    for kind, count in ((regular, 80), (coast, 100), (coast, 300), (coast, 998)):
        vertices = kind(count, np.random.default_rng(1))
        outline = Polygon(np.column_stack([vertices.real, vertices.imag]))
        seconds = timed(solve, Habitat(outline, [[0, count // 2]]), 0.1, 0.05, 1e-8)()
        report.figure(f"{kind.__name__}, {count} corners, to 1e-8: in s", seconds)


if __name__ == "__main__":
    main(disc, corners)
