from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image, ImageSequence

from postprocess.registry import figures_of
from tests.launching import herdsim_here
from tests.runs import run

CASES = {
    "line": {"domain.size": [60], "time.end": 30},
    "plane": {"domain.size": [40, 30], "time.end": 30},
    "lattice": {"model": "lattice-game", "domain.size": 30, "time.end": 30},
    "swarm": {"model": "swarm", "initial.prey": 50, "time.end": 3},
}


def _pictures(name):
    if name.endswith("gif"):
        with Image.open(name) as gif:
            return [np.array(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(gif)]
    _, *frames = imageio_ffmpeg.read_frames(name)
    return [np.frombuffer(frame, np.uint8).astype(int) for frame in frames]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "name"), list(zip(CASES, ["a.gif", "-b: é.mp4", "c%d.gif", "d.mp4"], strict=True))
)
def test_a_movie_has_a_different_picture_for_each_frame(case, name):
    run(CASES[case], "run.h5")
    herdsim_here("movie", "run.h5", f"--output={name}", "--dpi", 45)
    pictures = _pictures(str(Path(name).absolute()))
    assert len(pictures) == 4
    assert (abs(np.diff(pictures, axis=0)).reshape(3, -1) > 60).sum(axis=1).min() > 50


def test_a_film_shows_each_frames_values_on_one_scale(simulate):
    opened = simulate(CASES["plane"])
    figure, show = figures_of(opened.model).film(opened, range(4))
    show(2)
    image = figure.axes[1].images[0]
    np.testing.assert_array_equal(image.get_array(), opened.frame("predator", 2))
    assert image.get_clim() == (0, max(opened.frame("predator", i).max() for i in range(4)))


def test_a_failed_encoder_leaves_the_old_movie(monkeypatch):
    run(CASES["line"], "run.h5")
    Path("run.mp4").write_text("old")
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", "/bin/false")
    assert "cannot write run.mp4" in herdsim_here("movie", "run.h5", expect=2).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["run.h5", "run.mp4"]
    assert Path("run.mp4").read_text() == "old"


def test_a_steady_state_has_no_movie():
    run({"model": "habitat", "domain.spacing": 0.5}, "run.h5")
    assert "steady state" in herdsim_here("movie", "run.h5", expect=2).stderr
