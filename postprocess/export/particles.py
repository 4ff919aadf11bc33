"""A frame's particles, a slab at a time."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from postprocess.reading.run_file import RunReader


def living(run: RunReader, index: int, stride: int) -> Iterator[tuple[str, NDArray, NDArray]]:
    """Their species, their numbers, and rows of x and y, and vx and vy if the prey have those."""
    for species, step in (("prey", stride), ("predator", 1)):
        fields = [species, f"{species}_velocity"][: 1 + ("prey_velocity" in run.fields)]
        for slabs in zip(*(run.slabs(field, index, step) for field in fields), strict=True):
            rows = np.hstack([values for _, values in slabs])
            alive = np.flatnonzero(~np.isnan(rows[:, 0]))
            yield species, slabs[0][0] + step * alive, rows[alive]
