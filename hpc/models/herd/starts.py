"""The herd model's initial states. A cell's value depends on its place, not on who holds it."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hpc.arrays import Piece
from hpc.inputs.npz import DENSITIES, read_piece
from kernels.random_streams import Stream, uniform_rows
from kernels.reaction_diffusion.herd import Herd

if TYPE_CHECKING:
    from hpc.models.herd.case import HerdCase


def fill_start(case: "HerdCase", herd: Herd, pieces: dict[str, Piece]) -> None:
    shape = tuple(axis.length for axis in case.domain.axes)
    for species, (name, piece) in enumerate(pieces.items()):
        if case.initial.file:
            read_piece(case.initial.file, name, shape, piece, DENSITIES)
            continue
        for slab in piece.slabs():
            slab.values[...] = _preset(case, herd, slab)[species]
            if case.initial.noise:
                _add_noise(slab, case.initial.noise, case.seed, species)


def _preset(case: "HerdCase", herd: Herd, slab: Piece) -> tuple[ArrayLike, ArrayLike]:
    start = case.initial.model_dump()
    if start["preset"] == "noisy-equilibrium":
        equilibrium = herd.coexistence()
        assert equilibrium
        return equilibrium
    prey, predator = np.multiply((start["prey"], start["predator"]), herd.density_units)
    # In cells, x first. Half-integers are exact, so a symmetric start is exactly symmetric.
    lengths = [axis.length for axis in reversed(case.domain.axes)]
    places = [index + 0.5 for index in reversed(np.ogrid[slab.window])]
    if start["preset"] == "invasion":
        from_middle = places[0] - lengths[0] / 2
        return prey * (from_middle < 0), predator * (abs(from_middle) <= max(lengths[0] / 100, 0.5))
    squared = np.zeros(slab.values.shape)
    for place, length, share in zip(places, lengths, start["center"], strict=False):
        offset = abs(place - share * length)
        if case.domain.boundary == "periodic":
            offset = np.minimum(offset, length - offset)
        squared += offset**2
    # However coarse the grid, the cell under the centre is inside.
    reach_squared = max((start["radius"] * min(lengths)) ** 2, len(lengths) / 4)
    return prey, predator * (squared <= reach_squared)


def _add_noise(slab: Piece, noise: float, seed: int, species: int) -> None:
    rows = slab.spans[0] if slab.values.ndim == 2 else range(1)
    uniform = uniform_rows(seed, Stream.START_NOISE, species, rows, slab.spans[-1])
    slab.values[...] *= 1 + noise * (2 * uniform.reshape(slab.values.shape) - 1)
