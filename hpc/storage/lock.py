"""Keeps a second job away from an output that is being written."""

import os
import time
from pathlib import Path

from hpc.errors import InputError

_PATIENCE = 3.0  # seconds for the ranks of a job that was just killed to go


class OutputLock:
    """A lock on a file beside the output: one on the output itself would stop HDF5's readers.

    The system drops it when its process dies, so a file left by a kill stands in nobody's way.
    """

    def __init__(self, output: Path, called: Path | None = None) -> None:
        """`called` is the name that messages use, if it is not `output`."""
        self._output = called or output
        self._path = output.with_name(f"{output.name}.lock")
        self._descriptor: int | None = None

    def acquire(self) -> None:
        """Raises InputError if another job still holds the lock after a few seconds."""
        give_up = time.monotonic() + _PATIENCE
        while self._descriptor is None and not self._try():
            if time.monotonic() > give_up:
                raise InputError(
                    f"another job is writing {self._output}. Wait for it, or choose another output."
                )
            time.sleep(0.05)

    def close(self) -> None:
        if self._descriptor is not None:
            self._path.unlink(missing_ok=True)
            os.close(self._descriptor)
            self._descriptor = None

    def _try(self) -> bool:
        import fcntl  # Not on Windows, where runs are only read.

        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"cannot write in {self._path.parent}: {error.strerror}. Choose another output."
            ) from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file since we opened it.
            held = os.path.samestat(os.fstat(descriptor), os.stat(self._path))
        except (BlockingIOError, FileNotFoundError):
            held = False
        except OSError:
            held = True  # This file system has no locks, which is no reason not to run.
        if held:
            self._descriptor = descriptor
        else:
            os.close(descriptor)
        return held
