"""Ranks find each other under any launcher. tests/jobs/slurm/test_slurm.py has a real srun."""

import os
import sys

import pytest

from hpc.parallel.launch import detect_launch
from tests.launching import HERDSIM, herdsim, herdsim_here, launch, mpiexec
from tests.runs import info

HAS_MPICH = os.path.exists(f"{sys.prefix}/bin/mpiexec")
STEP = "SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1 SLURM_PTY_PORT=4000"
OUTER_PMI2 = "PMI_JOBID=1.0 PMI_SIZE=4 PMI_RANK=0"


@pytest.mark.parametrize(
    ("variables", "launcher", "rank", "size"),
    [
        ("SLURM_NTASKS=8 SLURM_PROCID=0", None, 0, 1),
        ("PMI_PORT=node:4000 PMI_ID=2", "mpiexec", 2, None),
        ("PALS_RANKID=0 PMI_RANK=0", "PALS", 0, None),
        ("PMIX_RANK=5", "a PMIx launcher", 5, None),
        (f"{STEP} PMIX_RANK=3 PMIX_NAMESPACE=prterun-1", "a PMIx launcher", 3, None),
        (f"{STEP} PMIX_RANK=1 PMIX_NAMESPACE=slurm.pmix.1.2", "srun", 1, 2),
        (f"{STEP} {OUTER_PMI2}", "srun", 1, 2),
        (f"{STEP} PMI_JOBID=1 PALS_RANKID=1", "srun", 1, 2),
        (f"{STEP} {OUTER_PMI2} MPI_LOCALNRANKS=4", "mpiexec", 0, 4),
        (f"{STEP} PMI_SIZE=8 PMI_RANK=7", "mpiexec", 7, 8),
        (f"{STEP} HERDSIM_MPI=off", None, 0, 1),
    ],
)
def test_the_innermost_launcher_counts(monkeypatch, variables, launcher, rank, size):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    found = detect_launch()
    assert (found.launcher, found.rank) == (launcher, rank)
    assert found.size == size if size else found.size > 1 and not found.size_is_known


def test_a_setting_that_means_nothing_is_refused(monkeypatch):
    monkeypatch.setenv("HERDSIM_MPI", "maybe")
    assert "on, off or auto" in herdsim_here("run", "herd-prey-only", expect=2).stderr


def test_with_mpi_off_a_launchers_process_runs_alone(monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "4")
    monkeypatch.setenv("HERDSIM_MPI", "off")
    herdsim_here("run", "herd-prey-only", "-o", "run.h5")
    assert info("run.h5")["ranks"] == 1


def without_a_size(*arguments):
    """Three real ranks that are told only their numbers: by a port, or by plain PMIx."""
    if HAS_MPICH:
        return [mpiexec(), "-pmi-port", "-n", 3, *HERDSIM, *arguments]
    return [mpiexec(), "-n", 3, "env", "-u", "OMPI_COMM_WORLD_SIZE", *HERDSIM, *arguments]


@pytest.mark.slow
@pytest.mark.mpi
def test_ranks_that_are_told_no_size_work_together():
    assert launch(without_a_size("run", "herd-prey-only", "-o", "run.h5")).stdout.count("BCC") == 1
    assert info("run.h5")["ranks"] == 3
    assert launch(without_a_size("run", "--reusme"), expect=2).stderr.count("error:") == 1


@pytest.mark.slow
@pytest.mark.mpi
def test_ranks_that_are_told_no_size_and_do_not_meet_are_refused():
    ranks = [launch([*HERDSIM, "doctor"], env={"PALS_RANKID": n}, expect=2) for n in "12"]
    assert [rank.stderr.count("PALS started several processes") for rank in ranks] == [1, 0]


UNKNOWN_LAUNCHER = """
import hpc.parallel.launch, jobs.cli
hpc.parallel.launch._LAUNCHERS = ()
jobs.cli.main()
"""


@pytest.mark.slow
@pytest.mark.mpi
def test_with_mpi_on_any_launcher_will_do():
    command, env = [sys.executable, "-c", UNKNOWN_LAUNCHER], {"HERDSIM_MPI": "on"}
    report = " ".join(launch([*command, "doctor"], ranks=2, env=env).stdout.split())
    assert report.count("2 on 1 host") == 1
    assert "HERDSIM_MPI on" in report and "launcher none found" in report
    assert launch([*command, "--reusme"], ranks=2, env=env, expect=2).stderr.count("error:") == 1


@pytest.mark.slow
@pytest.mark.mpi
def test_a_launcher_whose_ranks_do_not_meet_is_refused(tmp_path):
    env = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    result = herdsim("run", "herd-prey-only", env=env, expect=2)
    assert "SLURM_STEP_NUM_TASKS=4" in result.stderr and "MPI4PY_LIBMPI" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.mpi
def test_open_mpis_launcher_with_the_mpich_wheel_is_refused(tmp_path):
    if not (
        os.path.exists("/usr/bin/mpirun.openmpi") and os.path.exists(f"{sys.prefix}/bin/mpiexec")
    ):
        pytest.skip("needs both the mpich wheel and Debian's Open MPI")
    result = launch(
        ["/usr/bin/mpirun.openmpi", "-n", 2, *HERDSIM, "run", "herd-prey-only"], expect=2
    )
    assert result.stderr.count("does not match the MPI library in use, MPICH") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.mpi
def test_doctor_counts_the_ranks():
    assert herdsim("doctor", ranks=2).stdout.count("2 on 1 host") == 1
