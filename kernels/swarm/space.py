"""Positions and distances, in open space or in a periodic box.

Each function takes the length of the box's `side` along one axis, which is 0 in open space.
"""

from typing import Any, NamedTuple

import numpy as np

from kernels.compile.arrays import Doubles, Doubles1D
from kernels.compile.decorators import borrowing_kernel, inlined
from kernels.compile.lanes import round_down

# The axes. numba would compile a helper anew for each plain integer constant that it is given.
X, Y = np.int64(0), np.int64(1)


class Box(NamedTuple):
    """The sides of a periodic box. In open space they are 0."""

    width: float = 0.0
    height: float = 0.0


@inlined
def minimum_image(difference: float, side: float) -> float:
    """The difference of two coordinates by the shortest way, which may cross the box's edge."""
    return difference - side * np.floor(difference * (1 / side) + 0.5) if side else difference


@inlined
def minimum_images(differences: Any, side: float) -> Any:
    """`minimum_image` for a vector of differences."""
    return differences - side * round_down(differences * (1 / side) + 0.5) if side else differences


@inlined
def squared_distance(dx: float, dy: float, box: Box) -> float:
    """Between two points whose coordinates differ by dx and dy, by the shortest way."""
    dx, dy = minimum_image(dx, box.width), minimum_image(dy, box.height)
    return dx * dx + dy * dy


@inlined
def wrapped(coordinate: float, side: float) -> float:
    """Its periodic image in [0, side), whatever the rounding."""
    if not side or 0 <= coordinate < side:
        return coordinate
    coordinate -= side * np.floor(coordinate / side)
    return 0.0 if coordinate < 0 or coordinate >= side else coordinate


def wrap(positions: Doubles, box: Box) -> None:
    """Move `positions` [axis, particle] into the box, if there is one."""
    for coordinates, side in zip(positions, box, strict=False):
        if side:
            wrap_along_axis(coordinates, side)


@borrowing_kernel
def wrap_along_axis(coordinates: Doubles1D, side: float) -> None:
    for j in range(len(coordinates)):
        coordinates[j] = wrapped(coordinates[j], side)
