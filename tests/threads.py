"""Ranks as threads of one process, so that a test can try many numbers of them in no time."""

import threading
from concurrent.futures import ThreadPoolExecutor
from queue import Queue

import numpy as np

from hpc.parallel.communicator import Communicator
from tests.launching import TIMEOUT


class ThreadCommunicator(Communicator):
    def __init__(self, rank, size, shared):
        super().__init__()
        self.rank, self.size, self.is_root = rank, size, rank == 0
        self._barrier, self._slots, self._mail = shared
        self.sent_to = set()

    def allgather(self, value):
        self._slots[self.rank] = value
        self._barrier.wait()
        values = list(self._slots)
        self._barrier.wait()
        return values

    def allreduce_sum(self, values):
        values[...] = np.sum(self.allgather(values.copy()), axis=0)

    def allreduce_max(self, values):
        values[...] = np.max(self.allgather(values.copy()), axis=0)

    def allgatherv(self, values, counts):
        first = sum(counts[: self.rank])
        values[:] = np.concatenate(self.allgather(values[first : first + counts[self.rank]].copy()))

    def exchange(self, parcels, senders=None):
        if senders is None:
            senders = [r for r, to in enumerate(self.allgather(set(parcels))) if self.rank in to]
        self.sent_to |= set(parcels)
        for rank, parcel in parcels.items():
            self._mail[self.rank, rank].put(np.array(parcel).ravel())
        return {rank: self._mail[rank, self.rank].get(timeout=TIMEOUT) for rank in senders}


def on_threads(ranks, work):
    """Each rank's result of `work(comm)`."""
    mail = {(a, b): Queue() for a in range(ranks) for b in range(ranks)}
    shared = threading.Barrier(ranks, timeout=TIMEOUT), [None] * ranks, mail

    def guarded(rank):
        try:
            return work(ThreadCommunicator(rank, ranks, shared))
        except threading.BrokenBarrierError:  # Another rank has the cause.
            return None
        except BaseException:
            shared[0].abort()
            raise

    with ThreadPoolExecutor(ranks) as pool:
        results = list(pool.map(guarded, range(ranks)))
    assert not shared[0].broken and all(queue.empty() for queue in mail.values())
    return results
