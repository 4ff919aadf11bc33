"""The examples on a page, and how a reader would follow them."""

import re
import shlex
import shutil
import tomllib
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

from hpc.models.loading import read_draft
from jobs.slurm.scripts import load_profile
from tests.launching import ROOT, herdsim_here

DOCS = ROOT / "docs"
PAGES = {"README": ROOT / "README.md"} | {
    path.relative_to(DOCS).with_suffix("").as_posix(): path for path in sorted(DOCS.rglob("*.md"))
}
# A fenced block or indented commands, and any block of text that follows: what they print.
_EXAMPLE = re.compile(
    r"(?:^```(?P<language>\w+)\n(?P<block>(?s:.*?))^```\n|(?<=\n\n)(?P<commands>(?:    .*\n)+))"
    r"(?:\n```text\n(?P<shown>(?s:.*?))^```\n)?",
    re.MULTILINE,
)
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_SMALL = "--set sweep.seed=[1] --set time.end=50 --set sweep."
# What is added to commands that would take minutes. What they print is then not compared.
BRIEF = {
    "run herd-2d": "--set time.step=0.05",
    "sweep herd-table": "--set time.end=100",
    "scaling herd-2d": "--ranks 1 --repeats 1 --set time.end=0.1",
    "reproduce": "--walltime 0:00:00",
    "sweep study-herd-2d": "--set domain.size=[16,16] --set time.end=5 --set seed=1",
    "sweep study-herd-2d-full": "--set domain.size=[16,16] --set time.end=5",
    "sweep study-lattice-size": f"{_SMALL}domain.size=[8,12]",
    "sweep study-lattice-size-full": f"{_SMALL}domain.size=[32,48,64,80] --set time.end=500",
    "sweep study-swarm-catch": f"{_SMALL}initial.prey=[10,20] --set sweep.parameters.c=[0.3,9] "
    "--set time.end=9",
    "sweep study-swarm-catch-full": f"{_SMALL}initial.prey=[100,110,120,130] --set time.end=20",
}


def examples(page):
    return list(_EXAMPLE.finditer(PAGES[page].read_text("utf-8")))


def commands(example):
    return [line.strip() for line in (example["commands"] or "").replace("\\\n", "").splitlines()]


def pictures(page):
    found = re.findall(r"!\[[^]]*\]\(([^)]*)\)", PAGES[page].read_text("utf-8"))
    return [(PAGES[page].parent / each).resolve() for each in found]


def shortening(command):
    return next((BRIEF[slow] for slow in BRIEF if re.search(f"herdsim {slow}( |$)", command)), "")


def obey(command, brief=True):
    """What it prints, on one rank: that ranks change nothing is tested elsewhere."""
    command, _, saved = re.sub(r"^mpi\w+ -n \d+ ", "", command).partition(" > ")
    program, *arguments = shlex.split(command, comments=True)
    assert program == "herdsim", command
    arguments += shortening(command).split() * brief
    done = herdsim_here(*arguments, expect=75 if "0:00:00" in arguments else 0)
    if saved:
        Path(saved).write_text(done.stdout, "utf-8")
    return done.stderr + done.stdout


def save_tables(example):
    """A whole case gets the name that the page gave last. A part must fit some model, or be a
    profile."""
    Path("part.toml").write_text(example["block"], "utf-8")
    tables = tomllib.loads(example["block"])
    if "account" in tables:
        assert load_profile(Path("part.toml")).account == tables["account"]
    elif "model" not in tables:
        read_draft("part.toml", {"model": "swarm" if "forces" in tables else "herd"}).validated()
    for name in re.findall(r"`(\w+\.toml)`", example.string[: example.start()])[-1:]:
        if tables.keys() & {"model", "account"}:
            shutil.copy("part.toml", name)


def follow(example, names, brief=True):
    """What an example prints. Blocks of Python share `names`. test_install.py runs those of sh,
    and .ci/run the targets of make."""
    if example["language"] == "python":
        with redirect_stdout(StringIO()) as printed:
            exec(example["block"], names)
        return printed.getvalue()
    if example["language"] == "toml":
        save_tables(example)
    return "".join(obey(line, brief) for line in commands(example) if not line.startswith("make "))


def unprinted(shown, printed):
    """The lines of `shown` whose words `printed` lacks. "..." stands for anything, and numbers may
    differ, as they do between CPUs."""

    def words(text):
        return " ".join(_NUMBER.sub("0", text).split())

    return [
        line
        for line in shown.splitlines()
        if not all(part.strip() in words(printed) for part in words(line).split("..."))
    ]
