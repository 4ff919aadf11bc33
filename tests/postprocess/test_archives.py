"""Run files and exports in other programs, and herdsim's readers on a system that is not POSIX."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import xarray as xr

import hpc
from postprocess import open_run
from tests.gis import SOUTH, UTM, WEST, labelled
from tests.launching import launch

HABITAT = np.random.default_rng(0).random((8, 12)) < 0.8
PLACED = {"like": labelled(HABITAT), "mask": labelled(HABITAT)}
AWKWARD = {name: {"initial": "x - 5e5"} for name in ("mask", "crs", "arrays", "sample", "letter")}
CASES = {
    "placed": ("herd-2d", {"domain": PLACED, "time.end": 3}),
    "names": (
        {"model": "reaction-diffusion", "species": AWKWARD},
        {"domain": PLACED, "time.end": 3},
    ),
    "delay": ("herd-delay", {"time.end": 3}),
    "lattice": ("contact-process", {"time.end": 3}),
    "game": ("lattice-coexistence", {"time.end": 3, "domain.size": 12}),
    "swarm": ("swarm-hunt", {"time.end": 3, "initial.prey": 30}),
    "flock": ("swarm-vicsek", {"time.end": 3, "initial.prey": 30, "initial.predators": 0}),
    "habitat": ("habitat-disc", {"domain.spacing": 0.2}),
}
# Apart, since netCDF4 brings an HDF5 of its own.
_AS_TREES = """
import json, sys, xarray
found = {}
for path, engine in ((p, e) for p in sys.argv[1:] for e in ("h5netcdf", "netcdf4")):
    with xarray.open_datatree(path, engine=engine) as tree:
        nodes = {node.path: node.to_dataset(inherit=False) for node in tree.load().subtree}
        found[f"{path} {engine}"] = {
            group: {name: each.values.tolist() for name, each in data.variables.items()}
            for group, data in nodes.items() if group != "/checkpoint"
        }
print(json.dumps(found, default=bytes.decode))
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for name, (case, keys) in CASES.items():
        hpc.run(hpc.load_case(case, keys), folder / f"{name}.h5")
    with pytest.raises(hpc.Paused):
        hpc.run(hpc.load_case(*CASES["placed"]), folder / "paused.h5", walltime=0)
    return {path.stem: path for path in folder.glob("*.h5")}


def test_xarray_opens_every_run_as_a_tree_with_either_library(runs):
    trees = json.loads(launch([sys.executable, "-c", _AS_TREES, *runs.values()]).stdout)
    assert len(trees) == 2 * len(runs)
    for key, tree in trees.items():
        with open_run(key.rpartition(" ")[0]) as run:
            record = json.loads(tree["/progress"]["record"][tree["/progress"]["current"]])
            assert record["status"] == run.status
            for name, values in run.series.items():
                np.testing.assert_array_equal(tree["/series"][name][: len(values)], values)
            for name, values in run.events.items():
                np.testing.assert_array_equal(
                    tree.get("/captures", tree.get("/boundary"))[name], values
                )
            frames = tree["/"][field := run.fields[0]]
            np.testing.assert_array_equal(frames if run.steady else frames[0], run.frame(field, 0))


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs netCDF's tools")
def test_ncdump_prints_every_run_and_export(runs):
    for name, path in runs.items():
        with open_run(path) as run:
            for each in (run.export(f"{name}.nc"), path):
                text = subprocess.run(["ncdump", each], capture_output=True, check=True).stdout
                assert f" {run.fields[0]} =".encode() in text
            assert f'\\"status\\": \\"{run.status}\\"'.encode() in text


def test_species_keep_the_names_that_the_file_would_use(runs):
    with open_run(runs["names"]) as run, run.to_xarray() as data:
        assert run.fields == tuple(AWKWARD) and (run.mask == HABITAT).all()
        assert data["mask"][0].notnull().values.tolist() == HABITAT.tolist()


def test_netcdf_has_what_xarray_has(runs):
    for name, path in runs.items():
        with open_run(path) as run:
            ours, exported = run.to_xarray(), run.export(f"{name}.nc")
        with ours, xr.open_dataset(exported, engine="h5netcdf") as theirs:
            assert theirs.attrs["Conventions"].startswith("CF-")
            xr.testing.assert_equal(theirs, ours)


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("name", ["netcdf:{}.nc:prey", "{}.tif"])
def test_gdal_finds_each_value_at_its_cells_centre(runs, name, stride):
    with open_run(runs["placed"]) as run:
        run.export(
            name.format("out").removeprefix("netcdf:").removesuffix(":prey"), time=3, stride=stride
        )
        expected = np.where(HABITAT, run.frame("prey"), np.nan)[::stride, ::stride]
    rows, columns = np.indices(expected.shape).reshape(2, -1) * stride
    with rasterio.open(name.format("out")) as file:
        places = np.transpose([WEST + 30 * columns + 15, SOUTH + 30 * rows + 15])
        found = [value for (value,) in file.sample(places, 1)]
        assert file.crs == rasterio.CRS.from_string(UTM) and np.isnan(file.nodata)
        assert file.xy(file.height - 1, 0) == (WEST + 15, SOUTH + 15)
    np.testing.assert_array_equal(found, expected.ravel())


_AS_ON_WINDOWS = """
import os, signal, sys
import h5py, matplotlib.figure, numba, pandas, psutil, scipy.optimize, xarray  # They know Windows.
sys.modules.update(dict.fromkeys(("fcntl", "resource", "pwd", "grp", "termios", "mpi4py")))
del signal.SIGUSR1, os.pread, os.pwrite, os.lockf, os.getpgid, os.sched_getaffinity
import postprocess
from jobs.cli import obey
for path in sys.argv[2:]:
    with postprocess.open_run(path) as run:
        run.plot(output="a.png", dpi=20), run.to_xarray().load(), run.export("a.nc", overwrite=True)
sweep = postprocess.open_sweep(sys.argv[1])
sweep.plot(), sweep.to_xarray(), postprocess.analyze(sweep.open_run(0))
obey(["info", sys.argv[2]])
"""


def test_runs_are_read_without_posix(runs):
    folder = hpc.run_sweep({"model": "herd", "time": {"end": 1}, "sweep": {"seed": [1, 2]}}, "out")
    paths = [runs[name] for name in ("placed", "game", "swarm", "habitat")]
    assert "complete" in launch([sys.executable, "-c", _AS_ON_WINDOWS, folder.path, *paths]).stdout
