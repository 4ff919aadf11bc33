"""On a real one-node SLURM, which `make test-slurm` puts in a network of its own."""

import os
import pty
import shlex
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.hpc.sweep.test_sweeps import assert_each_run_is_as_alone
from tests.launching import HERDSIM, OPEN_MPI_SETTINGS, ROOT, as_flags, herdsim, kill_tree, mpiexec
from tests.runs import assert_same_run, info, run

pytestmark = [pytest.mark.slurm, pytest.mark.timeout(600)]

PLUGIN = "pmi2" if Path(sys.executable).with_name("mpiexec").exists() else "pmix"
SRUN = f"srun --mpi={PLUGIN}"

CONFIGURATION = """
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={0}/munge.sock,cred_expire=10
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool
SlurmctldPidFile={0}/ctld.pid
SlurmdPidFile={0}/d.pid
SlurmctldLogFile={0}/ctld.log
SlurmdLogFile={0}/d.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
LaunchParameters=use_interactive_step
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=32
PartitionName=debug Nodes=localhost Default=YES State=UP
"""

# Until it is requeued, a job crawls, so that it meets its time limit on a machine of any speed.
CRAWL = """
import os, time
if os.environ.get("SLURM_STEP_ID") and not os.environ.get("SLURM_RESTART_COUNT"):
    from hpc.driver.pausing import PauseRequest
    real = PauseRequest.made
    PauseRequest.made = lambda self, now: time.sleep(0.5) or real(self, now)
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout


def wait_for(condition, seconds):
    give_up = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < give_up, [path.read_text() for path in Path().glob("*.log")]
        time.sleep(0.5)


@pytest.fixture
def slurm(monkeypatch):
    assert [name for _, name in socket.if_nameindex() if name == "lo" or _is_up(name)] == ["lo"], (
        "use make test-slurm"
    )
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory())
        os.chmod(folder, 0o755)
        Path(folder, "slurm.conf").write_text(CONFIGURATION.format(folder))
        Path(folder, "munge.key").write_bytes(os.urandom(128))
        Path(folder, "munge.key").chmod(0o600)
        monkeypatch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        monkeypatch.setenv("PYTHONPATH", str(ROOT))
        # MPICH names its shared memory after the job, and cannot start on what a killed one left.
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/dev/shm"], check=True)
        stack.callback(output_of, "umount", "--lazy", "/dev/shm")
        for name, value in (OPEN_MPI_SETTINGS | {"OMPI_MCA_oob_tcp_if_include": "lo"}).items():
            monkeypatch.setenv(name, value)
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "log", "seed")]
        for daemon in (
            ["munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files],
            ["slurmctld", "-D"],
            ["slurmd", "-D", "-N", "localhost"],
        ):
            process = stack.enter_context(
                subprocess.Popen(daemon, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.terminate)
            wait_for(Path(folder, "munge.sock").exists, 20)
        wait_for(lambda: "idle" in output_of("sinfo"), 60)
        stack.callback(output_of, "scancel", "--partition=debug")
        yield


def _is_up(interface):
    return "UP" in output_of("ip", "link", "show", interface).split(">")[0]


def test_jobs_are_signalled_requeued_and_finished(slurm):
    Path("slow").mkdir()
    Path("slow/sitecustomize.py").write_text(CRAWL)
    # Like Intel's mpirun, a shell script that would die of USR1.
    tidy = '[ -z "$SLURM_RESTART_COUNT" ] || rm -f /dev/shm/mpich_shm_*'
    Path("wrapper").write_text(f'#!/bin/sh\n{tidy}\n{SRUN} "$@"\nexit $?\n')
    Path("wrapper").chmod(0o755)
    for name, launcher in (("site", SRUN), ("wrapped", "./wrapper")):
        Path(f"{name}.toml").write_text(
            f'launcher = "{launcher}"\nsetup = ["export PYTHONPATH=$PWD/slow:$PYTHONPATH"]'
        )
    job = ["--time", "00:02:00", "--notice", "60"]
    keys = {"time.end": 600, "time.step": 0.01, "initial.noise": 0.1, "output.frame_every": 2}
    keys["domain.spacing"] = 1  # as in the bundled case, for the runs that it is compared with
    swept = keys | {"sweep.seed": [1, 2, 3]}
    herdsim(
        "submit",
        "herd-patterns",
        "-o",
        "it's $a run.h5",
        "--tasks-per-node",
        2,
        "--profile",
        "wrapped.toml",
        *job,
        *as_flags(keys),
    )
    array = ["--array", 2, "--profile", "site.toml"]
    herdsim("submit", "herd-patterns", "-o", "out", *array, *job, *as_flags(swept))
    herdsim(
        "submit",
        "herd-patterns",
        "-o",
        "study",
        "--scaling",
        "1,2",
        "--tasks-per-node",
        2,
        "--profile",
        "site.toml",
        "--set",
        "time.end=1",
    )
    wait_for(lambda: not output_of("squeue", "--noheader"), 500)

    logs = sorted(path.read_text() for path in Path().glob("*.log"))
    assert sorted(log.count("paused") for log in logs) == [0, 1, 1, 1], logs
    assert info("it's $a run.h5")["ranks"] == 2
    run(keys, "unbroken.h5")
    assert_same_run("it's $a run.h5", "unbroken.h5")
    assert Path("out/summary.csv").read_text().count(",complete,") == 3
    assert_each_run_is_as_alone(swept)
    assert Path("study/scaling.csv").read_text().count("measured") == 2, logs


def typed_into(shell, commands):
    """What each command printed, when typed at the prompt of an interactive shell."""
    keyboard, terminal = pty.openpty()
    lines = [f"{command} >{index}.out 2>&1 </dev/null" for index, command in enumerate(commands)]
    Path(".bashrc").write_text("PS1='$(touch prompted)'")
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    env = os.environ | {"HOME": os.getcwd(), "SHELL": "/bin/bash"}
    with subprocess.Popen(["setsid", "--ctty", *shell.split()], env=env, **streams) as process:
        try:
            wait_for(Path("prompted").exists, 60)
            os.write(keyboard, "; ".join([*lines, "exit\n"]).encode())
            process.wait(120)
        finally:
            kill_tree(process)
            os.close(keyboard)
            os.close(terminal)
    return [Path(f"{index}.out").read_text() for index in range(len(commands))]


@pytest.mark.parametrize(
    "shell",
    ["salloc -n 4", *(f"srun -n 4 --mpi={plugin} --pty bash" for plugin in ("pmi2", "pmix"))],
)
def test_in_an_interactive_shell_only_a_launcher_makes_ranks(slurm, shell):
    doctor = shlex.join([*HERDSIM, "doctor"])
    expected = {
        doctor: 1,
        f"{SRUN} --overlap -n 2 {doctor}": 2,
        f"{SRUN} --overlap -n 2 timeout 100 sh -c '{doctor}; true'": 2,
        f"{mpiexec()} {'-launcher fork' * (PLUGIN == 'pmi2')} -n 4 {doctor}": 4,
        f"(sbatch --wait --quiet -o batch --wrap '{doctor}'; cat batch)": 1,
    }
    for (command, ranks), printed in zip(
        expected.items(), typed_into(shell, expected), strict=True
    ):
        assert printed.count("on 1 host") == printed.count(f" {ranks} on 1 host") == 1, (
            command,
            printed,
        )
