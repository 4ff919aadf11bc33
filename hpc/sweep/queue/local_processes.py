"""The queue's transport for processes on this machine, with pipes in place of MPI.

The calling process is the dispatcher, and does no runs. Each worker is this module, started as a
new program. A fork would copy a notebook's threads and locks, and multiprocessing's other ways
would run the caller's script again in each process.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

from hpc.driver.pausing import PauseRequest
from hpc.errors import IN_COMMAND, HerdsimError, how_to_resume
from hpc.parallel.memory import MemoryBudget
from hpc.sweep.queue.client import QueueClient
from hpc.sweep.queue.dispatcher import Dispatcher, Order, Report, Results, Ticket

_WAIT_SECONDS = 0.05  # A process that waits for a message looks for signals this often.


def share_among_processes(
    count: int,
    tickets: list[Ticket],
    record: Callable[[Results], None],
    work: Callable[[QueueClient], HerdsimError | None],
    budget: MemoryBudget,
) -> HerdsimError | None:
    """Up to `count` processes each do `work`, which is pickled. Returns the first failure, once all
    have ended."""
    count = min(count, len(tickets))
    with ExitStack() as stack, PauseRequest(walltime=None) as pause:
        workers = _PipesToWorkers([_start_worker(stack) for _ in range(count)], pause)
        for number in range(count):
            workers.send(number, (number, work, budget, IN_COMMAND.get()))
        # This dispatcher is always free to answer, so workers need no reserve.
        dispatcher = Dispatcher(
            workers, workers, tickets, record, count, group_size=1, most_tickets=1
        )
        while dispatcher.clients_at_work:
            workers.wait()
            dispatcher.serve()
            if pause.made_by_now():
                dispatcher.stop()
                workers.interrupt()
    return dispatcher.failure


def _start_worker(stack: ExitStack) -> tuple[Connection, subprocess.Popen]:
    """When the stack is left, the worker's pipe closes, so it saves its run; and it is waited for.
    It has a session of its own, so that Ctrl-C cannot end it before it listens for signals."""
    ours, theirs = Pipe()
    settings = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    settings["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            env=settings,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
    stack.enter_context(process)
    return stack.enter_context(ours), process


class _PipesToWorkers:
    """The dispatcher's Mailbox. For a worker that dies, it makes up the last report."""

    def __init__(
        self, workers: list[tuple[Connection, subprocess.Popen]], pause: PauseRequest
    ) -> None:
        self._pipes, self._pause = [pipe for pipe, _ in workers], pause
        self._at_work = dict(enumerate(workers))

    def send(self, receiver: int, message: Any) -> None:
        with suppress(OSError):  # Its death shows when its pipe is next read.
            self._pipes[receiver].send(message)

    def receive(self) -> Iterator[Report]:
        ready = self._ready_within(0)
        for number, (pipe, process) in list(self._at_work.items()):
            if pipe in ready:
                try:
                    report = pipe.recv()
                except (EOFError, OSError):
                    # A signal that pauses the job may have reached it before it could listen.
                    failure = None if self._pause.made_by_now() else _death_of(process)
                    report = Report(number, stop=True, is_last=True, failure=failure)
                if report.is_last:
                    del self._at_work[number]
                yield report

    def interrupt(self) -> None:
        """A worker that is still setting up its run reads no message, but heeds a signal."""
        for _, process in self._at_work.values():
            process.send_signal(signal.SIGUSR1)

    def wait(self) -> None:
        self._ready_within(_WAIT_SECONDS)

    def _ready_within(self, seconds: float) -> list[Any]:
        return wait([pipe for pipe, _ in self._at_work.values()], seconds)


def _death_of(process: subprocess.Popen) -> HerdsimError:
    code = process.wait()
    how = f"was killed by signal {-code}, perhaps for memory" if code < 0 else f"exited with {code}"
    return HerdsimError(f"a worker {how}. Finished runs are safe. {how_to_resume()}")


class _PipeToDispatcher:
    """A worker's Mailbox. The dispatcher's death counts as an order to stop."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe

    def send(self, receiver: int, message: Any) -> None:
        with suppress(OSError):
            self._pipe.send(message)

    def receive(self) -> Iterator[Order]:
        try:
            while self._pipe.poll():
                yield self._pipe.recv()
        except (EOFError, OSError):
            yield Order(stop=True)

    def wait(self) -> None:
        with suppress(OSError):
            self._pipe.poll(_WAIT_SECONDS)


def _be_a_worker(pipe: Connection) -> None:
    with PauseRequest(walltime=None), suppress(EOFError, ConnectionError):
        number, work, budget, in_command = pipe.recv()
        IN_COMMAND.set(in_command)
        mailbox = _PipeToDispatcher(pipe)
        with budget, QueueClient(mailbox, mailbox, number) as client:
            client.finish(work(client))


if __name__ == "__main__":
    _be_a_worker(Connection(int(sys.argv[1])))
