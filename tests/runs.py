"""Makes and compares run files."""

import json
import sys
import time

import h5py
import numpy as np
import pytest

import hpc
from hpc.driver.timing import Stopwatch
from hpc.models import make_engine
from hpc.parallel.communicator import Communicator
from kernels.compile import machine_code
from postprocess import RunFileError, open_run
from tests.launching import TIMEOUT, launch

_RUN_ALL = """
import contextlib, json, sys, hpc
for path, keys in json.loads(sys.argv[1]).items():
    with contextlib.suppress(hpc.Diverged):  # The file says so.
        hpc.run(hpc.load_case({}, keys), path, resume=True)
"""


def run(keys, path, **options):
    """The model is herd unless the keys name another."""
    return hpc.run(hpc.load_case({"model": "herd"}, keys), path, **options)


def run_all(keys_by_path, ranks, **options):
    """Several runs, or resumes, for the price of one launch."""
    cases = {str(path): {"model": "herd"} | keys for path, keys in keys_by_path.items()}
    launch([sys.executable, "-c", _RUN_ALL, json.dumps(cases)], ranks, **options)


def equations(**species):
    """The keys of a case whose species are each given as (equation, start), or as a table."""
    tables = {
        name: each if isinstance(each, dict) else {"equation": each[0], "initial": each[1]}
        for name, each in species.items()
    }
    return {"model": "reaction-diffusion", "species": tables}


def kernels_written_by_now(keys):
    """How many different ones this process has, once it has those of this case."""
    make_engine(hpc.load_case({}, keys), Communicator(), Stopwatch()).compile()
    return len(machine_code.addresses)


def state(opened, index=-1):
    return np.array([opened.frame(field, index) for field in opened.fields])


def info(path):
    with open_run(path) as opened:
        return opened.info


def assert_same_run(path, expected_path):
    """Read with h5py alone: frames to the bit, series to 1e-12, and the same verdict."""
    with h5py.File(path) as file, h5py.File(expected_path) as expected:
        assert list(file) == list(expected)
        for name, dataset in expected.items():
            if isinstance(dataset, h5py.Dataset):
                assert file[name].shape == dataset.shape, name
                # Not in the assertion, where pytest would take minutes to show the difference.
                same = file[name][()].tobytes() == dataset[()].tobytes()
                assert same, name
        for name, column in expected.get("captures", {}).items():
            assert file["captures"][name][()].tobytes() == column[()].tobytes(), name
        for name, dataset in expected["series"].items():
            np.testing.assert_allclose(file["series"][name], dataset, rtol=1e-12, atol=0)
    unlike = dict.fromkeys(("ranks", "route", "timing", "versions", "case"))
    ours, theirs = info(path) | unlike, info(expected_path) | unlike
    for summed in theirs.keys() & {"total", "habitat_mean"}:  # They are the series' last values.
        assert ours.pop(summed) == pytest.approx(theirs.pop(summed), rel=1e-12, abs=0)
    assert ours == theirs


def wait_until_time(process, path, model_time):
    """Until a run that is being written has committed this much."""
    give_up = time.monotonic() + TIMEOUT
    while time.monotonic() < give_up:
        assert process.poll() is None, process.communicate()
        try:
            if info(path)["time"] >= model_time:
                return
        except RunFileError:
            assert "No such file" in str(sys.exception())
        time.sleep(0.01)
    raise TimeoutError(f"{path} did not reach t = {model_time}")


def assert_same_on_ranks_and_resumed(cases, ranks, then, resume_at):
    """Each case on `ranks`, and begun there and resumed on `then`, equals it on one rank."""
    for name, keys in cases.items():  # first, so that no launch spends its time on compiling
        run(keys, f"{name} alone.h5")
    parts = {f"{name} resumed.h5": keys | {"time.end": resume_at} for name, keys in cases.items()}
    run_all({f"{name}.h5": keys for name, keys in cases.items()} | parts, ranks)
    run_all({f"{name} resumed.h5": keys for name, keys in cases.items()}, then)
    for name in cases:
        assert_same_run(f"{name}.h5", f"{name} alone.h5")
        assert_same_run(f"{name} resumed.h5", f"{name} alone.h5")


def one_quick(first, *others):
    """A test's parameters, of which only the first is part of `make test`."""
    rows = (each if isinstance(each, tuple) else (each,) for each in others)
    return [first, *(pytest.param(*row, marks=pytest.mark.slow) for row in rows)]
