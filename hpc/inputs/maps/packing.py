"""Turns the numbers that a netCDF variable stores into those it means, by the CF conventions."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.maps.no_data import is_no_data
from hpc.inputs.maps.variables import Variable

# What the netCDF library leaves in cells that were never written. Bytes have no value to spare.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}


@dataclass(frozen=True)
class Packing:
    """The markers of no data and the valid range are in stored numbers."""

    dtype: np.dtype  # as the stored bits are meant
    markers: tuple[float, ...]
    valid: tuple[float, float]
    scale: float
    offset: float

    @classmethod
    def of(cls, variable: Variable) -> "Packing":
        """Raises ValueError for an attribute that makes no sense."""
        (scale,) = _numbers(variable, "scale_factor", 1) or [1.0]
        (offset,) = _numbers(variable, "add_offset", 1) or [0.0]
        if not (scale and np.isfinite([scale, offset]).all()):
            raise ValueError(f"it has scale_factor = {scale:g} and add_offset = {offset:g}")
        low, high = _numbers(variable, "valid_range", 2) or (
            *(_numbers(variable, "valid_min", 1) or [-inf]),
            *(_numbers(variable, "valid_max", 1) or [inf]),
        )
        markers = _numbers(variable, "_FillValue") or _default_fill(variable)
        markers += _numbers(variable, "missing_value")
        dtype = _meant_type(variable, low, high)
        if dtype.kind in "iu":
            low, high = _packed_range(low, high, dtype, scale, offset)
        if dtype.kind != variable.dtype.kind:
            low, high, *markers = (
                _reinterpret(number, variable.dtype, dtype) for number in (low, high, *markers)
            )
        elif dtype.kind == "f":  # The attributes may be more precise than the cells.
            with np.errstate(over="ignore"):
                low, high = np.array([low, high], dtype).tolist()
        return cls(dtype, tuple(markers), (low, high), scale, offset)

    def unpack(self, stored: NDArray) -> NDArray[np.float64]:
        values = stored.astype(self.dtype, copy=False).astype(float)
        absent = (values < self.valid[0]) | (values > self.valid[1])
        for marker in self.markers:
            absent |= is_no_data(values, marker) if self.dtype.kind == "f" else values == marker
        values[absent] = np.nan
        return values if (self.scale, self.offset) == (1, 0) else values * self.scale + self.offset


def _numbers(variable: Variable, name: str, count: int | None = None) -> list[Any]:
    """Integers stay integers, since the type of a valid range tells its units."""
    given = variable.attributes.get(name)
    if given is None:
        return []
    array = np.ravel(given)
    try:
        if array.dtype.kind in "iu":
            numbers = array.tolist()
        elif array.dtype.kind == "f":
            # By way of its digits, a scale_factor of 0.1 in single precision stays 0.1.
            numbers = [
                float(str(n) if name in ("scale_factor", "add_offset") else n) for n in array
            ]
        else:
            numbers = list(map(float, variable.text(name).replace(",", " ").split()))
    except ValueError:
        numbers = []
    if not numbers or count not in (None, len(numbers)):
        wanted = "two numbers" if count == 2 else "a number"
        raise ValueError(f"its {name} is {array.tolist()}, but must be {wanted}")
    return numbers


def _default_fill(variable: Variable) -> list[float]:
    if variable.dtype.kind == "f":
        return [_FLOAT_FILL]
    # In a file that was not filled with it, such an integer may well be data.
    fill = _INTEGER_FILLS.get(variable.dtype.str[1:])
    return [fill] if fill is not None and fill == variable.unwritten else []


def _meant_type(variable: Variable, low: float, high: float) -> np.dtype:
    """Classic netCDF has only signed integers, and says in attributes which are unsigned."""
    stored = variable.dtype
    if stored.kind not in "iu":
        return stored
    kind = {"true": "u", "false": "i"}.get(variable.text("_Unsigned").lower())
    by_range = (
        isinstance(high, int) and low >= 0 and np.iinfo(stored).max < high < 256**stored.itemsize
    )
    return np.dtype(f"{kind or ('u' if by_range else stored.kind)}{stored.itemsize}")


def _reinterpret(number: float, stored: np.dtype, meant: np.dtype) -> float:
    limits = np.iinfo(stored)
    if isinstance(number, int) and limits.min <= number <= limits.max:
        return np.array(number, stored).astype(meant).item()
    return number


def _packed_range(
    low: float, high: float, dtype: np.dtype, scale: float, offset: float
) -> tuple[float, float]:
    """Against the conventions, many files give the range of packed integers in unpacked units.
    It then consists of floats that the packing can reach."""
    given = [limit for limit in (low, high) if np.isfinite(float(limit))]
    reach = 2.0 ** (8 * dtype.itemsize)
    if (scale, offset) == (1, 0) or not all(
        isinstance(limit, float) and abs(limit - offset) <= reach * abs(scale) for limit in given
    ):
        return low, high
    low, high = sorted((limit - offset) / scale for limit in (low, high))
    return low - 0.5, high + 0.5
