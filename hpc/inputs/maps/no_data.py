"""Finds the cells that hold a map's no-data value, however either was rounded on its way."""

from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

_SINGLE_LIMIT = 3.4e38  # float32's largest number, as it is often shortened
_SINGLE_WHOLE = 2**24  # Above it, float32 skips whole numbers.
_FEWEST_DIGITS = 6  # that programs print by default


def is_no_data(values: NDArray[np.float64], marker: float) -> NDArray[np.bool_]:
    """GDAL keeps the marker in double precision and the cells in single, and prints either to any
    number of digits. A value that is merely close to the marker is data."""
    if abs(marker) >= _SINGLE_LIMIT:
        return values * np.sign(marker) >= _SINGLE_LIMIT
    single, large = float(np.float32(marker)), abs(marker) > _SINGLE_WHOLE
    spellings = {marker}
    for digits in range(1, 18):
        printed = float(f"{single:.{digits}g}")
        if (large and digits >= _FEWEST_DIGITS) or (
            abs(printed) < _SINGLE_LIMIT and float(np.float32(printed)) == single
        ):
            spellings.add(printed)
    found = np.isin(values, list(spellings))
    _, figures, exponent = Decimal(repr(marker)).normalize().as_tuple()
    if large and len(figures) >= _FEWEST_DIGITS:  # The marker may be the shortened one.
        found |= abs(values - marker) <= 0.5 * 10.0 ** int(exponent)
    return found
