"""Finds a map among the variables of a netCDF or HDF5 file, or of an xarray object."""

import posixpath
import re
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np
from xarray import Variable, backends

from hpc.errors import InputError
from hpc.inputs.hdf5 import files_behind
from hpc.inputs.messages import choose_dataset

# Any of these, as a variable's axis, standard_name, units or name.
_DIRECTIONS = {
    "x": re.compile(
        r"n?x|x[ct]|x_?(dim|coords?|axis)|x_\w+|r?lon|long|(grid_)?longitude|east(ings?)?"
        r"|west_east|projection_x_\w+|degrees?_?e(ast)?"
    ),
    "y": re.compile(
        r"n?y|y[ct]|y_?(dim|coords?|axis)|y_\w+|r?lat|(grid_)?latitude|north(ings?)?"
        r"|south_north|projection_y_\w+|degrees?_?n(orth)?"
    ),
}
_NAMING_OTHERS = ("bounds", "climatology", "coordinates", "grid_mapping", "ancillary_variables")
_LONGEST_AXIS = 1 << 24  # Coordinates are read whole, on every rank.
UNNAMED = "dim_"  # xarray's name for a dimension that has none, before its number

Variables = dict[str, Variable]


class Stored(NamedTuple):
    """A map's variable. It and the others are lazy, and hold their numbers as they are stored."""

    variable: Variable
    others: Variables  # those that may describe it, by name
    file_attributes: dict[str, Any]
    close: Callable[[], None] = lambda: None  # Its file opens again when it is next read.


def text(variable: Variable, attribute: str) -> str:
    value = variable.attrs.get(attribute)
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return value.strip() if isinstance(value, str) else ""


def direction_of(name: str, variable: Variable | None = None) -> str | None:
    """Whether a coordinate, or a dimension with none, is x or y."""
    keys = ("axis", "standard_name", "units")
    for clue in (*(text(variable, key) for key in keys if variable is not None), name):
        for direction, pattern in _DIRECTIONS.items():
            if pattern.fullmatch(clue.lower()):
                return direction
    return None


def whole(name: str, coordinate: Variable) -> Variable:
    """In memory."""
    if coordinate.size > _LONGEST_AXIS:
        raise ValueError(f"{name} has {coordinate.size} values, and may have {_LONGEST_AXIS}")
    return coordinate.compute()


def in_netcdf_3(path: Path, wanted: str | None, source: str, any_layer: bool) -> Stored:
    store = backends.ScipyDataStore(str(path.absolute()))
    variables = dict(store.get_variables())
    variable = variables.pop(_only_map(variables, wanted, source, any_layer))
    return Stored(variable, variables, dict(store.get_attrs()), store.close)


def in_hdf5(path: Path, wanted: str | None, source: str, any_layer: bool) -> Stored:
    """netCDF-4 too. Unless the map is named, it is looked for in every group."""
    # Only a file that is opened by its name can lead to others; see open_to_read.
    handles = ExitStack()
    raw = None if files_behind(path) else handles.enter_context(path.open("rb", buffering=0))
    options = {"phony_dims": "access", "decode_vlen_strings": True}
    manager = backends.CachingFileManager(
        h5netcdf.File, raw or str(path.absolute()), mode="r", kwargs=options
    )
    handles.callback(manager.close)

    def close() -> None:
        """Opening is slow, so a file that holds no lock stays open for as long as its map."""
        if not raw:
            manager.close()

    weakref.finalize(close, handles.close)

    @cache
    def group(name: str) -> Variables:
        try:
            found = dict(backends.H5NetCDFStore(manager, name, "r").get_variables())
        except (KeyError, ValueError) as error:
            raise InputError(
                f"xarray cannot open the group {name} of {source}: {error}. It needs every link to "
                "lead somewhere, and a dataset to have scales on all its dimensions or none, from "
                "its own group or one above."
            ) from None
        return {key: _as_in(file[name].get(key), each) for key, each in found.items()}

    with h5py.File(raw or path, "r") as file:
        inner = "/" + (wanted or "").strip("/")
        if not isinstance(file.get(inner), h5py.Dataset):
            paths: list[str] = []
            file.visit(paths.append)
            groups = ["/", *(f"/{n}/" for n in paths if isinstance(file[n], h5py.Group))]
            everything = {
                f"{parent}{name}"[1:]: each
                for parent in groups
                for name, each in group(parent).items()
                if not isinstance(file.get(parent + name, getlink=True), h5py.SoftLink)
            }
            inner = "/" + _only_map(everything, wanted, source, any_layer)
        others: Variables = {}
        for above in Path(inner).parents[::-1]:
            others |= group(str(above))
        variable = others.pop(posixpath.basename(inner))
        for word in text(variable, "grid_mapping").replace(":", " ").split():
            parent, name = posixpath.split(posixpath.normpath(posixpath.join(inner, "..", word)))
            if "/" in word and parent in file and name in group(parent):
                others[word] = group(parent)[name]
        return Stored(variable, others, dict(file.attrs), close)


def _as_in(dataset: h5py.Dataset | None, variable: Variable) -> Variable:
    """With what h5netcdf passes over: the fill value, and that a dimension has no scale. It takes
    any scale of the same length for one, and so would turn a square map over."""
    if isinstance(dataset, h5py.Dataset) and variable.ndim and variable.dtype.kind in "biuf":
        variable.encoding["unwritten"] = dataset.fillvalue
        if not (dataset.is_scale or "DIMENSION_LIST" in dataset.attrs):
            labels = (each.label or f"{UNNAMED}{n}" for n, each in enumerate(dataset.dims))
            variable.dims = tuple(labels)
    return variable


def _only_map(variables: Variables, wanted: str | None, source: str, any_layer: bool) -> str:
    """The one that is named, or else the only one that is not there to describe another. With
    `any_layer`, several on one grid count as one."""
    names = {path: posixpath.basename(path) for path in variables}
    found = {path: v for path, v in variables.items() if v.ndim and v.dims[0] != names[path]}
    if wanted and wanted.strip("/") in found:
        return wanted.strip("/")
    naming = " ".join(text(each, key) for each in variables.values() for key in _NAMING_OTHERS)
    describing = re.split(r"[\s:/]+", naming)
    maps = [
        path
        for path, each in found.items()
        if names[path] not in describing
        and each.dtype.kind not in "SUO"
        and not path.endswith(("_bnds", "_bounds"))
        and not (each.ndim == 1 and (each.size == 1 or direction_of(names[path], each)))
    ] or list(found)
    grids = {
        (
            posixpath.dirname(path),
            found[path].dims[-2:],
            found[path].shape[-2:],
            text(found[path], "grid_mapping"),
        )
        for path in maps
    }
    if any_layer and not wanted and len(grids) == 1:
        return maps[0]
    return choose_dataset(wanted and wanted.strip("/"), maps, source)


def in_memory(labelled: Any) -> Stored:
    """Of an xarray.DataArray. Arithmetic may have left attributes behind, so a valid range is
    passed over, and packing counts only for integers."""
    own = labelled.variable.copy(deep=False)
    stale = ["valid_range", "valid_min", "valid_max", "coordinates"]
    stale += ["scale_factor", "add_offset", "_Unsigned"] * (own.dtype.kind not in "iu")
    attributes = {"grid_mapping": own.encoding.get("grid_mapping")} | own.attrs
    markers = [attributes.pop(key, None) for key in ("missing_value", "nodata", "nodatavals")]
    attributes["missing_value"] = [n for each in markers for n in np.ravel(each) if n is not None]
    own.attrs = {key: value for key, value in attributes.items() if key not in stale}
    own.encoding = {"unwritten": None}
    return Stored(own, {str(name): each for name, each in labelled.coords.variables.items()}, {})
