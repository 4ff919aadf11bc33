"""The types of a case's keys, such as `Positive`, `Count` and `InputFile`.

Each is an annotation for pydantic. It accepts the usual ways to type such a value, and refuses the
rest in words that continue "KEY = VALUE ...", for `error_messages.py`.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    StrictBool,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from hpc.inputs.arrays import GivenArray, StartArrays
from hpc.inputs.numbers import could_be_thousands, parse_number

_LARGEST = 1e60  # Products of a few case numbers stay finite.


def read_number(value: Any) -> Any:
    """Also accept "2/3" and "0,5"; refuse true and false, which would pass for 1 and 0."""
    if isinstance(value, bool | np.bool_):
        raise ValueError("must be a number")
    if not isinstance(value, str) or value.strip().isdecimal():  # A long count must stay exact.
        return value
    if could_be_thousands(value):
        raise ValueError("must be written with a decimal point, and no thousands separator")
    if (number := parse_number(value)) is None and "/" in value:
        raise ValueError('must be a number, or a fraction such as "2/3"')
    return value if number is None else number


def read_flag(value: Any) -> Any:
    words = {"true": True, "false": False}
    return words.get(value.strip().lower(), value) if isinstance(value, str) else value


Flag = Annotated[StrictBool, BeforeValidator(read_flag)]


def _check_magnitude(value: float) -> float:
    if value and not 1 / _LARGEST <= abs(value) <= _LARGEST:
        raise ValueError(f"must be between {1 / _LARGEST:g} and {_LARGEST:g} in size")
    return value


Number = Annotated[
    float,
    Field(allow_inf_nan=False),
    BeforeValidator(read_number),
    AfterValidator(_check_magnitude),
]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Count = Annotated[int, BeforeValidator(read_number), Field(ge=0, lt=2**63)]


def _check_radius(value: float) -> float:
    if value > 1:
        raise ValueError("must be at most 1: it is a share of the shorter side, not a length")
    return value


Radius = Annotated[Positive, AfterValidator(_check_radius)]


def two_of(wanted: str) -> BeforeValidator:
    """Refuses anything but a pair, in fewer words than pydantic."""

    def check(value: Any) -> Any:
        if isinstance(value, str | dict) or not hasattr(value, "__len__") or len(value) != 2:
            raise ValueError(f"must be {wanted}")
        return value

    return BeforeValidator(check)


def sides(read: Callable[[list[Any]], list[Any]], wanted: str) -> BeforeValidator:
    """Reads a domain's size, where one number means a square. `read` gets a list of one side or
    two, and `wanted` describes the value for an error."""

    def check(value: Any) -> Any:
        is_list = hasattr(value, "__iter__") and not isinstance(value, str | dict)
        if len(given := list(value) if is_list else [value] * 2) not in (1, 2):
            raise ValueError(f"must be {wanted}, or one number for a square")
        return read(given)

    return BeforeValidator(check)


TWO_SIDES = sides(lambda given: (given * 2)[:2], "[Lx, Ly]")
Point = Annotated[tuple[Number, Number], two_of("a point [x, y], in a list such as [[0, 0.5]]")]


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else value


ONE_OR_LIST = BeforeValidator(_listed)  # A line's one number needs no brackets.
Corner = Annotated[tuple[Number, ...], ONE_OR_LIST]


def _resolve(path: Path, info: ValidationInfo) -> Path:
    """An absolute path, taken from the case's folder. Backslashes count as slashes if only that
    finds the file, as for a case written on Windows."""
    folder = (info.context or {}).get("folder", Path.cwd())
    as_typed, from_windows = (
        (folder / os.path.expanduser(name)).absolute()
        for name in (str(path), str(path).replace("\\", "/"))
    )
    return (
        from_windows if os.path.exists(from_windows) and not os.path.exists(as_typed) else as_typed
    )


InputFile = Annotated[Path, AfterValidator(_resolve)]


def _as_array(value: Any) -> GivenArray:
    array = GivenArray.named(value) if isinstance(value, str) else value
    if not isinstance(array, GivenArray):
        raise ValueError("must be a NumPy or xarray array, given from Python")
    return array


def _file_or_arrays(value: Any, as_file: ValidatorFunctionWrapHandler) -> Any:
    if not isinstance(value, dict):
        return as_file(value)
    if not value:
        raise ValueError("must be the name of a file")
    try:
        return StartArrays({name: _as_array(each) for name, each in value.items()})
    except ValueError:
        raise ValueError("must be the name of a file, or from Python arrays by name") from None


def _stored(value: Any, info: SerializationInfo) -> Any:
    """In JSON, an array is stored as its name, "array DIGEST". The run file has its values."""
    if not info.mode_is_json():
        return value
    if isinstance(value, StartArrays):
        return {name: str(array) for name, array in value.items()}
    return str(value)


_STORED = PlainSerializer(_stored, return_type=Any)
InputArray = Annotated[GivenArray, PlainValidator(_as_array), _STORED]
StartFile = Annotated[InputFile, WrapValidator(_file_or_arrays), _STORED]  # or StartArrays


def _read_crs(value: Any) -> Any:
    """Also an EPSG number, and rasterio's and pyproj's own objects."""
    if type(value) is int or (isinstance(value, str) and value.strip().isdecimal()):
        return f"EPSG:{int(value)}"
    if hasattr(value, "to_wkt"):
        return value.to_wkt()
    if not (isinstance(value, str) and value.strip()):
        raise ValueError('must be a code such as "EPSG:32633", a PROJ string or WKT')
    return value.strip()


Crs = Annotated[str, BeforeValidator(_read_crs)]
