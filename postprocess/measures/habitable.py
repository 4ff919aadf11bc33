"""Which cells lie within a run's mask, and how much of each."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from postprocess.reading.run_file import RunReader


def habitable(run: RunReader, index: int, window: tuple[Any, ...]) -> NDArray[np.bool_] | bool:
    """True for the cells of this window that are habitat; simply True if the run has no mask.

    A file of format 1 did not store its mask, and has zeros outside it. There, the habitat is taken
    as the cells that hold anything in this frame, the first or the last.
    """
    if run.stored_mask is not None:
        return run.mask_in(window)
    if not run.has_lost_mask:
        return True
    frames = {0, index % len(run.times), len(run.times) - 1}
    held = [run.part(field, frame, window) != 0 for frame in frames for field in run.fields]
    return np.any(held, axis=0)


def weights_of(run: RunReader, index: int, window: tuple[Any, ...]) -> NDArray | bool:
    """The same, but with each cut cell's share of habitat, by which it counts in a mean."""
    return run.shares_in(window) if run.name_of("share") else habitable(run, index, window)
