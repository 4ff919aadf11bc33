"""Ctrl-C before the first step: it abandons the work in hand, and loses nothing."""

import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np
import pytest

import hpc
import postprocess
from hpc import Paused
from hpc.driver.pausing import SIGNALS, Interruptible, PauseRequest
from hpc.parallel.communicator import Communicator
from tests.launching import TIMEOUT, herdsim_here, launch
from tests.resolved import KNOWN
from tests.runs import assert_same_run, run

CASE = {
    "model": "reaction-diffusion",
    "domain": {"size": [16, 16], "mask": "x < y + 8"},
    "parameters": {"K": {"file": "K.npy"}},
    "species": {"u": {"reaction": "u * (K - u)", "diffusion": 1, "initial": 0.5}},
    "time": {"end": 1},
}
STAGES = {
    "case": "hpc.case.draft.Draft.validated",
    "digest": "hpc.case.schema.Case.input_digests",
    "map": "hpc.inputs.maps.laying.Map.read",
    "mask": "hpc.models.grid.landscape.mask.laid.LaidMask._worked_out",
    "grid": "hpc.models.grid.resolution.first_grid._length_in_start",
    "kernel": "hpc.models.grid.engine.GridEngine.compile",
}


def endless(*_, number=signal.SIGINT):
    """Stands for work that takes for ever, during which a signal comes."""
    signal.raise_signal(number)
    wait_for_ever()


def wait_for_ever():
    for _ in range(100 * TIMEOUT):
        time.sleep(0.01)
    Path("ignored").touch()  # An exception would pass for the interruption.


@pytest.fixture(autouse=True)
def _with_a_map_and_no_signal_ignored(_in_a_scratch_folder):
    np.save("K.npy", np.ones((16, 16)))
    yield
    assert not Path("ignored").exists()


@pytest.mark.parametrize("stage", STAGES)
def test_each_stage_is_abandoned_and_an_earlier_file_is_kept(monkeypatch, stage):
    Path("run.h5").write_text("earlier")
    monkeypatch.setattr(STAGES[stage], endless)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(Paused, match="before the first step"):
        hpc.run(CASE, "run.h5", overwrite=True)
    assert sorted(os.listdir()) == ["K.npy", "run.h5"]
    assert Path("run.h5").read_text() == "earlier"
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("number", SIGNALS)
def test_the_command_exits_as_paused_at_any_signal(monkeypatch, number):
    monkeypatch.setattr(STAGES["case"], lambda *_: endless(number=number))
    assert "Repeat the command" in herdsim_here("run", "herd-2d", expect=75).stderr


@pytest.mark.parametrize("stage", ["case", "mask", "kernel"])
def test_sweeps_and_studies_are_abandoned_too(monkeypatch, stage):
    monkeypatch.setattr(STAGES[stage], endless)
    with pytest.raises(Paused, match="before the first run"):
        hpc.run_sweep(CASE | {"sweep": {"seed": [1, 2]}}, "out")
    with pytest.raises(Paused, match="keeps nothing"):
        postprocess.converge(CASE)
    assert os.listdir() == ["K.npy"]


def test_an_abandoned_resume_leaves_the_run_as_it_was(monkeypatch):
    run({"time.end": 1}, "run.h5")
    before = Path("run.h5").read_bytes()
    with monkeypatch.context() as patch, pytest.raises(Paused):
        patch.setattr("hpc.driver.resuming.load_checkpoint", endless)
        run({"time.end": 2}, "run.h5", resume=True)
    assert Path("run.h5").read_bytes() == before
    run({"time.end": 2}, "run.h5", resume=True)
    run({"time.end": 2}, "unbroken.h5")
    assert_same_run("run.h5", "unbroken.h5")


def test_a_run_that_is_stopped_as_it_starts_over_resumes_to_the_same_end(monkeypatch):
    keys = KNOWN["a front from a smooth start"].keys | {"time.end": 60}
    with monkeypatch.context() as patch, pytest.raises(Paused, match=r"starting over.*resume"):
        patch.setattr(STAGES["kernel"], lambda engine: engine.case.choices.abandoned and endless())
        run(keys, "run.h5")
    run(keys, "run.h5", resume=True)
    run(keys, "unbroken.h5")
    assert_same_run("run.h5", "unbroken.h5")


def test_a_library_can_neither_swallow_nor_disguise_it():
    with pytest.raises(Paused), PauseRequest(None), Interruptible(Communicator()):
        with suppress(BaseException):
            endless()
        try:
            wait_for_ever()
        except KeyboardInterrupt:
            raise hpc.InputError("the map cannot be read") from None


def test_an_import_is_finished_first(monkeypatch):
    Path("signalling.py").write_text("import signal\nsignal.raise_signal(2)\nis_whole = True")
    monkeypatch.syspath_prepend(".")
    with pytest.raises(Paused), PauseRequest(None), Interruptible(Communicator()):
        __import__("signalling")
        wait_for_ever()
    assert sys.modules.pop("signalling").is_whole


def test_numba_is_interrupted_between_its_passes_and_compiles_afterwards():
    signals, reached = [signal.SIGINT], []

    def double(_x):
        raise NotImplementedError

    @numba.extending.overload(double)
    def _while_typing(_x):
        if signals:
            signal.raise_signal(signals.pop())
            reached.append("the end of the call")
        return lambda _x: 2 * _x

    kernel = numba.njit(lambda x: double(x) + 1)
    with pytest.raises(Paused), PauseRequest(None), Interruptible(Communicator()):
        kernel(1)
    assert reached and not kernel.signatures
    assert kernel(20) == 41


ON_RANKS = """
import hpc
from unittest.mock import patch
from tests.hpc.driver.test_interrupting import CASE, STAGES, endless

comm = hpc.world_communicator()
for stage in STAGES.values():
    with patch(stage, endless):
        try:
            hpc.run(CASE, "run.h5")
        except hpc.Paused as error:
            said = comm.allgather(str(error))
            if comm.is_root:
                print(len(said), len(set(said)), flush=True)
"""


@pytest.mark.slow
def test_all_ranks_abandon_each_stage_together():
    assert launch([sys.executable, "-c", ON_RANKS], ranks=2).stdout == "2 1\n" * len(STAGES)
    assert os.listdir() == ["K.npy"]


# Python runs this as a worker starts. It stands for Ctrl-C, which reaches only the sweep itself.
IN_WORKERS = """
import os, signal, time
from hpc.models.grid.engine import GridEngine

def allocate(_):
    os.kill(os.getppid(), signal.SIGINT)
    for _ in range(6000):
        time.sleep(0.01)
    open("ignored", "w").close()

GridEngine.allocate = allocate
"""


@pytest.mark.slow
def test_a_worker_abandons_the_run_that_it_is_setting_up(monkeypatch):
    Path("sitecustomize.py").write_text(IN_WORKERS)
    monkeypatch.syspath_prepend(".")
    with pytest.raises(Paused, match="0 of 1 runs done"):
        hpc.run_sweep({"model": "herd", "sweep": {"time.end": [1]}}, "out", workers=2)
