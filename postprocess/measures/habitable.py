"""Which cells lie within a run's mask."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from postprocess.reading.run_file import RunReader


def habitable(run: RunReader, index: int, window: tuple[Any, ...]) -> NDArray[np.bool_] | bool:
    """In this part of a frame. A file of format 1 lacks its mask, and has zeros outside it; so
    there, the cells that hold anything in this frame, the first or the last."""
    if run.stored_mask is not None:
        return run.mask_in(window)
    if not run.has_lost_mask:
        return True
    frames = {0, index % len(run.times), len(run.times) - 1}
    held = [run.part(field, frame, window) != 0 for frame in frames for field in run.fields]
    return np.any(held, axis=0)
