"""The habitat's solver: python -m tests.benchmarks.habitat"""

import statistics

from threadpoolctl import threadpool_limits

import hpc
from kernels.habitat.elements import solve
from tests.benchmarks.harness import main
from tests.benchmarks.swarm import timed


@threadpool_limits.wrap(1)  # as in a run
def disc(report, _folder):
    habitat = hpc.load_case("habitat-disc").domain.habitat
    seconds = [
        statistics.median(timed(solve, habitat, 0.1, alpha, 1e-8)() for _ in range(3))
        for alpha in (0, 0.05, 0.1, -0.1)
    ]
    report.figure("the paper's disc to 1e-8: slowest of four alphas, in s", max(seconds), at_most=1)


if __name__ == "__main__":
    main(disc)
