"""Runs what the manual and the help texts show, page by page."""

import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import hpc
from hpc.case.bundled import bundled_cases
from hpc.case.reference import key_rows
from hpc.models import MODELS, Registered
from jobs.cli import herdsim as command_line
from postprocess import open_run, open_sweep
from tests.launching import ROOT, herdsim, herdsim_here
from tests.manual.pages import (
    DOCS,
    PAGES,
    commands,
    examples,
    follow,
    obey,
    pictures,
    shortening,
    unprinted,
)
from tests.manual.reference import generated

_FROM_ELSEWHERE = {"README", "index", "performance"}  # their pictures


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_a_pages_examples_run_and_give_what_it_shows(page):
    names = {}
    for example in examples(page):
        printed = follow(example, names)
        if example["shown"] and example["language"] != "text":
            shortened = any(map(shortening, commands(example)))
            assert shortened or unprinted(example["shown"], printed) == [], printed
    if page not in _FROM_ELSEWHERE:
        assert [each.name for each in pictures(page) if not Path(each.name).exists()] == []
    if page == "how-to/equations":
        prey = [row["final_prey"] for row in open_sweep("interference").rows]
        assert prey[0] == 0 and prey[-1] > 0.5
    if page == "how-to/lattice":
        assert names["critical"] == pytest.approx(3.29785, rel=0.01)


def test_shown_output_may_differ_in_numbers_but_not_in_words():
    printed = "a.h5: complete at t = 20, outcome CSS\n"
    assert unprinted("a.h5: complete at t = 1e-3, ... CSS\n...", printed) == []
    assert unprinted("a.h5: paused\noutcome CSS", printed) == ["a.h5: paused"]


def test_ci_calls_each_target_that_an_example_has():
    def targets(lines):
        called = (line.partition("#")[0].split() for line in lines if line.startswith("make "))
        return {word for words in called for word in words[1:]}

    shown = targets(line for page in PAGES for each in examples(page) for line in commands(each))
    assert "test" in shown and shown <= targets((ROOT / ".ci/run").read_text().splitlines())


def test_every_picture_is_shown_and_small_and_every_page_is_listed():
    kept = set(DOCS.glob("pictures/*"))
    assert kept == {picture for page in PAGES for picture in pictures(page)}
    assert max(picture.stat().st_size for picture in kept) < 250_000
    listed = re.findall(r"^\| \[.*?\]\((.*?)\.md\)", PAGES["index"].read_text("utf-8"), re.M)
    assert {*listed, "README", "index"} == set(PAGES)


def test_the_model_that_the_architecture_adds_works_with_the_commands(monkeypatch):
    module = ModuleType("hpc.models.decay")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(
        next(each["block"] for each in examples("architecture") if each["language"] == "python"),
        vars(module),
    )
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
def test_the_first_launches_run_on_two_ranks():
    follow(next(each for each in examples("start") if each["language"] == "toml"), {})
    for page, said in (("start", "complete"), ("how-to/cluster", "2 on 1 host")):
        (line,) = re.findall(r"^    mpi\w+ -n 2 herdsim (.*)", PAGES[page].read_text("utf-8"), re.M)
        assert said in herdsim(*line.split(), ranks=2).stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", ["", *command_line.commands])
def test_every_help_has_an_example_that_runs(name):
    shown = herdsim_here(*name.split(), "--help").stdout.partition("Example:\n")[2]
    lines = [line.strip() for line in shown.partition("\n\n")[0].splitlines()]
    assert lines and all(f"herdsim {name}" in command for command in lines)
    Path("transects.csv").write_text("boundary,interior,distance\n1.5,1.52,0.1\n1.9,1.93,0.1\n")
    for case in re.findall(r"herdsim (?:info|plot|movie|export) (\S+)\.h5", lines[0]):
        hpc.run(
            hpc.load_case(case, {"domain.size": [20, 20], "output.frame_every": 100}), f"{case}.h5"
        )
    for command in lines:
        obey(f"{command} --set time.end=1" if "run herd-2d" in command else command)


def test_generated_pages_are_up_to_date():
    for page, text in generated().items():
        assert PAGES[page].read_text("utf-8") == text, "Run make reference."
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


def test_the_files_that_the_architecture_names_exist():
    packages = "hpc", "jobs", "kernels", "postprocess", "tests"
    files = [path.as_posix() for name in packages for path in (ROOT / name).rglob("*.py")]
    described, _ = (DOCS / "architecture.md").read_text().split("\n## Adding a model")
    named = set(re.findall(r"[\w/]+\.py\b", described))
    assert len(named) > 50
    assert {name for name in named if not any(file.endswith(f"/{name}") for file in files)} == set()
