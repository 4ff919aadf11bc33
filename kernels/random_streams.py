"""Counter-based random numbers: a value depends on the seed, its purpose and its place alone."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray


class Stream(IntEnum):
    """One number per purpose. Stored runs depend on them, so none is ever changed or reused."""

    START_NOISE = 1


def uniform_row(
    seed: int, stream: Stream, field: int, row: int, columns: range
) -> NDArray[np.float64]:
    """Uniform numbers in [0, 1) for a stretch of one row of a field."""
    first_block, skipped = divmod(columns.start, 4)  # Philox gives four numbers per counter value.
    key = np.array([seed, stream], np.uint64)
    generator = np.random.Philox(key=key, counter=[first_block, row, field, 0])
    return (generator.random_raw(skipped + len(columns))[skipped:] >> 11) * 2.0**-53
