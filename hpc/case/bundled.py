"""The cases that come with herdsim. They are data in the `jobs` package, which is not imported."""

import os
from pathlib import Path

from hpc.errors import InputError
from hpc.inputs.messages import suggest

_FOLDER = Path(__file__).parents[2] / "jobs" / "cases"


def bundled_cases() -> dict[str, Path]:
    """The file of each bundled case, by name."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"), key=lambda path: path.stem)}


def find_case(name: str | os.PathLike[str]) -> Path:
    """A file of that name, or else the bundled case."""
    path, bundled = Path(os.path.expanduser(name)), bundled_cases()
    if os.path.exists(path) and not (path.is_dir() and str(name) in bundled):
        return path
    if str(name) not in bundled:
        advice = suggest(str(name), list(bundled), "bundled cases")
        raise InputError(f"{name} is neither a file nor a bundled case. {advice}")
    return bundled[str(name)]
