"""Creates a run file's HDF5 structure. After that, only raw bytes in its datasets ever change."""

import json
import platform
import sys
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc.parallel.arrays import SLAB_CELLS, ArraySpec, Axis
from hpc.storage.contents import Contents

FORMAT = "herdsim run"
FORMAT_VERSION = 1

_TWO_SLOTS = Axis("slot", 2)
_RECORD = ArraySpec((), "S32768")
_PAGE = 4096  # No two datasets share one, since different ranks may write them.


@dataclass(frozen=True)
class Place:
    """Where a dataset's bytes are in the file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @cached_property
    def entry_bytes(self) -> int:
        """The size of one frame, slot or value."""
        return prod(self.shape[1:]) * self.dtype.itemsize

    def offset_of(self, index: int) -> int:
        return self.offset + index * self.entry_bytes


@dataclass(frozen=True)
class Layout:
    """Everything about a run file that is fixed when it is created."""

    contents: Contents
    frames: int
    samples: int
    events: int
    case: dict[str, Any]
    input_digests: dict[str, str]

    @property
    def nbytes(self) -> int:
        frame = sum(spec.nbytes for spec in self.contents.fields.values()) + 8
        state = (
            sum(spec.nbytes for spec in self.contents.state.values()) + self.contents.notes_bytes
        )
        sample = 8 * (1 + len(self.contents.series))
        return self.frames * frame + 2 * state + self.samples * sample + self.events * 24 + 185_000

    def create(self, path: Path) -> dict[str, Place]:
        options = {"alignment_threshold": 1, "alignment_interval": _PAGE}
        # The earliest format has no "open for writing" flag for a kill to leave behind.
        with h5py.File(path, "w", libver="earliest", locking=False, **options) as file:
            file.attrs.update(
                format=FORMAT,
                format_version=FORMAT_VERSION,
                model=self.case["model"],
                case=json.dumps(self.case),
                input_digests=json.dumps(self.input_digests),
                versions=json.dumps(library_versions()),
            )
            time = Axis("time", self.frames, np.nan)
            _add_stack(file, time, self.contents.fields, stacked=not self.contents.steady)
            series = dict.fromkeys(self.contents.series, ArraySpec((), "float64"))
            _add_stack(file.create_group("series"), Axis("time", self.samples, np.nan), series)
            if table := self.contents.events:
                file.attrs["events"] = table.name
                columns = {name: ArraySpec((), dtype) for name, dtype in table.columns.items()}
                _add_stack(file.create_group(table.name), Axis("event", self.events), columns)
            notes = {"notes": ArraySpec((), f"S{self.contents.notes_bytes}")}
            _add_stack(file.create_group("checkpoint"), _TWO_SLOTS, self.contents.state | notes)
            _add_stack(file.create_group("progress"), _TWO_SLOTS, {"record": _RECORD})
            _allocate(file["progress"], "current", (), "int64")
            return places_in(file)


def library_versions() -> dict[str, str]:
    versions = {"herdsim": version("herdsim"), "python": platform.python_version()}
    for name in ("numpy", "numba", "h5py", "mpi4py"):
        if name in sys.modules:
            versions[name] = sys.modules[name].__version__
    if mpi := sys.modules.get("mpi4py.MPI"):
        versions["mpi"] = " ".join(mpi.Get_library_version().strip("\0").splitlines()[0].split())
    return versions | {"hdf5": h5py.version.hdf5_version}


def places_in(file: h5py.File) -> dict[str, Place]:
    places = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):  # An empty one has no offset.
            shape = (1, *item.shape) if item.attrs.get("steady") else item.shape
            places[name] = Place(item.id.get_offset() or 0, shape, item.dtype)

    file.visititems(note)
    return places


def _add_stack(
    group: h5py.Group, leading: Axis, specs: dict[str, ArraySpec], stacked: bool = True
) -> None:
    """Datasets [leading, ...], or just [...], with a dimension scale on every axis."""
    leading_scale = _add_scale(group, leading)
    for name, spec in specs.items():
        dataset = _allocate(group, name, (leading.length,) * stacked + spec.shape, spec.dtype)
        if stacked:
            dataset.dims[0].attach_scale(leading_scale)
        else:
            dataset.attrs["steady"] = 1
        for dimension, axis in enumerate(spec.axes, stacked):
            root = group.file
            scale = root[axis.name] if axis.name in root else _add_scale(root, axis)
            dataset.dims[dimension].attach_scale(scale)


def _add_scale(group: h5py.Group, axis: Axis) -> h5py.Dataset:
    scale = _allocate(group, axis.name, (axis.length,), axis.coordinates(range(0)).dtype.name)
    for first in range(0, axis.length, SLAB_CELLS):
        indices = range(first, min(first + SLAB_CELLS, axis.length))
        scale[first : indices.stop] = axis.coordinates(indices)
    scale.make_scale(axis.name)
    return scale


def _allocate(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: str) -> h5py.Dataset:
    """Contiguous and placed at once, but not filled, so it costs no time and no disk yet."""
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    creation.set_obj_track_times(False)
    kind = h5py.h5t.py_create(np.dtype(dtype))
    space = h5py.h5s.create_simple(shape)
    return h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, space, dcpl=creation))
