"""The weights of a mean within a radius, and a list of operations on rows that applies them.

Summing the disc cell by cell would cost its area for every cell. But with a uniform weight, all
cells wholly inside count alike. So sums over columns are built up row pair by row pair, and each is
added where the disc has that height. That costs as much as the disc's outline. A long run of
equally tall columns, as on a line, is summed by repeated doubling.

A running sum would be cheaper still, but it subtracts. Here a tiny density keeps its precision
beside a large one, and each cell's sum has the same order on any number of ranks.
"""

from collections.abc import Iterator
from itertools import groupby
from math import ceil
from typing import NamedTuple

import numpy as np

from kernels.compile.arrays import Doubles
from kernels.formulas.tree import Node, Offset, evaluate

# The arrays that the operations work on: the input, the result, the sum of two rows at the same
# distance above and below, and the sums over columns so far. PAIR also serves for doubling.
OPERAND, SUM, PAIR, COLUMNS = PLANES = range(4)
_LONG_RUN = 12  # From this many equal columns on, doubling is cheaper.


class Source(NamedTuple):
    """One of the PLANES, read at an offset in rows and columns."""

    plane: int
    down: int = 0
    across: int = 0


class RowOperation(NamedTuple):
    """target = kept * target + weight * (one + other), for each cell of a row, and for `left` and
    `right` more cells beyond its ends."""

    target: int
    kept: bool
    weight: float
    one: Source
    other: Source
    left: int = 0
    right: int = 0


def disc_weights(radius: float, spacing: float, weight: Node, furthest: Offset) -> Doubles:
    """The weights of one quadrant of the disc, as [rows away, columns away], up to `furthest`.

    Each is the share of the cell that lies within the radius, times the formula `weight` at its
    distance. For a cell that the rim cuts, that distance is halfway through the part inside. If
    `furthest` has no rows, the disc is an interval. The weights are not normalised.
    """
    cells = min(max(radius / spacing, 0.25), 2.0 * sum(furthest) + 1)
    last = ceil(cells - 0.5 - 1e-9)
    rows, columns = (np.arange(min(last, abs(most)) + 1.0) for most in furthest)
    down, across = rows[:, None], columns[None]
    shares, distances = disc_shares(down, across, cells, bool(furthest[0]))
    weights = evaluate(weight, lambda _distance: np.minimum(distances * spacing, radius))
    return np.where(shares > 0, shares * np.where(shares > 0, weights, 0), 0.0)


def disc_shares(
    down: Doubles, across: Doubles, cells: float, is_plane: bool
) -> tuple[Doubles, Doubles]:
    """For a disc with a radius of so many cells, and the cells whose centres are this far from its
    own: the share of each that lies in it, and the distance of that part."""
    half = 0.5 if is_plane else 0.0
    nearest = np.hypot(np.maximum(down - half, 0), np.maximum(across - 0.5, 0))
    farthest = np.hypot(down + half, across + 0.5)
    if half:
        corners = [(a, b) for a in (0.5, -0.5) for b in (0.5, -0.5)]
        cut = sum(4 * a * b * _area(across + a, down + b, cells) for a, b in corners)
    else:
        cut = np.minimum(across + 0.5, cells) - np.maximum(across - 0.5, -cells)
    is_whole = farthest <= cells * (1 + 1e-12)
    shares = np.where(is_whole, 1.0, np.where(nearest < cells * (1 - 1e-12), np.clip(cut, 0, 1), 0))
    return shares, np.where(is_whole, np.hypot(down, across), (nearest + cells) / 2)


def _area(x: Doubles, y: Doubles, radius: float) -> Doubles:
    """The area of the disc within the rectangle from its centre to (x, y), with the sign of x y."""
    width, height = np.minimum(abs(x), radius), np.minimum(abs(y), radius)

    def under_arc(up_to: Doubles) -> Doubles:
        return (up_to * np.sqrt(radius**2 - up_to**2) + radius**2 * np.arcsin(up_to / radius)) / 2

    level = np.minimum(width, np.sqrt(radius**2 - height**2))
    return np.sign(x * y) * (level * height + under_arc(width) - under_arc(level))


def row_operations(weights: Doubles) -> Iterator[RowOperation]:
    """The operations that turn the rows of OPERAND around one row into its weighted SUM."""
    reach, begun = weights.shape[1] - 1, False
    heights = np.cumprod(weights == 1, axis=0).sum(axis=0)  # by column: its cells of weight 1

    def adding(plane: int, across: int, weight: float, width: int = 1) -> RowOperation:
        """Add a plane's entries this far to the right and to the left. Each entry is the sum of
        `width` columns."""
        nonlocal begun
        kept, begun = begun, True
        sides = Source(plane, 0, across), Source(plane, 0, 1 - width - across)
        return RowOperation(SUM, kept, weight if across else weight / 2, *sides)

    for down, row in enumerate(weights):
        pair = 1.0 if down else 0.5, Source(OPERAND, down), Source(OPERAND, -down), reach, reach
        if len(uneven := np.flatnonzero((row != 0) & (heights <= down))):
            yield RowOperation(PAIR, False, *pair)
            yield from (adding(PAIR, across, row[across]) for across in uneven.tolist())
        if down < heights.max():
            yield RowOperation(COLUMNS, down > 0, *pair)
        # The columns that are complete with this row, in runs of adjacent ones.
        ending = np.flatnonzero(heights == down + 1).tolist()
        for (_, is_middle), group in groupby(enumerate(ending), lambda e: (e[1] - e[0], not e[1])):
            run = [across for _, across in group]
            if is_middle or len(run) < _LONG_RUN:
                yield from (adding(COLUMNS, across, 1.0) for across in run)
                continue
            plane, width, across = COLUMNS, 1, run[0]
            while width <= len(run):
                if len(run) & width:
                    yield adding(plane, across, 1.0, width)
                    across += width
                if 2 * width <= len(run):
                    halves = Source(plane), Source(plane, 0, width)
                    yield RowOperation(PAIR, False, 1.0, *halves, reach, reach + 1 - 2 * width)
                plane, width = PAIR, 2 * width
