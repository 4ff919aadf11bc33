"""The narrow parts of a case that a mean over a cell does not do justice to."""

from collections.abc import Iterator
from math import inf, nan

import numpy as np

from hpc.inputs.maps.outlines import parts_of, shapely
from hpc.models.grid.keys import GridDomain
from hpc.models.grid.landscape.grid import Grid
from hpc.models.grid.landscape.peaks import at_points, is_of_place, peaks_of
from hpc.models.grid.system import Model
from kernels.formulas.analysis.intervals import ANYTHING, bounds
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import (
    ONE,
    ZERO,
    Coordinate,
    Field,
    MapValue,
    Node,
    Number,
    Time,
    call,
    evaluate,
)

_CONTRAST = 3  # A gate or a road has at least this times the diffusivity that it interrupts.
# Across a release that changes wholly before it has spread. The cells on its rim then act as if
# they were full, which is an error of first order.
_CELLS_ACROSS = 50
_FENCE = 0.01  # of the domain: a polygon that is thinner on average is a fence
_SLIGHT_CHANGE = 0.05
_THIN = 1e-9  # of the density of a release


def spacing_for_passages(diffusivity: Node, grid: Grid, domain: GridDomain) -> float:
    """On a plane, a face has the diffusivity along the line between two centres. So a gate in a
    fence, or a road, must be wide enough for such a line. Each is a narrow test in the formula,
    without which the diffusivity would be far less somewhere; or a gap between thin outlines."""
    if len(domain.size) == 1:
        return inf
    widths = [inf, *_gaps_in_outlines(diffusivity, grid, max(domain.size))]
    for test in set(_tests_in(diffusivity)) if is_of_place(diffusivity) else ():
        for peak in peaks_of(test, domain):
            without = diffusivity.replaced({test: Number(peak.usual)})
            if any(peaks_of(call("greater", diffusivity, without * _CONTRAST), domain)):
                widths.append(peak.widths.min())
    return min(widths) / 2


def _gaps_in_outlines(diffusivity: Node, grid: Grid, size: float) -> Iterator[float]:
    """The least distance between the fences of each outline that is a barrier."""
    for leaf in diffusivity.find(MapValue):
        if not (outline := grid.outline(leaf.name)):
            continue
        outside, inside = (
            bounds(diffusivity.replaced({leaf: value}), lambda _: ANYTHING)[1]
            for value in (ZERO, ONE)
        )
        parts = parts_of(outline.union)
        fences = [part for part in parts if 2 * part.area < _FENCE * size * part.length]
        if outside > _CONTRAST * inside and len(fences) > 1:
            tree = shapely().STRtree(fences)
            _, gaps = tree.query_nearest(fences, return_distance=True, exclusive=True)
            yield gaps[gaps > 0].min(initial=inf)


def _tests_in(tree: Node) -> Iterator[Node]:
    if tree.op in STEPS and tree.has(Coordinate):
        yield tree
    for arg in tree.args:
        yield from _tests_in(arg)


@np.errstate(all="ignore")
def spacing_for_release(model: Model, s: int, domain: GridDomain) -> float:
    """A mean over a cell thins a narrow start. That does no harm unless the species reacts much
    faster at its true density, as it does if released far above its carrying capacity. Even
    then, one that grows when rare soon forgets how many were left."""
    species, start, spacings = model.species[s], model.starts[s], [inf]
    if not (is_of_place(start) and start.has(Coordinate) and Field(s) in species.reaction.leaves):
        return inf
    for peak in peaks_of(start, domain):
        place = np.resize(peak.centre, 2)[:, None]
        densities = {
            Field(q): at_points(tree, place)[0]
            for q, tree in model.starts.items()
            if is_of_place(tree)
        }
        known = densities | {Coordinate("x"): place[0, 0], Coordinate("y"): place[1, 0], Time(): 0}

        def at(tree: Node, density: float, known: dict[Node, float] = known) -> float:
            return evaluate(tree, lambda leaf: (known | {Field(s): density}).get(leaf, nan))

        dense = densities[Field(s)]
        fast, thin = (at(species.reaction, u) / u for u in (dense, max(peak.usual, _THIN * dense)))
        width = peak.widths.min()
        # How much more it changes than a thin population would, in the time that it takes to
        # spread.
        change = (abs(fast) - abs(thin)) * width**2 / (8 * at(species.diffusion, dense))
        if _SLIGHT_CHANGE < change < inf and thin <= 0:
            spacings.append(width / (_CELLS_ACROSS * min(change, 1)))
    return min(spacings)
