"""One rank's part of a swarm, which is what the kernels work on.

A *state* is an array [row, particle]. Its particles are this rank's prey, and then all predators,
of which every rank has a copy. Its rows are x and y, and then the two velocities if there are any.

Whatever involves all prey is a maximum or an exact sum. Neither depends on the order of its terms,
so the result has the same bits on any number of ranks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from kernels.compile.arrays import (
    Doubles,
    Doubles1D,
    Doubles2D,
    Doubles3D,
    Integers1D,
    Integers2D,
    aligned_zeros,
    min_and_max,
    row_from,
)
from kernels.compile.decorators import borrowing, inlined, uncounted
from kernels.compile.exact_sums import DIGITS, add_row, take_sum
from kernels.compile.hints import keep_small, never_inline
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH
from kernels.compile.structs import ABSENT, PythonFunction, Struct
from kernels.swarm.rules import Rules
from kernels.swarm.space import minimum_image
from kernels.swarm.stepping.progress import Progress

CHUNK = 512  # prey that are worked on at once, so that their scratch arrays stay in cache
PREDATORS_AT_ONCE = 64  # whose sums go in one message
MOST_MAXIMA = 32  # that go in one message

# A coordinate during a step, for `contacts.py`: the coefficients of a polynomial in the fraction of
# the step, from the constant term up.
Path = tuple[float, float, float, float, float]


class Scratch(Struct):
    """Working space. A kernel may overwrite any of it."""

    # A number for each prey of a chunk, with room for a last whole vector:
    dx: Doubles1D
    dy: Doubles1D
    distance: Doubles1D
    spare: Doubles1D
    other_spare: Doubles1D

    for_pair_sums: Doubles2D  # five more such rows
    exact_sums: Integers2D  # [sum, digit], as in `compile/exact_sums.py`; 0 between uses
    maxima: Doubles1D


def new_scratch() -> Scratch:
    dx, dy, distance, spare, other_spare = aligned_zeros(5, CHUNK + WIDTH)
    return Scratch(
        dx=dx,
        dy=dy,
        distance=distance,
        spare=spare,
        other_spare=other_spare,
        for_pair_sums=aligned_zeros(5, CHUNK + WIDTH),
        exact_sums=np.zeros((2 + 2 * PREDATORS_AT_ONCE, DIGITS), np.int64),
        maxima=np.zeros(MOST_MAXIMA),
    )


class Features(Struct):
    """The kernels that only some cases need. Those that a case leaves out are never compiled.

    `features.py` chooses them, and shows where each is defined.
    """

    sum_pairs: Callable[["LocalSwarm", Doubles2D, int], None] = ABSENT
    propel: Callable[["LocalSwarm", Doubles2D], None] = ABSENT
    subtract_means: Callable[["LocalSwarm", Doubles2D], None] = ABSENT
    apply_inertia: Callable[["LocalSwarm", Doubles2D], None] = ABSENT
    propose_step: Callable[["LocalSwarm", Progress], bool] = ABSENT
    judge_step: Callable[["LocalSwarm", Progress], int] = ABSENT
    draw_noise: Callable[["LocalSwarm", Progress], None] = ABSENT
    add_bridge: Callable[["LocalSwarm", Progress, float], None] = ABSENT
    detect_contact: Callable[["LocalSwarm", Progress], None] = ABSENT
    brownian_contact: Callable[["LocalSwarm", Progress, Path, Path, int, float], float] = ABSENT
    circular_means: Callable[["LocalSwarm", Doubles2D, Doubles1D], None] = ABSENT
    add_velocity_sums: Callable[["LocalSwarm", Doubles2D, float, int, int], None] = ABSENT


class LocalSwarm(Struct):
    """The engine makes a new one whenever this rank gains or loses prey."""

    rules: Rules
    features: Features
    scratch: Scratch

    local_prey: int  # the number that this rank owns
    total_prey: int  # the number alive, on all ranks
    ids: Integers1D  # of this rank's prey: their rows in the run file
    is_fixed: Integers1D  # by predator: 1 if it stays put

    state: Doubles2D  # at the start of the present step
    trial: Doubles2D  # at a Runge-Kutta stage, and finally at the step's end
    interpolated: Doubles2D  # within the step, for output
    stages: Doubles3D  # [stage, row, particle]: the derivatives
    pair_sums: Doubles2D  # [axis, prey]: the sum over all other prey
    contact_fractions: Doubles1D  # by prey: how far into the step it meets a predator, or inf
    contact_predators: Integers1D  # by prey: which predator that is

    # Each replaces the first so many of `scratch.exact_sums` or `scratch.maxima` by their totals or
    # maxima over all ranks. One rank has neither.
    sum_over_ranks: PythonFunction
    max_over_ranks: PythonFunction
    # Sets `pair_sums` from `trial`, where that takes messages or new memory.
    sum_pairs_in_python: PythonFunction
    has_sum_in_python: bool  # If not, `features.sum_pairs` does it.


@borrowing
def global_max(swarm: LocalSwarm, value: float) -> float:
    """The largest `value` of any rank."""
    swarm.scratch.maxima[0] = value
    swarm.max_over_ranks(1)
    return float(swarm.scratch.maxima[0])


@borrowing
def add_to_exact_sum(swarm: LocalSwarm, which: int, terms: Doubles, count: int) -> None:
    """Add the first `count` of a scratch array to one of the exact sums. It overwrites them."""
    never_inline()
    add_row(swarm.scratch.exact_sums[which], address_of(terms), count)


# As a kernel, it would get machine code twice: by itself, and as part of its caller.
_take_sum = uncounted(take_sum.py_func)


@borrowing
def take_exact_sum(scratch: Scratch, which: int) -> float:
    """The value of one of the exact sums, which is then cleared."""
    keep_small()
    return float(_take_sum(scratch.exact_sums[which]))


@borrowing
def sum_over_prey(swarm: LocalSwarm, values: Doubles) -> None:
    """For each axis, add `values` [axis, particle] of this rank's prey to that exact sum."""
    terms = swarm.scratch.spare
    for axis in range(2):
        for first in range(0, swarm.local_prey, CHUNK):
            count, chunk = chunk_length(swarm, first), row_from(values, axis, first)
            for j in range(count):
                terms[j] = chunk[j]
            add_to_exact_sum(swarm, axis, terms, count)


@inlined
def chunk_length(swarm: LocalSwarm, first: int) -> int:
    """The number of prey in the chunk that begins with prey `first`."""
    return min(CHUNK, swarm.local_prey - first)


@borrowing
def set_offsets(to: Doubles, coordinates: Any, origin: float, side: float, count: int) -> None:
    """Set `to` to `count` coordinates along an axis, relative to `origin` by the shortest way."""
    never_inline()
    for j in range(count):
        to[j] = minimum_image(coordinates[j] - origin, side)


@borrowing
def set_separations(swarm: LocalSwarm, state: Doubles, x: float, y: float, first: int) -> int:
    """Set the scratch arrays dx, dy and distance, from the point (x, y) to each prey of the chunk
    that begins with `first`. Returns the chunk's length."""
    never_inline()
    count, scratch = chunk_length(swarm, first), swarm.scratch
    dx, dy, distance = scratch.dx, scratch.dy, scratch.distance
    set_offsets(dx, row_from(state, 0, first), x, swarm.rules.box.width, count)
    set_offsets(dy, row_from(state, 1, first), y, swarm.rules.box.height, count)
    for j in range(count):
        distance[j] = np.sqrt(dx[j] * dx[j] + dy[j] * dy[j])
    return count


@borrowing
def nearest_predator(swarm: LocalSwarm, state: Doubles) -> float:
    """The least distance between any predator and this rank's prey."""
    never_inline()
    nearest = np.inf
    for first in range(0, swarm.local_prey, CHUNK):
        for z in range(swarm.local_prey, state.shape[1]):
            count = set_separations(swarm, state, state[0, z], state[1, z], first)
            nearest = min(nearest, min_and_max(swarm.scratch.distance, count)[0])
    return nearest
