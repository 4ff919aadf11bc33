"""Finds every place where a mask's border crosses some short lines, by bisection.

Testing points would miss a fence that lies between two of them. So a stretch of a line is given up
only once interval arithmetic shows that the mask is the same all along it.
"""

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.mask.probe import Probe

_HALVINGS = 35
# Places on a line are whole numbers up to this. Those of crossings are odd, so none is at an end.
LINE = 2 ** (_HALVINGS + 1)
_SEARCHED = 20  # halvings. What is thinner than they leave is seen only if a point falls in it.
# Bounds are wide where a formula uses x twice, so a line that runs nearly along the border has many
# doubtful stretches. One with more than it may have goes on only with those whose ends differ.
_MOST_DOUBTFUL = 1024
_MOST_IN_ALL = 2**21  # Some formulas never settle, and their search ends here.


def crossings_of(
    probe: Probe,
    cells: NDArray,
    starts: NDArray,
    steps: NDArray,
    ends_hold: NDArray,
    most_doubtful: int = _MOST_DOUBTFUL,
) -> tuple[NDArray, NDArray]:
    """The line and the place of each crossing.

    Each line lies in one of the `cells`, and goes from its start by its step.
    `ends_hold` is [(start, end), line]: whether these are habitat. Where they differ, a line has an
    odd number of crossings, and else an even one.
    """
    line, place, length = np.arange(len(cells)), np.zeros(len(cells), np.int64), LINE
    first, last = ends_hold
    for halving in range(_HALVINGS):
        is_kept = first != last
        if halving < _SEARCHED and len(alike := np.flatnonzero(~is_kept)):
            own = line[alike]
            start = starts[own] + steps[own] * (place[alike] / LINE)
            is_doubtful = probe.may_change(cells[own], start, start + steps[own] * (length / LINE))
            counts = np.bincount(own, is_doubtful)
            most = most_doubtful if counts.sum() <= _MOST_IN_ALL else 1
            is_kept[alike] = is_doubtful & (counts[own] <= most)
        line, place, first, last = (each[is_kept] for each in (line, place, first, last))
        if not len(line):
            break
        length //= 2
        middle = probe.holds(cells[line], starts[line] + steps[line] * ((place + length) / LINE))
        line, place = np.tile(line, 2), np.concatenate([place, place + length])
        first, last = np.concatenate([first, middle]), np.concatenate([middle, last])
    return line[first != last], place[first != last] + 1
