import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from hpc import InputError
from jobs.cli import herdsim
from jobs.slurm.scripts import TEMPLATES
from tests.launching import ROOT

NASTY = 'it\'s a "$(touch hacked)" `touch hacked` $HOME; {{ 7*7 }} é \\ *'


@pytest.fixture(autouse=True)
def _no_profile_of_the_user(tmp_path, monkeypatch):
    monkeypatch.delenv("HERDSIM_PROFILE", raising=False)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))


def script(*arguments):
    return (
        CliRunner()
        .invoke(herdsim, ["submit", *arguments, "--dry-run"], catch_exceptions=False)
        .stdout
    )


def shellcheck(text):
    program = Path(sys.executable).with_name("shellcheck")
    checked = subprocess.run([program, "-"], input=text, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout


@pytest.mark.parametrize("template", sorted(TEMPLATES.iterdir()), ids=lambda path: path.name)
def test_templates_are_working_scripts_as_they_stand(template):
    shellcheck(template.read_text())


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("herd-2d --nodes 2 --time 1-01:30:30", "#SBATCH --time=25:31:00"),
        ("herd-table --summary-only --ranks-per-run 2", "--ranks-per-run 2 --summary-only"),
        ("herd-table --array 5 --partition long", "#SBATCH --array=0-4"),
        ("herd-2d --scaling 1,2,8 --weak", "--weak"),
    ],
)
def test_rendered_scripts_pass_shellcheck(arguments, expected):
    Path("site.toml").write_text(
        'account = "eco-1"\ntasks_per_node = 8\nmodules = ["python/3.11", "openmpi"]\n'
        'launcher = "srun --mpi=pmix"\nsbatch = ["--qos=long"]\nsetup = ["export A=1"]'
    )
    text = script(*arguments.split(), "--profile", "site.toml", "-o", NASTY, "--set", "time.end=9")
    assert all(
        part in text
        for part in (expected, "--account=eco-1", "--qos=long", "module load python/3.11 openmpi")
    )
    shellcheck(text)


def run_with_stand_ins(text, launcher, **env):
    for name, body in (
        ("srun", launcher),
        ("scontrol", "import sys; print('scontrol', *sys.argv[1:])"),
    ):
        Path(name).write_text(f"#!{sys.executable}\n{body}")
        Path(name).chmod(0o755)
    env = os.environ | {"PATH": f"{Path.cwd()}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"} | env
    return subprocess.run(["bash", "-c", text], capture_output=True, text=True, env=env, timeout=60)


def test_users_text_arrives_as_it_was_typed():
    Path(NASTY + ".toml").write_text('model = "herd"')
    text = script(NASTY + ".toml", "--set", f"initial.file={NASTY}")
    arguments = json.loads(
        run_with_stand_ins(text, "import json, sys; print(json.dumps(sys.argv))").stdout
    )
    whole = str(Path.cwd() / NASTY)
    assert arguments[-7:] == [
        "run",
        whole + ".toml",
        "-o",
        whole + ".h5",
        "--set",
        f"initial.file={NASTY}",
        "--resume",
    ]
    assert not Path("hacked").exists()


# Like Intel's mpirun, this dies of a signal. Its rank is a real herdsim, which as on another
# node does not inherit the script's variable.
WRAPPER = """
import os, signal, subprocess, sys
kept = {name: value for name, value in os.environ.items() if name != "HERDSIM_PAUSE_FILE"}
rank = subprocess.Popen(sys.argv[1:], env=kept)
os.kill(os.getppid(), signal.SIGUSR1)
sys.exit(rank.wait())
"""
PAUSES = """
import os, signal, sys, time
pause_file = sys.argv[2].removeprefix("HERDSIM_PAUSE_FILE=")
signal.signal(signal.SIGUSR1, lambda *_: os._exit(75))
time.sleep(0.3)
os.kill(os.getppid(), signal.SIGUSR1)
for _ in range(3000):
    if os.path.isfile(pause_file) and os.path.getsize(pause_file):
        sys.exit(75)
    time.sleep(0.01)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "job"),
    [("herd-2d", "7"), ("herd-table", "7"), ("herd-table --array 2", "5_1")],
)
def test_a_launcher_that_dies_of_signals_saves_and_requeues(arguments, job):
    env = {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "1", "PYTHONPATH": str(ROOT)}
    ended = run_with_stand_ins(script(*arguments.split()), WRAPPER, **env)
    assert (ended.stdout, ended.returncode) == (f"scontrol requeue {job}\n", 0)
    assert ended.stderr.count("paused") == 1
    assert not list(Path().glob(".herdsim*"))


def test_the_launcher_is_signalled_if_no_file_can_be_written():
    Path(".herdsim-7.pause").symlink_to("missing/folder")
    assert run_with_stand_ins(script("herd-2d"), PAUSES).stdout == "scontrol requeue 7\n"


@pytest.mark.parametrize(
    ("launcher", "restarts", "output", "code"),
    [
        (PAUSES, "1", "scontrol requeue 7\n", 0),
        (PAUSES, "2", "", 75),
        ("exit(75)", "0", "", 75),
        ("exit(3)", "0", "", 3),
    ],
)
def test_only_the_time_limit_requeues_and_only_so_often(launcher, restarts, output, code):
    ended = run_with_stand_ins(
        script("herd-2d", "--max-restarts", "2"), launcher, SLURM_RESTART_COUNT=restarts
    )
    assert (ended.stdout, ended.returncode) == (output, code)
    assert not list(Path().glob(".herdsim*"))


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (["-o", "a\n#SBATCH --nodes=99"], "line break"),
        (["--account", "a b"], "#SBATCH line"),
        (["--partition", "a\nrm x"], "#SBATCH line"),
        (["--array", "4"], r"\[sweep\]"),
        (["--time", "00:02:00"], "--notice"),
        (["--scaling", "1,4"], "needs 4 tasks"),
        (["--set", "time.step=9"], "diffusion limit"),
        (["-o", __file__], "exists"),
    ],
)
def test_a_job_that_cannot_work_is_refused(arguments, problem):
    with pytest.raises(InputError, match=problem):
        script("herd-2d", *arguments)
