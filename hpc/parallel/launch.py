"""Finds out whether a launcher such as mpiexec or srun started this process, and joins the other
ranks if so.

It reads the launchers' environment variables, and does not ask MPI, for two reasons. A process that
runs alone then needs no MPI library. And under a launcher that does not match the library, MPI
would tell every process that it is alone, and all would write the same file. Comparing the two
sizes catches that.
"""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc.errors import InputError
from hpc.parallel.communicator import Communicator

SWITCH = "HERDSIM_MPI"
_SETTINGS = {"": "auto", "auto": "auto", "on": "on", "1": "on", "off": "off", "0": "off"}
_HEAD_START = 3.0  # seconds that rank 0 is given to print an error, before the others exit

_OPEN_MPI = "Open MPI's mpirun"
# Each with its variables for the rank and, if it has one, the size. The innermost launcher comes
# first: mpirun inside a job step passes on SLURM's variables too.
# SLURM_NTASKS is no sign of a launcher, since a plain batch script has it.
_LAUNCHERS = (
    (_OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("mpiexec", "PMI_RANK", "PMI_SIZE"),
    ("mpiexec", "PMI_ID", None),
    ("PALS", "PALS_RANKID", None),
    ("a PMIx launcher", "PMIX_RANK", None),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


@dataclass(frozen=True)
class Launch:
    """What the environment says about how this process was started."""

    launcher: str | None = None
    sign: str = ""  # the variable that shows it, as NAME=VALUE
    size: int = 1
    rank: int = 0
    size_is_known: bool = True  # If not, there are taken to be several until MPI can tell.


def mpi_setting() -> str | None:
    """auto, on or off; None if the variable holds anything else."""
    return _SETTINGS.get(os.environ.get(SWITCH, "").lower())


def detect_launch() -> Launch:
    """From the environment alone. It loads no MPI library."""
    if mpi_setting() == "off":
        return Launch()
    variables = _without_sruns_own()
    for launcher, rank_variable, size_variable in _LAUNCHERS:
        telling = size_variable or rank_variable
        value, rank = variables.get(telling, ""), variables.get(rank_variable, "0")
        if value.isdecimal() and rank.isdecimal() and not (launcher == "srun" and _in_jobs_shell()):
            size = int(value) if size_variable else max(2, int(rank) + 1)
            return Launch(launcher, f"{telling}={value}", size, int(rank), bool(size_variable))
    return Launch()


def _without_sruns_own() -> dict[str, str]:
    """The environment without the variables that srun sets in other launchers' names.

    Those may be left over from an outer job step. Only the SLURM_ ones are sure to describe this
    one.
    """
    variables, own = os.environ, []
    if _pmix_is_sruns():
        own += ["PMIX_RANK"]
    if {"PMI_JOBID", "SLURM_STEP_NUM_TASKS"} <= variables.keys():
        own += ["PALS_RANKID"]
        if "MPI_LOCALNRANKS" not in variables:  # the mark of MPICH's or Intel's mpiexec
            own += ["PMI_SIZE"]
    return {name: value for name, value in variables.items() if name not in own}


def _pmix_is_sruns() -> bool:
    return os.environ.get("PMIX_NAMESPACE", "").startswith("slurm.pmix")


def _in_jobs_shell() -> bool:
    """Whether this is a command of the shell of `srun --pty`, or of a script submitted from one.

    It then has the variables of a step in which no other task runs it. SLURM_PTY_PORT alone
    cannot tell, since steps that are started from such a shell inherit that too.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    import psutil

    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        if any(Path(word).name == "slurm_script" for word in task.cmdline()[:3]):
            return True
        # Only an interactive shell gives each command a process group of its own.
        return bool(task.terminal()) and os.getpgid(task.pid) != os.getpgid(0)
    except (KeyError, ValueError, OSError, psutil.Error):  # A container may hide the task.
        return bool(psutil.Process().terminal())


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


def world_communicator() -> Communicator:
    """All the ranks that the launcher started. Alone, no MPI library is loaded."""
    if not (setting := mpi_setting()):
        raise InputError(f"{SWITCH}={os.environ[SWITCH]} means nothing. Set it to on, off or auto.")
    launch = detect_launch()
    if launch.size == 1 and setting != "on":
        return Communicator()
    mpi = load_mpi()
    if launch.launcher == _OPEN_MPI and "MPICH" in library_name(mpi):
        raise _mismatch(launch, mpi)
    if not mpi.Is_initialized():
        _prepare_environment(launch)
        # Only at this level does a waiting MPICH rank yield its core, which matters greatly
        # when ranks outnumber cores.
        mpi.Init_thread(mpi.THREAD_MULTIPLE)
    size = mpi.COMM_WORLD.size
    if launch.size_is_known:
        met = size == launch.size or (setting == "on" and size > 1)
    else:
        met = size > launch.rank
    if not met:
        raise _mismatch(launch, mpi)
    return Communicator(mpi.COMM_WORLD)


def ranks_of(comm: Any) -> Communicator:
    """The Communicator for a public call's `comm`: an mpi4py communicator, or None for all the
    ranks that the launcher started."""
    if not (comm is None or hasattr(comm, "rank")):
        raise InputError(
            f"comm must be an mpi4py communicator, not a {type(comm).__name__}. To change keys of "
            "a case, use hpc.load_case(case, overrides)."
        )
    return world_communicator() if comm is None else Communicator(comm)


def _prepare_environment(launch: Launch) -> None:
    """Set and remove the variables that would otherwise trouble MPI as it starts."""
    # For shared file pointers, which we never use, these components of Open MPI keep files beside
    # each output. They need locks, and a kill leaves them behind.
    os.environ.setdefault("OMPI_MCA_sharedfp", "^lockedfile,individual")
    # An outer `srun --mpi=pmix` leaves this, and MPICH aborts if it finds two launchers.
    by_pmi2 = launch.launcher == "srun" and os.environ.get("SLURM_MPI_TYPE") == "pmi2"
    if (by_pmi2 or launch.launcher == "mpiexec") and _pmix_is_sruns():
        del os.environ["PMIX_NAMESPACE"]
        os.environ.pop("PMIX_RANK", None)


def say_once(say: Callable[[], None]) -> None:
    """Call `say` on one rank only. It is for a job's final error, which all of its ranks have.

    A launcher may kill all ranks when the first exits, so the others wait until it is said. This
    works even if the error is that the ranks could not meet.
    """
    launch = detect_launch()
    if mpi_setting() == "on" and not launch.launcher:
        with suppress(InputError):
            world_communicator()  # Only MPI knows which rank this is.
    mpi = sys.modules.get("mpi4py.MPI")
    world = mpi.COMM_WORLD if mpi and mpi.Is_initialized() else None
    if world and world.size > 1:
        if world.rank == 0:
            say()
        world.Barrier()
    # If ranks have not met and were told no size, rank 0 cannot know that anything is wrong.
    elif launch.rank == 0 or (launch.rank == 1 and world and not launch.size_is_known):
        say()
    else:
        time.sleep(_HEAD_START)


def _mismatch(launch: Launch, mpi: Any) -> InputError:
    """The error for a launcher that belongs to another MPI library than the one in use."""
    beside_python = Path(sys.executable).with_name("mpiexec")
    remedy = "that library's own mpiexec"
    if launch.launcher == "srun":
        remedy = "`srun --mpi=pmix` for Open MPI or `srun --mpi=pmi2` for MPICH"
    elif beside_python.exists():
        remedy = str(beside_python)
    count = launch.size if launch.size_is_known else "several"
    return InputError(
        f"{launch.launcher} started {count} processes ({launch.sign}), but that launcher does not "
        f"match the MPI library in use, {library_name(mpi)}, so they cannot work together. Launch "
        f"with {remedy}, or set MPI4PY_LIBMPI to the launcher's libmpi. If each process is meant "
        f"to run alone, set {SWITCH}=off."
    )
