"""The ranks that work on one run, and the few MPI operations that herdsim uses.

With one rank, each operation is trivial and no MPI library is loaded. So the same code runs on a
laptop without MPI and on a cluster.
"""

import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc.errors import HerdsimError, Interrupted

T = TypeVar("T")

_PARCEL_TAG = 30_000  # unlike any of a halo's


class Communicator:
    """Collective operations: every rank must call each method, in the same order."""

    _is_sharing_errors = False

    def __init__(self, comm: Any = None) -> None:
        """`comm` is an mpi4py communicator or another Communicator. With None, this process is
        alone."""
        comm = comm.mpi_comm if isinstance(comm, Communicator) else comm
        self.size: int = comm.size if comm else 1
        self.rank: int = comm.rank if comm else 0
        self.is_root = self.rank == 0
        self.mpi_comm: Any = comm if self.size > 1 else None
        if self.mpi_comm:
            from mpi4py import MPI

            self.mpi = MPI
            self._one_number = np.zeros(1, np.int64)

    def __enter__(self) -> Self:
        """Work on a copy of the communicator, where no message of the caller's can interfere."""
        self._given, self.mpi_comm = self.mpi_comm, self.mpi_comm and self.mpi_comm.Dup()
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        """Aborts the job on any exception but a HerdsimError, since the other ranks may not know of
        it and would wait for ever."""
        if self.mpi_comm:
            if error and not isinstance(error, HerdsimError):
                sys.stderr.write(
                    f"rank {self.rank} failed:\n{''.join(traceback.format_exception(error))}"
                )
                sys.stderr.flush()
                time.sleep(0.2)  # for the launcher to pass that on
                self.mpi_comm.Abort(1)
            self.mpi_comm.Free()
            self.mpi_comm = self._given

    @contextmanager
    def split(self, size: int) -> Iterator["Communicator"]:
        """This rank's group, of `size` consecutive ranks. Such ranks usually share a node."""
        comm = self.mpi_comm.Split(self.rank // size) if self.mpi_comm and size > 1 else None
        yield Communicator(comm)
        if comm:
            comm.Free()

    def barrier(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        """Wait for all ranks, and call `meanwhile` now and then. It sleeps, to leave the core to
        others."""
        if self.mpi_comm:
            request = self.mpi_comm.Ibarrier()
            while not request.Test():
                meanwhile()
                time.sleep(0.001)

    def allreduce_sum(self, values: NDArray) -> None:
        """Replace `values` by their sums over the ranks."""
        if self.mpi_comm:
            self.mpi_comm.Allreduce(self.mpi.IN_PLACE, values, self.mpi.SUM)

    def max(self, number: int) -> int:
        """The largest of the ranks' numbers."""
        if not self.mpi_comm:
            return number
        self._one_number[0] = number
        self.allreduce_max(self._one_number)
        return int(self._one_number[0])

    def allreduce_max(self, values: NDArray) -> None:
        """Replace `values` by their maxima over the ranks."""
        if self.mpi_comm:
            self.mpi_comm.Allreduce(self.mpi.IN_PLACE, values, self.mpi.MAX)

    def allgatherv(self, values: NDArray, counts: list[int]) -> None:
        """Each rank has set its own stretch of `values`, `counts[rank]` long. Share them all."""
        if self.mpi_comm:
            self.mpi_comm.Allgatherv(self.mpi.IN_PLACE, [values, counts])

    def exchange(
        self, parcels: Mapping[int, NDArray[np.float64]], senders: Iterable[int] | None = None
    ) -> dict[int, NDArray[np.float64]]:
        """Send each array to the rank that is its key. Returns the arrays that arrive, flattened,
        by sender. Receivers need not know their sizes.

        Without `senders`, all ranks must call this. If each rank names those from which it
        receives, only the ranks that send or receive take part.
        """
        flat = {rank: np.ascontiguousarray(parcel).reshape(-1) for rank, parcel in parcels.items()}
        if not self.mpi_comm:
            return flat
        # Sizes go ahead, since a probe would spin, and starve other ranks on a crowded node.
        sent, coming = np.full((2, self.size, 1), -1)
        for rank, parcel in flat.items():
            sent[rank] = parcel.size
        if senders is None:
            self.mpi_comm.Alltoall(sent, coming)
        else:
            self.swap({rank: sent[rank] for rank in flat}, {r: coming[r] for r in senders})
        received = {rank: np.empty(coming[rank]) for rank in np.flatnonzero(coming >= 0).tolist()}
        self.swap(flat, received)
        return received

    def swap(self, sent: Mapping[int, NDArray], received: Mapping[int, NDArray]) -> None:
        """Send the arrays of `sent` and fill those of `received`, each by rank. Both sides must
        know the sizes, and no other rank takes part."""
        self.mpi.Request.Waitall(
            [self.mpi_comm.Irecv(part, rank, _PARCEL_TAG) for rank, part in received.items()]
            + [self.mpi_comm.Isend(part, rank, _PARCEL_TAG) for rank, part in sent.items()]
        )

    def allgather(self, value: T) -> list[T]:
        """Every rank's value, on every rank. It pickles, so it is for small and rare things."""
        return self.mpi_comm.allgather(value) if self.mpi_comm else [value]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list on the others."""
        return self.mpi_comm.gather(value) or [] if self.mpi_comm else [value]

    def scatter(self, values: list[T]) -> T:
        """Each rank's entry of rank 0's list."""
        return (
            self.mpi_comm.scatter(values if self.is_root else None) if self.mpi_comm else values[0]
        )

    @contextmanager
    def sharing_errors(self, is_long_wait: bool = False) -> Iterator[None]:
        """A HerdsimError that any rank raises within it is raised on all, and so is an
        interruption. The work within must not communicate, since a rank that fails would skip its
        part. In a long wait, the ranks that are done leave their cores to the others."""
        failure, was_sharing = None, self._is_sharing_errors
        try:
            self._is_sharing_errors = True
            yield
        except (HerdsimError, Interrupted) as error:
            failure = error
        finally:
            self._is_sharing_errors = was_sharing
        if is_long_wait:
            self.barrier()
        if self.max(failure is not None):
            raise next(error for error in self.allgather(failure) if error)

    @property
    def may_raise(self) -> bool:
        """Whether this rank could be interrupted now, and leave no other waiting for it."""
        return self.size == 1 or self._is_sharing_errors

    def on_root(self, work: Callable[[], T]) -> T:
        """Do work on rank 0 alone, and give all ranks its result or its HerdsimError."""
        with self.sharing_errors():
            result: Any = work() if self.is_root else None
        return self.mpi_comm.bcast(result) if self.mpi_comm else result
