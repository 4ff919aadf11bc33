"""Marks a folder as a reproduction's, with reproduce.json, and refuses one that holds something
else.

The quick and the full form have runs of the same names, so one folder cannot hold both.
"""

import json
import os
from pathlib import Path

import hpc
from hpc import InputError, OutputLock
from jobs.reproduce import SECTIONS

_MARK = {"format": "herdsim reproduction", "format_version": 1}
_WRITTEN = ("report.html", "claims.csv", "claims.md", *SECTIONS)


def take_folder(folder: Path, quick: bool, lock: OutputLock) -> None:
    mark = folder / "reproduce.json"
    if os.path.exists(folder) and not folder.is_dir():
        raise InputError(f"the output {folder} is not a folder. Choose another.")
    if os.path.exists(mark):
        _require_same_form(mark, quick)
    elif taken := [name for name in _WRITTEN if os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder} has a {taken[0]} that is not a reproduction's. Choose another folder."
        )
    lock.acquire()
    hpc.replace_text(mark, json.dumps(_MARK | {"quick": quick}))


def _require_same_form(mark: Path, quick: bool) -> None:
    try:
        earlier = json.loads(mark.read_bytes())
    except (OSError, ValueError):
        earlier = None
    if earlier == _MARK | {"quick": not quick}:
        form, remedy = ("full", "Leave out") if quick else ("quick", "Give")
        raise InputError(
            f"{mark.parent} holds the {form} form. {remedy} {hpc.option('quick', True)}, or "
            "choose another folder."
        )
    if earlier != _MARK | {"quick": quick}:
        raise InputError(f"{mark} is damaged, or from a newer herdsim. Choose another folder.")
