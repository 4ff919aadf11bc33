"""Does one run after another for a sweep. As a program, it is one of `local.py`'s processes."""

import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from hpc.driver.pausing import PauseRequest
from hpc.driver.running import RunOptions, drive
from hpc.errors import IN_COMMAND, Diverged, HerdsimError, InputError, Paused
from hpc.models import MODELS
from hpc.parallel.communicator import Communicator
from hpc.sweep.folder.plan import run_file
from hpc.sweep.folder.summary import result_of
from hpc.sweep.folder.sweep_folder import Finished
from hpc.sweep.points.combinations import Combinations
from hpc.sweep.queue.dispatcher import SweepClient, Ticket

_POLL_SECONDS = 0.05


class PipeClient(PauseRequest):
    """What a SweepClient is to a rank. During a run, any word from the parent means stop, and so
    does its death."""

    def __init__(self, parent: Connection) -> None:
        super().__init__(walltime=None)
        self._parent, self._next_poll, self._told_to_stop = parent, 0.0, False

    def next_ticket(self) -> Ticket | None:
        with suppress(EOFError, OSError):
            return None if self.stopping(time.monotonic()) else self._parent.recv()
        return None

    def hand_in(self, index: int, result: Any) -> None:
        with suppress(OSError):
            self._parent.send((index, result))

    def made(self, now: float) -> bool:
        if now >= self._next_poll:
            self._told_to_stop |= self._parent.poll()
            self._next_poll = now + _POLL_SECONDS
        return self.stopping(now)

    def stopping(self, now: float) -> bool:
        return self._told_to_stop or super().made(now)


@dataclass
class Worker:
    group: Communicator
    client: SweepClient | PipeClient
    combinations: Combinations
    path: Path
    summary_only: bool

    def work(self) -> HerdsimError | None:
        """Returns the failure that ended the work early, which only this group knows of as yet."""
        try:
            while ticket := self._next_ticket():
                self._run(*ticket)
        except Paused:
            pass
        except HerdsimError as error:
            return error
        return None

    def _next_ticket(self) -> tuple[int, str] | None:
        self.client.stopping(time.monotonic())  # A steady state's run never asks.
        ticket = self.client.next_ticket() if self.group.is_root else None
        # Waiting, a rank still passes on a signal, and leaves its core to the others.
        self.group.barrier(lambda: self.client.stopping(time.monotonic()))
        return self.group.on_root(lambda: ticket)

    def _run(self, index: int, name: str) -> None:
        group, keep = self.group, not self.summary_only
        path, began = self.path / run_file(name, self.summary_only), time.monotonic()
        try:
            case = group.on_root(lambda: self.combinations.case(index))
            options = RunOptions(self.client, resume=True, keep_output=keep)
            record = drive(MODELS[case.model].engine, case, group, path, options)
            result = result_of(record)
        except (Diverged, InputError) as error:
            status = "diverged" if isinstance(error, Diverged) else "failed"
            result = {"status": status, "outcome": None, "message": str(error)}
        if group.is_root:
            result["seconds"] = round(time.monotonic() - began, 4)
            spent = not keep and result["status"] != "failed" and os.path.exists(path)
            self.client.hand_in(index, Finished(result, spent))


def serve(parent: Connection) -> None:
    """Its last word is the failure that ended its work, or None."""
    with PipeClient(parent) as client, suppress(EOFError, ConnectionError):
        job, budget, in_command = parent.recv()
        IN_COMMAND.set(in_command)
        with budget:
            parent.send(Worker(Communicator(), client, *job).work())


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
