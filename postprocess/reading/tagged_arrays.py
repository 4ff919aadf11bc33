"""NumPy arrays that carry one fact about their run, which a measure needs but the values cannot
show.

So a user can hand `run.frame("prey")` or `run.series["time"]` to a measure, and it still allows for
a periodic box, or notices a cycle that the samples miss.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Positions(np.ndarray):
    """An array [particle, (x, y)] with the sides of its `box`. A selection or a copy keeps them.
    Arithmetic gives a plain array, since its result may be in other units or no position at all."""

    box: tuple[float, ...] | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.box = getattr(source, "box", None)

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(result)
        return plain if plain.ndim else plain[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return in_box, (np.asarray(self), self.box)


def in_box(positions: NDArray, box: Sequence[float] | None) -> NDArray:
    """The positions tagged with the sides of their periodic box. With no box, they stay a plain
    array."""
    if not box:
        return positions
    boxed = positions.view(Positions)
    boxed.box = tuple(box)
    return boxed


class SparseTimes(np.ndarray):
    """The times of a series that cannot resolve its run's `period`. Nothing in the samples shows
    that, since a quick cycle may pass for a smooth and slow one. Slices keep the period."""

    period: float | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.period = getattr(source, "period", None)

    def __array_wrap__(self, result: Any, *_: Any) -> Any:
        return result.view(np.ndarray)[()]
