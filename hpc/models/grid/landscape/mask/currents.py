"""How much of a current each face takes, beside a mask's border.

A current that runs along the border must leave each cell as fast as it enters. So it crosses each
face's true opening, at the velocity in the middle of that. Beside a raster's coast, the opening is
the line between the face's moved corners, which may be longer than the face, and askew.

A current that runs into or out of the border would empty a sliver within a fraction of a step. So
the flow through a face is limited, in a way that a current along the border does not feel.
`kernels/grid/discretise/habitat.py` has the formula.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.mask.merging import OUTWARD, Merged
from hpc.models.grid.landscape.mask.small_cells import Evened, lesser_of_both

_MOST_PER_SHARE = 2  # A step may move a density by half a cell, so this empties none.
_LEEWAY = 2  # A current may cross a face this many times as steeply as the border's tangent does.


class MovedFaces(NamedTuple):
    """By side, once the corners have been moved."""

    normal: NDArray  # outward, times the length
    shift: NDArray  # of the middle


class Passages(NamedTuple):
    """By side. All are as for the flow toward larger x or y."""

    along: NDArray  # the factor on the velocity along the axis
    askew: NDArray  # and on that along the other
    most_along: NDArray
    most_askew: NDArray


def moved_faces(moves: NDArray) -> MovedFaces:
    """`moves` is [row, column], for the corners of the cells."""
    lower_left, lower_right, upper_left, upper_right = (
        each.ravel() for each in (moves[:-1, :-1], moves[:-1, 1:], moves[1:, :-1], moves[1:, 1:])
    )
    # Each side is followed anticlockwise.
    start = np.array([[upper_left, lower_right], [lower_left, upper_right]])
    end = np.array([[lower_left, upper_right], [lower_right, upper_left]])
    return MovedFaces(OUTWARD[..., None] - 1j * (end - start), (start + end) / 2)


def passages(cells: Merged, small: Evened, faces: MovedFaces) -> Passages:
    onward = (cells.opening * faces.normal + cells.skew) * np.array([[-1], [1]])
    along, askew = (
        np.array([onward[0].real, onward[1].imag]),
        np.array([onward[0].imag, onward[1].real]),
    )
    most = _MOST_PER_SHARE * small.share
    most_along = lesser_of_both(np.minimum(abs(along), most), cells.shape)
    steepness = _LEEWAY * small.crossing / np.maximum(small.crossing[::-1], 1e-9)
    is_limited = abs(along) > most
    steepness = -lesser_of_both(-steepness * is_limited, cells.shape)  # the greater
    most_askew = np.minimum(abs(askew) + (abs(along) - most_along) * steepness, most)
    return Passages(along, askew, most_along, lesser_of_both(most_askew, cells.shape))
