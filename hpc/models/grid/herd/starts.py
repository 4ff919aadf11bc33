"""The herd model's initial states. A cell's value depends on its place, not on who holds it."""

from collections.abc import Sequence
from itertools import product
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from hpc.case.formulas import OR_MAP
from hpc.case.schema import Start
from hpc.case.values import NonNegative, Radius, Share, StartFile
from hpc.inputs.numbers import parse_number
from hpc.models.grid.case import layers_of_start
from hpc.models.grid.keys import GridKeys
from hpc.models.grid.landscape.grid import NOT_NEGATIVE, Grid
from hpc.models.grid.landscape.landscape import Landscape
from hpc.parallel.arrays import Piece
from hpc.parallel.start_files import DENSITIES
from kernels.formulas.language.parser import NOISES
from kernels.formulas.tree import Node
from kernels.grid.discretise.discs import disc_shares
from kernels.grid.discretise.herd import SPECIES, Herd

Density = Annotated[NonNegative, *OR_MAP]


class Initial(Start):
    PRESETS: ClassVar = {
        "invasion": {"prey": 1.0, "predator": 1.0, "noise": 0.0},
        "patch": {"prey": 1.0, "predator": 1.0, "noise": 0.0, "radius": 0.02, "center": (0.5, 0.5)},
        "uniform": {"prey": 1.0, "predator": 1.0, "noise": 0.0},
        "noisy-equilibrium": {"noise": 0.01},
    }

    preset: Literal["invasion", "patch", "uniform", "noisy-equilibrium"] | None = Field(
        None, description="a built-in start; beside a formula or a map, `uniform` by default"
    )
    file: StartFile | None = Field(
        None, description="instead, an .npz, GeoTIFF or netCDF file with prey and predator"
    )
    prey: Density | None = Field(
        None,
        description="a number: the preset's density, in units of the largest K. A formula, such "
        'as `"K"`, or a map: the density itself, everywhere',
    )
    predator: Density | None = Field(None, description="the same, with a number in units of e K")
    noise: Share | None = Field(
        None, description="each cell is multiplied by a uniform number within 1 ± this"
    )
    radius: Radius | None = Field(None, description="of the patch, as a share of the shorter side")
    center: tuple[Share, ...] | None = Field(
        None, min_length=1, max_length=2, description="of the patch, as shares of Lx and Ly"
    )

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        """If one species has a formula or a map, the other is uniform unless a preset is named."""
        given = (table[name] for name in SPECIES if name in table)
        if "file" not in table and any(parse_number(str(each)) is None for each in given):
            table = {"preset": "uniform"} | table
        return super().complete(table)

    @property
    def own_densities(self) -> dict[str, Any]:
        """By key, the formulas and maps that take the place of a preset's densities."""
        typed = {f"initial.{name}": getattr(self, name) for name in SPECIES}
        return layers_of_start(self.file, SPECIES) or {
            key: given for key, given in typed.items() if not isinstance(given, float | None)
        }

    def trees(self, landscape: Landscape) -> dict[str, tuple[str, Node]]:
        """The same by species, each with its key."""
        return {
            key.rpartition(".")[2]: (key, landscape.formula(key, given, False, NOISES))
            for key, given in self.own_densities.items()
        }


def fill_start(
    case: GridKeys, landscape: Landscape, initial: Initial, herd: Herd, pieces: dict[str, Piece]
) -> None:
    """Write this rank's piece of each species, from a file, a formula or a preset."""
    grid, trees = landscape.grid, initial.trees(landscape)
    for species, (name, piece) in enumerate(pieces.items()):
        if initial.file and not trees:
            grid.read_start(initial.file, name, piece, DENSITIES)
            continue
        for slab in piece.slabs():
            if name in trees:  # The first streams are those of initial.noise.
                stream = len(pieces) + species
                slab.values[...] = grid.start_values(
                    *trees[name], NOT_NEGATIVE, slab, stream=stream
                )
            else:
                slab.values[...] = _preset(case, initial, herd, slab)[species]
            if initial.noise:
                _add_noise(slab, initial.noise, grid, species)


def _preset(
    case: GridKeys, initial: Initial, herd: Herd, slab: Piece
) -> tuple[ArrayLike, ArrayLike]:
    """The prey and the predators of a built-in start, in these cells."""
    start = initial.model_dump()
    if start["preset"] == "noisy-equilibrium":
        equilibrium = herd.coexistence()
        assert equilibrium
        return equilibrium
    levels = [start[name] if isinstance(start[name], float) else 0.0 for name in SPECIES]
    prey, predator = np.multiply(levels, herd.density_units)
    if start["preset"] == "uniform":
        return prey, predator
    # In cells, x first. Half-integers are exact, so a symmetric start is exactly symmetric.
    lengths = [axis.length for axis in reversed(case.domain.axes)]
    places = [index + 0.5 for index in reversed(np.ogrid[slab.window])]
    if start["preset"] == "invasion":
        from_middle, reach = places[0] - lengths[0] / 2, lengths[0] / 100
        if not case.domain.samples_whole_cells:
            return prey * (from_middle < 0), predator * (abs(from_middle) <= max(reach, 0.5))
        band = _within([abs(from_middle)], reach)
        return prey * np.clip(0.5 - from_middle, 0, 1), predator * band
    offsets = []  # along each axis: from the centre, and from its image if the domain wraps around
    for axis, place, length, share in zip("xy", places, lengths, start["center"], strict=False):
        offset = abs(place - share * length)
        offsets.append([offset, length - offset][: 1 + case.domain.is_periodic(axis)])
    reach = start["radius"] * min(lengths)
    if case.domain.samples_whole_cells:
        return prey, predator * np.minimum(sum(_within(o, reach) for o in product(*offsets)), 1)
    # However coarse the grid, the cell under the centre is inside.
    squared = sum(np.min(each, axis=0) ** 2 for each in offsets)
    return prey, predator * (squared <= max(reach**2, len(lengths) / 4))


def _within(offsets: Sequence[NDArray], reach: float) -> NDArray:
    """The share of each cell that lies within reach of a point, from its offsets along the axes."""
    if len(offsets) == 1:
        return disc_shares(np.zeros(1), offsets[0], reach, False)[0]
    # The lesser offset first, so that swapping x and y changes no bit.
    return disc_shares(np.minimum(*offsets), np.maximum(*offsets), reach, True)[0]


def _add_noise(slab: Piece, noise: float, grid: Grid, species: int) -> None:
    rows = slab.spans[0] if slab.values.ndim == 2 else range(1)
    uniform = grid.uniform(species, rows, slab.spans[-1])
    slab.values[...] *= 1 + noise * (2 * uniform.reshape(slab.values.shape) - 1)
