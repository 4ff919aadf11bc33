import csv
import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

from postprocess import open_run
from tests.launching import herdsim_here
from tests.runs import run

PLANE = {"domain.size": [7, 4], "domain.spacing": 0.5, "initial.noise": 1, "time.end": 20}
HUNT = {"model": "swarm", "initial.prey": 20, "parameters": {"c": 3, "kill_radius": 0.03}}
HUNT |= {"time.end": 0.4, "output.frame_every": 0.2}


def table(*flags):
    herdsim_here("export", "run.h5", "-o", "out.csv", "--overwrite", *flags)
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.transpose(rows), strict=True))


def test_series_and_frames_keep_every_digit():
    run(PLANE, "run.h5")
    with h5py.File("run.h5") as file:
        assert list(table()["prey"].astype(float)) == list(file["series/prey"])
        cells = {name: v.astype(float) for name, v in table("--since", 5, "--stride", 3).items()}
        assert list(cells["predator"]) == list(file["predator"][1:, ::3, ::3].ravel())
    assert list(cells) == ["time", "x", "y", "prey", "predator"]
    assert [cells[name][6] for name in ("time", "x", "y")] == [10, 1.75, 1.75]


def test_a_swarms_frame_can_start_another_run(simulate):
    run(HUNT, "run.h5")
    caught = table("--table", "events")["prey"].astype(int)
    listed = table("--time", 0.4)
    assert 0 < len(caught) == 21 - len(listed["x"])
    with open_run("run.h5") as first:
        again = simulate({"model": "swarm", "initial.file": "out.csv", "time.end": 0})
        assert (again.frame("prey") == np.delete(first.frame("prey"), caught, axis=0)).all()


def test_a_flocks_velocities_are_exported_and_carry_it_on(simulate):
    keys = {"model": "swarm", "dynamics.rule": "vicsek", "domain.size": 4, "time.end": 10}
    run(keys | {"initial.prey": 30}, "run.h5")
    assert list(table("--time", 4))[-2:] == ["vx", "vy"]
    again = simulate(keys | {"initial.file": "out.csv", "time.end": 6})
    herdsim_here("export", "run.h5", "-o", "run.xdmf")
    item = ElementTree.parse("run.xdmf").findall(".//Attribute[@AttributeType='Vector']/DataItem")
    with open_run("run.h5") as first:
        np.testing.assert_allclose(again.frame("prey"), first.frame("prey"), atol=1e-12)
        velocities = np.vstack([first.frame("prey_velocity"), first.frame("predator_velocity")])
    assert (_read(item[-1], Path())[:, :2] == velocities).all()


def test_a_habitat_lists_only_the_cells_inside():
    run({"model": "habitat", "domain.spacing": 0.1}, "run.h5")
    cells = table()
    assert list(cells) == ["x", "y", "prey"]
    assert len(cells["x"]) == pytest.approx(np.pi / 0.1**2, rel=0.02)


def _read(item, folder):
    name, path = item.text.split(":")
    with h5py.File(folder / name) as file:
        assert " ".join(map(str, file[path].shape)) == item.get("Dimensions")
        return file[path][()]


@pytest.mark.parametrize("size", [[7], [7, 4]])
def test_xdmf_maps_into_the_run_whatever_the_names_and_after_a_move(size):
    name = 'here/a <b>&"é:%d.h5'
    keys = {
        "species.θ.initial": "uniform()",
        "domain.size": size,
        "domain.spacing": 1,
        "time.end": 20,
    }
    run({"model": "reaction-diffusion"} | keys, name)
    herdsim_here("export", name, "-o", "here/views/<&: é.xdmf", "--stride", 2, "--every", 2)
    shutil.move("here", "there")
    grids = ElementTree.parse("there/views/<&: é.xdmf").findall(".//Grid[@GridType='Uniform']")
    assert [float(grid.find("Time").get("Value")) for grid in grids] == [0, 20]
    values = _read(grids[1].find("Attribute[@Name='θ']/DataItem"), Path("there/views"))
    with open_run(name.replace("here", "there")) as opened:
        assert (values.squeeze() == opened.frame("θ", stride=2)).all()
    assert grids[1].find("Topology").get("Dimensions") == ("2 2 5", "2 3 5")[len(size) - 1]


def test_xdmf_of_a_swarm_has_only_the_living():
    run(HUNT, "run.h5")
    herdsim_here("export", "run.h5", "-o", "run.xdmf")
    points = _read(ElementTree.parse("run.xdmf").findall(".//Geometry/DataItem")[-1], Path())
    with open_run("run.h5") as opened:
        bodies = np.vstack([opened.frame("prey"), opened.frame("predator")])
    assert (points[:, :2] == bodies[~np.isnan(bodies[:, 0])]).all() and len(points) < 21


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("-o mine.csv", "--overwrite"),
        ("-o link.csv --overwrite", "would replace the run"),
        ("-o a.xlsx", "End it in .csv or .tif or .nc or .xdmf"),
        ("--since 30", "Its frames are from 0 to 20"),
        ("--table events", "no table of events"),
        ("--table series --time 1", "no choice of frames"),
        ("-o mine.csv/a.csv", "cannot write"),
    ],
)
def test_a_refusal_loses_nothing(flags, problem):
    run(PLANE, "run.h5")
    Path("mine.csv").write_text("observations")
    Path("link.csv").symlink_to("run.h5")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert problem in herdsim_here("export", "run.h5", *flags.split(), expect=2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
