"""Makes a SLURM script from a template in jobs/templates and a site's profile, and submits it.

Names and paths that the user typed are quoted or refused, so that the shell never runs them.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import jinja2
from pydantic import BeforeValidator, Field

from hpc import Count, HerdsimError, InputError, Section, read_settings, show, worded

TEMPLATES = Path(__file__).parents[1] / "templates"
# -P keeps a folder of the user's that is called jobs from being imported instead of ours.
HERDSIM = (sys.executable, "-P", "-m", "jobs")

# A template is a working script. Its one block, between two comments, is what gets replaced.
_FILLED = """\
#% extends template
#% block settings
#% for line in lines
{{ line }}
#% endfor
#% endblock
"""
# What sbatch reads as it stands, since an #SBATCH line has no quoting to rely on.
_PLAIN = re.compile(r"[\w.,:+@%/&|*\[\]=-]+", re.ASCII)


def _words(value: Any) -> Any:
    return shlex.split(value) if isinstance(value, str) else value


Words = Annotated[tuple[str, ...], BeforeValidator(_words)]


class Profile(Section):
    """What is the same for every job at a site."""

    account: str | None = None
    partition: str | None = None
    tasks_per_node: Annotated[Count, Field(ge=1)] = 1
    modules: Words = ()
    launcher: Annotated[Words, Field(min_length=1)] = ("srun",)
    sbatch: Words = ()  # further options, such as --qos=long
    setup: tuple[str, ...] = ()  # shell commands, which are run as they stand


def load_profile(path: Path | None) -> Profile:
    """The profile in that file, or else in the user's site.toml, or else the defaults."""
    usual = Path(
        os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "herdsim/site.toml"
    )
    if not path and not os.path.exists(usual):
        return Profile()
    return read_settings(path or usual, Profile)


def render(
    template: str, profile: Profile, directives: Mapping[str, Any], variables: Mapping[str, Any]
) -> str:
    """The text of a job script.

    `directives` become #SBATCH lines, unless they are None. `variables` become shell variables, and
    sequences among them arrays.
    """
    options = [
        f"--{name}" if value is True else f"--{name}={value}"
        for name, value in directives.items()
        if value is not None
    ]
    for option in (options := [*options, *profile.sbatch]):
        if not (option.startswith("--") and _PLAIN.fullmatch(option)):
            raise InputError(
                f"{show(option)} cannot go on an #SBATCH line. Give it as --name=value, with no "
                "spaces, quotes or $."
            )
    lines = [f"#SBATCH {option}" for option in options]
    lines += [
        "# shellcheck disable=SC1003,SC1090,SC1091,SC1110,SC1111,SC1112,SC2016,SC2089,SC2090",
        "",
        "set -o errexit",
    ]
    if profile.modules:
        lines.append(f"module load {_quoted(profile.modules)}")
    lines += [*profile.setup, f"cd {_quoted([Path.cwd()])}"]
    launcher = list(map(os.path.expanduser, profile.launcher))
    for name, value in {"herdsim": HERDSIM, "launcher": launcher, **variables}.items():
        is_array = isinstance(value, list | tuple)
        lines.append(f"{name}=({_quoted(value)})" if is_array else f"{name}={_quoted([value])}")
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        line_statement_prefix="#%",
        keep_trailing_newline=True,
    )
    return environment.from_string(_FILLED).render(template=f"{template}.sbatch", lines=lines)


def _quoted(words: Sequence[Any]) -> str:
    """The words as the shell must be given them, with spaces between."""
    for word in map(str, words):
        if not word.isprintable():
            raise InputError(
                f"{show(word)} has a line break or another control character, and cannot go in a "
                "job script."
            )
    # In an array, a bare comma or equals sign looks like a mistake to linters.
    return " ".join(
        f"'{word}'" if re.fullmatch(r"[\w@%+:./-]*[,=][\w@%+=:,./-]*", word) else shlex.quote(word)
        for word in map(str, words)
    )


def sbatch(script: str) -> str:
    """Submit a script, and return SLURM's answer."""
    if not shutil.which("sbatch"):
        raise HerdsimError(
            "sbatch is not on PATH. Submit from a cluster's login node, or see the script with "
            f"{worded('--dry-run', 'dry_run=True')}."
        )
    answer = subprocess.run(["sbatch"], input=script, capture_output=True, text=True)
    if answer.returncode:
        raise HerdsimError(f"SLURM refused the job: {' '.join(answer.stderr.split())}")
    sys.stderr.write(answer.stderr)
    return answer.stdout
