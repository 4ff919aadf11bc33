"""Starts herdsim as a user would, alone or under this environment's MPI launcher."""

import io
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import psutil

from hpc.driver.pausing import SIGNALS
from jobs.cli import obey

ROOT = Path(__file__).parents[1]
HERDSIM = [sys.executable, "-m", "jobs"]
TIMEOUT = 120

OPEN_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_btl": "self,vader",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def mpiexec():
    beside_python = Path(sys.executable).with_name("mpiexec")
    return str(beside_python) if beside_python.exists() else shutil.which("mpiexec")


def as_flags(overrides):
    return [part for key, value in overrides.items() for part in ("--set", f"{key}={value}")]


def kill_tree(process):
    """SIGKILL for a launcher and all its ranks, which may have process groups of their own."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        for member in [*reversed(parent.children(recursive=True)), parent]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


@contextmanager
def started(command, ranks=1, env=None, **options):
    launcher = [mpiexec(), "-n", str(ranks)] if ranks > 1 else []
    with subprocess.Popen(
        [*launcher, *map(str, command)],
        env=os.environ | OPEN_MPI_SETTINGS | {"PYTHONPATH": str(ROOT)} | (env or {}),
        text=True,
        stdin=subprocess.DEVNULL,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_tree(process)


def launch(command, ranks=1, expect=0, timeout=TIMEOUT, **options):
    with started(command, ranks, **options) as process:
        stdout, stderr = process.communicate(timeout=timeout)
    assert expect in (None, process.returncode), f"exit {process.returncode}\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


def herdsim(*arguments, **options):
    return launch([*HERDSIM, *arguments], **options)


def herdsim_here(*arguments, expect=0):
    """The same in this process, which saves the imports. It is for commands on one rank."""
    handlers = {number: signal.getsignal(number) for number in SIGNALS}
    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        try:
            obey([str(argument) for argument in arguments])
        except SystemExit as end:
            code = end.code or 0
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
    assert code == expect, f"exit {code}\n{stdout.getvalue()}\n{stderr.getvalue()}"
    return subprocess.CompletedProcess(arguments, code, stdout.getvalue(), stderr.getvalue())
