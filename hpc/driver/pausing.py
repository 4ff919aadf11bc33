"""Notices when a run has been asked to stop: by a signal, a file, or its wall-clock limit.

A run that is taking steps stops between two of them, and saves a checkpoint. Before that, there is
nothing to save, and checking a case or laying a mask may take long. So that work is
`Interruptible`: a signal abandons it at once.
"""

import _thread
import os
import signal
import sys
import threading
import time
import traceback
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from itertools import takewhile
from types import FrameType
from typing import TYPE_CHECKING, Any, ClassVar, Self

from hpc.errors import Interrupted, Paused, worded
from hpc.inputs.arguments import seconds

if TYPE_CHECKING:
    from hpc.parallel.communicator import Communicator

# Windows, where runs are only read, lacks the last.
SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]

_POLL_SECONDS = 0.5
_RETRY_SECONDS = 0.01  # between attempts to interrupt


class PauseRequest:
    """Says whether a run should pause: after SIGINT, SIGTERM or SIGUSR1, or after `walltime`
    seconds.

    Use it in a `with` block. There those signals only set a flag, however often they come, so that
    the run can stop at a moment of its own choice. The exception is work that is `Interruptible`.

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
        self._interruptible: Interruptible | None = None  # the work in hand, if it is that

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

    def _note(self, _number: int, frame: FrameType | None) -> None:
        self._signalled = True
        if self._interruptible:
            self._interruptible.interrupt(frame)


class Interruptible:
    """Within it, a signal to a PauseRequest raises Paused on all ranks of `comm`, from wherever
    they are. It is for work that can be abandoned with no loss. All those ranks enter it together.

    One of several ranks is interrupted only within `comm.sharing_errors`, which is where long work
    is done. A signal that finds no such moment is left to the PauseRequest.
    """

    def __init__(self, comm: "Communicator", message: str | None = None) -> None:
        self._comm = comm
        self._message = message or (
            "stopped before the first step, with nothing to save. Repeat the "
            f"{worded('command', 'call')} to go on."
        )
        self._at_exit = ExitStack()
        self._is_repeating = self._watches_numba = self._was_interrupted = False

    def __enter__(self) -> None:
        self._caller, pause = sys._getframe(1), PauseRequest._innermost.get()
        while pause and pause._outer:
            pause = pause._outer
        is_main = threading.current_thread() is threading.main_thread()
        self._pause = pause if pause and pause._earlier_handlers and is_main else None
        if self._pause:
            self._outer, self._pause._interruptible = self._pause._interruptible, self
            if self._pause._signalled:
                self._repeat_the_signal()

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if self._pause:
            self._pause._interruptible = self._outer
        self._at_exit.close()
        # A library may have raised an error of its own in place of the interruption.
        if isinstance(error, Interrupted) or (self._was_interrupted and self._comm.size == 1):
            raise Paused(self._message) from None

    def interrupt(self, frame: FrameType | None, is_between_passes: bool = False) -> None:
        """Raise Interrupted in `frame`, where the signal found the work, if that is safe."""
        self._repeat_the_signal()
        stack = [each for each, _ in traceback.walk_stack(frame)]
        if not self._comm.may_raise or self._caller not in stack or _is_delicate(stack[0]):
            return
        within = list(takewhile(lambda each: each is not self._caller, stack))
        if isinstance(sys.exception(), Interrupted) or any(map(_must_finish, within)):
            return
        if is_between_passes or not any(_module(each).startswith("numba.") for each in within):
            self._was_interrupted = True
            raise Interrupted
        if not self._watches_numba:
            from hpc.driver.numba_passes import before_each_pass

            self._watches_numba = True
            self._at_exit.enter_context(
                before_each_pass(lambda: self.interrupt(sys._getframe(1), is_between_passes=True))
            )

    def _repeat_the_signal(self) -> None:
        """Until the work has ended, since a signal may come at an unsafe moment, and Python drops
        an exception in a callback."""
        if self._is_repeating:
            return
        self._is_repeating, has_ended = True, threading.Event()

        def repeat() -> None:
            while not has_ended.wait(_RETRY_SECONDS):
                _thread.interrupt_main()

        (repeater := threading.Thread(target=repeat, daemon=True)).start()
        self._at_exit.callback(repeater.join)
        self._at_exit.callback(has_ended.set)


def _must_finish(frame: FrameType) -> bool:
    """Whether an exception within this call would leave a module half imported, LLVM without its
    machine code, or an interruption half done."""
    is_in_such = _module(frame).startswith(("importlib.", "llvmlite.binding.", __name__))
    return is_in_such or frame.f_code.co_name == "__del__"


def _is_delicate(frame: FrameType) -> bool:
    """Whether one in this very function would skip a `with` block's exit, or a message to other
    ranks."""
    return _module(frame) in ("contextlib", "hpc.parallel.communicator")


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def pausable_command(walltime: float | None) -> PauseRequest:
    """The PauseRequest of a whole command. Once it is left, signals are ignored, so that a repeated
    one cannot spoil the exit code."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    return PauseRequest(walltime)
