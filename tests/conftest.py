import itertools
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import hpc
from postprocess import open_run

pytest.register_assert_rewrite("tests.launching", "tests.runs")

# Two processes that fill one cache of compiled code at once would race.
if (worker := os.environ.get("PYTEST_XDIST_WORKER", "gw0")) != "gw0":
    os.environ["HERDSIM_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / worker)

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
