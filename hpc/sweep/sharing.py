"""How a job's groups of ranks share a sweep with no dispatcher: through two small files.

A request to another rank would wait until that rank left its kernel; a file does not.
"""

import time
from contextlib import suppress
from pathlib import Path

from hpc.pausing import PauseRequest
from hpc.sweep.folder import appending

_LOOK_SECONDS = 0.5


class Board:
    def __init__(self, folder: Path, job: str) -> None:
        self._tickets, self._stop = folder / f".{job}.tickets", folder / f".{job}.stop"

    def take_ticket(self) -> int:
        """0, 1, 2, ..., each to one caller."""
        with appending(self._tickets) as file:
            file.write(b".")
            file.flush()
            return file.tell() - 1

    def call_stop(self) -> None:
        with suppress(OSError):  # On a full disk, the others will soon fail by themselves.
            self._stop.touch()

    def stop_called(self) -> bool:
        return self._stop.exists()

    def clear(self) -> None:
        self._tickets.unlink(missing_ok=True)
        self._stop.unlink(missing_ok=True)


class SharedPause(PauseRequest):
    """A request to pause that reaches any rank of the job reaches every group."""

    def __init__(self, board: Board, watches: bool) -> None:
        super().__init__(walltime=None)
        self._board, self._next_look = board, 0.0 if watches else float("inf")
        self._stopping = False

    def made(self, now: float) -> bool:
        if not self._stopping and super().made(now):
            self._stopping = True
            self._board.call_stop()
        if not self._stopping and now >= self._next_look:
            self._stopping = self._board.stop_called()
            self._next_look = time.monotonic() + _LOOK_SECONDS
        return self._stopping
