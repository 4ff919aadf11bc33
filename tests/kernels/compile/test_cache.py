"""No state of the cache stops a run or changes its result, and a filled one saves the compiling."""

import itertools
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from kernels.compile import cache
from kernels.compile.decorators import kernel
from postprocess import open_run
from tests.launching import ROOT, herdsim
from tests.runs import state

DAMAGES = {
    "emptied": lambda stored: b"",
    "truncated": lambda stored: stored[: len(stored) // 2],
    "zeroed": lambda stored: stored[:500] + bytes(200) + stored[700:],
}


@pytest.fixture
def use_cache(monkeypatch, tmp_path):
    def use(folder):
        monkeypatch.setenv("HERDSIM_CACHE_DIR", str(tmp_path / folder))
        cache.cache_directories.cache_clear()

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "own"))
    use("cache")
    yield use
    cache.cache_directories.cache_clear()


@pytest.fixture
def doubled(tmp_path):
    Path("model.py").write_text("def doubled(x):\n    return max(x, 0) * 2\n")
    return runpy.run_path(str(tmp_path / "model.py"), run_name=__name__)["doubled"]


def is_loaded(function, value):
    """Calls it as a new process would."""
    compiled = kernel(function)
    assert compiled(value) == 2 * value
    return bool(compiled.stats.cache_hits)


def entries(folder):
    return [path for path in Path(folder).rglob("*") if path.is_file()]


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
def test_a_damaged_entry_is_compiled_again_and_mended(use_cache, doubled, damage):
    assert not is_loaded(doubled, 1.5)
    (entry,) = entries("cache")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_loaded(doubled, 1.5), is_loaded(doubled, 1.5)] == [False, True]


def test_a_kernel_is_never_given_the_code_for_other_types(use_cache, doubled):
    assert not is_loaded(doubled, 1)
    (for_integers,) = entries("cache")
    assert not is_loaded(doubled, 0.25)
    (for_floats,) = set(entries("cache")) - {for_integers}
    shutil.copy(for_integers, for_floats)
    assert [is_loaded(doubled, 0.25), is_loaded(doubled, 1)] == [False, True]


def test_jobs_that_compile_at_once_do_not_get_each_others_code(use_cache, doubled, monkeypatch):
    """The second compiles and stores while the first is about to rename its file."""
    rename = Path.replace

    def overtaken(draft, target):
        monkeypatch.setattr(Path, "replace", rename)
        assert not is_loaded(doubled, 0.25)
        rename(draft, target)

    monkeypatch.setattr(Path, "replace", overtaken)
    assert not is_loaded(doubled, 1)
    assert is_loaded(doubled, 0.25) and is_loaded(doubled, 1)


def test_a_cache_that_is_a_file_is_done_without(use_cache, doubled):
    Path("cache").touch()
    assert [is_loaded(doubled, 1), is_loaded(doubled, 1)] == [False, False]


def test_a_read_only_cache_is_read_and_the_users_own_takes_the_rest(
    use_cache, doubled, monkeypatch
):
    is_loaded(doubled, 1)
    prepared = entries("cache")
    monkeypatch.setattr(os, "access", lambda *_: False)  # File modes do not bind root.
    use_cache("cache")
    assert [is_loaded(doubled, value) for value in (1, 0.25, 0.25)] == [True, False, True]
    assert entries("cache") == prepared and len(entries("own")) == 1


def test_each_vector_width_has_its_own_code(use_cache, doubled, monkeypatch):
    is_loaded(doubled, 1)
    monkeypatch.setattr(cache, "WIDTH", cache.WIDTH // 2)
    use_cache("cache")
    assert not is_loaded(doubled, 1)


def test_a_full_disk_leaves_no_half_written_file(tmp_path):
    script = (
        "import resource, numpy; from kernels.compile import exact_sums as sums;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000));"
        "assert sums.take_sum(numpy.zeros(sums.DIGITS, int)) == 0"
    )
    env = os.environ | {"HERDSIM_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-B", "-c", script], env=env, cwd=ROOT, check=True)
    assert Path("cache").exists() and not entries("cache")


def test_a_users_own_numba_functions_are_left_alone(use_cache, doubled):
    is_loaded(doubled, 1.5)
    assert numba.njit(doubled)(1.5) == 3
    assert numba.cfunc("float64(float64)")(doubled).ctypes(1.5) == 3
    assert len(entries("cache")) == 1


@pytest.mark.slow
def test_a_second_start_compiles_nothing_and_a_ruined_cache_changes_no_result(tmp_path):
    def run(case):
        herdsim("run", case, "--overwrite", env={"HERDSIM_CACHE_DIR": str(tmp_path / "cache")})
        with open_run(f"{case}.h5") as opened:
            return state(opened).tobytes(), {e: e.stat().st_mtime_ns for e in entries("cache")}

    result, written = run("herd-prey-only")
    assert written and run("herd-extinction")[1] == written
    for entry, damage in zip(written, itertools.cycle(DAMAGES.values())):
        entry.write_bytes(damage(entry.read_bytes()))
    assert run("herd-prey-only")[0] == result
