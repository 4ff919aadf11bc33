from pathlib import Path

import h5py
import numpy as np
import pytest

from hpc import InputError, Paused
from postprocess import RunFileError, open_run
from tests.runs import run

PLANE = {"domain.size": [13, 9], "initial.noise": 1, "time.end": 25}


def test_frames_are_what_h5py_reads(simulate):
    opened = simulate(PLANE)
    with h5py.File(opened.path) as file:
        prey = file["prey"][()]
    assert opened.fields == ("prey", "predator")
    np.testing.assert_array_equal(opened.frame("prey"), prey[-1])
    np.testing.assert_array_equal(opened.frame("prey", 1, stride=4), prey[1, ::4, ::4])
    np.testing.assert_array_equal(opened.frame("prey", 2, stride=2, row=5), prey[2, 5, ::2])
    assert opened.coordinates("y", stride=4).tolist() == [0.5, 4.5, 8.5]
    assert opened.frame_at(16) == 2


def test_an_unfinished_run_shows_only_what_it_committed():
    with pytest.raises(Paused):
        run(PLANE, "run.h5", walltime=0)
    with open_run("run.h5") as opened:
        assert opened.times.tolist() == opened.series["time"].tolist() == [0]
        assert opened.frame("prey", -1).any()
        with pytest.raises(RunFileError, match="no frame 1"):
            opened.frame("prey", 1)


def test_an_open_reader_does_not_block_a_resume(simulate):
    opened = simulate(PLANE)
    assert run(PLANE | {"time.end": 30}, opened.path, resume=True).time == 30
    assert opened.times[-1] == 25


def test_other_files_are_refused():
    Path("text.h5").write_text("notes")
    h5py.File("other.h5", "w").close()
    for name, complaint in {
        "text.h5": "not a whole",
        "other.h5": "not a herdsim",
        ".": "directory",
    }.items():
        with pytest.raises(RunFileError, match=complaint):
            open_run(name)


def test_a_newer_format_asks_for_an_upgrade():
    run(PLANE, "run.h5")
    with h5py.File("run.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(RunFileError, match="Upgrade"):
        open_run("run.h5")
    with pytest.raises(InputError, match="Upgrade"):
        run(PLANE, "run.h5", resume=True)
