"""Finds out whether a launcher started this process, and joins the other ranks if so."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc.errors import InputError
from hpc.parallel.team import Team

_OPEN_MPI = "Open MPI's mpirun"
# The innermost launcher comes first: mpirun inside a job step passes on SLURM's variables too.
# SLURM_NTASKS is no sign of a launcher, since a plain batch script has it.
_LAUNCHERS = (
    (_OPEN_MPI, "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("mpiexec or srun", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


@dataclass(frozen=True)
class Launch:
    """What the environment says about how this process was started."""

    launcher: str | None = None
    variable: str | None = None
    size: int = 1
    rank: int = 0


def detect_launch() -> Launch:
    for launcher, size_variable, rank_variable in _LAUNCHERS:
        size, rank = os.environ.get(size_variable, ""), os.environ.get(rank_variable, "0")
        interactive_shell = launcher == "srun" and "SLURM_PTY_PORT" in os.environ
        if size.isdecimal() and rank.isdecimal() and not interactive_shell:
            return Launch(launcher, size_variable, int(size), int(rank))
    return Launch()


def load_mpi() -> Any:
    """mpi4py's MPI module, not yet initialised: under the wrong launcher, that would abort."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "no MPI library could be loaded. On a cluster, load your site's MPI module; "
            "elsewhere, `pip install mpich`."
        ) from error
    return MPI


def library_name(mpi: Any) -> str:
    vendor, version = mpi.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


def world_team() -> Team:
    """All the ranks that the launcher started. Alone, no MPI library is loaded."""
    launch = detect_launch()
    if launch.size == 1:
        return Team()
    mpi = load_mpi()
    if launch.launcher == _OPEN_MPI and "MPICH" in library_name(mpi):
        raise _mismatch(launch, mpi)
    if not mpi.Is_initialized():
        # Only at this level does a waiting MPICH rank yield its core, which matters greatly
        # when ranks outnumber cores.
        mpi.Init_thread(mpi.THREAD_MULTIPLE)
    if mpi.COMM_WORLD.size != launch.size:
        raise _mismatch(launch, mpi)
    return Team(mpi.COMM_WORLD)


def _mismatch(launch: Launch, mpi: Any) -> InputError:
    beside_python = Path(sys.executable).with_name("mpiexec")
    remedy = "that library's own mpiexec"
    if launch.launcher != _OPEN_MPI and "SLURM_STEP_ID" in os.environ:
        remedy = "`srun --mpi=pmix` for Open MPI or `srun --mpi=pmi2` for MPICH"
    elif beside_python.exists():
        remedy = str(beside_python)
    return InputError(
        f"{launch.launcher} started {launch.size} processes ({launch.variable}={launch.size}), but "
        f"that launcher does not match the MPI library in use, {library_name(mpi)}, so they cannot "
        f"work together. Launch with {remedy}, or set MPI4PY_LIBMPI to the launcher's libmpi."
    )
