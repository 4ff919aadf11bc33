"""One rank's part of a swarm, and the sums and extremes that it takes together with the others.

A state is [row, particle]. It has this rank's prey and then the predators, of which every rank has
a copy. Its rows are x and y, and the two velocities if there are any.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, inlined, uncounted
from kernels.compile.exact_sums import DIGITS, add_row
from kernels.compile.intrinsics import address_of, call_python
from kernels.compile.lanes import WIDTH
from kernels.swarm.rules import Rules
from kernels.swarm.space import nearest_image
from kernels.swarm.sums.direct import Doubles

CHUNK = 512  # prey that are worked on at once, in cache
PREDATORS_AT_ONCE = 64  # whose sums go in one message
SAMPLE = 16  # prey from which the swarm's size is taken
DX, DY, DISTANCE, FIRST_SPARE, SECOND_SPARE = range(5)  # the rows of `scratch`


class Calls(NamedTuple):
    """The ids of Python functions, for what takes other ranks. Each is 0 if it is not needed."""

    sum_pairs: int  # sets `sums` from `trial`; if 0, all prey are here and are summed directly
    add_digits: int  # adds up so many rows of `digits`
    take_largest: int  # of so many `extremes`


class Holding(NamedTuple):
    rules: Rules
    calls: Calls
    prey: int  # that this rank owns
    all_prey: int
    ids: NDArray[np.int64]  # the numbers of its prey in the run file
    fixed: NDArray[np.bool_]  # by predator
    state: Doubles  # at the start of a step
    trial: Doubles  # at a stage, and in the end at the step's end
    seen: Doubles  # within the step, for output
    stages: Doubles  # [stage, row, particle]
    sums: Doubles  # [axis, prey], over other prey
    contacts: Doubles  # [the fraction of a step or the predator, prey], with a kill radius
    digits: NDArray[np.int64]  # exact sums, a row each; they are 0 between uses
    extremes: Doubles
    scratch: Doubles


def room_for_work() -> tuple[NDArray[np.int64], Doubles, Doubles]:
    """The last three of a Holding."""
    digits = np.zeros((2 + 2 * PREDATORS_AT_ONCE, DIGITS), np.int64)
    return digits, np.zeros(2 * SAMPLE), np.zeros((5, CHUNK + WIDTH))


@inlined
def add_over_ranks(held: Holding, rows: int) -> None:
    if held.calls.add_digits:
        call_python(held.calls.add_digits, rows)


@inlined
def largest_over_ranks(held: Holding, count: int) -> None:
    if held.calls.take_largest:
        call_python(held.calls.take_largest, count)


@uncounted
def largest(held: Holding, value: float) -> float:
    held.extremes[0] = value
    largest_over_ranks(held, 1)
    return float(held.extremes[0])


@borrowing
def add_exactly(digits: NDArray[np.int64], values: Doubles, spare: Doubles) -> None:
    for first in range(0, len(values), CHUNK):
        chunk = values[first : first + CHUNK]
        for j in range(len(chunk)):
            spare[j] = chunk[j]
        add_row(digits, address_of(spare), len(chunk))


@borrowing
def look_from(held: Holding, state: Doubles, x: float, y: float, first: int) -> int:
    """Set DX, DY and DISTANCE for the chunk of prey from `first` on, and return its length."""
    count, (width, height) = min(CHUNK, held.prey - first), held.rules.pairs.box
    xs, ys, scratch = state[0, first:], state[1, first:], held.scratch
    dxs, dys, distances = scratch[DX], scratch[DY], scratch[DISTANCE]
    for j in range(count):
        dxs[j] = nearest_image(xs[j] - x, width)
    for j in range(count):
        dys[j] = nearest_image(ys[j] - y, height)
    for j in range(count):
        distances[j] = np.sqrt(dxs[j] * dxs[j] + dys[j] * dys[j])
    return count
