"""A ~ that no shell has replaced still means home."""

import os
from pathlib import Path

import numpy as np
import pytest

import hpc
from hpc.models.loading import read_draft
from hpc.sweep.points.combinations import sweep_points
from postprocess import open_run
from postprocess.figures import plot_run
from tests.launching import herdsim_here

CASE = 'model = "reaction-diffusion"\ndomain.size = [3]\ntime.end = 0\nspecies.u.initial = "K"\n'


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (folder := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(folder))
    np.save(folder / "map.npy", [1.0, 2, 3])
    (folder / "case.toml").write_text(CASE + 'parameters.K = { file = "~/map.npy" }\n')
    yield folder
    assert os.listdir() == ["home"]


def test_in_commands(home):
    (home / "pairs.csv").write_text("boundary,interior,distance\n1.5,1.52,0.1\n1.9,1.93,0.1\n")
    (home / "site.toml").write_text('account = "ecology"')
    for command in (
        "run ~/case.toml -o=~/run.h5 --set parameters.K.file=~/map.npy",
        "info ~/run.h5",
        "export ~/run.h5 --output=~/run.csv",
        "plot ~/run.h5 -o ~/run.png",
        "sweep ~/case.toml -o~/sweep --set sweep.seed=[1]",
        "info ~/sweep",
        "fit-habitat ~/pairs.csv",
    ):
        herdsim_here(*command.split())
    assert {"run.h5", "run.csv", "run.png", "sweep"} <= set(os.listdir(home))
    command = "submit ~/case.toml -o ~/job.h5 --profile ~/site.toml --dry-run"
    script = herdsim_here(*command.split()).stdout
    assert "--account=ecology" in script and str(home / "job.h5") in script


def test_from_python(home):
    hpc.run(hpc.load_case("~/case.toml"), home / "run.h5")
    with open_run("~/run.h5") as run:
        assert run.frame("u").tolist() == [1, 2, 3]
        plot_run(run, Path("~/run.png"))
    assert (home / "run.png").exists()


def test_in_swept_files(home):
    (point,) = sweep_points(read_draft("~/case.toml", ['sweep.parameters.K.file=["~/map.npy"]']))
    assert list(point.case.input_files().values()) == [home / "map.npy"]
