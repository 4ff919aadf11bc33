import gc
import itertools

import pytest
from hypothesis import HealthCheck, settings

import hpc
from kernels.formulas.analysis.roughness import Boxes
from postprocess import open_run

pytest.register_assert_rewrite("tests.launching", "tests.runs")

gc.set_threshold(200_000)  # As in the command. With numba loaded, each full collection is slow.

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def simulate(tmp_path):
    """Runs dotted keys in this process and opens the result. The model defaults to herd."""
    numbers, opened = itertools.count(), []

    def run(keys):
        path = tmp_path / f"run{next(numbers)}.h5"
        hpc.run(hpc.load_case({"model": "herd"}, keys), path)
        opened.append(open_run(path))
        return opened[-1]

    yield run
    for each in opened:
        each.close()


@pytest.fixture
def looks(monkeypatch):
    """How many boxes the quadrature bounded at a time."""
    counts, bounds = [], Boxes.bounds

    def counting(boxes, given):
        counts.append(len(boxes.owner))
        return bounds(boxes, given)

    monkeypatch.setattr(Boxes, "bounds", counting)
    return counts
