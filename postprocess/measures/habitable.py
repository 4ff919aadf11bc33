"""Which cells lie within a run's mask. The run file has only zeros outside it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from postprocess.reading import Run


def habitable(
    run: Run, index: int, read: Callable[[str, int], NDArray]
) -> NDArray[np.bool_] | bool:
    """With a mask, the cells that hold anything in this frame, the first or the last.

    `read` gives the wanted part of a field's frame.
    """
    if "mask" not in run.case["domain"]:
        return True
    frames = {0, index % len(run.times), len(run.times) - 1}
    held = [read(field, frame) != 0 for frame in frames for field in run.fields]
    return np.any(held, axis=0)
