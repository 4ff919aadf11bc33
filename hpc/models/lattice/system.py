"""What the lattice engine is told of a model, and what it tells the model of a run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.lattice.starts import Layer
from hpc.models.lattice.timetable import Timetable
from kernels.lattice.play import Rules
from kernels.lattice.window import DOUBTFUL_RINGS, Census, Sites, Window


class History(NamedTuple):
    """A run so far. Lists are by state."""

    shares: list[float]
    extinction_times: list[float | None]
    settling_time: float | None  # since when nothing can change


@dataclass(frozen=True)
class System:
    shape: tuple[int, ...]  # (rows, columns), or the sites of a ring
    neighbours: int
    rules: Rules
    census: Census
    timetable: Timetable
    margin: int  # to begin with
    # A state is a number whose digits are the layers, the most significant first.
    layers: dict[str, Layer]
    series: dict[str, NDArray[np.float64]]  # the weights of the tallies in each
    averaged: tuple[str, ...]  # the series whose stationary means are found
    makes: NDArray[np.bool_]  # [a, b, c]: whether neighbours in a and b can make c
    describe: Callable[[History], dict[str, Any]]  # as findings
    encode: Callable[[Sites, Window], None] | None = None  # what the rules need besides states

    @cached_property
    def absorbs_when_uniform(self) -> bool:
        alike = self.makes[np.diag_indices(self.census.states)]
        return not (alike & ~np.eye(len(alike), dtype=bool)).any()

    def viable(self, counts: NDArray[np.int64]) -> NDArray[np.bool_]:
        """By state: whether a site has it, or it can be made from those that sites have."""
        found = counts[: self.census.states] > 0
        while not found.all() and (made := self.makes[found][:, found].any((0, 1)) & ~found).any():
            found |= made
        return found


def first_margin(spread: float) -> int:
    """Deep enough that doubt rarely crosses it in a step. Only speed depends on this.

    `spread` is 1 for a game on four neighbours with one attempt per site and step.
    """
    return DOUBTFUL_RINGS + 10 + ceil(12 * spread)
