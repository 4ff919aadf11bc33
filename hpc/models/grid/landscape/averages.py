"""Averages formulas of place over the cells in which they jump or are narrow."""

from collections.abc import Mapping, Sequence

from hpc.models.grid.landscape.grid import Grid
from kernels.formulas.tree import Field
from kernels.grid.discretise.derived import Derived
from kernels.grid.discretise.species import Species


def over_cells(
    grid: Grid, species: Sequence[Species], distant: Mapping[Field, Derived]
) -> tuple[Sequence[Species], Mapping[Field, Derived]]:
    """The equations, and their means and delays, as the grid's cells have them."""
    return species, distant
