"""What the lattice engine is told of a model, and what it tells the model of a run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.lattice.starts import Layer, fill_start
from hpc.models.lattice.timetable import Timetable
from hpc.parallel.arrays import Piece
from kernels.lattice.play import Rules
from kernels.lattice.window import DOUBTFUL_RINGS, Census, Sites, Window


class History(NamedTuple):
    """What a model is told of a run so far, to name its outcome. Lists are by state."""

    shares: list[float]
    extinction_times: list[float | None]
    settling_time: float | None  # since when nothing can change


@dataclass(frozen=True)
class System:
    """All that the engine knows of a lattice model."""

    shape: tuple[int, ...]  # (rows, columns), or the sites of a ring
    neighbours: int
    rules: Rules
    census: Census
    timetable: Timetable
    margin: int  # the depth of the halo to begin with
    # The run file's fields. With two, they are the binary digits of a state, the high one first.
    layers: dict[str, Layer]
    series: dict[str, NDArray[np.float64]]  # each one's weights of the census's tallies
    averaged: tuple[str, ...]  # the series whose stationary means are found
    makes: NDArray[np.bool_]  # [a, b, c]: whether neighbours in the states a and b can make c
    describe: Callable[[History], dict[str, Any]]  # gives the run's findings
    # Adds to the sites' bytes what the rules keep there besides states.
    encode: Callable[[Sites, Window], None] | None = None

    def fill_start(self, case: Any, name: str, piece: Piece) -> None:
        """Write a case's initial values into a piece of one layer."""
        fill_start(dict(case.initial), case.seed, self.shape, name, self.layers[name], piece)

    @cached_property
    def absorbs_when_uniform(self) -> bool:
        """Whether a lattice whose sites are all alike stays so, whichever state they have."""
        alike = self.makes[np.diag_indices(self.census.states)]
        return not (alike & ~np.eye(len(alike), dtype=bool)).any()

    def viable(self, counts: NDArray[np.int64]) -> NDArray[np.bool_]:
        """By state: whether a site has it, or it can still be made from those that sites have. A
        state is extinct only if neither holds."""
        found = counts[: self.census.states] > 0
        while not found.all() and (made := self.makes[found][:, found].any((0, 1)) & ~found).any():
            found |= made
        return found


def first_margin(doubt_speed: float) -> int:
    """A margin deep enough that doubt (see `kernels.lattice.window`) rarely crosses it in a step.
    Only speed depends on this.

    `doubt_speed` is 1 for a game on four neighbours with one attempt per site and step.
    """
    return DOUBTFUL_RINGS + 10 + ceil(12 * doubt_speed)
