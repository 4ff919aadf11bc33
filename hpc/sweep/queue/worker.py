"""Turns the queue's tickets into runs, and the runs into results."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from hpc.driver.running import RunOptions, drive
from hpc.errors import Diverged, HerdsimError, InputError, Paused
from hpc.models import MODELS
from hpc.parallel.communicator import Communicator
from hpc.sweep.folder.plan import run_file
from hpc.sweep.folder.summary import result_of
from hpc.sweep.folder.sweep_folder import Finished
from hpc.sweep.points.combinations import Combinations
from hpc.sweep.queue.client import QueueClient
from hpc.sweep.queue.dispatcher import Ticket


@dataclass(frozen=True)
class Worker:
    """Does the runs of one group. All of the group's ranks call `work` together."""

    group: Communicator
    combinations: Combinations
    folder: Path
    summary_only: bool

    def work(self, client: QueueClient) -> HerdsimError | None:
        """Take tickets until the job stops. Returns the failure that ended the work, if any."""
        try:
            while ticket := self._next_ticket(client):
                self._run(client, *ticket)
        except Paused:
            pass
        except HerdsimError as error:
            return error
        return None

    def _next_ticket(self, client: QueueClient) -> Ticket | None:
        client.stopping(time.monotonic())  # Pass on a signal: a steady state's run never asks.
        ticket = client.next_ticket() if self.group.is_root else None
        # Waiting, a rank still passes on a signal, and leaves its core to the others.
        self.group.barrier(lambda: client.stopping(time.monotonic()))
        return self.group.on_root(lambda: ticket)

    def _run(self, client: QueueClient, index: int, name: str) -> None:
        """A run that diverges or is refused has a result too, and the sweep goes on."""
        group, keeps_output = self.group, not self.summary_only
        path, began = self.folder / run_file(name, self.summary_only), time.monotonic()
        try:
            case = group.on_root(lambda: self.combinations.case(index))
            options = RunOptions(client, resume=True, keep_output=keeps_output)
            record = drive(MODELS[case.model].engine, case, group, path, options)
            result = result_of(record)
        except (Diverged, InputError) as error:
            status = "diverged" if isinstance(error, Diverged) else "failed"
            result = {"status": status, "outcome": None, "message": str(error)}
        if group.is_root:
            result["seconds"] = round(time.monotonic() - began, 4)
            is_spent = not keeps_output and result["status"] != "failed" and os.path.exists(path)
            client.hand_in(index, Finished(result, is_spent))
