"""`herdsim doctor`: reports the libraries, the launcher and the CPU, to check an installation."""

import platform
import socket
import sys
from importlib.metadata import version

import click

import hpc


@click.command()
def doctor() -> None:
    """Show what MPI, HDF5 and CPU features are in use. Under a launcher, also test the ranks.

    \b
    Example:
      mpiexec -n 2 herdsim doctor
    """

    with hpc.world_communicator() as comm:
        hosts = comm.allgather(socket.gethostname())
        if comm.is_root:
            rows = _software() | hpc.describe_mpi()
            rows["ranks"] = f"{comm.size} on {len(set(hosts))} host(s)"
            for label, text in (rows | _output() | _cpu()).items():
                click.echo(f"{label:16}{text}")


def _software() -> dict[str, str]:
    libraries = ("numpy", "numba", "h5py", "mpi4py")
    return {
        "herdsim": version("herdsim"),
        "Python": f"{platform.python_version()} at {sys.executable}",
        "libraries": ", ".join(f"{name} {version(name)}" for name in libraries),
    }


def _output() -> dict[str, str]:
    import h5py

    build = "parallel" if h5py.get_config().mpi else "serial"
    return {"HDF5": f"{h5py.version.hdf5_version}, {build}; ranks write by MPI-IO"}


def _cpu() -> dict[str, str]:
    from llvmlite.binding import get_host_cpu_features, get_host_cpu_name

    from kernels.compile.cache import cache_directories
    from kernels.compile.lanes import WIDTH

    features = get_host_cpu_features()
    present = [
        name for name in ("avx", "avx2", "fma", "avx512f", "neon", "sve") if features.get(name)
    ]
    return {
        "CPU": f"{get_host_cpu_name()} ({', '.join(present)}), {WIDTH} values per vector",
        "compiled code": ", ".join(map(str, cache_directories())) or "not kept",
    }
