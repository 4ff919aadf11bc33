"""Keeps compiled code on disk between runs.

The cache only saves time, so no state of it may stop a run. Each entry is one file that begins with
a checksum of its key and its contents. An entry that is missing, unreadable or damaged counts as
absent, and its code is compiled again. One that cannot be written, as on a full disk, is not kept.
"""

import functools
import hashlib
import os
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import llvmlite
import numba
import numpy as np

from kernels.compile.target import CPU, FEATURES, WIDTH

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def cache_directories() -> list[Path]:
    """The folders in which entries are looked for. New ones go into the last.

    A site may fill a cache, make it read-only, and name it in HERDSIM_CACHE_DIR. What it lacks then
    goes into the user's own.
    """
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "herdsim"
    roots = [own] if own.is_absolute() else []  # It is not, for a user with no home.
    if named := os.environ.get("HERDSIM_CACHE_DIR"):
        chosen = Path(os.path.expanduser(named)).absolute()
        is_read_only = os.path.exists(chosen) and not os.access(chosen, os.W_OK)
        roots = [chosen, *roots] if is_read_only else [chosen]
    return [root / _folder_name() for root in roots]


def _folder_name() -> str:
    """A digest of all that compiled code depends on, besides its own key.

    That includes the source of this whole package, since a kernel holds code from many files.
    """
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    digest = hashlib.sha256(repr((versions, CPU, FEATURES, WIDTH)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def read_entry(key: str) -> bytes | None:
    """What `write_entry` kept under this key, or None if no intact copy is there."""
    for folder in cache_directories():
        with suppress(OSError):
            stored = (folder / entry_name(key)).read_bytes()
            checksum, contents = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(key, contents):
                return contents
    return None


def write_entry(key: str, contents: bytes) -> None:
    """Jobs may do this at the same time: each writes a file of its own, and then renames it."""
    for folder in cache_directories()[-1:]:
        draft = folder / f"{uuid.uuid4().hex}.draft"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(_checksum(key, contents) + contents)
                draft.replace(folder / entry_name(key))
            finally:
                draft.unlink(missing_ok=True)


def entry_name(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:32]


def _checksum(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()
