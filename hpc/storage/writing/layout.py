"""Creates a run file's HDF5 structure, at its full size.

HDF5 can leave a file unreadable if it is killed while it changes the structure. So it is used only
here, once. Every dataset is contiguous and has its place from the start, and the run then only
overwrites raw bytes. The file system takes no disk for those until they are written.

Axes are dimension scales, in the way that netCDF-4 has them, so that netCDF and xarray can open the
file too.
"""

import json
import platform
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from importlib.metadata import version
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc.inputs.arrays import GivenArray
from hpc.inputs.maps.crs import grid_mapping, unit_of
from hpc.parallel.arrays import SLAB_CELLS, ArraySpec, Axis, Piece
from hpc.storage.contents import Contents
from hpc.storage.format import FORMAT, FORMAT_VERSION, Place, places_in

_TWO_SLOTS = Axis("slot", 2)
_LONG_NAMES = {"mask": "1 in the habitat", "share": "the cell's share of habitat"}
_RECORD_BYTES = 32768
_PAGE = 4096  # No two datasets share one, since different ranks may write them.


@dataclass(frozen=True)
class Layout:
    """Everything about a run file that is fixed when it is created."""

    contents: Contents
    frames: int  # It has room for so many frames, samples and events.
    samples: int
    events: int
    case: dict[str, Any]
    input_digests: dict[str, str]
    arrays: tuple[GivenArray, ...] = ()  # given from Python, and kept in the file
    mask_piece: Callable[[], Piece] | None = field(default=None, compare=False)  # `Engine.mask`
    choices: dict[str, Any] = field(default_factory=dict)  # which keys of the case herdsim chose

    def name_for(self, what: str) -> str:
        """The name under which the "mask", the "share", the "crs" or the "arrays" are stored. If
        a species has that name, underscores are added."""
        return _unused(what, self.contents.fields)

    @property
    def habitat(self) -> dict[str, ArraySpec]:
        """The "mask" and the cells' "share" of it, if the file has them."""
        if not (mask := self.contents.mask):
            return {}
        shares = {"share": ArraySpec(mask.axes, "float64")} if self.contents.has_shares else {}
        return {"mask": mask} | shares

    @property
    def nbytes(self) -> int:
        """About how large the file will be."""
        frame = sum(spec.nbytes for spec in self.contents.fields.values()) + 8
        state = (
            sum(spec.nbytes for spec in self.contents.state.values()) + self.contents.notes_bytes
        )
        sample = 8 * (1 + len(self.contents.series))
        # What is stored once: HDF5's own structure and the records, the mask, and given arrays.
        once = 185_000 + sum(spec.nbytes for spec in self.habitat.values())
        for shape, dtype, _ in (array.describe() for array in self.arrays):
            once += prod(shape) * dtype.itemsize + 5 * _PAGE
        return self.frames * frame + 2 * state + self.samples * sample + self.events * 24 + once

    def create(self, path: Path) -> dict[str, Place]:
        """Make the file, and return the place of each dataset. This is for one rank."""
        options = {"alignment_threshold": 1, "alignment_interval": _PAGE}
        # The earliest format has no "open for writing" flag for a kill to leave behind.
        with h5py.File(path, "w", libver="earliest", locking=False, **options) as file:
            file.attrs.update(
                format=FORMAT,
                format_version=FORMAT_VERSION,
                model=self.case["model"],
                case=json.dumps(self.case),
                choices=json.dumps(self.choices),
                input_digests=json.dumps(self.input_digests),
                versions=json.dumps(library_versions()),
            )
            contents, steady = self.contents, self.contents.steady
            time = _add_scale(file, Axis("time", self.frames, np.nan))
            for dataset in _add_stack(file, None if steady else time, contents.fields):
                dataset.attrs.update({"steady": 1} if steady else {})
            self._add_series(file.create_group("series"))
            if table := contents.events:
                file.attrs["events"] = table.name
                group = file.create_group(table.name)
                columns = {name: ArraySpec((), dtype) for name, dtype in table.columns.items()}
                _add_stack(group, _add_scale(group, Axis("event", self.events)), columns)
            group = file.create_group("checkpoint")
            _add_stack(group, _add_scale(group, _TWO_SLOTS), contents.state)
            _add_texts(group, "notes", contents.notes_bytes)
            _add_scale(group := file.create_group("progress"), _TWO_SLOTS)
            _add_texts(group, "record", _RECORD_BYTES)
            _allocate(group, "current", (), "int64")
            self._add_landscape(file)
            self._add_arrays(file)
            _mark_coordinates(file)
            return places_in(file)

    def _add_series(self, group: h5py.Group) -> None:
        """The series' dimension is not called time, since xarray wants one length for each name."""
        names = ("time", *self.contents.series)
        dimension = _add_dimension(group, _unused("sample", names), self.samples)
        times, *_ = _add_stack(group, dimension, dict.fromkeys(names, ArraySpec((), "float64")))
        _fill(times, Axis("time", self.samples, np.nan))

    def _add_landscape(self, file: h5py.File) -> None:
        """The mask and the coordinate reference system, by the CF conventions."""
        contents, described = self.contents, {}
        on_grid = [
            file[name] for name, spec in contents.fields.items() if spec.axes[-1].name == "x"
        ]
        for what, spec in self.habitat.items():
            file.attrs[what] = name = self.name_for(what)
            on_grid += _add_stack(file, None, {name: spec})
            file[name].attrs.update(constant=1, long_name=_LONG_NAMES[what])
        if contents.crs:
            file.attrs["crs"] = described["grid_mapping"] = name = self.name_for("crs")
            file.create_dataset(name, data=np.int32(0)).attrs.update(grid_mapping(contents.crs))
            units = {"units": unit_of(contents.crs)}
            for axis in filter(file.__contains__, "xy"):
                standard_name = f"projection_{axis}_coordinate"
                file[axis].attrs.update(units, axis=axis.upper(), standard_name=standard_name)
        for dataset in on_grid:
            others = (file.attrs[what] for what in (*_LONG_NAMES, "crs") if what in file.attrs)
            if listed := " ".join(name for name in others if f"/{name}" != dataset.name):
                dataset.attrs.update(described, coordinates=listed)

    def _add_arrays(self, file: h5py.File) -> None:
        """Copy in the arrays that were given from Python, so that the case can be run again from
        the file."""
        for array in self.arrays:
            file.attrs["arrays"] = name = self.name_for("arrays")
            group, (shape, dtype, _) = file.create_group(f"{name}/{array.digest}"), array.describe()
            values = _allocate(group, "values", shape, dtype.name)
            values.attrs["georeference"] = array.georeference_as_text()
            for index, (axis, length) in enumerate(zip(("row", "column"), shape, strict=False)):
                values.dims[index].attach_scale(_add_dimension(group, axis, length))
            count = max(1, SLAB_CELLS // max(1, prod(shape[1:])))
            for rows in (slice(first, first + count) for first in range(0, shape[0], count)):
                values[rows] = array.read((rows,))


def library_versions() -> dict[str, str]:
    """The versions of herdsim, Python and the libraries that this run has loaded."""
    versions = {"herdsim": version("herdsim"), "python": platform.python_version()}
    for name in ("numpy", "numba", "h5py", "mpi4py"):
        if name in sys.modules:
            versions[name] = sys.modules[name].__version__
    if mpi := sys.modules.get("mpi4py.MPI"):
        versions["mpi"] = " ".join(mpi.Get_library_version().strip("\0").splitlines()[0].split())
    return versions | {"hdf5": h5py.version.hdf5_version}


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _add_stack(
    group: h5py.Group, leading: h5py.Dataset | None, specs: dict[str, ArraySpec]
) -> list[h5py.Dataset]:
    """A dataset for each spec, with a dimension scale on every axis. The scale `leading`, such as
    the frames' times, is a further first axis."""
    root, datasets = group.file, []
    for name, spec in specs.items():
        first = [] if leading is None else [leading]
        shape = (*map(len, first), *spec.shape)
        datasets.append(dataset := _allocate(group, name, shape, spec.dtype))
        own = [
            root[each.name] if each.name in root else _add_scale(root, each) for each in spec.axes
        ]
        for dimension, scale in zip(dataset.dims, first + own, strict=True):
            dimension.attach_scale(scale)
    return datasets


def _add_texts(group: h5py.Group, name: str, length: int) -> None:
    """Room for a text in each of the two slots. It is an array of characters, since netCDF's
    library crashes on long strings."""
    letters = _add_dimension(group, _unused("letter", group), length)
    texts = _allocate(group, name, (_TWO_SLOTS.length, length), "S1")
    for dimension, scale in zip(texts.dims, (group[_TWO_SLOTS.name], letters), strict=True):
        dimension.attach_scale(scale)


def _add_scale(group: h5py.Group, axis: Axis) -> h5py.Dataset:
    """A dimension scale: the dataset with an axis's coordinates."""
    scale = _allocate(group, axis.name, (axis.length,), axis.coordinates(range(0)).dtype.name)
    _fill(scale, axis)
    scale.make_scale(axis.name)
    return scale


def _add_dimension(group: h5py.Group, name: str, length: int) -> h5py.Dataset:
    """A scale with no values, which takes no room. netCDF knows it by these words."""
    scale = group.create_dataset(name, (length,), "float32", track_times=False)
    scale.make_scale(f"This is a netCDF dimension but not a netCDF variable.{length:10}")
    return scale


def _fill(dataset: h5py.Dataset, axis: Axis) -> None:
    for first in range(0, axis.length, SLAB_CELLS):
        indices = range(first, min(first + SLAB_CELLS, axis.length))
        dataset[first : indices.stop] = axis.coordinates(indices)


def _mark_coordinates(file: h5py.File) -> None:
    """In xarray's tree, the root's axes hide a group's columns of the same names, unless those are
    coordinates too."""
    axes = [name for name, item in file.items() if isinstance(item, h5py.Dataset) and item.is_scale]
    for group in file.values():
        if isinstance(group, h5py.Group) and (shared := [name for name in axes if name in group]):
            group.attrs["coordinates"] = " ".join(shared)


def _allocate(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: str) -> h5py.Dataset:
    """A contiguous dataset that has its place at once but is not filled, so it costs no time and no
    disk yet."""
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    creation.set_obj_track_times(False)
    kind = h5py.h5t.py_create(np.dtype(dtype))
    space = h5py.h5s.create_simple(shape)
    return h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, space, dcpl=creation))
