"""The messages between the ranks that share a swarm."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc.driver.timing import Stopwatch
from hpc.parallel.communicator import Communicator
from kernels.compile.arrays import Doubles

T = TypeVar("T")


class Messages:
    """A Communicator that books the time of each message as "exchange", and counts its bytes."""

    def __init__(self, comm: Communicator, stopwatch: Stopwatch) -> None:
        self.comm, self.rank, self.size, self._stopwatch = comm, comm.rank, comm.size, stopwatch
        self.bytes_received = 0

    def _timed(self, message: Callable[..., T], *arguments: Any) -> T:
        if self.size == 1:
            return message(*arguments)
        self._stopwatch.charge("compute")
        result = message(*arguments)
        self._stopwatch.charge("exchange")
        return result

    def allreduce_sum(self, values: NDArray) -> None:
        """Replace `values` by their sums over the ranks."""
        self._timed(self.comm.allreduce_sum, values)
        self.bytes_received += values.nbytes if self.size > 1 else 0

    def allreduce_max(self, values: NDArray) -> None:
        """Replace `values` by their maxima over the ranks."""
        self._timed(self.comm.allreduce_max, values)
        self.bytes_received += values.nbytes if self.size > 1 else 0

    def allgather_count(self, own: int) -> list[int]:
        """Each rank's `own` number, in the order of the ranks."""
        counts = np.zeros(self.size, np.int64)
        counts[self.rank] = own
        self.allreduce_sum(counts)
        return list(counts.tolist())

    def allgather(self, rows: NDArray, counts: list[int] | None = None) -> NDArray:
        """All ranks' rows, in the order of the ranks. Their `counts` save a message, if known."""
        if self.size == 1:
            return rows
        counts = counts or self.allgather_count(len(rows))
        whole = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
        first = sum(counts[: self.rank])
        whole[first : first + len(rows)] = rows
        width = whole[:1].size
        self._timed(self.comm.allgatherv, whole.reshape(-1), [width * count for count in counts])
        self.bytes_received += whole.nbytes - rows.nbytes
        return whole

    def exchange(
        self, parcels: Mapping[int, Doubles], senders: Iterable[int] | None = None
    ) -> dict[int, Doubles]:
        """Send each parcel to its rank, and return those that arrive, flat, by their senders."""
        received = self._timed(self.comm.exchange, parcels, senders)
        self.bytes_received += sum(parcel.nbytes for parcel in received.values())
        return received

    def deliver(self, rows: Doubles, ranks: NDArray[np.integer]) -> Doubles:
        """Send each row to its rank, and return the rows that come here."""
        order = np.argsort(ranks, kind="stable")
        others, firsts = np.unique(ranks[order], return_index=True)
        parcels = zip(others.tolist(), np.split(rows[order], firsts[1:]), strict=False)
        return as_rows(self.exchange(dict(parcels)), rows.shape[1])


def as_rows(parcels: Mapping[int, Doubles], width: int) -> Doubles:
    """Flat parcels, joined into one array of rows of that width."""
    return np.concatenate([np.empty(0), *parcels.values()]).reshape(-1, width)
