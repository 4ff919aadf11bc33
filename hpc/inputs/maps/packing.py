"""Has xarray turn a variable's stored numbers into those it means, and mends what xarray misses."""

import warnings
from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from hpc.inputs.maps.no_data import is_no_data
from hpc.inputs.maps.variables import text

# What the netCDF library leaves in cells that were never written. Bytes have no value to spare.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_INTEGER_FILLS |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}


def decoder(variable: xarray.Variable) -> Callable[[NDArray], NDArray[np.float64]]:
    """For any part of the variable. Raises ValueError for an attribute that makes no sense."""
    # With attributes in single precision xarray would unpack in that. By its digits, 0.1 stays 0.1.
    scale, offset = (
        float(str(*_numbers(variable, key, 1) or [idle]))
        for key, idle in (("scale_factor", 1), ("add_offset", 0))
    )
    if not (scale and np.isfinite([scale, offset]).all()):
        raise ValueError(f"it has scale_factor = {scale:g} and add_offset = {offset:g}")
    valid = _numbers(variable, "valid_range", 2) or [
        *(_numbers(variable, "valid_min", 1) or [-inf]),
        *(_numbers(variable, "valid_max", 1) or [inf]),
    ]
    markers = _numbers(variable, "_FillValue") or _default_fill(variable)
    markers += _numbers(variable, "missing_value")
    attributes: dict[str, Any] = {"scale_factor": scale, "add_offset": offset}
    if (dtype := variable.dtype).kind in "iu" and (kind := _kind(variable, *valid)) != dtype.kind:
        attributes["_Unsigned"] = str(kind == "u").lower()  # xarray applies it only to the cells.
        valid, markers = (
            [n.astype(f"{kind}{dtype.itemsize}") if _is_of(dtype, n) else n for n in each]
            for each in (valid, markers)
        )
    attributes |= {"missing_value": markers} if markers else {}
    low, high = _unpacked_range(valid, dtype, scale, offset)

    def decode(stored: NDArray) -> NDArray[np.float64]:
        packed = {"map": ("cell", stored.ravel(), attributes)}
        with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
            values = xarray.decode_cf(xarray.Dataset(packed))["map"].to_numpy()
        absent = (values < low) | (values > high)
        for marker in markers if dtype.kind == "f" else ():  # xarray knows only its exact value.
            absent |= is_no_data(stored.astype(float).ravel(), float(marker))
        return np.where(absent, np.nan, values).reshape(stored.shape)

    return decode


def _numbers(variable: xarray.Variable, name: str, count: int | None = None) -> list[Any]:
    """Each keeps its type, since that of a valid range tells its units."""
    array = np.ravel(given if (given := variable.attrs.get(name)) is not None else [])
    words = text(variable, name).replace(",", " ").split()
    try:
        numbers = list(array if array.dtype.kind in "iuf" else map(float, words))
    except ValueError:
        numbers = []
    if array.size and (not numbers or count not in (None, len(numbers))):
        wanted = "two numbers" if count == 2 else "a number"
        raise ValueError(f"its {name} is {array.tolist()}, but must be {wanted}")
    return [n for n in numbers if count or n == n]


def _default_fill(variable: xarray.Variable) -> list[Any]:
    if variable.dtype.kind == "f":
        return [_FLOAT_FILL]
    # In a file that was not filled with it, such an integer may well be data.
    fill = _INTEGER_FILLS.get(variable.dtype.str[1:])
    return (
        [variable.dtype.type(fill)]
        if fill and fill == variable.encoding.get("unwritten", fill)
        else []
    )


def _kind(variable: xarray.Variable, low: Any, high: Any) -> str:
    """Classic netCDF has only signed integers. A valid range may be all that says otherwise."""
    most = np.iinfo(variable.dtype).max
    by_range = isinstance(high, np.integer) and low >= 0 and most < int(high) <= 2 * most + 1
    said = {"true": "u", "false": "i"}.get(text(variable, "_Unsigned").lower())
    return said or ("u" if by_range else variable.dtype.kind)


def _is_of(dtype: np.dtype, number: Any) -> bool:
    limits = np.iinfo(dtype)
    return isinstance(number, np.integer) and limits.min <= int(number) <= limits.max


def _unpacked_range(valid: list[Any], dtype: np.dtype, scale: float, offset: float) -> list[float]:
    """Against the conventions, many files give the range of packed integers in unpacked units. It
    then consists of floats that the packing can reach."""
    if dtype.kind == "f":  # The attributes may be more precise than the cells.
        with np.errstate(over="ignore"):
            valid = np.array(valid, dtype).tolist()
    elif (scale, offset) != (1, 0) and all(
        isinstance(n, float | np.floating) and abs(n - offset) <= 256**dtype.itemsize * abs(scale)
        for n in valid
        if abs(n) != inf
    ):
        return [float(valid[0]) - abs(scale) / 2, float(valid[1]) + abs(scale) / 2]
    return sorted(float(limit) * scale + offset for limit in valid)
