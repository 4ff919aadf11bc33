"""Which cells lie within a run's mask. The run file has only zeros outside it."""

import numpy as np
from numpy.typing import NDArray

from postprocess.reading import Run


def habitable(run: Run, index: int, window: tuple[slice, ...]) -> NDArray[np.bool_] | bool:
    """With a mask, the cells that hold anything in this frame, the first or the last."""
    if "mask" not in run.case["domain"]:
        return True
    frames = {0, index % len(run.times), len(run.times) - 1}
    held = [run.stored(field)[(frame, *window)] != 0 for frame in frames for field in run.fields]
    return np.any(held, axis=0)
