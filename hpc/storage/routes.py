"""The ways in which ranks write their pieces of an array. All give the same bytes."""

import errno
from abc import ABC, abstractmethod
from math import prod
from pathlib import Path

import h5py
import numpy as np

from hpc.arrays import Piece
from hpc.errors import ReportingFailure
from hpc.parallel.team import Team
from hpc.storage.layout import Place
from hpc.storage.raw import RawFile


class Route(ABC):
    """Every method is collective."""

    name: str
    _failures: tuple[type[Exception], ...] = ()

    def __init__(self, team: Team, path: Path, places: dict[str, Place]) -> None:
        self._team, self._path, self._places = team, path, places
        with team.together(), ReportingFailure(path, *self._failures):
            self._open()

    def write(self, name: str, index: int, piece: Piece) -> None:
        """Write this rank's piece of entry `index` of a dataset."""
        slabs = piece.slabs()
        for turn in range(self._team.highest(len(slabs))):
            with self._team.together(), ReportingFailure(self._path, *self._failures):
                self._write_slab(name, index, slabs[turn] if turn < len(slabs) else None)

    def sync(self) -> None:
        """Return once all that was written is on disk."""
        with self._team.together(), ReportingFailure(self._path, *self._failures):
            self._sync()

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _write_slab(self, name: str, index: int, slab: Piece | None) -> None:
        """A rank with nothing left still takes part, with None."""

    @abstractmethod
    def _sync(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class _Direct(Route):
    name = "direct"

    def _open(self) -> None:
        self._file = RawFile(self._path, self._places)

    def write(self, name: str, index: int, piece: Piece) -> None:
        with ReportingFailure(self._path):
            for slab in piece.slabs():
                self._write_slab(name, index, slab)

    def _write_slab(self, name: str, index: int, slab: Piece | None) -> None:
        assert slab
        self._file.write(name, index, slab.values, slab.start[0] * prod(slab.values.shape[1:]))

    def _sync(self) -> None:
        self._file.sync()

    def close(self) -> None:
        self._file.close()


class _MpiIo(Route):
    """For a serial h5py: MPI-IO at the dataset's offset."""

    name = "MPI-IO"
    _failures = (RuntimeError,)

    def _open(self) -> None:
        mpi = self._team.mpi
        # MPICH reads "name:" at the front of a path as a kind of file system.
        needs_prefix = ":" in str(self._path) and "Open MPI" not in mpi.get_vendor()[0]
        self._file = mpi.File.Open(
            self._team.comm, "ufs:" * needs_prefix + str(self._path), mpi.MODE_RDWR
        )

    def _write_slab(self, name: str, index: int, slab: Piece | None) -> None:
        from mpi4py.util.dtlib import from_numpy_dtype

        place, status = self._places[name], self._team.mpi.Status()
        value = from_numpy_dtype(place.dtype)
        values = np.ascontiguousarray(slab.values if slab else [], place.dtype)
        offset, inner = place.offset_of(index), place.shape[2:]
        if slab:
            # The first axis goes into the offset, since MPI counts a subarray's sizes in 32 bits.
            offset += slab.start[0] * prod(inner) * place.dtype.itemsize
            view = value.Create_subarray((len(values), *inner), values.shape, (0, *slab.start[1:]))
        else:
            view = value.Dup()
        view.Commit()
        self._file.Set_view(offset, value, view)
        self._file.Write_at_all(0, [values, value], status)
        written = status.Get_count(value) if slab else 0
        view.Free()
        value.Free()
        if written != values.size:
            raise OSError(errno.ENOSPC, "a write was cut short")

    def _sync(self) -> None:
        self._file.Sync()

    def close(self) -> None:
        self._file.Close()


class _ParallelHdf5(Route):
    """Through h5py's `mpio` driver."""

    name = "parallel HDF5"
    _failures = (RuntimeError,)

    def _open(self) -> None:
        self._file = h5py.File(
            self._path, "r+", driver="mpio", comm=self._team.comm, libver="earliest"
        )
        self._collective = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self._collective.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)

    def _write_slab(self, name: str, index: int, slab: Piece | None) -> None:
        # The low-level call, because h5py's own skips an empty write and the other ranks hang.
        dataset = self._file[name].id
        values = np.ascontiguousarray(slab.values if slab else [0], dataset.dtype)
        in_memory, in_file = h5py.h5s.create_simple(values.shape), dataset.get_space()
        if slab:
            own_axes = slice(-dataset.rank, None)  # A steady field has no time axis.
            in_file.select_hyperslab((index, *slab.start)[own_axes], (1, *values.shape)[own_axes])
        else:
            in_memory.select_none()
            in_file.select_none()
        dataset.write(in_memory, in_file, values, dxpl=self._collective)

    def _sync(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()


def route_for(ranks: int) -> type[Route]:
    if ranks == 1:
        return _Direct
    return _ParallelHdf5 if h5py.get_config().mpi else _MpiIo
