"""The memory that is available, from mock files of Linux's control groups."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from hpc import InputError
from hpc.parallel import memory
from hpc.parallel.communicator import Communicator

HOST = 1000
UNLIMITED = {1: 9223372036854771712, 2: "max"}


@pytest.fixture(params=[1, 2], ids=["v1", "v2"])
def version(request, monkeypatch):
    """This process is in the group /job/step, on a host with HOST bytes free."""
    lines = {1: "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/\n", 2: "0::/job/step\n"}
    Path("own").write_text(lines[request.param])
    monkeypatch.setattr(memory, "_OWN_CGROUPS", Path("own"))
    monkeypatch.setattr(memory, "_CGROUPS", Path("cgroup").absolute())
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=HOST))
    return request.param


def make_group(version, name, limit=None, arrays=0, active=0, inactive=0, shared=0):
    """Linux counts files in /dev/shm as cache, but lists them with the anonymous pages."""
    cache, limit = active + inactive + shared, limit or UNLIMITED[version]
    lists = {"active_anon": arrays + shared, "active_file": active, "inactive_file": inactive}
    if version == 1:  # Only the totals include the groups below.
        totals = {"cache": cache, "rss": arrays, "shmem": shared} | lists
        stat = dict.fromkeys(totals, 0) | {f"total_{key}": n for key, n in totals.items()}
        files = {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": arrays + cache}
    else:
        stat = {"anon": arrays, "file": cache, "shmem": shared} | lists
        files = {"memory.max": limit, "memory.current": arrays + cache}
    files["memory.stat"] = "\n".join(f"{key} {count}" for key, count in stat.items())
    (folder := Path("cgroup", "memory" * (version == 1), name)).mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        (folder / file).write_text(f"{text}\n")
    return folder


@pytest.mark.parametrize(
    ("groups", "room"),
    [
        ({}, HOST),
        ({"job/step": {"arrays": 300}}, HOST),
        ({"job/step": {"limit": 5000, "arrays": 300}}, HOST),
        ({"job/step": {"limit": 800, "arrays": 300}}, 500),
        ({"job/step": {"limit": 800, "arrays": 300, "active": 200, "inactive": 300}}, 500),
        ({"job/step": {"limit": 800, "arrays": 300, "inactive": 300, "shared": 200}}, 300),
        ({"job/step": {"limit": 800, "arrays": 801}}, 0),
        ({"job": {"limit": 900, "arrays": 700}, "job/step": {"limit": 600, "arrays": 100}}, 200),
        ({"job": {"limit": 900, "arrays": 200}, "job/step": {"limit": 600, "arrays": 100}}, 500),
        ({"job": {"limit": 900, "arrays": 200}, "job/step": {"arrays": 100}}, 700),
        ({"": {"limit": 400, "arrays": 150}}, 250),  # A container sees its own group as the root.
        ({"job/other": {"limit": 10}, "other": {"limit": 10}}, HOST),
    ],
)
def test_the_room_is_the_least_that_any_group_around_us_has_left(version, groups, room):
    for name, group in groups.items():
        make_group(version, name, **group)
    assert memory.MemoryBudget().room == room


def test_a_limit_counts_where_the_usage_is_hidden(version):
    (make_group(version, "job", limit=800, arrays=300) / "memory.stat").unlink()
    assert memory.MemoryBudget().room == 800


def test_a_system_with_no_groups_has_the_memory_of_its_host(version):
    Path("own").unlink()
    assert memory.MemoryBudget().room == HOST


def test_a_need_within_the_limit_is_refused_if_too_much_is_in_use(version):
    make_group(version, "job", limit=800, arrays=300)
    memory.require_memory(Communicator(), 500, "this", "")
    with pytest.raises(InputError, match="this needs 501"):
        memory.require_memory(Communicator(), 501, "this", "")
