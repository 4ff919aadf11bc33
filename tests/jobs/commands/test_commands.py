import json
import sys
from pathlib import Path

import pytest

import hpc
from hpc.case.bundled import bundled_cases
from tests.launching import herdsim, herdsim_here, launch


def test_run_info_and_plot():
    result = herdsim("run", "herd-prey-only", "--set", "time.stop_when_settled=true")
    assert (
        result.stdout == "herd-prey-only.h5: complete at t = 62, outcome BCC, settled at t = 57\n"
    )
    facts = json.loads(herdsim("info", "herd-prey-only.h5", "--json").stdout)
    assert (facts["model"], facts["status"], facts["time"], facts["ranks"]) == (
        "herd",
        "complete",
        62,
        1,
    )
    assert (facts["outcome"], facts["settling_time"]) == ("BCC", 57)
    assert list(facts["timing"]) == ["setup", "compile", "compute", "exchange", "output"]
    assert "theta = 15.3" in herdsim("info", "herd-prey-only.h5").stdout
    assert herdsim("plot", "herd-prey-only.h5").stdout == "herd-prey-only.png\n"
    assert Path("herd-prey-only.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("run nowhere.toml", 2, "neither a file nor a bundled case"),
        ("run herd-2d --set time.step=1", 2, "diffusion limit"),
        ("run herd-2d --walltime 90", 2, "HH:MM:SS"),
        ("run herd-patterns --set parameters.mu=500 --set time.step=0.01", 3, "diverged"),
        ("run herd-patterns --walltime 00:00:00", 75, "paused at t = 0"),
        ("info nowhere.h5", 2, "No such file"),
        ("cases herd-3d", 2, "Did you mean herd-2d?"),
        ("rnu", 2, "No such command"),
    ],
)
def test_failures_get_one_line_and_their_exit_code(arguments, code, message):
    result = herdsim(*arguments.split(), expect=code)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)


def test_a_printed_case_is_the_bundled_one():
    assert [line.split()[0] for line in herdsim("cases").stdout.splitlines()] == list(
        bundled_cases()
    )
    Path("mine.toml").write_text(herdsim("cases", "herd-2d").stdout)
    assert hpc.load_case("mine.toml") == hpc.load_case("herd-2d")


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled_cases())
def test_every_bundled_case_starts(name):
    brief = {} if name.startswith("habitat") else {"time.end": 2}
    brief |= {"initial.prey": 3000} if name == "swarm-million" else {}
    assert hpc.run(hpc.load_case(name, brief), "run.h5").status == "complete"


def test_alone_no_mpi_library_is_loaded():
    script = "import hpc, sys; hpc.run('herd-prey-only', 'run.h5'); print(sorted(sys.modules))"
    modules = launch([sys.executable, "-c", script], env={"SLURM_NTASKS": "8"}).stdout
    assert "numba" in modules and "mpi4py" not in modules and "matplotlib" not in modules


def test_without_an_mpi_library_only_ranks_are_refused():
    missing = {"MPI4PY_LIBMPI": "/nowhere/libmpi.so"}
    assert "one rank work without it" in herdsim("doctor", env=missing).stdout
    assert (
        "pip install mpich"
        in herdsim("run", "herd-2d", env=missing | {"PMI_SIZE": "2"}, expect=2).stderr
    )


def test_an_export_says_if_its_frame_is_at_another_time():
    herdsim_here("run", "herd-patterns", "--set", "time.end=10")
    export = "export", "herd-patterns.h5", "--overwrite", "--time"
    assert "nearest, at t = 4" in herdsim_here(*export, 4.3).stderr
    assert not herdsim_here(*export, 4).stderr


def test_an_equilibrium_on_which_waves_grow_is_not_just_called_stable():
    for c, is_said in ((4, True), (3, False)):
        said = herdsim_here("analyze", "keller-segel", "--set", f"parameters.c={c}").stdout
        assert ("stable, but unstable to waves" in said) == is_said
