import re
import shlex
from pathlib import Path

from postprocess import open_sweep
from tests.launching import ROOT, herdsim


def test_the_tutorial_works_and_shows_what_it_says():
    page = (ROOT / "docs/own-models.md").read_text("utf-8")
    Path("mine.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    for command in re.findall(r"^    herdsim (.*)", page, re.MULTILINE):
        herdsim(*shlex.split(command))
    prey = [row["final_prey"] for row in open_sweep("mine").rows]
    assert prey[0] == 0 and prey[-1] > 0.5
    assert Path("mine/summary.png").exists() and Path("mine-spacetime.png").exists()
