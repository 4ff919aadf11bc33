"""Notices when a run has been asked to stop: by a signal, a file, or its wall-clock limit."""

import os
import signal
import threading
import time
from contextlib import suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any, ClassVar, Self

from hpc.inputs.arguments import seconds

# Windows, where runs are only read, lacks the last.
SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]

_POLL_SECONDS = 0.5


class PauseRequest:
    """Says whether a run should pause: after SIGINT, SIGTERM or SIGUSR1, or after `walltime`
    seconds.

    Use it in a `with` block. There those signals only set a flag, however often they come, so that
    the run can stop at a moment of its own choice.

    One that is entered inside another also answers for the outer one. So a command can begin to
    listen before its slow imports, and a signal that comes early is not lost.

    Some launchers die of a signal instead of passing it on. So anything that is written into the
    file $HERDSIM_PAUSE_FILE counts as a signal too.
    """

    _innermost: ClassVar[ContextVar["PauseRequest | None"]] = ContextVar("pause", default=None)

    def __init__(self, walltime: float | None) -> None:
        allowed = float("inf") if walltime is None else seconds("walltime", walltime)
        self._deadline = time.monotonic() + allowed
        self._signalled = False
        self._pause_file, self._pause_file_due = os.environ.get("HERDSIM_PAUSE_FILE"), 0.0
        self._earlier_handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        self._outer = self._innermost.get()
        self._innermost.set(self)
        if not self._outer and threading.current_thread() is threading.main_thread():
            self._earlier_handlers = {
                number: signal.signal(number, self._note) for number in SIGNALS
            }
        return self

    def __exit__(self, *_: object) -> None:
        self._innermost.set(self._outer)
        for number, handler in self._earlier_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def made(self, now: float) -> bool:
        """Whether this rank has been asked to pause. `now` is from time.monotonic."""
        if self._pause_file and not self._outer and now >= self._pause_file_due:
            self._read_pause_file(self._pause_file, now)
        return (
            self._signalled or now >= self._deadline or bool(self._outer and self._outer.made(now))
        )

    def made_by_now(self) -> bool:
        return self.made(time.monotonic())

    def _read_pause_file(self, path: str, now: float) -> None:
        from hpc.parallel.launch import detect_launch  # Not before signals are caught.

        # Opened, because NFS would answer a stat from its cache.
        with suppress(OSError), open(path, "rb", buffering=0) as file:
            if file.read(1):
                self._signalled = True
        # One rank's request is enough, and thousands must not crowd the file server.
        self._pause_file_due = now + _POLL_SECONDS * (1 + detect_launch().rank)

    def _note(self, _number: int, _frame: FrameType | None) -> None:
        self._signalled = True


def pausable_command(walltime: float | None) -> PauseRequest:
    """The PauseRequest of a whole command. Once it is left, signals are ignored, so that a repeated
    one cannot spoil the exit code."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    return PauseRequest(walltime)
