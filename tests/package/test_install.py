"""The package as a stranger gets it: built, installed elsewhere, read-only, with no MPI or home."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from tests.launching import ROOT, launch
from tests.manual.pages import PAGES, examples

pytestmark = [pytest.mark.install, pytest.mark.timeout(1500)]
PACKAGES = ("hpc", "jobs", "kernels", "postprocess")


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def place():
    """A repository of the working tree, what it builds, and an environment with its wheel."""
    with tempfile.TemporaryDirectory(prefix="étude de cas ") as name:
        folder = Path(name)
        for part in PACKAGES:
            shutil.copytree(
                ROOT / part, folder / "source" / part, ignore=shutil.ignore_patterns("__pycache__")
            )
        for part in ("README.md", "setup.cfg", "pyproject.toml"):
            shutil.copy(ROOT / part, folder / "source")
        git = (
            "git",
            "-C",
            folder / "source",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@localhost",
        )
        for step in (["init"], ["add", "."], ["commit", "-m", "All"]):
            call(*git, *step)
        call(sys.executable, "-m", "build", folder / "source", "-o", folder / "dist")
        call(sys.executable, "-m", "venv", folder / "env")
        call(folder / "env/bin/python", "-m", "pip", "install", *folder.glob("dist/*.whl"))
        yield folder


def as_a_stranger(place, *arguments):
    """Root may write anywhere, so it gives up that right first."""
    powerless = ["setpriv", "--bounding-set=-dac_override", "--"] * (os.geteuid() == 0)
    (home := place / "home").mkdir(0o555, exist_ok=True)
    env = {"PATH": os.defpath, "HOME": str(home), "MPI4PY_LIBMPI": "/nowhere/libmpi.so"}
    call("chmod", "-R", "a-w", place / "env")
    try:
        return call(*powerless, place / "env/bin/herdsim", *arguments, env=env)
    finally:
        call("chmod", "-R", "u+w", place / "env")
        assert not any(home.iterdir())


def run_each_engine(place):
    cases = {"herd-prey-only": "BCC", "lattice-absorption": "11", "swarm-ring": "ring"}
    for case, outcome in cases.items():
        assert f"outcome {outcome}" in as_a_stranger(place, "run", case).stdout


def test_the_wheel_has_every_file_of_the_packages(place):
    source = place / "source"
    wanted = {
        str(path.relative_to(source)) for part in PACKAGES for path in (source / part).rglob("*.*")
    }
    with zipfile.ZipFile(next(place.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == wanted


def test_the_main_jobs_run_from_the_wheel(place):
    Path("données brutes").mkdir()
    case, run = Path("données brutes/mon cas.toml"), "données brutes/é.h5"
    case.write_text(as_a_stranger(place, "cases", "herd-prey-only").stdout)
    assert "outcome BCC" in as_a_stranger(place, "run", case, "-o", run).stdout
    for command in (["plot", run], ["movie", run, "--every", 100], ["export", run]):
        done = as_a_stranger(place, *command)
        assert Path(done.stdout.strip()).stat().st_size > 1000
    assert "#SBATCH" in as_a_stranger(place, "submit", case, "--dry-run").stdout
    assert "one rank work without it" in as_a_stranger(place, "doctor").stdout
    assert "claims agree" in as_a_stranger(place, "reproduce", "habitat").stdout
    run_each_engine(place)


@pytest.mark.parametrize("kind", ["sdist", "git"])
def test_other_sources_install_the_same(place, kind):
    source = (
        next(place.glob("dist/*.tar.gz"))
        if kind == "sdist"
        else f"git+{(place / 'source').as_uri()}"
    )
    pip = place / "env/bin/python", "-m", "pip"
    call(*pip, "uninstall", "--yes", "herdsim")
    call(*pip, "install", source)
    as_a_stranger(place, "run", "habitat-disc")
    probes = json.loads(as_a_stranger(place, "info", "habitat-disc.h5", "--json").stdout)["probes"]
    assert probes[0] == pytest.approx(1.87175582, abs=1e-6)
    assert "#SBATCH" in as_a_stranger(place, "submit", "study-herd-2d-cluster", "--dry-run").stdout
    if kind == "git":
        run_each_engine(place)


def test_the_manuals_shell_examples_install_and_pause(place):
    shutil.copytree(place / "source", "clone")
    pages = sorted(PAGES, key=lambda page: page != "start")
    blocks = [
        each["block"] for page in pages for each in examples(page) if each["language"] == "sh"
    ]
    done = launch(
        ["bash", "-e", "-c", "".join(blocks) + "wait $!"],
        cwd="clone",
        expect=75,
        timeout=900,
        env={"PYTHONPATH": ""},
    )
    assert "MPICH" in done.stdout and "paused" in done.stderr
