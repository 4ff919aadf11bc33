"""Runs and sweeps of release 0.2, whose walls stopped every drift, go on as they began.

In tests/stored/former-walls.tar.xz, `drift` has c * ddx(u), which a new run must settle in [edges],
and `slope` has a factor that varies, which walls no longer stop. Either way, those walls kept the
density piling up on the right, where a level edge or a slope leaves it at 1.
"""

import tarfile
from pathlib import Path

import pytest

import hpc
from postprocess import open_run, open_sweep
from postprocess.figures import plot_run
from tests.launching import ROOT, herdsim_here
from tests.runs import one_quick

CLOSED = {"edges.left.u.flux": 0, "edges.right.u.flux": 0}


@pytest.fixture(autouse=True)
def _unpacked(_in_a_scratch_folder):
    with tarfile.open(ROOT / "tests/stored/former-walls.tar.xz") as archive:
        archive.extractall(filter="data")


@pytest.mark.parametrize(
    ("source", "lines"),
    one_quick(("drift.toml", {}), ("drift.toml", CLOSED), ("drift.h5", {}), ("slope.toml", {})),
)
def test_a_run_ends_as_it_would_have(source, lines):
    name = Path(source).stem
    with open_run(path := f"{name}.h5") as run:
        plot_run(run, Path("run.png"), dpi=30)
    for end in (3, 4):  # The second time, the file is of this release.
        result = hpc.run(hpc.load_case(source, lines | {"time.end": end}), path, resume=True)
    with open_run(path) as run, open_run(f"{name}-whole.h5") as whole:
        assert run.frame("u") == pytest.approx(whole.frame("u"), rel=1e-6)
    assert ("Run it anew" in str(result.warnings)) == (name == "slope")


@pytest.mark.slow
def test_a_new_run_of_a_stored_case_has_todays_walls():
    with pytest.raises(hpc.InputError, match="flux = 0"):
        hpc.run("drift.h5", "new.h5")
    for end in (2, 3):
        hpc.run(hpc.load_case("slope.h5", {"time.end": end}), "new.h5", resume=True)
    with open_run("new.h5") as run:
        assert (run.frame("u") == 1).all()


def test_a_run_cannot_go_on_with_another_wall():
    level = hpc.load_case("drift.toml", {"edges.right.u.slope": 0, "time.end": 4})
    with pytest.raises(hpc.InputError, match=r"cannot resume: edges\.right\.u\.slope"):
        hpc.run(level, "drift.h5", resume=True)


@pytest.mark.parametrize(
    ("name", "lines"), one_quick(("drift", {}), ("drift", CLOSED), ("slope", {}))
)
def test_a_sweep_keeps_its_results_and_its_equation(name, lines):
    (done,) = Path(f"{name}-sweep/runs").iterdir()
    before = done.read_bytes()
    typed = [word for key, value in lines.items() for word in ("--set", f"{key}={value}")]
    for _ in range(2):
        herdsim_here("sweep", f"{name}-sweep.toml", "--resume", *typed)
    assert [row["status"] for row in open_sweep(f"{name}-sweep").rows] == ["complete"] * 2
    (new,) = set(done.parent.iterdir()) - {done}
    assert done.read_bytes() == before
    with open_run(new) as run, open_run(f"{name}.h5") as alone:
        # It takes adaptive steps, where the stored `drift` took Euler's.
        assert run.frame("u") == pytest.approx(alone.frame("u"), abs=0.01)
