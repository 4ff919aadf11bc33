"""The queue's transport for a job's ranks, which do runs in groups. One rank alone uses it too."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from hpc.errors import HerdsimError
from hpc.parallel.communicator import Communicator
from hpc.sweep.queue.client import QueueClient
from hpc.sweep.queue.dispatcher import Dispatcher, Results, Ticket

_MOST_TICKETS = 256  # in a group's hands
_NAP_SECONDS = 0.001  # between the polls of a rank that has nothing else to do
_PROBES = 2  # An MPI probe may only move a message along, and leave it to the next one to find.
_REPORT_TAG, _ORDER_TAG = 1, 2


def share_among_groups(
    world: Communicator,
    group_size: int,
    tickets: list[Ticket],
    record: Callable[[Results], None],
    work: Callable[[QueueClient], HerdsimError | None],
) -> HerdsimError | None:
    """All ranks call this, and each does its `work`. Only rank 0's `tickets` and `record` are used.

    Returns the job's first failure on every rank, once all have ended.
    """
    reports, orders = _MpiMailbox(world, _REPORT_TAG), _MpiMailbox(world, _ORDER_TAG)
    dispatcher = None
    if world.is_root:
        dispatcher = Dispatcher(
            reports, orders, tickets, record, world.size, group_size, _MOST_TICKETS
        )
    is_group_root = world.rank % group_size == 0
    with QueueClient(reports, orders, world.rank, is_group_root, dispatcher) as client:
        # Every group has its first tickets before rank 0 vanishes into a run. Some libraries
        # connect two ranks only at their first message, and need both to be polling.
        world.barrier()
        client.finish(work(client))
        reports.flush()
        orders.flush()
    world.barrier()  # Ranks sleep here while other groups save their checkpoints.
    return world.on_root(lambda: dispatcher.failure if dispatcher else None)


class _MpiMailbox:
    """A Mailbox of non-blocking MPI messages with one tag. Those to oneself need no MPI."""

    def __init__(self, world: Communicator, tag: int) -> None:
        self._world, self._tag = world, tag
        self._own: deque[Any] = deque()
        self._sending: deque[Any] = deque()
        self._receiving: deque[Any] = deque()

    def send(self, receiver: int, message: Any) -> None:
        if receiver == self._world.rank:
            self._own.append(message)
        else:
            self._sending.append(self._world.mpi_comm.isend(message, receiver, self._tag))
            self._all_sent()

    def receive(self) -> Iterator[Any]:
        while self._own:
            yield self._own.popleft()
        if not self._world.mpi_comm:
            return
        misses = 0
        while misses < _PROBES:
            if found := self._world.mpi_comm.improbe(tag=self._tag):
                self._receiving.append(found.irecv())
            else:
                misses += 1
        while self._receiving:
            arrived, message = self._receiving[0].test()
            if not arrived:
                break
            self._receiving.popleft()
            yield message

    def wait(self) -> None:
        time.sleep(_NAP_SECONDS)

    def flush(self) -> None:
        """Wait until all that was sent is on its way. The receivers must be polling."""
        while not self._all_sent():
            self.wait()

    def _all_sent(self) -> bool:
        while self._sending and self._sending[0].Test():
            self._sending.popleft()
        return not self._sending
