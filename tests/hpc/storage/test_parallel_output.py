"""Several ranks on a disk that fails, has no locks, or takes long to copy a file."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from postprocess import open_run
from tests.launching import HERDSIM, as_flags, launch
from tests.runs import assert_same_run, info, run, state

pytestmark = pytest.mark.mpi

# Three ranks split this by columns.
WIDE = {"domain.size": [300, 40], "initial.noise": 0.5, "time.end": 0.08}
WIDE |= {"output.frame_every": 0.01, "domain.spacing": 1, "time.step": 0.01}
SAVING = WIDE | {"output.checkpoint_minutes": 0}
FRAME_BYTES = 2 * 300 * 40 * 8

PREAMBLE = """
import ctypes, json, os, sys
import hpc, hpc.storage.writing.replacing, hpc.storage.writing.whole_rows
from hpc.parallel.launch import world_communicator
comm, keys = world_communicator(), json.loads(sys.argv[1])
hpc.storage.writing.whole_rows.SLAB_CELLS = 1500  # so that a frame takes several exchanges

def set_disk(**settings):
    for name, value in settings.items():
        ctypes.c_long.in_dll(ctypes.CDLL(os.environ["LD_PRELOAD"]), name).value = value

def attempt(path, changes={}, **options):
    try:
        hpc.run(hpc.load_case({"model": "herd"}, keys | changes), path, resume=True, **options)
    except hpc.HerdsimError as error:
        return f"{error.exit_code} {error}"

def report(value):
    everyones = comm.allgather(value)
    if comm.is_root:
        print(json.dumps(everyones), flush=True)
"""


@pytest.fixture(scope="module")
def faulty_disk(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("needs Linux and gcc")
    library = tmp_path_factory.mktemp("disk") / "faulty_disk.so"
    source = Path(__file__).with_name("faulty_disk.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return {"LD_PRELOAD": str(library)}


def reports(script, keys, **options):
    """What each rank gave to each call of `report`."""
    command = [sys.executable, "-c", PREAMBLE + script, json.dumps(keys)]
    return [json.loads(line) for line in launch(command, 3, **options).stdout.splitlines()]


def assert_nothing_is_lost(path, keys):
    """Returns how many frames the file held."""
    with open_run(path) as part, open_run("unbroken.h5") as whole:
        assert part.status != "complete"
        for index in range(frames := len(part.times)):
            assert state(part, index).tobytes() == state(whole, index).tobytes(), (path, index)
    run(keys, path, resume=True)
    assert_same_run(path, "unbroken.h5")
    return frames


FAULTS = [
    (rank, room, late)
    for rank, rooms in {0: [300_000, 1_500_000], 1: [0, 250_000], 2: [123_457, 1_000_000]}.items()
    for room in rooms
    for late in (0, 1)
]
FILLING = f"""
for rank, room, late in {FAULTS}:
    set_disk(room=room if comm.rank == rank else -1, late=late)
    report(attempt(f"{{rank}}-{{room}}-{{late}}.h5"))
    set_disk(room=-1)
    os.fsync(os.open(".", os.O_RDONLY))  # It forgets what was dropped.
"""


def test_a_failed_write_or_sync_on_one_rank_stops_all_and_loses_nothing(faulty_disk):
    endings = reports(FILLING, SAVING, env=faulty_disk)
    run(WIDE, "unbroken.h5")
    kept = []
    for (rank, room, late), messages in zip(FAULTS, endings, strict=True):
        assert len(set(messages)) == 1
        assert messages[0].startswith("1 cannot write") and "quota exceeded" in messages[0]
        kept.append(assert_nothing_is_lost(f"{rank}-{room}-{late}.h5", WIDE))
    assert min(kept) == 0 and max(kept) > 2


@pytest.mark.slow
def test_a_limit_on_file_size_is_reported_once():
    command = [*HERDSIM, "run", "herd-patterns", "-o", "run.h5", "--resume", *as_flags(WIDE)]
    run(WIDE, "unbroken.h5")
    script = f"""
import resource, runpy, sys, hpc.driver.loop
from hpc.parallel.launch import world_communicator
hpc.driver.loop._FRESH_SECONDS = hpc.driver.loop._WORK_PER_COMMIT = 0
if world_communicator().rank:  # The second field passes this during the run.
    resource.setrlimit(resource.RLIMIT_FSIZE, ({7 * FRAME_BYTES},) * 2)
sys.argv = {command[2:]}
runpy.run_module("jobs", run_name="__main__")
"""
    failed = launch([sys.executable, "-c", script], 3, expect=1)
    assert failed.stderr.count("error: cannot write") == 1
    assert "run.h5: File too large." in failed.stderr and "Traceback" not in failed.stderr
    assert assert_nothing_is_lost("run.h5", WIDE) > 0


@pytest.mark.slow
def test_a_file_system_needs_no_locks(faulty_disk):
    # Each library is made to lock as it does on NFS.
    locking = {"ROMIO_FSTYPE_FORCE": "nfs:", "OMPI_MCA_fs_ufs_lock_algorithm": "2"}
    script = "set_disk(no_locks=1)\nreport(attempt('run.h5'))"
    assert reports(script, WIDE, env=faulty_disk | locking) == [[None] * 3]
    run(WIDE, "unbroken.h5")
    assert_same_run("run.h5", "unbroken.h5")


@pytest.mark.slow
def test_open_mpi_keeps_no_files_beside_a_run():
    script = """
from hpc.storage.writing.run_file import RunFile
real, seen = RunFile.commit, set()
RunFile.commit = lambda self: (seen.update(os.listdir()), real(self))
attempt("run.h5")
report(sorted(seen))
"""
    # Ranks on several nodes would get this component.
    env = {"OMPI_MCA_sharedfp_lockedfile_priority": "99"}
    assert reports(script, WIDE, env=env) == [[["run.h5", "run.h5.lock"]] * 3]


COPYING = """
import signal
from hpc.storage.writing.raw import RawFile
hpc.storage.writing.replacing._STRETCH_BYTES = 16384
real, copied, signalling = RawFile.copy_from, [], False

def copy_from(self, *arguments):
    copied.append(len(arguments[-1]))
    if signalling and comm.rank == 2:
        signal.raise_signal(signal.SIGUSR1)
    real(self, *arguments)

RawFile.copy_from = copy_from
attempt("run.h5", {"time.end": 0.06})
for signalling in (True, False):
    copied.clear()
    report([attempt("run.h5"), sum(copied), sorted(os.listdir())])
"""


@pytest.mark.slow
def test_ranks_share_a_copy_and_any_can_pause_it():
    paused, finished = reports(COPYING, WIDE)
    for message, copied, _ in paused:
        assert message.startswith("75 paused while resizing")
        assert copied <= 5 * 16384
    assert paused[0][2] == ["run.h5"]
    shares = [copied for _, copied, _ in finished]
    assert sum(shares) > 7 * FRAME_BYTES and min(shares) > 0.3 * sum(shares)
    run(WIDE, "unbroken.h5")
    assert_same_run("run.h5", "unbroken.h5")
    assert info("run.h5")["ranks"] == 3
