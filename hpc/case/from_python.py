"""Turns what NumPy, pandas and xarray hold into the values of a case."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from hpc.case.schema import Case
from hpc.inputs.arrays import GivenArray

_SWEPT = "sweep."


def case_values(table: Mapping[Any, Any], schema: type[Case], prefix: str = "") -> dict[Any, Any]:
    """A copy of nested tables, or of dotted keys. An array becomes a map or a start where its key
    takes one, and a list elsewhere."""
    return {name: _value(value, f"{prefix}{name}", schema) for name, value in table.items()}


def _value(value: Any, key: str, schema: type[Case]) -> Any:
    if isinstance(value, str | int | float) and not isinstance(value, np.generic):
        return value
    typed, key = key, key.lower()
    if isinstance(value, Path) and _takes_map(key, schema):
        return {"file": value}
    if isinstance(value, Mapping) or (key == "sweep.points" and hasattr(value, "columns")):
        return case_values(dict(value.items()), schema, f"{typed}.")
    is_array = hasattr(value, "__array__")
    if is_array and not np.ndim(value):
        return np.asarray(value).item()
    if key.startswith(_SWEPT) and (is_array or isinstance(value, list | tuple)):
        return [_value(each, typed[len(_SWEPT) :], schema) for each in value]
    if isinstance(value, list | tuple):
        items = [_value(each, "", schema) for each in value]
        return items if isinstance(value, list) else tuple(items)
    if is_array and (_takes_map(key, schema) or _takes_array(key, schema)):
        return GivenArray.of(value, typed)
    return np.asarray(value).tolist() if is_array else value


def _takes_map(key: str, schema: type[Case]) -> bool:
    return any(
        fnmatchcase(key, pattern) and key.count(".") == pattern.count(".")
        for pattern in schema.MAP_KEYS
    )


def _takes_array(key: str, schema: type[Case]) -> bool:
    is_of_map = key.endswith(".array") and _takes_map(key.removesuffix(".array"), schema)
    return is_of_map or key.startswith("initial.file.") or is_start_array(key, schema)


def is_start_array(key: str, schema: type[Case]) -> bool:
    """Whether an array under this key is short for one in `initial.file`."""
    return key.lower() in (f"initial.{name}" for name in schema.START_ARRAYS)
