"""A lattice's initial states: from a file, or drawn at random inside and outside a shape.

The random number for a site depends on its place in the whole lattice, so a start is the same on
any number of ranks.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.parallel.arrays import Piece
from hpc.parallel.start_files import Rule, read_piece
from kernels.compile.random_streams import Stream, uniform_rows


class Layer(NamedTuple):
    """A field of the run file, and how it starts."""

    stream: int  # tells its random numbers from those of another layer
    outside: Sequence[float]  # the probability of each of its values
    inside: Sequence[float]  # the same within the start's shape, if it has one
    meaning: str  # what its values mean, for the error about a file with others


def fill_start(
    start: Mapping[str, Any],
    seed: int,
    shape: tuple[int, ...],
    name: str,
    layer: Layer,
    piece: Piece,
) -> None:
    """Fill a piece of the layer `name`. `start` is the case's [initial] table, and `shape` that of
    the whole lattice."""
    if start["file"]:
        allowed = Rule(lambda values: np.isin(values, range(len(layer.outside))), layer.meaning)
        read_piece(start["file"], name, shape, piece, allowed)
        return
    for slab in piece.slabs():
        rows, columns = (range(1), *slab.spans)[-2:]
        is_random = max(layer.outside) < 1 or max(layer.inside) < 1
        uniform: Any = is_random and uniform_rows(
            seed, Stream.START_NOISE, layer.stream, rows, columns
        )
        values = _drawn(layer.outside, uniform)
        if start["preset"] != "random":
            values = np.where(_inside(start, shape, slab), _drawn(layer.inside, uniform), values)
        np.atleast_2d(slab.values)[...] = values


def _drawn(shares: Sequence[float], uniform: NDArray[np.float64]) -> NDArray:
    """Values with these probabilities, from uniform numbers. The last value takes the lowest
    numbers, and the first that is possible takes whatever is left, so that rounding never gives an
    impossible one."""
    values = np.flatnonzero(shares)[::-1]
    return values[np.searchsorted(np.cumsum(np.take(shares, values[:-1])), uniform, "right")]


def _inside(start: Mapping[str, Any], shape: tuple[int, ...], slab: Piece) -> NDArray[np.bool_]:
    """Which sites lie in the start's shape: a central disc, the middle site, or the left half."""
    *others, x = np.ogrid[slab.window]
    (height, width), y = (1, *shape)[-2:], others[0] if others else 0
    if start["preset"] == "disc":
        return np.hypot(x - (width - 1) / 2, y - (height - 1) / 2) <= start["radius"] * min(shape)
    if start["preset"] == "seed":
        return (x == width // 2) & (y == height // 2)
    return x < width // 2
