"""Gives a map a slope within each of its cells, where those are divided into several of the grid's.

A map is otherwise constant within a cell of its own, so its derivative would be 0 there and a spike
on each border. The slopes are limited, as in a MUSCL scheme: a smooth map stays smooth, a jump
stays a jump, and each cell keeps its mean.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.grid import Grid, WithinCell
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import Field, MapValue, Node, call
from kernels.grid.discretise.species import Species


def with_sloping_maps(species: Species, u: Field) -> Species:
    """The species, with slopes for the maps whose derivative it takes. Its diffusivity and its
    sensitivity follow such a map too. A map in a test, such as cover == 2, stays flat. So does one
    that scales the species, as in laplace(motility * u): that product is smooth over a jump."""
    differentiated = (flux.potential or flux.coefficient for flux in species.fluxes)
    cues = (term for tree in differentiated for term in _terms(tree) if u not in term.leaves)
    maps = {leaf: SlopingMap(leaf.name) for cue in cues for leaf in cue.find(MapValue)}

    def rule(part: Node) -> Node | None:
        if part.op == "where":
            return call("where", part.args[0], *(arg.rewritten(rule) for arg in part.args[1:]))
        return part if part.op in STEPS else maps.get(part) if isinstance(part, MapValue) else None

    fluxes = tuple(flux.mapped(lambda tree: tree.rewritten(rule)) for flux in species.fluxes)
    return replace(species, diffusion=species.diffusion.rewritten(rule), fluxes=fluxes)


def _terms(tree: Node) -> list[Node]:
    """The parts that a formula adds up, such as u and height in grad(2 * (u + height))."""
    is_scaled = tree.op == "multiply" and any(arg.is_constant for arg in tree.args)
    if is_scaled or tree.op in ("add", "subtract", "negative"):
        return [term for arg in tree.args for term in _terms(arg)]
    return [tree]


@dataclass(frozen=True)
class SlopingMap(WithinCell):
    name: str

    def in_cells(self, grid: Grid, rows: NDArray, columns: NDArray) -> NDArray:
        count = grid.subdivisions
        (down, row), (across, column) = (
            np.unique(indices // count, return_inverse=True) for indices in (rows, columns)
        )

        def at(rows_away: int, columns_away: int) -> NDArray:
            return grid.map_cells(self.name, down + rows_away, across + columns_away)

        here = at(0, 0)
        along_y, low_y, high_y = _slope([at(k, 0) if k else here for k in range(-2, 3)])
        along_x, low_x, high_x = _slope([at(0, k) if k else here for k in range(-2, 3)])
        # The two slopes add up toward a corner, which must stay within the neighbours' range.
        around = [here, *(at(*away) for away in product((-1, 1), repeat=2))]
        low, high = (
            np.fmin.reduce([*around, low_x, low_y]),
            np.fmax.reduce([*around, high_x, high_y]),
        )
        with np.errstate(all="ignore"):
            room = np.minimum(high - here, here - low) * 2 / (abs(along_x) + abs(along_y))
        scale, cells = np.fmin(room, 1), np.ix_(row, column)
        up, right = ((indices % count + 0.5) / count - 0.5 for indices in (rows[:, None], columns))
        return here[cells] + (along_y * scale)[cells] * up + (along_x * scale)[cells] * right


def _slope(values: list[NDArray]) -> tuple[NDArray, NDArray, NDArray]:
    """From five cells in a row: the rise across the middle one, and the least and the greatest
    value beside it.

    The rise is van Leer's monotonised central one. Beside a wall or a cell with no data, the map is
    taken to go on as it does on the other side, but to stay at 0 or above if it does there.
    """
    before, behind, ahead, beyond = np.diff(values, axis=0)
    behind, ahead = (
        np.where(np.isnan(behind), _minmod(ahead, beyond), behind),
        np.where(np.isnan(ahead), _minmod(behind, before), ahead),
    )
    beside = values[2] - behind, values[2] + ahead
    floor = np.where(np.fmin.reduce(values) >= 0, 0, -np.inf)
    rise = _minmod((behind + ahead) / 2, 2 * _minmod(behind, ahead))
    return rise, np.maximum(np.minimum(*beside), floor), np.maximum(*beside)


def _minmod(one: NDArray, other: NDArray) -> NDArray:
    """The one that is nearer to 0; or 0 if their signs differ, or either is NaN."""
    return np.where(one * other > 0, np.where(abs(one) < abs(other), one, other), 0)
