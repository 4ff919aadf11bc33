"""The variables of a netCDF or HDF5 file, or of an xarray object, described in one way."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc.inputs.hdf5 import open_to_read

_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"
PACKING = {"scale_factor": 1, "add_offset": 0, "_Unsigned": None}  # each as it has no effect


class Dimension(NamedTuple):
    """Plain HDF5 may have neither name."""

    scale: str = ""  # its path in the file
    label: str = ""

    @property
    def name(self) -> str:
        return self.scale.rpartition("/")[2] or self.label


@dataclass(frozen=True)
class Variable:
    path: str  # within the file, with no / in front
    dimensions: tuple[Dimension, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Mapping[str, Any]
    read: Callable[[tuple[int | slice, ...]], NDArray]
    is_dimension: bool = False
    unwritten: Any = None  # what a cell holds until it is written
    compressed_chunk: tuple[int, ...] | None = None

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def has_numbers(self) -> bool:
        return self.dtype.kind in "iuf" and not self.text("NAME").startswith(_NO_COORDINATES)

    def text(self, attribute: str) -> str:
        value = self.attributes.get(attribute, "")
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        return value.strip() if isinstance(value, str) else ""


Variables = dict[str, Variable]  # by path


def in_hdf5(path: Path) -> Variables:
    """netCDF-4 too. xarray cannot open every HDF5 file, nor one without taking a lock."""
    found: Variables = {}

    def read(name: str, where: tuple[int | slice, ...]) -> NDArray:
        with open_to_read(path) as file:
            return file[name][where]

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[name] = Variable(
                name,
                tuple(map(_dimension, item.dims)) if item.ndim else (),
                item.shape,
                item.dtype,
                {key: value for key in item.attrs if (value := _attribute(item, key)) is not None},
                partial(read, name),
                item.is_scale,
                item.fillvalue if item.dtype.kind in "iu" else None,
                item.chunks if item.compression else None,
            )

    with open_to_read(path) as file:
        file.visititems(note)
    return found


def _dimension(scales: Any) -> Dimension:
    scale = next(iter(scales.values()), None)
    return Dimension("" if scale is None else scale.name.lstrip("/"), scales.label)


def _attribute(item: h5py.Dataset, key: str) -> Any:
    try:
        value = None if key.endswith("_LIST") else item.attrs[key]
    except (OSError, TypeError):  # of a type that NumPy lacks
        return None
    return None if isinstance(value, h5py.Empty) else value


def in_netcdf_3(path: Path) -> Variables:
    import xarray

    def opened() -> AbstractContextManager[Any]:
        """Anew each time, so that pages once read do not stay in this rank's memory."""
        return xarray.open_dataset(
            path, engine="scipy", decode_cf=False, cache=False, drop_variables=others or None
        )

    def read(name: str, where: tuple[int | slice, ...]) -> NDArray:
        others[:] = found.keys() - {name}  # Indexing them would take most of the time.
        with opened() as dataset:
            return dataset.variables[name][where].to_numpy()

    others: list[str] = []
    with opened() as dataset:
        found = _described(dataset.variables, read, unwritten={"i2": -(2**15) + 1, "i4": 1 - 2**31})
    return found


def in_memory(labelled: Any) -> tuple[Variables, str]:
    """Of an xarray.DataArray, and the name of its own. Arithmetic may have left attributes
    behind, so a valid range is passed over, and packing counts only for integers."""
    own = labelled.variable.copy(deep=False)
    mapping = own.attrs.get("grid_mapping") or own.encoding.get("grid_mapping") or "spatial_ref"
    kept = {"_FillValue", "missing_value", *(PACKING if own.dtype.kind in "iu" else ())}
    markers = [own.attrs.get(key) for key in ("missing_value", "nodata", "nodatavals")]
    own.attrs = {key: own.attrs[key] for key in own.attrs.keys() & kept}
    if numbers := [n for each in markers for n in np.ravel(np.array(each)) if n is not None]:
        own.attrs["missing_value"] = numbers
    own.attrs |= {"grid_mapping": mapping} if mapping in labelled.coords else {}
    variables = dict(labelled.coords.variables) | {" values": own}
    return _described(variables, lambda name, where: variables[name][where].to_numpy()), " values"


def _described(
    variables: Mapping[Any, Any], read: Callable[..., NDArray], unwritten: Mapping[str, int] = {}
) -> Variables:
    return {
        str(name): Variable(
            str(name),
            tuple(Dimension(str(dimension), str(dimension)) for dimension in each.dims),
            each.shape,
            each.dtype,
            dict(each.attrs),
            partial(read, name),
            each.dims == (name,),
            unwritten.get(each.dtype.str[1:]),
        )
        for name, each in variables.items()
    }
