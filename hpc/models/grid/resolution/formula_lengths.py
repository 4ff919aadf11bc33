"""The lengths over which a case's formulas in x and y, and its outlines, change.

A formula is averaged over each cell, so a grid that is too coarse for it does not show that. It is
therefore looked at on a fine probing grid first. What is narrower even than that is left to the
averages.
"""

from collections.abc import Sequence
from functools import partial
from math import inf

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.maps.outlines import shapely
from hpc.models.grid.keys import GridDomain
from hpc.models.grid.landscape.grid import Grid
from kernels.formulas.analysis.roughness import varies
from kernels.formulas.passes import Extraction
from kernels.formulas.tree import (
    Coordinate,
    Field,
    MapValue,
    Node,
    Noise,
    Plane,
    Region,
    Time,
    evaluate,
)

_PROBES = {1: 2039, 2: 251}  # along the longer side; primes, so that no period fits them

# How far a formula may change over a cell: half its mean squared change, over its variance.
_RESOLVED = 0.1  # A sine wave then has 14 cells, and a zone with sharp ends has 10.
_VISIBLE = 0.45  # The zone then has 2, or 1 if it lies at a wall.
_SMOOTH = 3.2  # The one distance is 2.2 times the other for a sine wave, and 4.5 times for a zone.


def length_of(
    formulas: Sequence[Node], grid: Grid, domain: GridDomain, is_smoothed: bool = False
) -> float:
    """The widest spacing that resolves each part in place, with the time at 0. If diffusion will
    smooth the formula, a part that jumps need only be seen."""

    def lag_of(values: NDArray) -> float:
        resolved = _lag(values, _RESOLVED)
        visible = _lag(values, _VISIBLE) if is_smoothed else 0.0
        return visible if visible > _SMOOTH * resolved else resolved

    # A part in place alone counts by itself too, since a factor in t may be 0 at the start.
    parts: set[Node] = set()
    for others in ((Field, Noise), (Field, Noise, Time)):
        take = Extraction(partial(_is_of_place, others), Plane)
        for tree in formulas:
            take(grid.with_regions(tree))
        parts.update(take.parts)
    if not parts:
        return inf
    gap = max(domain.size) / _PROBES[len(domain.size)]
    places = {
        axis: corner + (np.arange(max(1, int(length / gap))) + 0.5) * gap
        for axis, corner, length in zip("xy", domain.corner, domain.size, strict=False)
    }
    places = {axis: each if axis == "x" else each[:, None] for axis, each in places.items()}

    def value_of(leaf: Node) -> NDArray | float:
        if isinstance(leaf, Region) and (outline := grid.outline(leaf.name)):
            return shapely().intersects_xy(outline.union, places["x"], places["y"])
        return places[leaf.axis] if isinstance(leaf, Coordinate) else 0.0

    arrays = [np.atleast_2d(evaluate(part, value_of)) for part in parts]
    arrays += [1.0 * np.isfinite(each) for each in arrays]  # A run must see where one is undefined.
    return gap * min(lag_of(each) for array in arrays for each in (array, array.T))


def _is_of_place(others: tuple[type[Node], ...], part: Node) -> bool:
    return varies(part) and not (part.has(*others) or part.find(MapValue) - part.find(Region))


def _lag(values: NDArray, change: float) -> float:
    """The least distance along the rows, in probes, over which they change that much."""
    is_defined = np.isfinite(values)
    if not is_defined.any() or not (spread := np.ptp(values[is_defined])):
        return inf
    values = np.where(is_defined, values / spread, np.nan)
    allowed, lag, before = 2 * change * values[is_defined].var(), 1, 0.0
    while 4 * lag < values.shape[1]:
        steps = values[:, lag:] - values[:, :-lag]
        if (squared := np.nansum(steps**2) / is_defined.sum()) > allowed:
            return max(1.0, lag / 2 * (1 + (allowed - before) / (squared - before)))
        lag, before = 2 * lag, squared
    return inf
