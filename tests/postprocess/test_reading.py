import sys
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

from hpc import InputError, Paused, run_sweep
from postprocess import RunFileError, open_run
from postprocess.figures import plot_run
from postprocess.movies import write_movie
from postprocess.reading import run_file as reading
from postprocess.reading import windows
from tests.launching import launch
from tests.runs import run

PLANE = {"domain.size": [13, 9], "domain.spacing": 1, "initial.noise": 1, "time.end": 25}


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


def test_opening_a_run_or_a_sweep_imports_nothing_slow():
    run_sweep({"model": "herd", "time": {"end": 0}, "sweep": {"seed": [1]}}, "out")
    script = (
        "import postprocess, sys; postprocess.open_sweep('out').open_run(0).frame('prey');"
        "print({'mpi4py', 'numba', 'pydantic', 'matplotlib'} & set(sys.modules))"
    )
    assert launch([sys.executable, "-c", script]).stdout == "set()\n"


def test_other_files_are_refused():
    Path("text.h5").write_text("notes")
    h5py.File("other.h5", "w").close()
    for name, problem in {
        "text.h5": "not a whole",
        "other.h5": "not a herdsim",
        ".": "directory",
    }.items():
        with pytest.raises(RunFileError, match=problem):
            open_run(name)


def test_a_newer_format_asks_for_an_upgrade():
    run(PLANE, "run.h5")
    with h5py.File("run.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(RunFileError, match="Upgrade"):
        open_run("run.h5")
    with pytest.raises(InputError, match="Upgrade"):
        run(PLANE, "run.h5", resume=True)


@pytest.mark.parametrize(
    "keys", [PLANE, {"domain.size": [50]}, {"model": "swarm", "initial.prey": 37, "time.end": 1}]
)
@pytest.mark.parametrize("slab", [1, 7, 1000])
def test_strides_and_slabs_of_any_size_give_the_same_values(simulate, monkeypatch, keys, slab):
    for module in (reading, windows):
        monkeypatch.setattr(module, "SLAB", slab)
    opened = simulate({"time.end": 25} | keys)
    whole = opened.frame("prey")
    for stride in (1, 2, 5, 99):
        expected = whole[::stride, ::stride] if keys is PLANE else whole[::stride]
        np.testing.assert_array_equal(opened.frame("prey", stride=stride), expected)
        for first, part in opened.slabs("prey", stride=stride):
            np.testing.assert_array_equal(part, expected[first // stride :][: len(part)])
    thin, times = opened.thinned_series(4)["time"], opened.series["time"]
    assert len(thin) <= 5 and list(thin[[0, -1]]) == list(times[[0, -1]])


def test_xarray_has_labels_and_outlives_the_run():
    run(PLANE, "run.h5")
    with open_run("run.h5") as opened:
        dataset, prey, series = opened.to_xarray(), opened.frame("prey", 2), opened.series
    with dataset:
        assert dataset.prey.dims == ("time", "y", "x") and dataset.attrs["model"] == "herd"
        np.testing.assert_array_equal(dataset.prey.sel(time=20, x=[3.5, 0.5]), prey[:, [3, 0]])
        np.testing.assert_array_equal(dataset.prey[2, ::-2], prey[::-2])
        assert dataset.series_prey.sel(series_time=7) == series["prey"][7]


@pytest.mark.parametrize("model", ["herd", "lattice-game", "swarm", "habitat"])
def test_xarray_shows_only_what_is_committed(model):
    with suppress(Paused):
        run({"model": model}, "run.h5", walltime=0)
    with open_run("run.h5") as opened, opened.to_xarray() as dataset:
        assert dataset.sizes.get("time", 1) == 1
        np.testing.assert_array_equal(dataset.load().prey.squeeze(), opened.frame("prey"))


@pytest.mark.slow
def test_a_large_run_is_never_read_whole(simulate, monkeypatch):
    opened = simulate(
        {
            "domain.size": [3000, 1500],
            "domain.spacing": 1,
            "time.end": 0.02,
            "output.frame_every": 0.01,
        }
    )
    read, sizes = h5py.Dataset.__getitem__, []

    def counting(*arguments, **options):
        sizes.append(np.size(values := read(*arguments, **options)))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    for kind in ("map", "spacetime", "fronts"):
        plot_run(opened, Path("a.png"), kind, dpi=30)
    write_movie(opened, Path("a.gif"), [0, 2], dpi=30)
    assert opened.to_xarray().prey[1, ::100, 5].values.shape == (15,)
    assert 3000 <= max(sizes) < 3000 * 1500 / 10
