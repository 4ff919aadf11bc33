"""A run's output path: checks what is there, that there is room, and opens the file for writing."""

import os
import shutil
from pathlib import Path

from hpc.errors import InputError, option, worded
from hpc.inputs.messages import format_bytes
from hpc.parallel.communicator import Communicator
from hpc.storage.format import Record
from hpc.storage.lock import OutputLock
from hpc.storage.reader import StoredRun
from hpc.storage.writing.layout import Layout
from hpc.storage.writing.replacing import Original, write_anew
from hpc.storage.writing.run_file import RunFile


class RunOutput:
    """Holds the lock on the path until it is closed. All methods are collective."""

    def __init__(self, comm: Communicator, path: Path) -> None:
        self.comm, self.path, self._lock = comm, path, OutputLock(path)

    def close(self) -> None:
        self._lock.close()

    def inspect(self, resume: bool, overwrite: bool) -> StoredRun | None:
        """The stored run to resume, or None for a new one. Refuses a file that is there unless it
        is to be resumed or overwritten."""
        if resume and overwrite:
            raise InputError(
                f"{option('resume')} and {option('overwrite')} contradict each other. Give one."
            )
        return self.comm.on_root(lambda: self._inspect(resume, overwrite))

    def _inspect(self, resume: bool, overwrite: bool) -> StoredRun | None:
        path = self.path
        if os.path.exists(path) and not path.is_file():
            raise InputError(f"the output {path} is not a file. Give a file name, such as run.h5.")
        if os.path.exists(path.parent):
            self._lock.acquire()
        if not os.path.exists(path):
            return None
        if not (resume or overwrite):
            raise InputError(
                f"the output {path} exists. Continue it with {option('resume', True)}, replace it "
                f"with {option('overwrite', True)}, or choose another name{worded(' with -o', '')}."
            )
        return StoredRun.read(path) if resume else None

    def require_room(self, layout: Layout, in_place: bool = True) -> None:
        """Refuse a file that would not fit on the disk. If it is written `in_place` of one that is
        there, that one's space counts as free."""
        every = layout.case["output"]

        def require() -> None:
            reclaimed = (
                512 * self.path.stat().st_blocks if in_place and os.path.exists(self.path) else 0
            )
            require_disk(
                self.path,
                layout.nbytes,
                reclaimed,
                cause=f"the output, with {layout.frames:.12g} frames (output.frame_every = "
                f"{every['frame_every']:g}) and {layout.samples:.12g} samples "
                f"(output.series_every = {every['series_every']:g}),",
                remedy="Write less often, end earlier, or choose another disk.",
            )

        self.comm.on_root(require)

    def create(self, layout: Layout, record: Record, original: Original | None = None) -> RunFile:
        """A new file, into which what `record` counts is copied from the `original`, if there is
        one."""
        self.comm.on_root(self._lock.acquire)
        places = write_anew(self.comm, self.path, layout, record, original)
        return RunFile(self.comm, self.path, layout, places, record, 0)

    def reopen(self, layout: Layout, record: Record, stored: StoredRun) -> RunFile:
        """The stored file itself, which must have this layout already."""
        return RunFile(self.comm, self.path, layout, stored.places, record, stored.record_slot)


def require_disk(path: Path, needed: int, reclaimed: int, cause: str, remedy: str) -> None:
    """Raise InputError unless the disk of `path` has `needed` bytes free, once `reclaimed` are
    given back."""
    folder = next(parent for parent in path.parents if os.path.exists(parent))
    free = shutil.disk_usage(folder).free + reclaimed
    if needed > free:
        raise InputError(
            f"{cause} needs {format_bytes(needed)} of disk, and {folder} has {format_bytes(free)} "
            f"free. {remedy}"
        )
