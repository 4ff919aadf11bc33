"""Runs what the manual and the help texts show, page by page."""

import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import hpc
from hpc.case.bundled import bundled_cases
from hpc.case.reference import key_rows
from hpc.models import MODELS, Registered
from hpc.models.loading import read_draft
from jobs.cli import herdsim as command_line
from jobs.slurm import load_profile
from postprocess import open_run, open_sweep
from tests.gis import save_tiff
from tests.launching import ROOT, herdsim, herdsim_here

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
_EXAMPLE = re.compile(
    r"^```(?P<language>python|toml)\n(?P<block>.*?)^```"
    r"|^(?:    |      |)(?P<command>(?:mpi(?:exec|run) -n \d+ )?herdsim [a-z-]+(?:\\\n|[^\n])*)$",
    re.DOTALL | re.MULTILINE,
)
# What is added to commands that would take minutes.
_BRIEF = {
    "run herd-2d": "--set time.step=0.05",
    "sweep herd-table": "--set time.end=100",
    "scaling herd-2d": "--ranks 1 --repeats 1 --set time.end=0.1",
    "reproduce": "--walltime 0:00:00",
    "sweep study-herd-2d": "--set domain.size=[16,16] --set time.end=5 --set seed=1",
    "sweep study-lattice-size": "--set sweep.domain.size=[8,12] --set time.end=50 --set "
    "sweep.seed=[1]",
    "sweep study-swarm-catch": "--set sweep.initial.prey=[10,20] --set "
    "sweep.parameters.c=[0.3,9] --set time.end=9",
}


def obey(command):
    """Alone: that ranks change nothing is tested elsewhere."""
    command, _, saved = re.sub(r"^mpi\w+ -n \d+ |\\\n", "", command).partition(" > ")
    for slow, brief in _BRIEF.items():
        command += f" {brief}" * bool(re.match(rf"herdsim {slow}( |$)", command))
    code = 75 if "--walltime 0:00:00" in command else 0
    printed = herdsim_here(*shlex.split(command, comments=True)[1:], expect=code).stdout
    if saved:
        Path(saved).write_text(printed, "utf-8")


def examples(page):
    text = PAGES[page].read_text("utf-8")
    for found in _EXAMPLE.finditer(text):
        in_block = text.count("```", 0, found.start()) % 2
        if found["block"] or in_block or found[0].startswith("    "):
            yield found


def check_tables(text):
    """A whole case is saved as the pages say. A part must fit some model, or be a profile."""
    Path("part.toml").write_text(text, "utf-8")
    tables = tomllib.loads(text)
    if "model" in tables:
        shutil.copy("part.toml", "mine.toml")
    elif "account" in tables:
        assert load_profile(Path("part.toml")).account == tables["account"]
    else:
        read_draft("part.toml", {"model": "swarm" if "forces" in tables else "herd"}).validated()


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))])
def test_a_pages_examples_run(page):
    if page == "run-files":
        obey(next(found["command"] for found in examples("usage") if found["command"]))
    if page == "maps":
        save_tiff("cover.tif", np.tri(30, 40, 20, "uint8") + np.eye(30, 40, 0, "uint8"), nodata=0)
    names = {}
    for found in examples(page):
        if found["command"]:
            obey(found["command"])
        elif found["language"] == "python":
            exec(found["block"], names)
        else:
            check_tables(found["block"])
    if page == "own-models":
        prey = [row["final_prey"] for row in open_sweep("mine").rows]
        assert prey[0] == 0 and prey[-1] > 0.5
    if page == "lattices":
        assert names["critical"] == pytest.approx(3.29785, rel=0.01)


def test_the_model_that_the_architecture_adds_works_with_the_commands(monkeypatch):
    module = ModuleType("hpc.models.decay")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(next(found["block"] for found in examples("architecture") if found["block"]), vars(module))
    monkeypatch.setitem(MODELS, "decay", Registered("decay:DecayCase", "decay:DecayEngine"))
    for end in (7, 25):
        hpc.run({"model": "decay", "time": {"end": end}}, "decay.h5", resume=True)
    with open_run("decay.h5") as run:
        assert run.series["most"] == pytest.approx(49 * 0.9 ** np.arange(26))
        assert run.frame("prey") == pytest.approx(np.arange(50) * 0.9**25)
    assert (
        "| `time.end` | number ≥ 0 | required |" in herdsim_here("cases", "--keys", "decay").stdout
    )

    Path("decay.toml").write_text('model = "decay"\ntime.end = 20\n')
    refusal = herdsim_here("scaling", "decay.toml", "--ranks", 1, expect=2).stderr
    assert "has no scaling study" in refusal and not Path("decay-scaling").exists()
    herdsim_here("sweep", "decay.toml", "--set", "sweep.parameters.loss=[0.1, 0.2]")
    herdsim_here("plot", "decay", "-o", "curves.svg")
    assert "final most" in Path("curves.svg").read_text()


@pytest.mark.mpi
def test_the_readmes_launch_runs_on_two_ranks():
    (line,) = re.findall(r"mpirun -n 2 herdsim (.*)", PAGES["README"].read_text("utf-8"))
    obey("herdsim cases herd-patterns > mine.toml")
    assert "complete" in herdsim(*shlex.split(line), ranks=2).stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", ["", *command_line.commands])
def test_every_help_has_an_example_that_runs(name):
    shown = herdsim_here(*name.split(), "--help").stdout.partition("Example:\n")[2]
    commands = [line.strip() for line in shown.partition("\n\n")[0].splitlines()]
    assert commands and all(f"herdsim {name}" in command for command in commands)
    Path("transects.csv").write_text("boundary,interior,distance\n1.5,1.52,0.1\n1.9,1.93,0.1\n")
    for case in re.findall(r"herdsim (?:info|plot|movie|export) (\S+)\.h5", commands[0]):
        hpc.run(
            hpc.load_case(case, {"domain.size": [20, 20], "output.frame_every": 100}), f"{case}.h5"
        )
    for command in commands:
        obey(f"{command} --set time.end=1" if "run herd-2d" in command else command)


def test_the_case_reference_is_the_schemas():
    assert PAGES["case-reference"].read_text("utf-8") == hpc.case_reference(None)
    for model in MODELS:
        assert all(meaning for *_, meaning in key_rows(MODELS[model].schema))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", [name for name in bundled_cases() if name.endswith("cluster")])
def test_a_cluster_study_is_ready_to_submit(name):
    heading = bundled_cases()[name].read_text("utf-8").replace("\\\n#", "")
    (flags,) = re.findall(r"herdsim (submit .*)", heading)
    assert "--nodes=4" in herdsim_here(*flags.split(), "--set", "seed=1", "--dry-run").stdout
