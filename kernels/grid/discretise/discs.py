"""The weights of a mean within a radius, and a list of operations on rows that applies them.

A plain mean adds up columns that grow taller toward the disc's middle, so it costs as much as the
disc's outline; a long run of equal columns, as on a line, is summed by doubling. Nothing is
subtracted, so a tiny density keeps its precision, and each cell's sum has the same order.
"""

from collections.abc import Iterator
from itertools import groupby
from math import ceil
from typing import NamedTuple

import numpy as np

from kernels.formulas.tree import Node, Offset, evaluate
from kernels.grid.memory.geometry import Doubles

OPERAND, SUM, PAIR, COLUMNS = PLANES = range(4)
_LONG_RUN = 12


class Source(NamedTuple):
    plane: int
    down: int = 0
    across: int = 0


class RowOperation(NamedTuple):
    """target = kept * target + weight * (one + other), and that many cells beyond each end."""

    target: int
    kept: bool
    weight: float
    one: Source
    other: Source
    left: int = 0
    right: int = 0


def disc_weights(radius: float, spacing: float, weight: Node, furthest: Offset) -> Doubles:
    """[rows away, columns away], up to `furthest`: each cell's share within the radius, times the
    weight. That of a cut cell is taken halfway through the part inside. With no rows, it is 1D."""
    cells = min(max(radius / spacing, 0.25), 2.0 * sum(furthest) + 1)
    last = ceil(cells - 0.5 - 1e-9)
    rows, columns = (np.arange(min(last, abs(most)) + 1.0) for most in furthest)
    down, across = rows[:, None], columns[None]
    half = 0.5 if furthest[0] else 0.0
    nearest = np.hypot(np.maximum(down - half, 0), np.maximum(across - 0.5, 0))
    farthest = np.hypot(down + half, across + 0.5)
    if half:
        corners = [(a, b) for a in (0.5, -0.5) for b in (0.5, -0.5)]
        cut = sum(4 * a * b * _area(across + a, down + b, cells) for a, b in corners)
    else:
        cut = cells - nearest
    is_whole = farthest <= cells * (1 + 1e-12)
    shares = np.where(is_whole, 1.0, np.where(nearest < cells * (1 - 1e-12), np.clip(cut, 0, 1), 0))
    distances = np.where(is_whole, np.hypot(down, across), (nearest + cells) / 2) * spacing
    weights = evaluate(weight, lambda _distance: np.minimum(distances, radius))
    return np.where(shares > 0, shares * np.where(shares > 0, weights, 0), 0.0)


def _area(x: Doubles, y: Doubles, radius: float) -> Doubles:
    """Of the disc within the rectangle from its centre to (x, y), with the sign of x y."""
    width, height = np.minimum(abs(x), radius), np.minimum(abs(y), radius)

    def under_arc(up_to: Doubles) -> Doubles:
        return (up_to * np.sqrt(radius**2 - up_to**2) + radius**2 * np.arcsin(up_to / radius)) / 2

    level = np.minimum(width, np.sqrt(radius**2 - height**2))
    return np.sign(x * y) * (level * height + under_arc(width) - under_arc(level))


def row_operations(weights: Doubles) -> Iterator[RowOperation]:
    """They turn the rows of OPERAND around one row into its weighted SUM."""
    reach, begun = weights.shape[1] - 1, False
    heights = np.cumprod(weights == 1, axis=0).sum(axis=0)  # of the columns of whole cells

    def adding(plane: int, across: int, weight: float, width: int = 1) -> RowOperation:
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
