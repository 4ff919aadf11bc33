"""The ways in which ranks write their pieces of an array. Both give the same bytes.

Each rank writes whole rows at the dataset's offset, in a call of its own, so it learns of its own
failure and no other rank waits for it. The obvious alternatives cannot promise that:

- Open MPI's collective writes keep a failure to themselves and then hang. Each also needs a file
  view, whose cost there grows with the square of the ranks.
- HDF5's `mpio` driver rewrites the file's header on closing, and hangs if the disk refuses that.
"""

from contextlib import suppress
from math import prod
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc.errors import ReportingFailure
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from hpc.storage.writing.raw import RawFile
from hpc.storage.writing.whole_rows import whole_rows


class Writer:
    """Writes with the operating system's own calls. Every public method is collective."""

    name = "direct"

    def __init__(self, comm: Communicator, path: Path, raw: RawFile) -> None:
        self._comm, self._raw = comm, raw
        self._reporting = ReportingFailure(path, RuntimeError)  # as mpi4py's exceptions are

    def write(self, index: int, pieces: dict[str, Piece]) -> None:
        """Write this rank's piece of entry `index` of each dataset."""
        slabs = (
            (name, slab)
            for name, piece in pieces.items()
            for slab in whole_rows(self._comm, piece, self._raw.places[name].shape[2:])
        )
        with self._comm.sharing_errors(), self._reporting:
            try:
                for name, slab in slabs:
                    skip = slab.start[0] * prod(slab.values.shape[1:])
                    self._write_rows(name, index, slab.values, skip)
            except (OSError, RuntimeError):
                for _ in slabs:  # Other ranks are waiting for our columns.
                    pass
                raise

    def close(self) -> None:
        pass

    def _write_rows(self, name: str, index: int, values: NDArray, skip: int) -> None:
        self._raw.write(name, index, values, skip)


class _MpiIoWriter(Writer):
    """Writes through MPI-IO, which knows what each file system needs to keep nodes' writes
    apart."""

    name = "MPI-IO"

    def __init__(self, comm: Communicator, path: Path, raw: RawFile) -> None:
        super().__init__(comm, path, raw)
        mpi = comm.mpi
        # MPICH reads "name:" at the front of a path as a kind of file system.
        prefix = "ufs:" if ":" in str(path) and "Open MPI" not in mpi.get_vendor()[0] else ""
        # Data sieving rewrites the bytes around a write, and so needs locks.
        hints = mpi.Info.Create()
        hints.Set("romio_ds_write", "disable")
        with comm.sharing_errors(), self._reporting:
            try:
                self._file = mpi.File.Open(comm.mpi_comm, f"{prefix}{path}", mpi.MODE_RDWR, hints)
            finally:
                hints.Free()

    def close(self) -> None:
        """All that was committed has been synced, so a failure here loses nothing."""
        file, self._file = self._file, None
        if file:
            with suppress(RuntimeError):
                file.Close()

    def _write_rows(self, name: str, index: int, values: NDArray, skip: int) -> None:
        mpi, place = self._comm.mpi, self._raw.places[name]
        values, status = np.ascontiguousarray(values, place.dtype), mpi.Status()
        offset = place.offset_of(index) + skip * values.itemsize
        try:
            self._file.Write_at(offset, [values, mpi.BYTE], status)
            if status.Get_count(mpi.BYTE) != values.nbytes:  # Open MPI gives no other sign.
                raise OSError("a write was cut short")
        except (OSError, RuntimeError):
            # MPI does not say plainly what went wrong. Tried again, the system does.
            super()._write_rows(name, index, values, skip)
            raise


def open_writer(comm: Communicator, path: Path, raw: RawFile) -> Writer:
    """MPI-IO for several ranks, if the file system has locks. Collective."""
    # Whatever the hints, MPICH locks each write on NFS, and aborts if it cannot. Without locks,
    # MPI has nothing to add to the system's calls anyway.
    direct = comm.size == 1 or comm.max(not raw.can_lock())
    return (Writer if direct else _MpiIoWriter)(comm, path, raw)
