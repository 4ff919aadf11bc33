import errno
import json
import os
import signal
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import xarray

import hpc
from hpc import Diverged, HerdsimError, InputError, Paused
from hpc.storage.lock import OutputLock
from hpc.storage.writing.raw import RawFile
from hpc.storage.writing.run_file import RunFile
from postprocess import open_run
from tests.runs import assert_same_run, info, run

SMALL = {"domain.size": [24, 18], "initial.noise": 0.3, "time.end": 25}


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_xarray_opens_a_run_with_named_dimensions():
    run(SMALL | {"domain.spacing": 0.5}, "run.h5")
    with xarray.open_dataset("run.h5", engine="h5netcdf") as fields:
        assert dict(fields.prey.sizes) == {"time": 4, "y": 36, "x": 48}
        assert fields.time.values.tolist() == [0, 10, 20, 25]
        assert fields.x.values[:2].tolist() == [0.25, 0.75]
        assert json.loads(fields.attrs["case"])["time"]["tolerance"] == 1e-5
        assert fields.attrs["format_version"] == 2
        mean = float(fields.predator.sel(time=20).mean())
    with xarray.open_dataset("run.h5", engine="h5netcdf", group="series") as series:
        assert float(series.predator.swap_dims(sample="time").sel(time=20)) == pytest.approx(
            mean, rel=1e-13
        )


def test_a_run_that_stops_early_holds_exactly_its_frames():
    result = run(
        {"parameters.mu": 2.5, "domain.spacing": 1, "time.stop_when_settled": True}, "run.h5"
    )
    with h5py.File("run.h5") as file:
        assert file["time"][:].tolist() == [*range(0, 221, 10), result.time]
        assert file["prey"].shape == (24, 1000)
        assert file["series/prey"].shape == (result.time + 1,)
    assert list(files()) == ["run.h5"]


@pytest.mark.parametrize("first_end", [0, 20, 13.57])
def test_an_extended_run_equals_an_unbroken_one(first_end):
    run(SMALL, "unbroken.h5")
    run(SMALL | {"time.end": first_end}, "run.h5")
    run(SMALL, "run.h5", resume=True)
    assert_same_run("run.h5", "unbroken.h5")
    assert info("run.h5")["case"]["time"]["end"] == 25


@pytest.mark.parametrize(
    ("keys", "ends"),
    [
        ({"parameters.mu": 0.8}, [343.5, 345, 600]),
        ({"parameters.D": 0.35, "parameters.theta": 5.3}, [300, 600]),
        ({}, [290, 330]),
    ],
)
def test_the_verdict_survives_resumes(keys, ends):
    keys = keys | {"time.stop_when_settled": True, "domain.spacing": 1}
    assert run(keys | {"time.end": ends[-1]}, "unbroken.h5").outcome != "undecided"
    for end in ends:
        run(keys | {"time.end": end}, "run.h5", resume=True)
    assert_same_run("run.h5", "unbroken.h5")


def test_a_settled_run_goes_on_only_when_told_not_to_stop():
    keys = {"parameters.mu": 2.5, "time.end": 300}
    run(keys | {"time.stop_when_settled": True}, "run.h5")
    before = files()
    run(keys | {"time.stop_when_settled": True, "time.end": 400}, "run.h5", resume=True)
    assert files() == before
    run(keys, "run.h5", resume=True)
    run(keys, "unbroken.h5")
    assert_same_run("run.h5", "unbroken.h5")


def test_a_resume_may_change_the_output_interval():
    run(SMALL | {"time.end": 20}, "run.h5")
    run(SMALL | {"output.frame_every": 2}, "run.h5", resume=True)
    with open_run("run.h5") as opened:
        assert opened.times.tolist() == [0, 10, 20, 22, 24, 25]


def test_a_state_that_the_new_interval_wants_is_written():
    run(SMALL, "run.h5")
    run(SMALL | {"time.end": 35, "output.frame_every": 5}, "run.h5", resume=True)
    with open_run("run.h5") as opened:
        assert opened.times.tolist() == [0, 10, 20, 25, 30, 35]


def test_walltime_pauses_and_a_resume_finishes():
    with pytest.raises(Paused, match="resume=True"):
        run(SMALL, "run.h5", walltime=0)
    assert info("run.h5")["status"] == "paused"
    with h5py.File("run.h5") as file:
        assert np.isnan(file["time"][1:]).all()
    run(SMALL, "run.h5", resume=True)
    run(SMALL, "unbroken.h5")
    assert_same_run("run.h5", "unbroken.h5")


@pytest.mark.parametrize(
    ("changes", "options", "problem"),
    [
        ({}, {}, "exists.*resume=True.*overwrite=True"),
        ({}, {"resume": True, "overwrite": True}, "Give one"),
        ({"parameters.mu": 0.6}, {"resume": True}, "parameters.mu is 0.6, but the run has 0.5"),
        ({"time.step": 0.02}, {"resume": True}, "time.step"),
        ({"seed": 2}, {"resume": True}, "seed"),
        ({"domain.size": [18, 24]}, {"resume": True}, "domain.size"),
        ({"time.end": 5}, {"resume": True}, "before t = 25"),
        ({"time.end": 1e12}, {"resume": True}, "of disk"),
        ({"time.end": 1e12}, {"overwrite": True}, "frame_every = 10.*of disk"),
        ({"domain.size": [1e7, 1e7]}, {"overwrite": True}, "Check the units of the size"),
        (
            {"domain.size": [1e7, 1e7], "domain.spacing": 1},
            {"overwrite": True},
            r"domain\.size.*of memory",
        ),
        ({"domain.size": [1e40], "domain.spacing": 1}, {"overwrite": True}, "of memory"),
    ],
)
def test_a_refusal_leaves_the_output_untouched(changes, options, problem):
    run(SMALL, "run.h5")
    before = files()
    with pytest.raises(InputError, match=problem):
        run(SMALL | changes, "run.h5", **options)
    assert files() == before


def test_only_a_run_file_is_resumed():
    run(SMALL, "whole.h5")
    Path("short.h5").write_bytes(Path("whole.h5").read_bytes()[:50_000])
    Path("text.h5").write_text("notes")
    h5py.File("other.h5", "w").close()
    for name in ("short.h5", "text.h5", "other.h5"):
        with pytest.raises(InputError, match="not a whole herdsim run"):
            run(SMALL, name, resume=True)
    with pytest.raises(InputError, match="not a file"):
        run(SMALL, ".", overwrite=True)
    with pytest.raises(InputError, match="cannot write in"):
        run(SMALL, "text.h5/run.h5")


def test_a_resume_notices_a_changed_start_but_not_a_moved_one():
    np.savez("a.npz", prey=np.ones(9), predator=np.ones(9))
    keys = {"domain.size": [9], "initial.file": "b.npz"}
    run(keys | {"initial.file": "a.npz", "time.end": 1}, "run.h5")
    os.rename("a.npz", "b.npz")
    assert run(keys | {"time.end": 2}, "run.h5", resume=True).time == 2
    np.savez("b.npz", prey=np.ones(9), predator=np.zeros(9))
    with pytest.raises(InputError, match="has changed"):
        run(keys | {"time.end": 3}, "run.h5", resume=True)
    os.remove("b.npz")
    assert run(keys | {"time.end": 3}, "run.h5", resume=True).time == 3


@pytest.mark.parametrize("damaged", ["prey", "swings", "notes"])
@pytest.mark.parametrize(("slots", "instead"), [([1], "the one before"), ([0, 1], "the start")])
def test_a_damaged_checkpoint_is_passed_over(caplog, damaged, slots, instead):
    for end in (7, 15):
        run(SMALL | {"time.end": end}, "run.h5", resume=True)
    with h5py.File("run.h5") as file:
        dataset = file["checkpoint"][damaged]
        places = [dataset.id.get_offset() + slot * dataset.nbytes // 2 + 11 for slot in slots]
    data = bytearray(Path("run.h5").read_bytes())
    for place in places:
        data[place] ^= 1
    Path("run.h5").write_bytes(data)
    run(SMALL, "run.h5", resume=True)
    assert f"damaged; going back to {instead}" in caplog.text
    run(SMALL, "unbroken.h5")
    assert_same_run("run.h5", "unbroken.h5")


def test_a_second_job_is_turned_away(tmp_path, monkeypatch):
    monkeypatch.setattr("hpc.storage.lock._PATIENCE", 0)
    other_job = OutputLock(tmp_path / "run.h5")
    other_job.acquire()
    with pytest.raises(InputError, match="another job"):
        run(SMALL, "run.h5", overwrite=True)
    other_job.close()
    assert run(SMALL, "run.h5").status == "complete"


@pytest.mark.slow
@pytest.mark.parametrize("begun", [False, True])
def test_a_failure_at_any_write_loses_nothing(monkeypatch, begun):
    """Each write in turn is torn in half, and every later one fails, as on a disk that fills."""
    keys = {"domain.size": [20], "parameters.mu": 0.1, "initial.preset": "patch"}
    keys |= {"time.end": 50, "time.stop_when_settled": True, "output.checkpoint_minutes": 0}
    keys |= {"output.frame_every": 5, "domain.spacing": 1}
    run(keys, "unbroken.h5")
    real_write, left = os.pwrite, 0

    def failing_write(descriptor, data, offset):
        nonlocal left
        left -= 1
        if left >= 0:
            return real_write(descriptor, data, offset)
        if left == -1 and len(data) > 8:
            real_write(descriptor, data[: min(len(data) // 2, 60)], offset)
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", lambda _descriptor: None)
    for allowed in range(1000):
        Path("run.h5").unlink(missing_ok=True)
        if begun:
            run(keys | {"time.end": 2.5}, "run.h5")
        with monkeypatch.context() as patch:
            left = allowed
            patch.setattr(os, "pwrite", failing_write)
            try:
                run(keys, "run.h5", resume=True)
                break
            except HerdsimError as error:
                assert "No space left" in str(error)
        assert set(files()) <= {"run.h5", "unbroken.h5"}
        if Path("run.h5").exists():
            with open_run("run.h5") as partial, open_run("unbroken.h5") as whole:
                for index, time in enumerate(partial.times):
                    assert (
                        time == 2.5
                        or (partial.frame("prey", index) == whole.frame("prey", index)).all()
                    )
        run(keys, "run.h5", resume=True)
        assert_same_run("run.h5", "unbroken.h5")
    assert 30 < allowed < 999


def test_run_takes_whatever_load_case_takes():
    assert hpc.run("herd-prey-only", "deep/folder/run.h5").outcome == "BCC"


SETTLES = {"parameters.mu": 2.5, "time.stop_when_settled": True}
BLOWS_UP = {"time.step": 0.01} | {
    "domain.size": [900],
    "domain.spacing": 1,
    "parameters.theta": 250,
    "initial.file": "start.npz",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "first_end"),
    [(SETTLES, None), (BLOWS_UP, None), (SMALL, 20)],
    ids=["settled", "diverged", "extended"],
)
def test_a_signal_pauses_the_copy_that_resizes_a_file(monkeypatch, keys, first_end):
    np.savez("start.npz", prey=np.eye(900)[800] * 1e-9, predator=np.zeros(900))
    with suppress(Diverged):
        run(keys, "unbroken.h5")
    if first_end:
        run(keys | {"time.end": first_end}, "run.h5")
    real, copied = RawFile.copy_from, []

    def signalled(self, *arguments):
        signal.raise_signal(signal.SIGUSR1)
        copied.append(len(arguments[-1]))
        real(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(Paused, match=r"resizing.*resume=True"):
        patch.setattr("hpc.storage.writing.replacing._STRETCH_BYTES", 4096)
        patch.setattr(RawFile, "copy_from", signalled)
        run(keys, "run.h5", resume=True)
    assert sum(copied) <= 5 * 4096
    assert set(files()) == {"start.npz", "run.h5", "unbroken.h5"}
    expected = ("complete", first_end) if first_end else ("paused", info("unbroken.h5")["time"])
    assert (info("run.h5")["status"], info("run.h5")["time"]) == expected
    with suppress(Diverged):
        run(keys, "run.h5", resume=True)
    assert_same_run("run.h5", "unbroken.h5")


def test_nothing_vouches_for_data_before_it_is_synced(monkeypatch):
    """A machine that fails may keep any of the writes since the last sync, and lose the rest."""
    unsynced, commits = set(), []

    def noting(real):
        def write(self, name, *arguments, **options):
            if name in ("progress/current", "checkpoint/notes") and commits:
                assert not unsynced, name
            if name in ("time", "progress/record"):
                assert not unsynced & {"prey", "predator", "progress/current"}, name
            if name == "progress/current":
                commits.append(name)
            unsynced.add(name)
            real(self, name, *arguments, **options)

        return write

    monkeypatch.setattr(RawFile, "write", noting(RawFile.write))
    monkeypatch.setattr(RawFile, "write_text", noting(RawFile.write_text))
    monkeypatch.setattr(os, "fsync", lambda _descriptor: unsynced.clear())
    monkeypatch.setattr("hpc.driver.loop._FRESH_SECONDS", 0)
    monkeypatch.setattr("hpc.driver.loop._WORK_PER_COMMIT", 0)
    run(SMALL | {"output.frame_every": 2}, "run.h5")
    assert len(commits) > 12 and not unsynced


def test_a_slow_disk_is_synced_less_often(monkeypatch):
    """By a clock on which each sync takes 0.1 s, and each frame's work 1 s."""
    clock, syncs, real_add = [0.0], [], RunFile.add_frame

    def add_frame(*arguments):
        clock[0] += 1
        real_add(*arguments)

    def fsync(descriptor):
        clock[0] += 0.1
        syncs.append(descriptor)

    monkeypatch.setattr("hpc.driver.loop.time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(RunFile, "add_frame", add_frame)
    monkeypatch.setattr(os, "fsync", fsync)
    run(SMALL | {"output.frame_every": 0.1}, "run.h5")
    assert len(syncs) > 20 and 0.1 * len(syncs) < 0.03 * clock[0]


def test_a_word_in_the_pause_file_pauses(monkeypatch):
    monkeypatch.setenv("HERDSIM_PAUSE_FILE", "pause")
    run(SMALL, "without.h5")
    Path("pause").touch()
    run(SMALL, "empty.h5")
    Path("pause").write_text("pause")
    with pytest.raises(Paused):
        run(SMALL, "run.h5")


@pytest.mark.parametrize("output", ["map.h5", "link.h5"])
def test_a_run_does_not_replace_a_map_that_it_reads(output):
    with h5py.File("map.h5", "w") as file:
        file["K"] = np.ones((3, 4))
    Path("link.h5").symlink_to("map.h5")
    before = Path("map.h5").read_bytes()
    keys = {"species.u.initial": {"file": "map.h5"}, "domain.size": [4, 3], "time.end": 1}
    case = hpc.load_case({"model": "reaction-diffusion"}, keys)
    with pytest.raises(InputError, match=r"a file that species\.u\.initial\.file reads"):
        hpc.run(case, output, overwrite=True)
    assert Path("map.h5").read_bytes() == before
