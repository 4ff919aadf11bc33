"""Notices when a run has been asked to stop: by a signal, or by its wall-clock limit."""

import signal
import threading
import time
from types import FrameType
from typing import Any, Self

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class PauseRequest:
    """While entered, those signals only set a flag, however often they come."""

    def __init__(self, walltime: float | None) -> None:
        self._deadline = float("inf") if walltime is None else time.monotonic() + walltime
        self._signalled = False
        self._earlier_handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._earlier_handlers = {
                number: signal.signal(number, self._note) for number in _SIGNALS
            }
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def made(self, now: float) -> bool:
        """On this rank. `now` is from time.monotonic."""
        return self._signalled or now >= self._deadline

    def _note(self, _number: int, _frame: FrameType | None) -> None:
        self._signalled = True
