"""Reads the parts of a map that a rank needs. Rows count up from y = 0, and NaN is "no data"."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs import netcdf
from hpc.inputs.ascii_grid import read_ascii_grid
from hpc.inputs.georeference import Axis, Georeference
from hpc.inputs.hdf5 import open_to_read

_TO_NETCDF_4 = "gdal_translate -of netCDF -co FORMAT=NC4 OLD NEW.nc"
# By a file's first bytes: its format, and a command that converts it.
_UNREAD_FORMATS = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): ("netCDF 3", "nccopy -k nc4 OLD.nc NEW.nc"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("TIFF", _TO_NETCDF_4),
    (b"\x0e\x03\x13\x01",): ("HDF4", _TO_NETCDF_4),
}
_ALIGN = "Resample one to the other's grid, for example with gdalwarp."

Window = tuple[slice, ...]


class _Source(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[Window], NDArray]
    georeference: Georeference


class Map:
    def __init__(self, key: str, path: Path, dataset: str | None, shape: tuple[int, ...]) -> None:
        self.name = f"{key}.file = {path}"
        self._path, self._dataset, self._shape = path, dataset, shape

    @property
    def georeference(self) -> Georeference:
        return self._source.georeference

    def read(self, rows: NDArray, columns: NDArray) -> NDArray[np.float64]:
        """At every pair of these indices."""
        source = self._source
        (down, row_order), (across, column_order) = _stretches(rows), _stretches(columns)
        with self._reading():
            ndim = len(source.shape)
            held = np.block(
                [[np.atleast_2d(source.read((y, x)[-ndim:])) for x in across] for y in down]
            )
        return np.asarray(held, float)[np.ix_(row_order, column_order)]

    @cached_property
    def _source(self) -> _Source:
        with self._reading():
            source = self._open()
        if source.shape not in (self._shape, (1, *self._shape)[-2:]):
            raise InputError(
                f"{self.name} has shape {source.shape}, where the grid has {self._shape}, rows "
                "first. Maps are not resampled: make domain.size the map's columns and rows times "
                "domain.spacing."
            )
        return source

    def _open(self) -> _Source:
        path = self._path
        with path.open("rb") as file:
            magic = file.read(6)
        for signs, (kind, command) in _UNREAD_FORMATS.items():
            if magic.startswith(signs):
                raise InputError(
                    f"{self.name} is a {kind} file, which herdsim does not read. Convert it to "
                    f"netCDF-4: {command}"
                )
        if magic == b"\x93NUMPY":
            shape = self._real(np.load(path, mmap_mode="r")).shape
            # Mapped anew each time, so that pages once read do not stay in this rank's memory.
            return _Source(shape, lambda part: np.load(path, mmap_mode="r")[part], Georeference())
        if magic.startswith(b"\x89HDF"):
            with open_to_read(path) as file:
                dataset = netcdf.find_dataset(file, self._dataset, self.name)
                variable = netcdf.describe(self._real(dataset), self.name)
            return _Source(variable.shape, partial(self._unpack, variable), variable.georeference)
        values, georeference = read_ascii_grid(path)
        return _Source(values.shape, values.__getitem__, georeference)

    def _unpack(self, variable: netcdf.Variable, window: Window) -> NDArray:
        with open_to_read(self._path) as file:
            return variable.read(file, window)

    def _real(self, array: Any) -> Any:
        if array.dtype.kind not in "biuf":
            raise InputError(f"{self.name} has type {array.dtype}. Save real numbers.")
        if not array.size:
            raise InputError(f"{self.name} has shape {array.shape}, and so no cells.")
        return array

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, ValueError, EOFError, KeyError, RuntimeError) as error:
            raise InputError(
                f"cannot read {self.name}: {getattr(error, 'strerror', None) or error}."
            ) from None


def _stretches(indices: NDArray) -> tuple[list[slice], NDArray]:
    """Slices that hold just these indices, and where each index is once they are joined.

    A window that wraps around a periodic grid has two, and needs nothing between them.
    """
    distinct, order = np.unique(indices, return_inverse=True)
    parts = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts], order


def check_maps(maps: Iterable[Map], spacing: float) -> list[str]:
    """Refuses maps that cannot be laid on the grid, and returns any warnings. For rank 0."""
    maps, warnings = list(maps), []
    for each in maps:
        each.read(np.array([0]), np.array([0]))
        place = each.georeference
        if not place.x.has_step_of(place.y):
            raise InputError(
                f"{each.name} has cells {place.x.step:.10g} wide and {place.y.step:.10g} high. "
                "Resample it to square cells."
            )
        warnings += [f"{each.name} {doubt}" for doubt in place.doubts]
    for first, second in combinations(maps, 2):
        _require_aligned(first, second)
    for each in maps:
        if not (sized := each.georeference.sized).has_step_of(Axis(step=spacing)):
            warnings.append(
                f"{each.name} has cells of size {sized.step:.7g}, but domain.spacing is "
                f"{spacing:.7g}. The run uses {spacing:.7g}, which is right only if the case "
                "has another unit of length than the map."
            )
            break  # The other maps agree with this one.
    return warnings


def _require_aligned(first: Map, second: Map) -> None:
    one, other = first.georeference, second.georeference
    if not one.sized.has_step_of(other.sized):
        raise InputError(
            f"{first.name} has cells of size {one.sized.step:.10g}, and {second.name} of size "
            f"{other.sized.step:.10g}. {_ALIGN}"
        )
    cell_size = one.sized.step or other.sized.step or 0.0
    for name, ours, theirs in (("x", one.x, other.x), ("y", one.y, other.y)):
        if shift := ours.shift_from(theirs, cell_size):
            raise InputError(
                f"{first.name} and {second.name} lie {abs(shift):.7g} apart in {name}: their first "
                f"cells have their centres at {ours.first:.10g} and {theirs.first:.10g}. {_ALIGN}"
            )
