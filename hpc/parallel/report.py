"""Which MPI library and launcher are in use, for `herdsim doctor`."""

import shutil
import subprocess
import sys
from pathlib import Path

from hpc.errors import InputError
from hpc.parallel.launch import SWITCH, detect_launch, library_name, load_mpi, mpi_setting


def describe_mpi() -> dict[str, str]:
    """Lines of the report, by label."""
    return _library() | _launch()


def _library() -> dict[str, str]:
    """The MPI library, and whether the mpiexec on PATH belongs to it."""
    try:
        library = library_name(load_mpi())
    except InputError as error:
        return {"MPI": f"{error} Runs on one rank work without it."}
    if not (launcher := shutil.which("mpiexec")):
        advice = "none on PATH"
    else:
        try:
            banner = subprocess.run(
                [launcher, "--version"], capture_output=True, text=True, timeout=20
            ).stdout
        except (OSError, subprocess.TimeoutExpired):
            return {"MPI": library, "mpiexec": f"{launcher}, which does not answer"}
        of_open_mpi = "open-mpi" in banner.lower() or "open mpi" in banner.lower()
        if of_open_mpi == library.startswith("Open MPI"):
            return {"MPI": library, "mpiexec": launcher}
        advice = f"{launcher} does NOT match the library"
    if (beside_python := Path(sys.executable).with_name("mpiexec")).exists():
        advice += f"; activate the environment, or use {beside_python}"
    return {"MPI": library, "mpiexec": advice}


def _launch() -> dict[str, str]:
    """The setting of HERDSIM_MPI, and the launcher that started this process."""
    launch, setting = detect_launch(), mpi_setting()
    meaning = {"on": "MPI is always started", "off": "each process runs alone"}
    found = f"{launch.launcher} ({launch.sign})" if launch.launcher else "none found"
    return {
        SWITCH: f"{setting}: {meaning.get(str(setting), 'MPI is started under a launcher')}",
        "launcher": "not looked for" if setting == "off" else found,
    }
