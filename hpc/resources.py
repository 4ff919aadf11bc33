"""Refuses, before anything is allocated or written, what cannot fit in memory or on disk."""

import os
import resource
import shutil
import socket
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from hpc.errors import InputError
from hpc.parallel.team import Team


def require_memory(team: Team, needed: int, cause: str, remedy: str) -> None:
    """`needed` is this rank's bytes; ranks on one host add up."""
    host = socket.gethostname()
    by_host: Counter[str] = Counter()
    for other_host, other_needed in team.gather((host, needed)):
        by_host[other_host] += other_needed
    with team.together():
        for wanted, room in ((by_host[host], _available_memory()), (needed, _address_space())):
            if wanted > room:
                raise InputError(
                    f"{cause} needs {format_bytes(wanted)} of memory on {host}, where "
                    f"{format_bytes(room)} is available. {remedy}"
                )


def require_disk(path: Path, needed: int, reclaimed: int, cause: str, remedy: str) -> None:
    folder = next(parent for parent in path.parents if os.path.exists(parent))
    free = shutil.disk_usage(folder).free + reclaimed
    if needed > free:
        raise InputError(
            f"{cause} needs {format_bytes(needed)} of disk, and {folder} has {format_bytes(free)} "
            f"free. {remedy}"
        )


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def _available_memory() -> int:
    """The host's free memory, or the lowest limit of a batch job or container around us."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            for level in (Path(group), *Path(group).parents) if name else ():
                with suppress(OSError, ValueError):
                    limit = Path(f"/sys/fs/cgroup/{controller}{level}/{name}").read_text()
                    limits.append(int(limit))
    return min(limits)


def _address_space() -> float:
    """What `ulimit -v` leaves to this process."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return float("inf")
    return max(0, limit - psutil.Process().memory_info().vms)
