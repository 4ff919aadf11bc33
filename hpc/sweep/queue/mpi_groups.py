"""Messages between a job's ranks, for which neither the sender nor the receiver waits."""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from hpc.parallel.communicator import Communicator

NAP_SECONDS = 0.001  # between the polls of a rank that has nothing else to do

# A probe may only move a message along, and leave it to the next one to find.
_PROBES = 2


class Mailbox:
    """One sender's messages arrive in order. Those to oneself need no MPI."""

    def __init__(self, world: Communicator, tag: int) -> None:
        self._world, self._tag = world, tag
        self._own: deque[Any] = deque()
        self._sending: deque[Any] = deque()
        self._receiving: deque[Any] = deque()

    def send(self, rank: int, message: Any) -> None:
        if rank == self._world.rank:
            self._own.append(message)
        else:
            self._sending.append(self._world.mpi_comm.isend(message, rank, self._tag))
            self._all_sent()

    def receive(self) -> Iterator[Any]:
        """What has arrived."""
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

    def flush(self) -> None:
        """Wait until all that was sent is on its way. The receivers must be polling."""
        while not self._all_sent():
            time.sleep(NAP_SECONDS)

    def _all_sent(self) -> bool:
        while self._sending and self._sending[0].Test():
            self._sending.popleft()
        return not self._sending
