"""Turns what NumPy, pandas and xarray hold into the values of a case.

What an array means depends on its key. Under `parameters.K` it is a map, under `initial.prey` a
start, under `sweep.seed` the values to sweep, and under `domain.size` a plain list. Maps and starts
become a `GivenArray`, and all else the lists and numbers that a TOML file would have given.

pandas and xarray are slow to import, so their objects are recognised by their attributes.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from math import nan
from pathlib import Path
from typing import Any

import numpy as np

from hpc.case.schema import Case
from hpc.errors import InputError
from hpc.inputs.arrays import GivenArray

_SWEPT, _POINTS = "sweep.", "sweep.points"


def case_values(table: Mapping[Any, Any], schema: type[Case], prefix: str = "") -> dict[Any, Any]:
    """A copy of nested tables, or of dotted keys. An array becomes a map or a start where its key
    takes one, and a list elsewhere."""
    return {name: _value(value, f"{prefix}{name}", schema) for name, value in table.items()}


def is_start_array(key: str, schema: type[Case]) -> bool:
    """Whether an array under this key is short for one in `initial.file`."""
    return key.lower() in (f"initial.{name}" for name in schema.START_ARRAYS)


def _value(value: Any, key: str, schema: type[Case]) -> Any:
    """One value as a case takes it, under this dotted key."""
    if isinstance(value, str | int | float) and not isinstance(value, np.generic):
        return value
    if getattr(getattr(value, "dtype", None), "kind", "") == "M" and not np.ndim(value):
        return str(np.datetime_as_string(np.asarray(value), "auto"))  # a date, as a map's label
    if isinstance(value, Path) and _takes_map(key, schema):
        return {"file": value}
    if key.lower() == _POINTS:
        value = _as_columns(value)
    if key.lower() in ("initial", "initial.file") and "series_time" in getattr(value, "dims", ()):
        # A frame of a run has its series beside its fields.
        value = {name: each for name, each in value.items() if {"x", "component"} & {*each.dims}}
    if isinstance(value, Mapping):
        return case_values(value, schema, f"{key}.")
    value = list(value) if isinstance(value, Iterator) else value
    is_array, is_list = hasattr(value, "__array__"), isinstance(value, list | tuple)
    if is_array and not np.ndim(value):
        return nan if np.ma.is_masked(value) else np.asarray(value).item()
    if key.lower().startswith(_SWEPT) and (is_array or is_list):
        rows = np.asarray(_unlabelled(value, key)) if hasattr(value, "columns") else value
        return [_value(each, _swept_key(key), schema) for each in rows]
    if is_list and not (is_start_array(key, schema) and _is_nested(value)):
        items = [_value(each, "", schema) for each in value]
        return items if isinstance(value, list) else tuple(items)
    return _of_array(value, key, schema) if is_array or is_list else value


def _of_array(value: Any, key: str, schema: type[Case]) -> Any:
    """An array of any library as a GivenArray if the key takes a map or a start, else as lists."""
    is_map = _takes_map(key.removesuffix(".array"), schema)
    # An xarray whose last axis has names, such as those of species, is read like a pandas table.
    if hasattr(value, "coords") and not is_map and value[value.dims[-1]].dtype.kind in "UO":
        value = value.to_pandas()
    if hasattr(value, "iloc"):  # pandas
        is_on_grid = bool(schema.MAP_KEYS)  # Only such models have keys that take maps.
        is_field = is_map or (is_on_grid and key.lower().startswith("initial.file."))
        value = _with_coordinates(value) if is_field else _unlabelled(value, key)
        if isinstance(value, dict):
            return value
    if is_map or key.lower().startswith("initial.file.") or is_start_array(key, schema):
        return GivenArray.of(value, key)
    return (
        value.astype(float).filled(nan) if np.ma.is_masked(value) else np.asarray(value)
    ).tolist()


def _takes_map(key: str, schema: type[Case]) -> bool:
    return any(
        fnmatchcase(key.lower(), pattern) and key.count(".") == pattern.count(".")
        for pattern in schema.MAP_KEYS
    )


def _is_nested(values: Any) -> bool:
    return len(values) > 0 and all(isinstance(each, list | tuple) for each in values)


def _swept_key(key: str) -> str:
    """The key of the case that an entry of [sweep] varies. A column of points may have a
    parameter's bare name."""
    if not key.lower().startswith(f"{_POINTS}."):
        return key[len(_SWEPT) :]
    column = key[len(_POINTS) + 1 :]
    return column if "." in column else f"parameters.{column}"


def _as_columns(points: Any) -> Any:
    """A table of points as a dictionary of columns. It may be a list of rows, or a DataFrame, whose
    index counts as a column if it has a name."""
    if isinstance(points, list) and points and all(isinstance(row, Mapping) for row in points):
        if any(row.keys() != points[0].keys() for row in points):
            raise InputError("the rows of the points must all have the same keys.")
        return {name: [row[name] for row in points] for name in points[0]}
    if hasattr(points, "to_dataframe") or hasattr(points, "to_frame"):  # xarray, or a Series
        points = points.to_dataframe() if hasattr(points, "dims") else points.to_frame()
    if not hasattr(points, "columns"):
        return points
    table = points.reset_index(allow_duplicates=True) if any(points.index.names) else points
    if len(repeated := table.columns[table.columns.duplicated()]):
        raise InputError(f"the points have two columns {repeated[0]}. Remove one.")
    return {str(name): column for name, column in table.items()}


def _numbers_of(table: Any) -> Any:
    """A pandas table as an array, with NaN in place of pandas' own missing value."""
    try:
        return table.to_numpy(float, na_value=nan)
    except (TypeError, ValueError):
        return table.to_numpy()


def _only_counts(labels: Any) -> bool:
    """Whether an index is just 0, 1, 2, ... or 1, 2, 3, ..., with no name."""
    is_count = any(labels.tolist() == list(range(n, n + len(labels))) for n in (0, 1))
    return labels.name is None and is_count


def _with_coordinates(table: Any) -> Any:
    """A pandas table as a map. Numbers along its sides are its coordinates, unless they only
    count."""
    for axis, labels in enumerate(table.axes):
        with suppress(TypeError, ValueError):  # A header that was read from a file is text.
            table = table.set_axis(labels.astype(float), axis=axis)
    if all(map(_only_counts, table.axes)) or any(
        each.dtype.kind not in "iuf" for each in table.axes
    ):
        return _numbers_of(table)
    import xarray

    names = (
        each.name or usual for each, usual in zip(table.axes, "yx"[-table.ndim :], strict=True)
    )
    sides = [(name, each.to_numpy()) for name, each in zip(names, table.axes, strict=True)]
    return xarray.DataArray(_numbers_of(table), sides)


def _unlabelled(table: Any, key: str) -> Any:
    """A pandas object under a key that takes no map. A Series with words as labels becomes a table
    of keys, and a DataFrame with named columns gives those called x and y, in that order."""
    if not all(isinstance(label, str) for label in table.axes[-1]):
        return _numbers_of(table)
    if table.ndim == 1:
        return dict(zip(table.index, table.tolist(), strict=True))
    names = {name.lower(): name for name in table.columns}
    pairs = (("vx", "vy"), ("x", "y")) if key.endswith("_velocity") else (("x", "y"),)
    if not (pair := next((each for each in pairs if set(each) <= names.keys()), None)):
        raise InputError(
            f"{key} has the columns {list(table.columns)[:8]}, whose names mean nothing there. "
            "Name them x and y, or give .to_numpy() in the right order."
        )
    return _numbers_of(table[[names[each] for each in pair]])
