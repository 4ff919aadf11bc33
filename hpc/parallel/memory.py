"""Refuses a run that cannot fit in memory, before anything is allocated.

Linux would grant the memory and kill the job later, with no word of why.
"""

import socket
from contextlib import suppress
from contextvars import ContextVar
from math import inf
from pathlib import Path
from typing import Any, NamedTuple, Self

import psutil

from hpc.errors import InputError
from hpc.inputs.messages import format_bytes
from hpc.parallel.communicator import Communicator

_budget: ContextVar["MemoryBudget | None"] = ContextVar("memory budget", default=None)

_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class _CgroupNames(NamedTuple):
    """What a version of Linux's control groups calls these."""

    limit: str  # a file
    usage: str  # another
    cached: tuple[str, ...]  # the lines of memory.stat that count caches of files


_V1 = _CgroupNames(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_V2 = _CgroupNames(
    "memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")
)


class MemoryBudget:
    """The memory that this host had before any of several runs began.

    While it is entered, `require_memory` compares with that. What is free later is no guide,
    since it lacks what the other runs have taken of their own shares.
    """

    def __init__(self) -> None:
        self.host, self.room = socket.gethostname(), _available_memory()
        self.asked = 0  # the most bytes that this rank has required since it was last set to 0

    def __enter__(self) -> Self:
        self._token = _budget.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _budget.reset(self._token)

    def __getstate__(self) -> dict[str, Any]:
        """A sweep sends its budget to local workers, each of which enters it anew."""
        return {name: value for name, value in vars(self).items() if name != "_token"}

    def require(self, wanted: float, cause: str, remedy: str, room: float = inf) -> None:
        """Raise InputError if more bytes are `wanted` than the host has, or than `room`."""
        if wanted > (room := min(room, self.room)):
            raise InputError(
                f"{cause} needs {format_bytes(wanted)} of memory on {self.host}, where "
                f"{format_bytes(room)} is available. {remedy}"
            )


def require_memory(comm: Communicator, needed: int, cause: str, remedy: str) -> None:
    """Raise InputError on all ranks if any host cannot hold what its ranks need. `needed` is this
    rank's bytes. The message reads "CAUSE needs 3 GB of memory ... REMEDY"."""
    budget = _budget.get() or MemoryBudget()
    budget.asked = max(budget.asked, needed)
    everywhere = comm.allgather((budget.host, needed))
    with comm.sharing_errors():
        budget.require(sum(each for host, each in everywhere if host == budget.host), cause, remedy)
        budget.require(needed, cause, remedy, room=_address_space())


def _available_memory() -> int:
    """The host's free memory, or the least that a batch job or container around us has left."""
    rooms = [psutil.virtual_memory().available]
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # A limit may be at any level. In a container, the levels above its own are hidden.
            for level in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # v2 writes no limit as "max".
                    folder = Path(f"{_CGROUPS / controllers}{level}")
                    rooms.append(_room_in(folder, _V1 if controllers else _V2))
    return min(rooms)


def _room_in(cgroup: Path, names: _CgroupNames) -> int:
    """Its limit, less what it and those below it use. Cached files count as free, since Linux drops
    them before it kills. Those in /dev/shm cannot be dropped, and are on neither list."""
    limit, used = int((cgroup / names.limit).read_text()), 0
    with suppress(OSError, ValueError):  # A sandbox may show only the limit.
        usage = int((cgroup / names.usage).read_text())
        counts = dict(line.split() for line in (cgroup / "memory.stat").read_text().splitlines())
        used = max(0, usage - sum(int(counts.get(name, 0)) for name in names.cached))
    return max(0, limit - used)


def _address_space() -> float:
    """What `ulimit -v` leaves to this process."""
    import resource  # Not on Windows, where runs are only read.

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return float("inf")
    return max(0, limit - psutil.Process().memory_info().vms)
