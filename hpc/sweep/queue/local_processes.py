"""Shares a sweep's runs among processes on this machine, with no MPI.

They are new programs. A fork would copy a notebook's threads and locks, and multiprocessing's
other ways run the caller's script again in each process.
"""

import os
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

from hpc.driver.pausing import PauseRequest
from hpc.errors import IN_COMMAND, HerdsimError, how_to_resume
from hpc.parallel.memory import MemoryBudget
from hpc.sweep.queue.dispatcher import Results, Ticket

_POLL_SECONDS = 0.05


def share_locally(
    count: int,
    tickets: list[Ticket],
    job: tuple[Any, ...],
    budget: MemoryBudget,
    record: Callable[[Results], None],
) -> HerdsimError | None:
    """`job` has the last arguments of a Worker. Returns the first failure, once all have ended."""
    waiting, failures, is_stopping = deque(sorted(tickets)), list[HerdsimError](), False
    with ExitStack() as stack, PauseRequest(walltime=None) as pause:
        at_work = dict(_start(stack) for _ in range(min(count, len(waiting))))
        for pipe in at_work:
            _tell(pipe, (job, budget, IN_COMMAND.get()))
            _tell(pipe, waiting.popleft())
        dismissed: set[Connection] = set()
        while at_work:
            for pipe in (pipe for pipe in wait(list(at_work), _POLL_SECONDS) if pipe in at_work):
                assert isinstance(pipe, Connection)
                try:
                    word = pipe.recv()
                except (EOFError, OSError):
                    word = None if pause.made_by_now() else _death(at_work[pipe])
                if not isinstance(word, tuple):
                    failures += filter(None, [word])
                    is_stopping |= pipe not in dismissed or bool(word)
                    del at_work[pipe]
                    continue
                ticket = waiting.popleft() if waiting and not is_stopping else None
                dismissed |= set() if ticket else {pipe}
                _tell(pipe, ticket)
                try:
                    record([word])
                except HerdsimError as error:
                    failures.append(error)
            if is_stopping := is_stopping or bool(failures) or pause.made_by_now():
                for pipe in at_work.keys() - dismissed:
                    _tell(pipe, None)
                    dismissed.add(pipe)
    return next(iter(failures), None)


def _start(stack: ExitStack) -> tuple[Connection, subprocess.Popen]:
    """In a session of its own, so that Ctrl-C cannot end it before it listens. When the stack is
    left, its pipe closes, on which it saves its run; and it is waited for."""
    ours, theirs = Pipe()
    settings = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    settings["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    with theirs:
        command = [sys.executable, "-P", "-m", "hpc.sweep.queue.worker", str(theirs.fileno())]
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            env=settings,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
    stack.enter_context(process)
    return stack.enter_context(ours), process


def _tell(pipe: Connection, message: Any) -> None:
    with suppress(OSError):  # Its death shows when it is next read.
        pipe.send(message)


def _death(process: subprocess.Popen) -> HerdsimError:
    code = process.wait()
    how = f"was killed by signal {-code}, perhaps for memory" if code < 0 else f"exited with {code}"
    return HerdsimError(f"a worker {how}. Finished runs are safe. {how_to_resume()}")
